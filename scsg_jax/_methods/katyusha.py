"""Katyusha, SVRG accelerated by momentum that is held to the anchor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import add_scale, blend
from scsg_jax._basics.tree import PyTree, Scalar, static
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State


class Carry(NamedTuple):
    y: PyTree  # follows short gradient steps
    z: PyTree  # follows long ones
    offset: PyTree  # the weighted mean of y − anchor so far
    weight: jax.Array  # the sum of the weights so far, in units of the latest


class Katyusha(Method):
    step_size: Scalar  # 1 / (3L)
    strong_convexity: Scalar  # σ
    inner_steps: int | None = static()

    def init(self, objective: Objective, params: PyTree) -> PyTree:
        return {name: jax.tree.map(jnp.copy, params) for name in "yz"}

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        length = self.inner_steps or min(2 * objective.size, checks.INT32_MAX)  # m
        sigma = self.strong_convexity
        tau = jnp.minimum(jnp.sqrt(length * sigma * self.step_size), 0.5)  # τ_1; τ_2 is ½
        tau = jnp.where(sigma > 0, tau, 2 / (state.num_stages.astype(tau.dtype) + 4))
        zero = optax.tree.zeros_like(state.params)
        carry = Carry(state.memory["y"], state.memory["z"], zero, jnp.zeros_like(tau))
        return Stage(carry, length, objective.anchor(state.params), notes=tau)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: Carry, examples: Examples
    ) -> Carry:
        assert stage.anchor is not None
        anchor, tau = stage.anchor.params, stage.notes
        alpha = self.step_size / tau
        x = add_scale(blend(carry.y, anchor, 0.5), tau, optax.tree.sub(carry.z, carry.y))
        direction = objective.variance_reduced_grad(x, stage.anchor, examples)
        y = objective.descend(x, direction, self.step_size)
        z = objective.descend(carry.z, direction, alpha)
        weight = carry.weight / (1 + alpha * self.strong_convexity) + 1  # y_j counts (1 + ασ)^j
        return Carry(y, z, blend(carry.offset, optax.tree.sub(y, anchor), 1 / weight), weight)

    def end(self, objective: Objective, stage: Stage, carry: Carry) -> tuple[PyTree, PyTree]:
        assert stage.anchor is not None
        return optax.tree.add(stage.anchor.params, carry.offset), {"y": carry.y, "z": carry.z}


def katyusha(
    step_size: Scalar, strong_convexity: Scalar = 0.0, inner_steps: int | None = None
) -> Method:
    """Katyusha, with the short proximal step for y (option I of its paper).

    Args:
        step_size: 1/(3L).
        strong_convexity: σ. As in its paper, this is the strong convexity of the penalty: λ for
            `sj.penalties.l2(λ)`. With 0 this is the form for convex objectives, Katyushaⁿˢ.
        inner_steps: m. The default is 2n.

    References:
        Allen-Zhu, Katyusha: The First Direct Acceleration of Stochastic Gradient Methods,
        arXiv:1603.05953.
    """
    return Katyusha(
        checks.positive("step_size", step_size),
        checks.positive("strong_convexity", strong_convexity, or_zero=True),
        None if inner_steps is None else checks.count("inner_steps", inner_steps),
    )
