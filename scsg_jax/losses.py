"""Ready-made losses for linear models.

Each is an ordinary `loss(params, example)` for data `(X, y)` that also tells the solver its
structure, which lets `X` be a SciPy sparse matrix, and compiles less. `loss.init(data)` gives the
parameters `{"coef": ..., "intercept": ...}` as zeros. Below, z = coef · a + intercept for a row a
of `X`. With data `(X, y, offset)`, the offset is added to z. A mapping with those names, such as an
opened .npz, will do too. No penalty touches the intercept.

Example:
    ```python
    import jax, scsg_jax as sj
    from sklearn.datasets import load_iris

    X, y = load_iris(return_X_y=True)
    loss = sj.losses.softmax(num_classes=3)
    penalty = sj.penalties.l2(1e-3)
    result = sj.minimize(loss, loss.init((X, y)), (X, y), key=jax.random.key(0), penalty=penalty)
    assert (loss.predict(result.params, X).argmax(axis=1) == y).mean() > 0.95
    ```
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._losses import links
from scsg_jax._losses.conjugates import Entropy, Quadratic
from scsg_jax._losses.linear import BINARY, SHARES, Labels, LinearLoss, PairwiseLoss, SoftmaxLoss

__all__ = [
    "LinearLoss",
    "bradley_terry",
    "huber",
    "least_squares",
    "linear",
    "logistic",
    "poisson",
    "probit",
    "softmax",
]

P = ParamSpec("P")

# Equal arguments give equal losses, so that building a loss again compiles nothing.
_REAL = Labels(lambda y: y == y, "real targets")
_COUNTS = Labels(lambda y: y >= 0, "counts that are not negative")


def _picklable(make: Callable[P, LinearLoss]) -> Callable[P, LinearLoss]:
    """The loss is stored as the call that made it."""

    @functools.wraps(make)
    def call(*args: P.args, **keywords: P.kwargs) -> LinearLoss:
        loss = make(*args, **keywords)
        object.__setattr__(loss, "_made_by", functools.partial(call, *args, **keywords))
        return loss

    return call


def _probit(z: jax.Array, y: jax.Array) -> jax.Array:
    return links.probit_loss(jnp.where(y > 0, z, -z))


@functools.cache
def _huber(delta: float) -> Callable[[jax.Array, jax.Array], Any]:
    return functools.partial(optax.losses.huber_loss, delta=delta)


@functools.cache
def _classes(num_classes: int) -> Labels:
    return Labels(
        lambda y: (y >= 0) & (y < num_classes) & (y // 1 == y),
        f"integer labels from 0 to {num_classes - 1}; encode them, for example with "
        "np.unique(y, return_inverse=True)",
    )


def _reference_softmax(z: jax.Array, y: jax.Array) -> jax.Array:
    return links.softmax_loss(jnp.pad(z, (1, 0)), y)


@_picklable
def least_squares(*, intercept: bool = True) -> LinearLoss:
    """½(z − y)². Its smoothness is 1, and it has no M₁."""
    form = "least-squares", optax.losses.l2_loss, None, intercept, 1.0, None, _REAL
    return LinearLoss(*form, links.squares_expanded, Quadratic())


@_picklable
def logistic(*, intercept: bool = True) -> LinearLoss:
    """log(1 + exp(z)) − yz, for labels 0/1, ±1 or bool. Its smoothness is ¼, and M₁ = 1.

    A label may also be a share between 0 and 1, with the number of trials in `weights`.
    """
    form = "logistic", links.logistic_loss, None, intercept, 0.25, 1.0, SHARES
    return LinearLoss(*form, links.logistic_expanded, Entropy())


@_picklable
def softmax(
    num_classes: int, *, intercept: bool = True, reference_class: bool = False
) -> LinearLoss:
    """log Σₖ exp(zₖ) − z_y, for labels 0 to K − 1. Its smoothness is ½, and M₁ = 2.

    Args:
        num_classes: K.
        intercept: Whether to fit one.
        reference_class: Fix z₀ = 0, as the paper does, so that `coef` has K − 1 rows.
    """
    classes = checks.count("num_classes", num_classes, least=2)
    rho = _reference_softmax if reference_class else links.softmax_loss
    outputs = classes - 1 if reference_class else classes
    constants = (0.25, 1.0) if outputs == 1 else (0.5, 2.0)  # one output is the logistic loss
    form = "softmax", rho, outputs, intercept, *constants, _classes(classes)
    return SoftmaxLoss(*form, num_classes=classes)


@_picklable
def huber(delta: float = 1.0, *, intercept: bool = True) -> LinearLoss:
    """½r² for a residual r = z − y up to δ, and δ(|r| − δ/2) beyond. Smoothness 1, M₁ = δ²."""
    delta = float(checks.positive("delta", delta))
    form = "Huber", _huber(delta), None, intercept, 1.0, delta**2, _REAL
    return LinearLoss(*form, _conjugate=Quadratic(delta))


@_picklable
def probit(*, intercept: bool = True) -> LinearLoss:
    """−log Φ(±z), for labels 0/1, ±1 or bool. Its smoothness is 1, and it has no M₁."""
    return LinearLoss("probit", _probit, None, intercept, 1.0, None, BINARY)


@_picklable
def poisson(*, intercept: bool = True) -> LinearLoss:
    """exp(z) − yz + y log y − y, half the deviance. It has no smoothness constant and no M₁."""
    return LinearLoss("Poisson", links.poisson_loss, None, intercept, None, None, _COUNTS)


@_picklable
def bradley_terry(num_items: int) -> LinearLoss:
    """log(1 + exp(coef[loser] − coef[winner])), for data `(winners, losers)`.

    Items are numbered from 0. Give repeated outcomes as repeated rows or as `weights`. Its
    smoothness is ¼ and M₁ = 1, for feature vectors of squared length 2.
    """
    num_items = checks.count("num_items", num_items, least=2)
    form = "Bradley-Terry", links.logistic_loss, None, False, 0.25, 1.0
    return PairwiseLoss(*form, _conjugate=Entropy(), num_items=num_items)


@_picklable
def linear(
    rho: Callable[[jax.Array, Any], jax.Array],
    *,
    num_outputs: int | None = None,
    intercept: bool = True,
    smoothness: float | None = None,
    m1: float | None = None,
) -> LinearLoss:
    """ρ(z, y) for a link of your own.

    Args:
        rho: Takes one example's prediction z and its row of `y`, and returns a scalar.
        num_outputs: The length of z, or None for a scalar.
        intercept: Whether to fit one.
        smoothness: A bound on the second derivative of ρ in z, for `sj.theory`.
        m1: A bound on the squared gradient of ρ in z, for `sj.theory`.
    """
    if not callable(rho):
        raise TypeError(f"rho must be a function rho(z, y), but it is {rho!r}.")
    if num_outputs is not None:
        num_outputs = checks.count("num_outputs", num_outputs)
    smoothness, m1 = (
        None if value is None else float(checks.positive(name, value))
        for name, value in (("smoothness", smoothness), ("m1", m1))
    )
    return LinearLoss("linear", rho, num_outputs, intercept, smoothness, m1)
