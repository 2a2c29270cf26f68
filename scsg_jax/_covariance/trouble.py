"""Telling a user why their standard errors are NaN, infinite or not to be trusted."""

import jax
import numpy as np

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree
from scsg_jax._covariance.compute import FEWEST_CLUSTERS, Checks, Findings
from scsg_jax._covariance.result import entry_name
from scsg_jax._data.intake import Intake

_ENOUGH_CLUSTERS = 20
_OFF_CENTRE = 1.0  # standard errors
_NAMED = 8


def check_cluster_count(count: int) -> None:
    if count < FEWEST_CLUSTERS:
        raise ValueError(
            f"too few clusters: {count}, allowing for unequal sizes. A spread cannot be told from "
            f"fewer than {FEWEST_CLUSTERS}; group the rows more finely, or leave clusters out."
        )
    if count < _ENOUGH_CLUSTERS:
        checks.warn(
            f"there are only {count} clusters, allowing for unequal sizes, and with fewer than "
            f"{_ENOUGH_CLUSTERS} the errors come out too small; group the rows more finely."
        )


def warn_of_trouble(found: Findings, estimate: PyTree, intake: Intake, sampled: bool) -> None:
    """`estimate` has the entries of the matrix, as real arrays."""
    if not found.checks.finite or intake.reader is not None:
        intake.check_codes()
    if cause := _cause_of_nans(found.checks, intake):
        checks.warn(f"the standard errors are NaN, because {cause}.")
        return
    errors = np.asarray(found.errors)
    if found.held is not None and (held := _flat(found.held) > 0).any():
        checks.warn(
            f"a bound holds {_names(found.held, held)}. What is held counts as fixed, with an "
            "error of 0, and the other errors are those of the model that is left."
        )
    if (flat := np.isinf(errors)).any():
        checks.warn(
            f"the {'sample' if sampled else 'data'} does not determine "
            f"{_names(estimate, flat)}, whose standard errors are infinite. Look "
            "for columns that are collinear, or nearly so for this precision, or that predict "
            "some targets perfectly; drop one, add a ridge, or ask for contrasts with of=."
        )
    if (negative := np.isnan(errors)).any():
        checks.warn(
            f"clustering in two ways gives {_names(estimate, negative)} a negative variance, and "
            "so a NaN; cluster in one way, by the column with fewer labels."
        )
    if (lost := np.isfinite(errors) & np.isnan(np.diagonal(found.matrix))).any():
        checks.warn(
            f"the variance of {_names(estimate, lost)} is out of the range of {errors.dtype}, so "
            "matrix has NaN there, though std_errors is right; rescale that column."
        )
    if found.thin is not None and (thin := found.thin & np.isfinite(errors)).any():
        checks.warn(
            f"the sandwich of {_names(estimate, thin)} rests on a few rows or clusters, which the "
            "fit has bent to, so its errors may be far too small. If the model is right, use "
            "kind='hessian'. Otherwise merge rare levels, split large examples into rows, or with "
            "fixed effects, cluster by them."
        )
    values = _flat(estimate)
    rounding = 100 * np.finfo(errors.dtype).eps * (abs(values) + abs(values).mean())
    offsets = np.nan_to_num(abs(np.asarray(found.offsets)) / (errors + rounding + 1e-300))
    if not sampled and offsets.max() > _OFF_CENTRE:
        checks.warn(
            f"params is not quite the minimum: {_names(estimate, offsets == offsets.max())} is "
            f"{offsets.max():,.1f} standard errors from it, so its interval is off centre. Fit "
            "again without a gap, or with a small tol."
        )


def _cause_of_nans(found: Checks, intake: Intake) -> str | None:
    if not found.finite:
        return intake.first_flaw() or "the loss or its gradient is not finite at params"
    if not found.in_range:
        return (
            "the loss is so small that its squares underflow. Rescale the data and the parameters "
            "to be nearer 1, or use float64 (jax_enable_x64)"
        )
    if not found.smooth:
        return (
            "params rests on kinks of the loss, as with abs or a hinge, and no Hessian shows "
            "those; smooth them, or use a bootstrap"
        )
    if not found.resolved:
        return (
            "the Hessian is too nearly singular for its linear solves to be trusted. Centre raw "
            "columns such as years and their powers, add a ridge, or use float64 (jax_enable_x64)"
        )
    if not found.at_minimum:
        return (
            "params is not a minimum of this objective. Pass result.params of a run that "
            "converged, with the same data, weights and penalty. Separable data has no minimum, "
            "and an exact fit has no spread to measure"
        )
    return None


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(tree)])


def _names(estimate: PyTree, chosen: np.ndarray) -> str:
    leaves, places = jax.tree.leaves_with_path(estimate), np.flatnonzero(chosen)[:_NAMED]
    more = f" and {chosen.sum() - _NAMED:,} more" * int(chosen.sum() > _NAMED)
    starts = np.cumsum([0] + [x.size for _, x in leaves])
    owners = np.searchsorted(starts, places, side="right") - 1
    names = (
        entry_name(leaves[k][0], leaves[k][1].shape, place - starts[k])
        for k, place in zip(owners, places, strict=True)
    )
    return ", ".join(names) + more
