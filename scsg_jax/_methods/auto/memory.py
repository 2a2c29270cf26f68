"""What `auto` carries from stage to stage. It is checkpointed, so its layout is fixed."""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, working_dtype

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
    value: jax.Array  # holds `gap_to_close`
    level: jax.Array  # holds `typical_loss`
    first_value: jax.Array  # the objective at `origin`
    noise: jax.Array  # an example's mean smoothness under the last preconditioner
    unrest: jax.Array  # holds `damping`
    probes: PyTree  # random directions whose covariance is its inverse
    diagonal: PyTree  # its diagonal; for a large linear model, each feature's largest magnitude
    previous: PyTree  # the last anchor that was finite
    origin: PyTree  # the starting point

    # Checkpoints fix the names of three fields. Any number in them is safe to start from.

    @property
    def gap_to_close(self) -> jax.Array:
        """The gap that is due to sampling, or once the batch is all the data, the last gain."""
        return abs(self.value)

    @property
    def typical_loss(self) -> jax.Array:
        """An example's |loss| at the last anchor."""
        return self.level

    @property
    def damping(self) -> jax.Array:
        """μ."""
        return xp.clip(self.unrest, LEAST_DAMPING, MOST_DAMPING)


def first_memory(params: PyTree, minibatch_size: int, num_probes: int) -> AutoMemory:
    none = xp.int32(0)
    zero, one = (xp.full((), x, working_dtype(params)) for x in (0, 1))
    return AutoMemory(
        batch_size=none,
        minibatch_size=xp.int32(minibatch_size),
        inner_steps=none,
        step_size=zero,
        momentum=zero,
        decrement=zero,
        undone=none,
        failures=none,
        trust=one,
        stretch=one,
        value=zero,
        level=one,
        first_value=zero,
        noise=one,
        unrest=one,
        probes=jax.tree.map(lambda x: xp.zeros((num_probes, *x.shape), x.dtype), params),
        diagonal=zeros_like(params),
        previous=jax.tree.map(xp.copy, params),
        origin=jax.tree.map(xp.copy, params),
    )
