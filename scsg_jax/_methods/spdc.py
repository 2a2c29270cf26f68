"""SPDC: a step in one dual variable, and then an extrapolated step in the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics.algebra import add, blend
from scsg_jax._basics.tree import PyTree, Scalar, working_dtype
from scsg_jax._methods.dual import DualMethod, Duals, checked_epochs
from scsg_jax._methods.interface import Method, Outcome, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State


class Memory(NamedTuple):
    """Users checkpoint it, so its layout is fixed."""

    duals: Duals
    ahead: PyTree  # the extrapolated parameters
    radius_sq: jax.Array


class SPDC(DualMethod):
    def init(self, objective: Objective, params: PyTree) -> Memory:
        ahead, unknown = jax.tree.map(jnp.copy, params), jnp.zeros((), working_dtype(params))
        return Memory(Duals.zeros(objective.size, params), ahead, unknown)

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        n, gamma = objective.size, objective.dual(state.params).gamma
        radius_sq = self.radius_sq(objective, state)
        ridge = objective.strong_convexity(state.params)
        tau = jnp.sqrt(gamma / (n * ridge * radius_sq)) / 2
        sigma = jnp.sqrt(n * ridge / (gamma * radius_sq)) / 2
        theta = 1 - 1 / (n + jnp.sqrt(n * radius_sq / (ridge * gamma)))
        carry = state.params, state.memory._replace(radius_sq=radius_sq)
        return self.stage(objective, state, carry, (tau, sigma, theta))

    def inner_step(
        self, objective: Objective, stage: Stage, carry: PyTree, examples: Examples
    ) -> PyTree:
        (x, (duals, ahead, radius_sq)), (tau, sigma, theta) = carry, stage.notes
        dual, old = objective.dual(x), duals.of(examples)
        slope = dual.predict(ahead, examples) + old / sigma
        change = dual.maximiser(slope, 1 / sigma, examples) - old
        new = objective.descend(x, add(duals.mean, dual.mean(change, examples)), tau)
        return new, Memory(duals.plus(dual, change, examples), blend(new, x, -theta), radius_sq)

    def conclude(self, objective: Objective, stage: Stage, carry: PyTree) -> Outcome:
        x, memory = carry
        gap = objective.dual(x).gap(x, memory.duals.values)
        duals = memory.duals.mended(memory.duals.drift(objective, gap))
        return self.outcome(objective, x, memory._replace(duals=duals), gap)


def spdc(*, epochs: Scalar = 1) -> Method:
    """The stochastic primal-dual coordinate method, with the τ, σ and θ of its Theorem 1.

    It needs `sj.losses.least_squares`, `logistic` or `huber` with `intercept=False`, or
    `bradley_terry`, and an `l2` or `elastic_net` penalty. It stops on its duality gap.

    Args:
        epochs: A stage is this many times n steps, and then a pass that measures the gap.

    References:
        Zhang and Xiao, Stochastic Primal-Dual Coordinate Method for Regularized Empirical Risk
        Minimization, ICML 2015, arXiv:1409.3257.
    """
    return SPDC(checked_epochs(epochs))
