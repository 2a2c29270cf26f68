"""Finding a column whose mean so dwarfs its spread that a dtype loses how it varies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import is_traced
from scsg_jax._data.intake import Intake
from scsg_jax._data.parts import Part
from scsg_jax._data.sparse import is_sparse

_ROWS = 64  # that are looked at, so that starting a run does not cost O(n)
_LEAST_STEPS = 48  # of the dtype, that a column's range must span
_CONSTANT = 1e-13  # a relative range below this is the rounding noise of float64


class Column(NamedTuple):
    name: str
    size: float  # its largest magnitude
    range: float

    @property
    def resolution(self) -> float:
        return self.range / self.size


def least_resolved_column(intake: Intake, on_device: bool = False) -> Column | None:
    """The column that is nearest to a constant without being one, among arrays on the host."""
    found = (column for part in intake.leaves for column in _candidates(part, on_device))
    return min(found, key=lambda column: column.resolution, default=None)


def blurred_column(intake: Intake, dtype: Any) -> Column | None:
    """That column, if a result computed in `dtype` says little about the user's own values."""
    column = least_resolved_column(intake)
    least = _LEAST_STEPS * float(jnp.finfo(dtype).eps)
    return column if column is not None and column.resolution < least else None


def _at_hand(leaf: Any) -> bool:
    concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return concrete and leaf.is_fully_addressable and jnp.issubdtype(leaf.dtype, jnp.number)


def _candidates(part: Part, on_device: bool) -> Iterator[Column]:
    leaf, numbers = part.values, None
    if is_sparse(leaf):  # a nearly constant column has an entry in every row
        rows = leaf[:: -(-leaf.shape[0] // _ROWS)]
        numbers = rows[:1].indices
        rows = rows[:, numbers].toarray()
    elif isinstance(leaf, np.ndarray) or (on_device and _at_hand(leaf)):
        rows = np.asarray(leaf[:: -(-len(leaf) // _ROWS)])
    else:
        return
    if rows.dtype.kind not in "fiu" or not rows.size:
        return
    table = rows.reshape(len(rows), -1)
    top, bottom = np.fmax.reduce(table).astype(float), np.fmin.reduce(table).astype(float)
    size = np.maximum(abs(top), abs(bottom))
    with np.errstate(invalid="ignore", over="ignore"):
        resolution = (top - bottom) / size
    read = True if numbers is not None else np.ravel(part.read)
    varying = np.flatnonzero((resolution > _CONSTANT) & read)
    if not len(varying):
        return
    j = varying[resolution[varying].argmin()]
    yield Column(part.column(j if numbers is None else numbers[j]), size[j], top[j] - bottom[j])
