"""Losses that are random, each with its expectation in closed form or by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


class RandomLoss(NamedTuple):
    loss: Callable[..., jax.Array]  # of the parameters and (row, key)
    start: Any
    data: Any
    expected: Callable[[Any], jax.Array]  # the mean over rows and keys, for float64

    def gap_function(self) -> Callable[[Any], float]:
        """f − f*, in float64."""
        with jax.enable_x64():
            flat, unravel = ravel_pytree(jax.tree.map(np.float64, self.start))
            both = jax.jit(jax.value_and_grad(lambda x: self.expected(unravel(x))))
            hessian = jax.jit(jax.hessian(lambda x: self.expected(unravel(x))))
            options = {"jac": True, "hess": hessian, "method": "trust-exact", "tol": 1e-7}
            least = optimize.minimize(both, flat, **options).fun

        def gap(params: Any) -> float:
            with jax.enable_x64():
                return float(both(np.float64(ravel_pytree(params)[0]))[0] - least)

        return gap


def _features(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """Neighbours have a correlation of 0.8, and scales span a factor of ten."""
    correlation = 0.8 ** abs(np.arange(d) - np.arange(d)[:, None])
    scales = rng.permutation(np.geomspace(0.3, 3, d))
    return (rng.normal(size=(n, d)) @ np.linalg.cholesky(correlation).T * scales).astype("f")


def dropout(n: int = 10_000, d: int = 50, keep: float = 0.8) -> RandomLoss:
    """Least squares with features dropped, which is a ridge in expectation."""
    rng = np.random.default_rng(0)
    X = _features(rng, n, d)
    y = (X @ (rng.normal(size=d) / X.std(axis=0)) / d**0.5 + rng.normal(size=n)).astype("f")

    def loss(w: jax.Array, example: Any) -> jax.Array:
        (x, y), key = example
        return ((x * jax.random.bernoulli(key, keep, x.shape) / keep) @ w - y) ** 2 / 2

    def expected(w: jax.Array) -> jax.Array:
        return jnp.mean((X @ w - y) ** 2 + (1 / keep - 1) * np.float64(X) ** 2 @ w**2) / 2

    return RandomLoss(loss, np.zeros(d, "f"), (X, y), expected)


def groups(count: int = 500) -> RandomLoss:
    """The negative ELBO of a normal mean for each group, with a normal prior. A row is a group."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 40, count).astype("f")
    means = (rng.normal(size=count) + rng.normal(size=count) / np.sqrt(sizes)).astype("f")

    def loss(q: Any, example: Any) -> jax.Array:
        (group, size, mean), key = example
        log_scale = q["log_scale"][group]
        theta = q["loc"][group] + jnp.exp(log_scale) * jax.random.normal(key)
        return (size * (theta - mean) ** 2 + theta**2) / 2 - log_scale

    def expected(q: Any) -> jax.Array:
        spread = (sizes + 1) * jnp.exp(2 * q["log_scale"])
        fit = sizes * (q["loc"] - means) ** 2 + q["loc"] ** 2
        return jnp.mean((fit + spread) / 2 - q["log_scale"])

    start = {"loc": np.zeros(count, "f"), "log_scale": np.zeros(count, "f")}
    return RandomLoss(loss, start, (np.arange(count), sizes, means), expected)


def bayesian_logistic(n: int = 2000, d: int = 30) -> RandomLoss:
    """The negative ELBO over n of a logistic regression, with a mean-field normal posterior."""
    rng = np.random.default_rng(0)
    X = _features(rng, n, d)
    margins = 2 * X @ (rng.normal(size=d) / X.std(axis=0)) / d**0.5
    signs = np.sign(margins + rng.logistic(size=n)).astype("f")

    def divergence(q: Any) -> jax.Array:
        return jnp.sum((q["loc"] ** 2 + jnp.exp(2 * q["log_scale"])) / 2 - q["log_scale"]) / n

    def loss(q: Any, example: Any) -> jax.Array:
        (x, sign), key = example
        w = q["loc"] + jnp.exp(q["log_scale"]) * jax.random.normal(key, x.shape)
        return jax.nn.softplus(-sign * (x @ w)) + divergence(q)

    def expected(q: Any) -> jax.Array:
        spread = jnp.sqrt(np.float64(X) ** 2 @ jnp.exp(2 * q["log_scale"]))
        margins = (signs * (X @ q["loc"]))[:, None] + spread[:, None] * _NODES
        return jnp.mean(jax.nn.softplus(-margins) @ _WEIGHTS) / _WEIGHTS.sum() + divergence(q)

    start = {"loc": np.zeros(d, "f"), "log_scale": np.full(d, -2, "f")}
    return RandomLoss(loss, start, (X, signs), expected)


def raw_columns(n: int = 2000) -> RandomLoss:
    """Least squares with noise added to features that are as recorded: an age, a height, a year."""
    rng = np.random.default_rng(0)
    columns = np.ones(n), rng.normal(50, 12, n), rng.normal(170, 9, n), rng.integers(1990, 2020, n)
    X = np.column_stack(columns).astype("f")
    y = (X @ [-99, 0.05, -0.02, 0.05] + rng.normal(size=n)).astype("f")
    spread = 0.3 * X.std(axis=0)

    def loss(w: jax.Array, example: Any) -> jax.Array:
        (x, y), key = example
        return ((x + spread * jax.random.normal(key, x.shape)) @ w - y) ** 2 / 2

    def expected(w: jax.Array) -> jax.Array:
        return (jnp.mean((X @ w - y) ** 2) + jnp.sum((spread * w) ** 2)) / 2

    return RandomLoss(loss, np.zeros(4, "f"), (X, y), expected)


RANDOM_LOSSES = {
    "dropout": dropout,
    "groups": groups,
    "logistic": bayesian_logistic,
    "raw": raw_columns,
}
