"""What `auto` carries from stage to stage. It is checkpointed, so its layout is fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._core.tree import PyTree

LEAST_DAMPING, MOST_DAMPING = 1e-12, 16.0


class AutoMemory(NamedTuple):
    """`state.memory` of an `auto` run. The first seven fields show what it chose and found.

    Attributes:
        batch_size: B in the last stage.
        minibatch_size: b.
        inner_steps: N in the last stage; 0 if it took a Newton step instead.
        step_size: Its largest step, in units where 1 is a Newton step under the preconditioner.
        momentum: Its Nesterov momentum.
        decrement: The decrease that a Newton step predicted at its start: an estimate of f − f*.
        undone: How many stages overshot, so that the line search undid a part of them or all.
    """

    batch_size: jax.Array
    minibatch_size: jax.Array
    inner_steps: jax.Array
    step_size: jax.Array
    momentum: jax.Array
    decrement: jax.Array
    undone: jax.Array

    failures: jax.Array  # int32: stages in a row, on all the data, that gained nothing
    trust: jax.Array  # in (0, 1]: scales the inner steps
    stretch: jax.Array  # at least 1: scales the number of steps or iterations
    value: jax.Array  # the objective at the last anchor, over its batch
    level: jax.Array  # a typical example's |loss| there
    first_value: jax.Array  # the objective at `origin`
    noise: jax.Array  # an example's mean smoothness under the last preconditioner
    unrest: jax.Array  # holds `damping`; checkpoints fix the name
    probes: PyTree  # random directions whose covariance is its inverse
    diagonal: PyTree  # its diagonal; for a large linear model, each feature's largest magnitude
    previous: PyTree  # the last anchor that was finite
    origin: PyTree  # the starting point

    @property
    def damping(self) -> jax.Array:
        """μ. Any number that a checkpoint holds here is safe to start from."""
        return jnp.clip(self.unrest, LEAST_DAMPING, MOST_DAMPING)
