"""What `auto` carries from stage to stage. It is checkpointed, so its layout is fixed."""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, working_dtype
from scsg_jax._curvature.survey import Guide
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum

_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 16.0


class AutoMemory(NamedTuple):
    """`state.memory` of an `auto` run. The first seven fields show what it chose and found.

    Attributes:
        batch_size: B in the last stage.
        minibatch_size: b.
        inner_steps: N in the last stage; 0 if it took Newton or quasi-Newton steps instead.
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
    trust: jax.Array  # holds `boldness` or, negated, `skims_left`
    stretch: jax.Array  # at least 1: scales the number of steps or iterations
    value: jax.Array  # holds `gap_to_close`
    level: jax.Array  # this, `noise`, `probes`, `diagonal` and `origin` hold the `guide`
    first_value: jax.Array  # the objective at `origin`, over the last batch
    noise: jax.Array
    unrest: jax.Array  # holds `damping`
    probes: PyTree
    diagonal: PyTree
    previous: PyTree  # not used
    origin: PyTree

    # Checkpoints fix the names of the fields. Any number in them is safe to start from.

    @property
    def gap_to_close(self) -> jax.Array:
        """The gap that is due to sampling, or 0 while the batch has more to give.

        Once the batch is all the data, it is the last gain.
        """
        return abs(self.value)

    @property
    def damping(self) -> jax.Array:
        """μ."""
        return xp.clip(self.unrest, _LEAST_DAMPING, _MOST_DAMPING)

    @property
    def boldness(self) -> jax.Array:
        """τ in (0, 1], which scales inner steps."""
        return xp.clip(abs(self.trust), 1e-6, 1)

    @property
    def skims_left(self) -> jax.Array:
        """How many slow Newton steps a run may yet take before it surveys all the data."""
        return xp.maximum(-self.trust, 0)

    def guide(self, objective: FiniteSum) -> Guide:
        origin = centring.to_local(objective, self.origin)
        return Guide(self.probes, self.noise, self.level, self.diagonal, origin)


def first_memory(objective: FiniteSum, params: PyTree, minibatch_size: int) -> AutoMemory:
    none, guide = xp.int32(0), Guide.blank(objective, params)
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
        level=guide.typical_loss,
        first_value=zero,
        noise=guide.smoothness,
        unrest=one,
        probes=guide.probes,
        diagonal=guide.diagonal,
        previous=jax.tree.map(xp.copy, params),
        origin=jax.tree.map(xp.copy, params),
    )
