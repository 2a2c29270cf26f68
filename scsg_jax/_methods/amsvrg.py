"""AMSVRG: Nesterov's method on variance-reduced gradients, over minibatches that grow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import blend, select, sub, vdot
from scsg_jax._basics.tree import PyTree, Scalar, static, working_dtype
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Anchor, Objective, variance_reduced
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import sample_subset
from scsg_jax._state import State


class Memory(NamedTuple):
    """Users checkpoint it, so its layout is fixed."""

    anchor: Anchor
    z: PyTree
    k: jax.Array  # int32 (): the steps since the last restart, or 0 if one is due


class _Iterate(NamedTuple):
    y: PyTree
    z: PyTree
    k: jax.Array
    drawn: jax.Array  # uint32 (): in this stage
    uphill: jax.Array


class AMSVRG(Method):
    step_size: Scalar  # η
    p: Scalar
    restart: str = static()

    def init(self, objective: Objective, params: PyTree) -> Memory:
        zero, none = jnp.zeros((), working_dtype(params)), jnp.int32(0)
        blank = optax.tree.zeros_like(params)
        return Memory(Anchor(blank, blank, zero, none, zero), blank, none)

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        n, old = objective.size, state.memory
        anchor, z, k = when(
            old.k == 0,
            lambda memory: Memory(objective.anchor(state.params), state.params, memory.k),
            old._replace(anchor=old.anchor._replace(size=jnp.int32(0))),  # it has been paid for
        )

        def step(now: _Iterate) -> _Iterate:
            rank = (now.k + 2).astype(self.p.dtype)
            size = jnp.ceil(n * rank / (self.p * (n - 1) + rank)).astype(jnp.int32)  # b
            batch = sample_subset(jax.random.fold_in(key, now.k), n, size)
            x = blend(now.y, now.z, 4 / (rank + 2))  # τ
            direction = variance_reduced(
                objective.grad_change(x, anchor.params, batch), anchor.grad
            )
            y = objective.descend(x, direction, self.step_size)
            z = objective.descend(now.z, direction, rank * self.step_size / 4)  # α
            uphill = (vdot(sub(x, y), sub(y, now.y)) > 0) & (self.restart == "uphill")
            drawn = now.drawn + batch.size.astype(jnp.uint32)
            return _Iterate(select(uphill, now.y, y), z, now.k + 1, drawn, uphill)

        first = _Iterate(state.params, z, k, jnp.uint32(0), jnp.bool_(False))
        y, z, k, drawn, uphill = jax.lax.while_loop(
            lambda now: ~now.uphill & (now.drawn < n), step, first
        )
        memory = Memory(anchor, z, jnp.where(uphill | (self.restart == "pass"), 0, k))
        return Stage(y, 0, anchor, memory, extra_examples=drawn, extra_gradients=2 * drawn)

    def end(self, objective: Objective, stage: Stage, carry: PyTree) -> tuple[PyTree, Memory]:
        return carry, stage.notes


def amsvrg(step_size: Scalar, *, p: Scalar = 0.5, restart: str = "uphill") -> Method:
    """AMSVRG: step k = 0, 1, … after a restart draws ⌈n(k + 2) / (p(n − 1) + k + 2)⌉ examples.

    They are drawn without replacement. A restart takes a full gradient. A stage ends at a restart,
    or once its steps have drawn n examples.

    Args:
        step_size: η. Its paper takes 1/L.
        p: A larger one makes smaller minibatches. Its paper's guarantee needs at most ½.
        restart: `"uphill"`: when a step goes uphill, which is then undone (R2 in its paper).
            `"pass"`: after every stage (R1), which limits the acceleration.

    References:
        Nitanda, Accelerated Stochastic Gradient Descent for Minimizing Finite Sums,
        arXiv:1506.03016.
    """
    return AMSVRG(
        checks.positive("step_size", step_size),
        checks.scalar("p", checks.positive("p", p)),
        checks.choice("restart", restart, ("uphill", "pass")),
    )
