"""The smoothness of each example's loss, and the largest of them, L."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics.tree import Loss, PyTree, working_dtype
from scsg_jax._losses.linear import LinearLoss
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program
from scsg_jax._runtime.settings import relaxed
from scsg_jax._sampling.batches import Examples
from scsg_jax.theory._scan import Point


class Smoothness(NamedTuple):
    """L, and whether it is exact. An estimate holds at one point, so the true L may be larger."""

    value: float
    exact: bool

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{self.value:.4g} ({'exact' if self.exact else 'an estimate, at this point only'})"


def _each_smoothness(objective: FiniteSum, params: PyTree, examples: Examples) -> jax.Array:
    return objective.smoothness(params, examples)


def is_exact(loss: Any) -> bool:
    return isinstance(loss, LinearLoss) and loss.smoothness is not None


@relaxed
def smoothness(loss: Loss, params: PyTree, data: PyTree, *, local: bool = False) -> Smoothness:
    """L, the largest Lipschitz constant of any example's gradient.

    For a ready-made loss it is exact: the link's constant times the largest ‖a‖², with the
    intercept as a column of ones. For any other loss it is an estimate: the largest eigenvalue of
    any example's Hessian at `params`, by power iteration on Hessian-vector products.

    Args:
        loss: As in `minimize`, like `data`.
        params: Where to estimate.
        local: Accept the estimate for a loss that has no L (Poisson), instead of an error.
    """
    if isinstance(loss, LinearLoss) and loss.name == "Poisson" and not local:
        raise ValueError(
            "the Poisson loss has no smoothness constant, since its curvature exp(z) is unbounded; "
            "pass local=True for its value at params."
        )
    largest = Point.of(loss, params, data).summarise(_each_smoothness).largest
    return Smoothness(float(largest), is_exact(loss))


@relaxed
def example_smoothness(loss: Loss, params: PyTree, data: PyTree) -> jax.Array:
    """The n constants of which `smoothness` is the largest: the usual `inner_scores` for `scsg`.

    Those below a millionth of the mean are raised to it, so that every example can be drawn.
    """
    return Point.of(loss, params, data).call(_each)


@program()
def _each(objective: FiniteSum, params: PyTree) -> jax.Array:
    def enter(values: jax.Array, chunk: Examples, rows: jax.Array) -> jax.Array:
        return values.at[rows].set(objective.smoothness(params, chunk), mode="drop")

    values = objective.scan(params, enter, jnp.zeros(objective.size, working_dtype(params)))
    return jnp.maximum(values, 1e-6 * values.mean())
