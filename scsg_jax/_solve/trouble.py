"""Warnings, outside `jit`, for a run that did not end as the user will expect."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import checks, counter
from scsg_jax._basics.algebra import all_finite
from scsg_jax._basics.tree import PyTree, is_traced, leaf_name
from scsg_jax._data.resolution import least_resolved_column
from scsg_jax._methods.auto.memory import AutoMemory, ending_of, unpack
from scsg_jax._methods.auto.state import Cause
from scsg_jax._objective.build import check_labels
from scsg_jax._runtime import settings
from scsg_jax._solve.overflow import overflowing_row
from scsg_jax._solve.problem import Problem
from scsg_jax._solve.result import Result
from scsg_jax._state import State, Status

_SUSPECT = 0.05  # a column whose range is less than this share of its size is worth centring
_NEAR = 1e-3  # of each parameter: how far from a stalled run an overflow is looked for
_COARSE = 1e-2  # of a typical loss, for the square of a parameter's last digit under the Hessian
_NO_MINIMUM = (
    "It was still falling, so it may also have no minimum, as when effects are fitted together "
    "with their spread; if so, bound that spread, fix it, or integrate the effects out"
)


def account_of(problem: Problem, result: Result) -> str | None:
    """What to tell the user, if anything."""
    if is_traced(result.status):
        return None
    status, stages = int(result.status), int(result.num_stages)
    if status == Status.DIVERGED or problem.intake.reader is not None:
        problem.intake.check_codes()
    if status == Status.DIVERGED:
        check_labels(problem.objective)
        message = (
            f"the run diverged in stage {stages + 1:,}, and its result is the last finite iterate; "
            f"{_cure_for_divergence(problem, result.state)}."
        )
        if settings.wants_finite_values():
            raise FloatingPointError(message)
    elif status == Status.STALLED:
        cure = _cure_for_stall(problem, result.state)
        message = (
            f"the run stalled after {stages:,} stages. Its result is the best point it found, but "
            f"may not be the minimum; {cure}."
        )
    elif status == Status.BUDGET_SPENT and _has_spent_a_safeguard(problem, result.state):
        message = (
            f"the run spent its default budget of {stages:,} stages without converging; go on with "
            "sj.resume and a larger num_stages, or add a penalty if the loss has no minimum."
        )
        if cause := _overflow(problem, result.state) or _uncentred_column(problem):
            message += f" Also, {cause}."
    else:
        return None
    return message


def _has_spent_a_safeguard(problem: Problem, state: State) -> bool:
    """A callback may have ended the run before that."""
    if not (problem.default_budget and problem.method.stops_by_itself):
        return False
    limits = problem.limits
    examples: Any = np.asarray(state.examples)
    return int(state.num_stages) >= limits.stages or bool(
        counter.reached(examples, limits.examples)
    )


def warn_of_flawed_data(problem: Problem, statuses: jax.Array) -> None:
    """For many runs, of which some are meant to diverge."""
    lost = not is_traced(statuses) and (statuses == Status.DIVERGED).all()
    if lost:
        problem.intake.check_codes()
    if lost and (flaw := problem.intake.first_flaw()):
        checks.warn(f"every run diverged; {flaw}, so fill that in or drop the row.")


def warn_of_lost_derivative(status: jax.Array, vector: PyTree, derivative: PyTree) -> None:
    """For a NaN that neither the run nor the given `vector` explains."""
    if is_traced((status, vector, derivative)) or all_finite(derivative):
        return
    if all_finite(vector) and (status != Status.DIVERGED).all():
        checks.warn(
            "the fit's derivative is NaN, because it cannot be had. Either the minimiser rests on "
            "kinks of the loss, as with abs or a hinge, so smooth those; or the Hessian is so "
            "nearly singular that rounding hides it, so raise the ridge or use float64 "
            "(jax_enable_x64)."
        )


def _cure_for_divergence(problem: Problem, state: State) -> str:
    has_step_size = hasattr(problem.method, "step_size")
    if flaw := problem.intake.first_flaw():
        first = "before you lower the step size, note that " if has_step_size else ""
        return f"{first}{flaw}, so fill that in or drop the row"
    if has_step_size:
        return "lower the step size, and check that the loss gives no NaN for any example"
    if (row := overflowing_row(problem.objective, state, 0.0)) is not None:
        return f"the loss of row {row:,} is not finite at the starting point, so start elsewhere"
    return "check that every example's loss and gradient are finite at the starting point"


def _overflow(problem: Problem, state: State) -> str | None:
    if (row := overflowing_row(problem.objective, state, _NEAR)) is None:
        return None
    return (
        f"the loss of row {row:,} is not finite just beyond that point, so write it in a form "
        "that cannot overflow, such as with jax.nn.log_sigmoid, or constrain the parameters to "
        "its domain"
    )


def _cure_for_stall(problem: Problem, state: State) -> str:
    coarsest = max(problem.objective.dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps))
    wider = "" if coarsest.itemsize > 4 else ", or use float64 (jax_enable_x64)"
    cause = ending_of(state.memory).cause if isinstance(state.memory, AutoMemory) else Cause.NONE
    if cause == Cause.UNDERFLOW:
        return (
            "the loss is so small that its squares underflow, so rescale the data and the "
            f"parameters to be nearer 1{wider}"
        )
    if cause == Cause.PLATEAU:
        return (
            "it is on a plateau, where the model no longer depends on some of its parameters, so "
            "start nearer the answer, or drop a part of the model that the data does not call for"
        )
    if cause == Cause.NO_MINIMUM:  # by now every parameter may seem too coarse
        cure = _overflow(problem, state) or _cure_for_rounding(problem, None, coarsest, wider)
        return f"{cure}. {_NO_MINIMUM}"
    return _overflow(problem, state) or _cure_for_rounding(problem, state, coarsest, wider)


def _cure_for_rounding(problem: Problem, state: State | None, coarsest: Any, wider: str) -> str:
    if coarsest.itemsize < 4:
        return f"{coarsest} holds too few digits, so use float32 parameters"
    if column := _uncentred_column(problem):
        return column + wider
    if problem.options.gap is not None:
        return f"rounding hides a gap this small, so raise gap{wider}"
    if problem.options.tol is not None:
        return f"rounding keeps the gradient above tol, so raise tol{wider}"
    if parameter := state and _unresolved_parameter(problem, state):
        return parameter + wider
    return (
        f"check that the loss is smooth, centre the features and drop nearly collinear ones{wider}"
    )


def _unresolved_parameter(problem: Problem, state: State) -> str | None:
    """One whose last digit is worth a part of the loss, however the others are moved."""
    if not isinstance(memory := state.memory, AutoMemory):
        return None
    guide = unpack(memory, problem.objective.size).curvature.guide
    leaves = zip(
        jax.tree.leaves_with_path(state.params), jax.tree.leaves(guide.probes), strict=True
    )
    for (path, leaf), probes in leaves:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return None
        x, variances = np.asarray(leaf, float), (np.asarray(probes, float) ** 2).mean(axis=0)
        digits = (jnp.finfo(leaf.dtype).eps * x) ** 2
        for index in np.argwhere(digits > _COARSE * variances * float(guide.typical_loss)):
            name = leaf_name("params", path) + (str(index.tolist()) if x.ndim else "")
            return (
                f"{name} is near {x[tuple(index)]:.3g}, where {leaf.dtype} cannot resolve it, so "
                "fit its offset from a nearby value"
            )
    return None


def _uncentred_column(problem: Problem) -> str | None:
    column = least_resolved_column(problem.intake, on_device=True)
    if column is None or column.resolution > _SUSPECT:
        return None
    return (
        f"{column.name} is near {column.size:.3g} and varies by only about {column.range:.2g}, "
        "so centre it"
    )
