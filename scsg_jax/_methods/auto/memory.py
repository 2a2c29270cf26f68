"""The format in which `auto` is checkpointed. No other file knows what its fields hold."""

from typing import Any, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, working_dtype
from scsg_jax._curvature.survey import Guide
from scsg_jax._methods.auto.state import (
    AutoState,
    BatchState,
    CurvatureState,
    Ending,
    Progress,
    StepState,
)
from scsg_jax._objective.finite_sum import FiniteSum

_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 16.0
# Where each small number starts in `failures`, and its bits. Earlier releases left all but the
# first at 0, which is safe for each.
_BITS = {
    "failures": (0, 8),
    "uniform_fits": (8, 4),
    "bought": (12, 1),
    "handed_over": (13, 1),
    "ended": (14, 1),
    "at_its_aim": (15, 1),
    "near": (16, 1),
    "cause": (17, 3),
    "final": (20, 1),
}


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

    # Checkpoints fix these names. See `pack` for what they hold.
    failures: jax.Array
    trust: jax.Array
    stretch: jax.Array
    value: jax.Array
    level: jax.Array
    first_value: jax.Array
    noise: jax.Array
    unrest: jax.Array
    probes: PyTree
    diagonal: PyTree
    previous: PyTree
    origin: PyTree


def first_state(objective: FiniteSum, params: PyTree, uniform_fits: int) -> AutoState:
    none, no = xp.int32(0), xp.bool_(False)
    zero, one = (xp.full((), x, working_dtype(params)) for x in (0, 1))
    guide = Guide.blank(objective, jax.tree.map(xp.copy, params))
    return AutoState(
        BatchState(size=none, origin_value=zero, sampling_gap=zero),
        CurvatureState(guide, damping=one, bought=no, uniform_fits=xp.int32(uniform_fits)),
        StepState(
            one, stretch=one, inner_steps=none, momentum=zero, trust=one, handed_over=no, near=no
        ),
        Progress(decrement=zero, on_all=no, gain=zero, failures=none, overshoots=none),
    )


def pack(state: AutoState, n: int, minibatch_size: int, ending: Ending | None = None) -> AutoMemory:
    """The state of a run that has ended makes room for its `ending`."""
    batch, curvature, steps, progress = state
    guide, ended = curvature.guide, ending is not None and ending.ended
    small: dict[str, Any] = {
        "failures": xp.minimum(progress.failures, 255),
        "uniform_fits": curvature.uniform_fits,
        "bought": curvature.bought,
        "handed_over": steps.handed_over,
        "near": steps.near,
        "ended": ended,
        "at_its_aim": ending is not None and ending.at_its_aim,
        "cause": 0 if ending is None else ending.cause,
        "final": progress.on_all & (batch.size < n),
    }
    shared = [
        xp.where(~progress.on_all & (batch.size < n), batch.sampling_gap, progress.gain),
        steps.trust,
        steps.stretch,
    ]
    shifted = (xp.asarray(x, xp.int32) << _BITS[name][0] for name, x in small.items())
    if ending is not None:
        final = ending.gap, ending.value, ending.stationarity_sq
        most = xp.finfo(ending.gap.dtype).max
        shared = [xp.where(ended, xp.fmin(x, most), y) for x, y in zip(final, shared, strict=True)]
    return AutoMemory(
        batch_size=batch.size,
        minibatch_size=xp.int32(minibatch_size),
        inner_steps=steps.inner_steps,
        step_size=steps.step_size,
        momentum=steps.momentum,
        decrement=progress.decrement,
        undone=progress.overshoots,
        failures=sum(shifted, xp.int32(0)),
        trust=shared[1],
        stretch=shared[2],
        value=shared[0],
        level=guide.typical_loss,
        first_value=batch.origin_value,
        noise=guide.smoothness,
        unrest=curvature.damping,
        probes=guide.probes,
        diagonal=guide.diagonal,
        previous=jax.tree.map(xp.copy, guide.origin),
        origin=guide.origin,
    )


def unpack(memory: AutoMemory, n: int) -> AutoState:
    """Earlier releases gave some fields other meanings, so any number in them is made safe."""
    ended, value = _small(memory, "ended") > 0, abs(memory.value)
    failures, final = _small(memory, "failures"), _small(memory, "final") > 0
    on_all = (memory.batch_size == n) | final
    return AutoState(
        BatchState(memory.batch_size, memory.first_value, sampling_gap=xp.where(final, 0, value)),
        CurvatureState(
            Guide(memory.probes, memory.noise, memory.level, memory.diagonal, memory.origin),
            damping=xp.clip(memory.unrest, _LEAST_DAMPING, _MOST_DAMPING),
            bought=_small(memory, "bought") > 0,
            uniform_fits=_small(memory, "uniform_fits"),
        ),
        StepState(
            step_size=xp.where(memory.step_size > 0, memory.step_size, 1),
            stretch=xp.where(ended, 1, memory.stretch),
            inner_steps=memory.inner_steps,
            momentum=memory.momentum,
            trust=xp.where(ended, 1, xp.clip(abs(memory.trust), 1e-6, 1)),
            handed_over=_small(memory, "handed_over") > 0,
            near=(_small(memory, "near") > 0) & ~ended,
        ),
        Progress(memory.decrement, on_all, value, failures, memory.undone),
    )


def ending_of(memory: AutoMemory) -> Ending:
    ended, at_its_aim, cause = (_small(memory, name) for name in Ending._fields[:3])
    return Ending(ended > 0, at_its_aim > 0, cause, memory.value, memory.trust, memory.stretch)


def _small(memory: AutoMemory, name: str) -> jax.Array:
    start, bits = _BITS[name]
    return (memory.failures >> start) & (2**bits - 1)
