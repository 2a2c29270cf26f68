"""What each part of `auto` carries from stage to stage. `memory.py` stores it."""

import enum
from typing import NamedTuple

import jax

from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.survey import Guide


class BatchState(NamedTuple):
    size: jax.Array  # int32: B, or 0 before the first stage
    origin_value: jax.Array  # the objective at the run's start, over that batch
    sampling_gap: jax.Array  # what a larger batch would gain; 0 while this one has more to give


class CurvatureState(NamedTuple):
    guide: Guide  # its origin is in the user's coordinates
    damping: jax.Array  # μ
    bought: Scalar  # whether the run has left its cheap P for the better one
    uniform_fits: Scalar  # int32: how many more slow stages a uniform sample is forgiven


class StepState(NamedTuple):
    step_size: jax.Array  # 1 is a Newton step under P
    stretch: jax.Array  # at least 1: scales the number of inner steps or iterations
    inner_steps: Scalar  # int32: N
    momentum: Scalar
    trust: jax.Array  # τ in (0, 1], which scales inner steps
    handed_over: Scalar  # whether inner steps have ended for good
    near: Scalar = False  # whether a loss with a tail has come near enough for Newton's steps


class Progress(NamedTuple):
    decrement: jax.Array  # at the last stage's anchor
    on_all: Scalar  # whether that stage's batch was all the data, or stood for it
    gain: jax.Array  # of that stage, if so
    failures: jax.Array  # int32: such stages in a row that gained nothing
    overshoots: jax.Array  # int32: stages so far whose step had to be shortened


class AutoState(NamedTuple):
    batch: BatchState
    curvature: CurvatureState
    steps: StepState
    progress: Progress


class Cause(enum.IntEnum):
    """Of a stall, where a run knows it."""

    NONE = 0
    PLATEAU = 1
    UNDERFLOW = 2
    NO_MINIMUM = 3


class Ending(NamedTuple):
    """How a run ended. The last two tell whether a later call poses the same problem."""

    ended: Scalar
    at_its_aim: Scalar  # whether it was asked for neither a gap nor a tol
    cause: Scalar  # int32
    gap: jax.Array
    value: jax.Array  # of the objective, over the last batch
    stationarity_sq: jax.Array
