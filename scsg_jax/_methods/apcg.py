"""APCG on the dual, in the form whose step touches one dual variable.

After k steps its three sequences are x = ρᵏ u + v, y = ρᵏ⁺¹ u + v and z = −ρᵏ u + v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics.algebra import add, add_scale, select
from scsg_jax._basics.tree import PyTree, Scalar, working_dtype
from scsg_jax._methods.dual import DualMethod, Duals, checked_epochs
from scsg_jax._methods.interface import Method, Outcome, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State


class Memory(NamedTuple):
    """Users checkpoint it, so its layout is fixed. Between stages, k = 0."""

    u: Duals
    v: Duals
    radius_sq: jax.Array


class APCG(DualMethod):
    def init(self, objective: Objective, params: PyTree) -> Memory:
        u, v = (Duals.zeros(objective.size, params) for _ in range(2))
        return Memory(u, v, jnp.zeros((), working_dtype(params)))

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        n, radius_sq = objective.size, self.radius_sq(objective, state)
        scale = n * objective.strong_convexity(state.params)  # nλ
        root = jax.lax.rsqrt(
            1 + radius_sq / (scale * objective.dual(state.params).gamma)
        )  # √μ = nα
        log_rho = jnp.log1p(-root / n) - jnp.log1p(root / n)
        carry = state.memory._replace(radius_sq=radius_sq), jnp.int32(0)
        return self.stage(objective, state, carry, (scale, root, log_rho, state.params))

    def inner_step(
        self, objective: Objective, stage: Stage, carry: PyTree, examples: Examples
    ) -> PyTree:
        ((u, v, radius_sq), k), (scale, root, log_rho, _) = carry, stage.notes
        dual, decay = objective.dual(v.mean), jnp.exp((k + 1) * log_rho)
        own_u, own_v = decay * u.of(examples), v.of(examples)
        prediction = dual.predict(dual.primal(add_scale(v.mean, decay, u.mean)), examples)  # at y
        stiffness = root * (dual.lengths_sq(examples) / scale + dual.gamma)  # n²αLᵢ
        slope = stiffness * (own_v - own_u) + prediction - dual.gamma * (own_v + own_u)
        move = dual.maximiser(slope, stiffness - dual.gamma, examples) - (own_v - own_u)  # of z
        u = u.plus(dual, -(1 - root) / (2 * decay) * move, examples)
        return Memory(u, v.plus(dual, (1 + root) / 2 * move, examples), radius_sq), k + 1

    def conclude(self, objective: Objective, stage: Stage, carry: PyTree) -> Outcome:
        (memory, k), (_, _, log_rho, start) = carry, stage.notes
        memory = memory._replace(u=jax.tree.map(lambda x: jnp.exp(k * log_rho) * x, memory.u))
        duals, dual = add(memory.u, memory.v), objective.dual(memory.v.mean)
        x = select(k > 0, dual.primal(duals.mean), start)  # `tol` stops a run at a stage's start
        gap = dual.gap(x, duals.values)
        v = memory.v.mended(duals.drift(objective, gap))
        return self.outcome(objective, x, memory._replace(v=v), gap)


def apcg(*, epochs: Scalar = 1) -> Method:
    """The accelerated proximal coordinate gradient method, on the dual.

    It starts from dual variables of 0, whatever `params` is.
    It needs `sj.losses.least_squares`, `logistic` or `huber` with `intercept=False`, or
    `bradley_terry`, and an `l2` or `elastic_net` penalty. It stops on its duality gap.

    Args:
        epochs: A stage is this many times n steps, and then a pass that measures the gap.

    References:
        Lin, Lu and Xiao, An Accelerated Proximal Coordinate Gradient Method and its Application to
        Regularized Empirical Risk Minimization, arXiv:1407.1296.
    """
    return APCG(checked_epochs(epochs))
