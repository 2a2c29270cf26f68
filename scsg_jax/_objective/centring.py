"""Coordinates in which a model's features are centred, and the way back to the user's.

With a centre μ the features are a − μ and the intercept is b + coef · μ. That is the same model,
without the cancellation that a column such as a timestamp would cause. A ready-made linear model
has μ as a vector, and a hand-written one with fixed effects has a `Centre`. Any other objective has
none, and these functions then leave its coordinates alone.
"""

import dataclasses
from typing import Any

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.tree import (
    Constant,
    PyTree,
    Scalar,
    flatten,
    is_float,
    rounded,
    working_dtype,
)
from scsg_jax._data.sparse import map_spans
from scsg_jax._objective import written_centre
from scsg_jax._objective.compensated import add_dot
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.written_centre import Centre
from scsg_jax._sampling.batches import Examples, spread_rows

_PILOT_ROWS = 32


def _pilot(objective: FiniteSum) -> Examples:
    """A few rows from all over the data, the same each time."""
    places = spread_rows(objective.size, _PILOT_ROWS)
    return objective.data.take(Examples(xp.asarray(places, xp.int32)))


def find_centre(objective: FiniteSum, params: PyTree) -> tuple[Any, Scalar]:
    """The centre, if the features can be centred, and how many rows that took."""
    dtype = working_dtype(params)
    if objective.structure.dense_linear and objective.loss.intercept:
        rows = _pilot(objective).rows[0]
        return _typical(rows.astype(dtype)), len(rows)
    if not (sums := written_centre.sums_to_centre(objective, params)):
        return None, 0
    objective, pilot = centred(objective, None), _pilot(objective)
    features = objective.call(written_centre.features_of, pilot, params, Constant(sums))[0]
    features = jax.tree.map(lambda x: _typical(x.astype(dtype)), features)
    centre, read = written_centre.centre_at(objective, params, sums, features)
    return centre, read + len(pilot.index)


def _typical(rows: jax.Array) -> jax.Array:
    """One row's entry for each column whose entries are near that one, so subtracting is exact."""
    near = xp.abs(rows - rows[0]) < xp.abs(rows[0]) / 4
    return xp.where(near.mean(axis=0) > 0.9, rows[0], 0)


def is_written(objective: FiniteSum) -> bool:
    return isinstance(objective.centre, Centre)


def is_idle(centre: Any) -> bool:
    """Whether it is known to change nothing."""
    return centre is None or (not isinstance(centre, Centre) and xp.known_zero(centre))


def least_variation(objective: FiniteSum) -> jax.Array:
    """By what share of its size the flattest dense feature varies, of those that are not centred.

    Beside an intercept, it makes an eigenvalue of about the square of that.
    """
    least = xp.float32(1)
    if objective.structure.row_entries is not None or objective.centre is not None:
        return least
    pilot, entries = _pilot(objective).rows, objective.data.entries
    for rows in jax.tree.leaves(pilot if entries is None else map_spans(entries.densify, pilot)):
        if is_float(rows) and rows.ndim > 1 and rows.size:
            width = xp.ptp(rows, axis=0)
            least = xp.fmin(least, xp.where(width > 0, width / xp.abs(rows[0]), 1).min())
    return least


def centred(objective: FiniteSum, centre: Any) -> FiniteSum:
    return dataclasses.replace(objective, centre=centre)


def applied(objective: FiniteSum, examples: Examples) -> tuple[FiniteSum, Examples]:
    """`examples` with centred features, and the objective for them: centring happens once."""
    if is_idle(objective.centre) or is_written(objective):
        return objective, examples
    features, *others = examples.rows
    rows = features.astype(objective.centre.dtype) - objective.centre, *others
    return centred(objective, None), examples._replace(rows=rows)


def _shifted(objective: FiniteSum, params: PyTree, sign: int) -> PyTree:
    if is_idle(objective.centre):
        return params
    if is_written(objective):
        return objective.centre.shifted(params, sign, exactly=True)
    shifted = add_dot(params["intercept"], params["coef"], sign * objective.centre)
    return params | {"intercept": shifted.astype(params["intercept"].dtype)}


def to_local(objective: FiniteSum, params: PyTree) -> PyTree:
    """The user's parameters in the objective's coordinates."""
    return _shifted(objective, params, 1)


def to_stored(objective: FiniteSum, params: PyTree) -> PyTree:
    """The way back, rounded to what the user's dtypes can hold."""

    def round_all(params: PyTree) -> PyTree:
        leaves, structure = flatten(params)
        return structure.unflatten(map(rounded, leaves, objective.dtypes))

    if is_written(objective):
        params = _shifted(objective, params, -1)
    elif objective.centre is not None:  # the intercept makes up for the coefficients' rounding
        params = _shifted(objective, params | {"coef": round_all(params)["coef"]}, -1)
    return round_all(params)


def stored_grad(objective: FiniteSum, grad: PyTree, sign: int = 1) -> PyTree:
    """A gradient in the user's coordinates."""
    if objective.centre is None:
        return grad
    if is_written(objective):
        return objective.centre.transposed(grad, sign)
    coef = grad["coef"] + grad["intercept"][..., None] * (sign * objective.centre)
    return grad | {"coef": coef.astype(grad["coef"].dtype)}


def local_grad(objective: FiniteSum, grad: PyTree) -> PyTree:
    """A gradient in the objective's coordinates."""
    return stored_grad(objective, grad, -1)


def stored_change(objective: FiniteSum, change: PyTree) -> PyTree:
    """A change of the parameters in the user's coordinates."""
    return _shifted(objective, change, -1)


def sheared(objective: FiniteSum, change: PyTree, sign: int) -> PyTree:
    """A change in local coordinates (1) or the user's (−1), as a map that JAX can transpose."""
    if objective.centre is None:
        return change
    if is_written(objective):
        return objective.centre.shifted(change, sign, exactly=False)
    shift = xp.matmul(change["coef"], sign * objective.centre)
    return change | {"intercept": (change["intercept"] + shift).astype(change["intercept"].dtype)}


def offsets(objective: FiniteSum, scale: PyTree) -> PyTree:
    """What centring took off each parameter's feature, in units where its curvature is 1."""
    none = zeros_like(scale)
    if objective.centre is None or is_written(objective):
        return none
    return none | {"coef": objective.centre * scale["coef"] / scale["intercept"][..., None]}
