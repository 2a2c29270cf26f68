"""What the dual methods share: a table with a number for each example, and when to stop."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import add, add_scale, norm_sq, select, sub
from scsg_jax._basics.tree import PyTree, Scalar, is_traced, working_dtype
from scsg_jax._methods.interface import Method, Outcome, Stage
from scsg_jax._methods.tables import read_once
from scsg_jax._objective.dual import Dual, DualityGap
from scsg_jax._objective.view import Objective
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State, Status

_MOST_EPOCHS = 32  # beyond which the scale of `apcg` leaves float32's range


class Duals(NamedTuple):
    """Users checkpoint it, so its layout is fixed."""

    values: jax.Array  # (n, 1): u
    mean: PyTree  # of u a, shaped like the parameters

    @staticmethod
    def zeros(n: int, params: PyTree) -> "Duals":
        return Duals(jnp.zeros((n, 1), working_dtype(params)), optax.tree.zeros_like(params))

    def of(self, examples: Examples) -> jax.Array:
        return read_once(self.values, examples.index)

    def plus(self, dual: Dual, change: jax.Array, examples: Examples) -> "Duals":
        """With `change` added for one example."""
        mean = add_scale(self.mean, 1 / len(self.values), dual.mean(change, examples))
        return Duals(self.values.at[examples.index].add(change), mean)

    def drift(self, objective: Objective, gap: DualityGap) -> PyTree:
        """What rounding has taken from `mean`, once that is a tenth of the gap, and until then 0.

        A fresh sum has errors of its own, which a small λ would magnify.
        """
        lost = sub(gap.mean, self.mean)
        matters = norm_sq(lost) / (2 * objective.strong_convexity(lost)) > gap.total / 10
        return select(matters, lost, optax.tree.zeros_like(lost))

    def mended(self, drift: PyTree) -> "Duals":
        return Duals(self.values, add(self.mean, drift))


class DualMethod(Method):
    """Its memory has a field `radius_sq`, which the first stage measures."""

    gradients_per_example: ClassVar[int] = 1
    default_budget: ClassVar[dict[str, float]] = {"num_stages": 1000}
    stops_by_itself: ClassVar[bool] = True

    epochs: Scalar
    gap: Scalar = 0.0  # the one requested, or 0

    def with_gap(self, gap: Scalar) -> Method:
        return dataclasses.replace(self, gap=gap)

    def check_problem(self, objective: Objective, params: PyTree) -> None:
        objective.dual(params)

    def radius_sq(self, objective: Objective, state: State) -> jax.Array:
        dual = objective.dual(state.params)
        return when(state.num_stages == 0, lambda _: dual.radius_sq(), state.memory.radius_sq)

    def stage(
        self,
        objective: Objective,
        state: State,
        carry: PyTree,
        notes: PyTree,
        first_passes: int = 1,
    ) -> Stage:
        n = objective.size
        length = jnp.clip(jnp.round(self.epochs * n), 1, 2.1e9).astype(jnp.int32)
        reads = (state.num_stages == 0) * jnp.uint32(first_passes * n)
        return Stage(carry, length, notes=notes, extra_examples=reads, extra_gradients=reads)

    def outcome(
        self, objective: Objective, params: PyTree, memory: PyTree, gap: DualityGap
    ) -> Outcome:
        met = jnp.where(self.gap > 0, jnp.maximum(gap.total, gap.noise) <= self.gap, gap.closed)
        status = jnp.where(met, Status.CONVERGED.value, Status.BUDGET_SPENT.value)
        status = jnp.where(jnp.isfinite(gap.total), status, Status.DIVERGED.value)
        return Outcome(params, memory, status, objective.size, objective.size, gap.total)


def checked_epochs(epochs: Scalar) -> Scalar:
    checks.scalar("epochs", checks.positive("epochs", epochs))
    if not is_traced(epochs) and epochs > _MOST_EPOCHS:
        raise ValueError(f"epochs must be at most {_MOST_EPOCHS}, but it is {epochs}.")
    return epochs
