"""Upper bounds on H that need no minimiser (section 4)."""

from typing import Any

import jax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import Loss, PyTree
from scsg_jax._losses.linear import LinearLoss
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.settings import relaxed
from scsg_jax._sampling.batches import Examples
from scsg_jax.theory import _smoothness
from scsg_jax.theory._gradients import grad_norms_sq, value_and_grad
from scsg_jax.theory._scan import Point


def _feature_norms_sq(objective: LinearSum, params: PyTree, examples: Examples) -> jax.Array:
    return objective.feature_norms_sq(params, examples)


@relaxed
def reference_point_bound(
    loss: Loss, params: PyTree, data: PyTree, *, lower_bound: float = 0.0, smoothness: Any = None
) -> float:
    """Proposition 4.2: H ≤ 2 mean‖∇fᵢ(x)‖² + 4L (f(x) − f(x*)), for any point x.

    It holds for every smooth convex loss, pairwise ones included.

    Args:
        loss: As in `minimize`, like `data`.
        params: The reference point x. The nearer to a minimiser, the better the bound.
        lower_bound: Any number that f cannot fall below. 0 holds for every ready-made loss.
        smoothness: L. It is needed unless the loss knows it, since an estimate proves nothing.
    """
    if smoothness is None:
        if not _smoothness.is_exact(loss):
            raise ValueError(
                "this loss does not know its smoothness constant L; pass smoothness=L "
                "(sj.theory.smoothness gives an estimate)."
            )
        smoothness = _smoothness.smoothness(loss, params, data)
    constant = checks.positive("smoothness", float(smoothness))
    point = Point.of(loss, params, data)
    value = float(point.call(value_and_grad)[0])
    if lower_bound > value + 1e-6 * abs(value):
        raise ValueError(
            f"lower_bound is {lower_bound:g}, but the loss at params is only {value:g}."
        )
    gap = max(value - float(lower_bound), 0)
    return 2 * float(point.summarise(grad_norms_sq).mean) + 4 * constant * gap


@relaxed
def m1_bound(loss: LinearLoss, data: PyTree, *, worst_case: bool = False) -> float:
    """H ≤ M₁ mean‖a‖², for a linear model whose link has a squared slope of at most M₁.

    Args:
        loss: A member of `sj.losses`. Its intercept counts as a column of ones.
        data: As in `minimize`.
        worst_case: Give M₁ max‖a‖² instead, which also bounds G².
    """
    if not isinstance(loss, LinearLoss):
        raise TypeError("m1_bound needs a loss from sj.losses; use reference_point_bound.")
    if loss.m1 is None:
        raise ValueError(
            f"the {loss.name} loss has no bound M₁ on its slope; use reference_point_bound."
        )
    norms = Point.of(loss, loss.init(data), data).summarise(_feature_norms_sq)
    return loss.m1 * float(norms.largest if worst_case else norms.mean)


@relaxed
def least_squares_bound(loss: LinearLoss, data: PyTree) -> float:
    """H ≤ max‖a‖² ‖y‖² / n, for `sj.losses.least_squares`."""
    if not isinstance(loss, LinearLoss) or loss.name != "least-squares":
        raise TypeError("least_squares_bound needs the loss sj.losses.least_squares().")
    origin = Point.of(loss, loss.init(data), data)
    mean_square = 2 * float(origin.call(value_and_grad)[0])
    return float(origin.summarise(_feature_norms_sq).largest) * mean_square
