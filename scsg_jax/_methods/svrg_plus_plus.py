"""SVRG++, whose stages double in length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import add_scale
from scsg_jax._basics.tree import PyTree, Scalar, static
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State


class Carry(NamedTuple):
    iterate: PyTree
    offset: (
        PyTree  # the sum of (iterate − anchor) / length, which rounds less than a sum of iterates
    )


class SVRGPlusPlus(Method):
    step_size: Scalar
    inner_steps: int | None = static()

    def init(self, objective: Objective, params: PyTree) -> PyTree:
        return {"iterate": jax.tree.map(jnp.copy, params)}

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        base = self.inner_steps or max(1, objective.size // 4)  # m_0
        most_doublings = 31 - base.bit_length()  # a length is an int32
        length = base << jnp.minimum(state.num_stages + 1, most_doublings)  # m_s = 2^s m_0
        carry = Carry(state.memory["iterate"], optax.tree.zeros_like(state.params))
        return Stage(carry, length, objective.anchor(state.params))

    def inner_step(
        self, objective: Objective, stage: Stage, carry: Carry, examples: Examples
    ) -> Carry:
        assert stage.anchor is not None
        direction = objective.variance_reduced_grad(carry.iterate, stage.anchor, examples)
        iterate = objective.descend(carry.iterate, direction, self.step_size)
        away = optax.tree.sub(iterate, stage.anchor.params)
        return Carry(iterate, add_scale(carry.offset, 1 / stage.length, away))

    def end(self, objective: Objective, stage: Stage, carry: Carry) -> tuple[PyTree, PyTree]:
        assert stage.anchor is not None
        return optax.tree.add(stage.anchor.params, carry.offset), {"iterate": carry.iterate}


def svrg_plus_plus(step_size: Scalar, inner_steps: int | None = None) -> Method:
    """SVRG++, for objectives that are not strongly convex.

    Stage s = 1, 2, … takes 2ˢ m₀ steps, going on from the last iterate of the stage before. The
    mean of a stage's iterates is its end, and the next anchor.

    Args:
        step_size: η. Its paper's guarantee takes 1/(7L).
        inner_steps: m₀. The default is n/4.

    References:
        Allen-Zhu and Yuan, Improved SVRG for Non-Strongly-Convex or Sum-of-Non-Convex Objectives,
        arXiv:1506.01972.
    """
    if inner_steps is not None:
        inner_steps = checks.count("inner_steps", inner_steps)
    return SVRGPlusPlus(checks.positive("step_size", step_size), inner_steps)
