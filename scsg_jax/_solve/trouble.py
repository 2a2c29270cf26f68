"""Warnings, outside `jit`, for a run that did not end as the user will expect."""

import jax
import jax.numpy as jnp

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import all_finite
from scsg_jax._basics.tree import PyTree, is_traced
from scsg_jax._data.resolution import least_resolved_column
from scsg_jax._objective.build import check_labels
from scsg_jax._runtime import settings
from scsg_jax._solve.overflow import overflowing_row
from scsg_jax._solve.problem import Problem
from scsg_jax._solve.result import Result
from scsg_jax._state import State, Status

_SUSPECT = 0.05  # a column whose range is less than this share of its size is worth centring
_NEAR = 1e-3  # of each parameter: how far from a stalled run an overflow is looked for


def warn_of_trouble(problem: Problem, result: Result) -> None:
    if is_traced(result.status):
        return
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
        cure = _overflow(problem, result.state) or _cure_for_stall(problem)
        message = (
            f"the run stalled after {stages:,} stages. Its result is the best point it found, but "
            f"may not be the minimum; {cure}."
        )
    elif (
        status == Status.BUDGET_SPENT and problem.default_budget and problem.method.stops_by_itself
    ):
        message = (
            f"the run spent its default budget of {stages:,} stages without converging; go on with "
            "sj.resume and a larger num_stages, or add a penalty if the loss has no minimum."
        )
        if cause := _overflow(problem, result.state) or _uncentred_column(problem):
            message += f" Also, {cause}."
    else:
        return
    checks.warn(message)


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


def _cure_for_stall(problem: Problem) -> str:
    coarsest = max(problem.objective.dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps))
    if coarsest.itemsize < 4:
        return f"{coarsest} holds too few digits, so use float32 parameters"
    wider = "" if coarsest.itemsize > 4 else ", or use float64 (jax_enable_x64)"
    if column := _uncentred_column(problem):
        return column + wider
    if problem.options.gap is not None:
        return f"rounding hides a gap this small, so raise gap{wider}"
    if problem.options.tol is not None:
        return f"rounding keeps the gradient above tol, so raise tol{wider}"
    return (
        f"check that the loss is smooth, centre the features and drop nearly collinear ones{wider}"
    )


def _uncentred_column(problem: Problem) -> str | None:
    column = least_resolved_column(problem.intake, on_device=True)
    if column is None or column.resolution > _SUSPECT:
        return None
    return (
        f"{column.name} is near {column.size:.3g} and varies by only about {column.range:.2g}, "
        "so centre it"
    )
