"""Finding a column whose mean so dwarfs its spread that a dtype loses how it varies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._core.tree import PyTree, is_traced, leaf_name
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


def least_resolved_column(data: PyTree, on_device: bool = False) -> Column | None:
    """The column that is nearest to a constant without being one, among arrays on the host."""
    found = (
        column
        for path, leaf in jax.tree.leaves_with_path(data)
        for column in _candidates(leaf_name("data", path), leaf, on_device)
    )
    return min(found, key=lambda column: column.resolution, default=None)


def blurred_column(data: PyTree, dtype: Any) -> Column | None:
    """That column, if a result computed in `dtype` says little about the user's own values."""
    column = least_resolved_column(data)
    least = _LEAST_STEPS * float(jnp.finfo(dtype).eps)
    return column if column is not None and column.resolution < least else None


def _at_hand(leaf: Any) -> bool:
    concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return concrete and leaf.is_fully_addressable and jnp.issubdtype(leaf.dtype, jnp.number)


def _candidates(name: str, leaf: Any, on_device: bool) -> Iterator[Column]:
    numbers = labels = None
    if is_sparse(leaf):  # a nearly constant column has an entry in every row
        rows = leaf.tocsr()[:: -(-leaf.shape[0] // _ROWS)]
        numbers = rows[:1].indices
        rows = rows[:, numbers].toarray()
    elif isinstance(leaf, np.ndarray) or hasattr(leaf, "iloc") or (on_device and _at_hand(leaf)):
        labels = getattr(leaf, "columns", None)
        rows = np.asarray(getattr(leaf, "iloc", leaf)[:: -(-len(leaf) // _ROWS)])
    else:
        return
    if rows.dtype.kind not in "fiu" or not rows.size:
        return
    table = rows.reshape(len(rows), -1)
    top, bottom = np.fmax.reduce(table).astype(float), np.fmin.reduce(table).astype(float)
    size = np.maximum(abs(top), abs(bottom))
    with np.errstate(invalid="ignore", over="ignore"):
        resolution = (top - bottom) / size
    varying = np.flatnonzero(resolution > _CONSTANT)
    if not len(varying):
        return
    j = varying[resolution[varying].argmin()]
    if labels is not None:
        name += f"[{labels[j]!r}]"
    elif numbers is not None:
        name += f"[:, {numbers[j]}]"
    elif rows.ndim > 1:
        name += f"[:, {', '.join(map(str, np.unravel_index(j, rows.shape[1:])))}]"
    yield Column(name, size[j], top[j] - bottom[j])
