"""What a run has to remember between stages. Users checkpoint it, so its layout is fixed."""

import enum
from typing import NamedTuple

import jax

from scsg_jax._basics.tree import PyTree

FORMAT_VERSION = 1


class Status(enum.IntEnum):
    """Why a run stopped. `result.status` is an integer array that compares equal to one of these.

    Attributes:
        CONVERGED: `tol` or `gap` is met, or without them, the method has found the minimum.
        BUDGET_SPENT: `max_passes` or `num_stages` ran out first.
        DIVERGED: A stage met a NaN or an infinity. `params` is the last finite stage end.
        STALLED: `auto` can make no more progress and cannot vouch for the result, usually for want
            of precision. `params` is its best point.
    """

    CONVERGED = 0
    BUDGET_SPENT = 1
    DIVERGED = 2
    STALLED = 3


class State(NamedTuple):
    """A run between two stages: a pytree of plain arrays.

    Attributes:
        params: The last stage end, in the dtypes of the starting point.
        average: The mean of the stage ends, in at least float32.
        memory: What the method carries from stage to stage; `()` for most.
        seed: uint32 (2,). With `num_stages`, it determines the next stage's draws.
        num_stages: int32 (), the stages completed.
        examples: uint32 (2,), the examples drawn, as a high and a low word.
        gradients: uint32 (2,), the gradients evaluated, likewise.
        status: int32 (), the `Status` of a run that stopped here.
        mean_weight: (), the mean of `weights`, or 0 without them.
        heaviest_row: int32 (), the row with the largest weight.
        version: int32 (), the version of this layout.
    """

    params: PyTree
    average: PyTree
    memory: PyTree
    seed: jax.Array
    num_stages: jax.Array
    examples: jax.Array
    gradients: jax.Array
    status: jax.Array
    mean_weight: jax.Array
    heaviest_row: jax.Array
    version: jax.Array
