"""Accelerated Prox-SDCA: dual coordinate ascent on f(x) + (κ/2) ‖x − y‖², for a y with momentum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics.algebra import add_scale, blend, select
from scsg_jax._basics.tree import PyTree, Scalar, working_dtype
from scsg_jax._methods.dual import DualMethod, Duals, checked_epochs
from scsg_jax._methods.interface import Method, Outcome, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State

_ILL_CONDITIONED = 10  # R²/(γλ) over n, from which its paper accelerates


class Memory(NamedTuple):
    """Users checkpoint it, so its layout is fixed."""

    duals: Duals
    last: PyTree  # where the last subproblem ended
    centre: PyTree  # y
    bound: jax.Array  # ξ / (1 + η⁻²), which starts as the duality gap
    radius_sq: jax.Array


class APSDCA(DualMethod):
    def init(self, objective: Objective, params: PyTree) -> Memory:
        last, centre = (jax.tree.map(jnp.copy, params) for _ in range(2))
        bound, radius_sq = jnp.zeros(2, working_dtype(params))
        return Memory(Duals.zeros(objective.size, params), last, centre, bound, radius_sq)

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        old, x, first = state.memory, state.params, state.num_stages == 0
        dual, ridge = objective.dual(x), objective.strong_convexity(x)
        radius_sq = self.radius_sq(objective, state)
        bound = when(first, lambda _: dual.gap(x, old.duals.values).total, old.bound)
        total = radius_sq / (dual.gamma * objective.size)  # κ + λ
        kappa = jnp.where(total > _ILL_CONDITIONED * ridge, total - ridge, 0)
        notes = old._replace(duals=None, bound=bound, radius_sq=radius_sq), kappa, ridge, x
        return self.stage(objective, state, old.duals, notes, first_passes=2)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: Duals, examples: Examples
    ) -> Duals:
        memory, kappa, ridge, _ = stage.notes
        dual, old = objective.dual(carry.mean), carry.of(examples)
        x = dual.primal(add_scale(carry.mean, -kappa, memory.centre), kappa)
        curvature = dual.lengths_sq(examples) / ((ridge + kappa) * objective.size)
        new = dual.maximiser(dual.predict(x, examples) + curvature * old, curvature, examples)
        return carry.plus(dual, new - old, examples)

    def conclude(self, objective: Objective, stage: Stage, carry: Duals) -> Outcome:
        (old, kappa, ridge, start), dual = stage.notes, objective.dual(carry.mean)
        x = dual.primal(add_scale(carry.mean, -kappa, old.centre), kappa)
        x = select(stage.length > 0, x, start)  # `tol` stops a run at a stage's start
        gap, eta = dual.gap(x, carry.values), jnp.sqrt(ridge / (ridge + 2 * kappa))
        # The subproblem's own duality gap is that of the losses.
        solved = gap.of_losses <= jnp.maximum(eta / 2 * old.bound, gap.noise)
        centre = blend(x, old.last, -(1 - eta) / (1 + eta))  # β
        moved = old._replace(last=x, centre=centre, bound=(1 - eta / 2) * old.bound)
        duals = carry.mended(carry.drift(objective, gap))
        return self.outcome(objective, x, select(solved, moved, old)._replace(duals=duals), gap)


def apsdca(*, epochs: Scalar = 1) -> Method:
    """Accelerated proximal stochastic dual coordinate ascent, with its paper's κ, β and accuracies.

    As in that paper, it is plain Prox-SDCA if the condition number is at most 10n.
    It needs `sj.losses.least_squares`, `logistic` or `huber` with `intercept=False`, or
    `bradley_terry`, and an `l2` or `elastic_net` penalty. It stops on its duality gap.

    Args:
        epochs: A stage is this many times n steps, and then a pass that measures the gap.

    References:
        Shalev-Shwartz and Zhang, Accelerated Proximal Stochastic Dual Coordinate Ascent for
        Regularized Loss Minimization, arXiv:1309.2375.
    """
    return APSDCA(checked_epochs(epochs))
