"""What `covariance` costs beside the fit, with and without many fixed effects.

It exits with 1 if five coefficients beside 50,000 effects cost over five times their fit.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header, logistic_loss, logistic_problem, timed
from benchmarks.support.results import Table, Tables

ROWS, LEVELS, DAYS = 1_000_000, 50_000, 300


def predicted(p: Any, example: Any) -> jax.Array:
    x, levels, _ = example
    return p["w"] @ x + sum(table[k] for table, k in zip(p["effects"], levels, strict=True))


def squares(p: Any, example: Any) -> jax.Array:
    return (predicted(p, example) - example[2]) ** 2 / 2


def poisson(p: Any, example: Any) -> jax.Array:
    z = predicted(p, example)
    return jax.numpy.exp(z) - example[2] * z


def problems() -> Iterator[tuple[str, Any, Any, Any, dict[str, Any]]]:
    """The features are correlated with the effects, as they are where effects are needed."""
    yield "logistic, 10⁶ × 20", logistic_loss, np.zeros(20), logistic_problem(ROWS, 20), {}
    rng = np.random.default_rng(0)
    person, day = rng.integers(0, LEVELS, ROWS), rng.integers(0, DAYS, ROWS)
    ability = rng.normal(size=LEVELS)[person] / 2
    X = (rng.normal(size=(ROWS, 5)) + ability[:, None]).astype(np.float32)
    z, few = X.sum(axis=1) / 10 + ability, {"of": lambda p: p["w"]}
    one = {"w": np.zeros(5), "effects": [np.zeros(LEVELS)]}
    two = {"w": np.zeros(5), "effects": [np.zeros(LEVELS), np.zeros(DAYS)]}
    y = z + rng.normal(size=ROWS)
    yield "least squares, 50,000 effects", squares, one, (X, [person], y), few
    yield "the same, clustered", squares, one, (X, [person], y), few | {"clusters": person}
    yield "with 300 more for days", squares, two, (X, [person, day], y + np.sin(day)), few
    yield "Poisson, 50,000 effects", poisson, one, (X, [person], rng.poisson(np.exp(z + 1))), few


def main() -> Tables:
    header("Seconds for the first and the second call")
    table = Table("seconds: first call, second call", "the fit", "`covariance`", "ratio")
    worst = 0.0
    for name, loss, start, (X, *others), options in problems():
        jax.clear_caches()
        data = jax.device_put((X, *(tuple(x) if isinstance(x, list) else x for x in others)))
        fit = functools.partial(sj.minimize, loss, start, data, key=KEY)
        fits = [timed(fit) for _ in range(2)]
        errors = functools.partial(sj.covariance, loss, fits[0][1].params, data, **options)
        calls = [timed(errors) for _ in range(2)]
        assert np.isfinite(calls[0][1].matrix).all()
        ratios = [ours[0] / theirs[0] for ours, theirs in zip(calls, fits, strict=True)]
        table.add(name, *([seconds for seconds, _ in x] for x in (fits, calls)), ratios)
        worst = max(worst, *ratios) if options else worst
    return Tables(times=table).provided(worst <= 5)
