"""A step size that follows the number of the stage."""

from typing import Any

import jax
import numpy as np
import optax
from jax.tree_util import Partial

from scsg_jax._basics import checks
from scsg_jax._basics.tree import Scalar
from scsg_jax._tracing.functions import trace


def checked(step_size: Scalar | optax.Schedule) -> tuple[Scalar, Any]:
    """A number that a sweep can vary, and the schedule that it multiplies, or None."""
    if callable(step_size):
        return 1.0, Partial(step_size)
    return checks.positive("step_size", step_size), None


def traced(schedule: Any) -> Any:
    if schedule is None:
        return None
    found = trace(schedule, np.int32(0))
    if getattr(found.result, "shape", None) != ():
        raise ValueError(f"a schedule must return a single number, not {found.result}.")
    return found


def step_at(step_size: Scalar, schedule: Any, stage: jax.Array) -> Scalar:
    return step_size if schedule is None else (step_size * schedule(stage)).astype(step_size.dtype)
