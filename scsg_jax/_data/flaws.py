"""Finding entries that are missing or not finite, and saying where they are."""

from typing import Any

import numpy as np

from scsg_jax._basics.tree import is_float
from scsg_jax._data.parts import Part
from scsg_jax._data.sparse import is_sparse

_ENTRIES = 2**22  # that are looked at at once


def check_masks(parts: list[Part], counted: np.ndarray | None, index: Any = None) -> None:
    """Raises if a mask hides an entry of a row that counts."""
    for part in parts:
        if part.masked is not None and (hidden := _in_rows(part.masked, counted)).any():
            entry = part.entry(np.ma.array(part.values, mask=hidden), hidden, index)
            raise ValueError(f"{entry}; fill it in, drop that row, or give the row a weight of 0.")


def not_finite(part: Part, rows: Any, counted: np.ndarray | None, index: Any = None) -> str | None:
    """Names the first entry of `rows` that is not finite in `part.dtype`, in a row that counts."""
    if rows is None or not is_float(rows):
        return None
    index = range(rows.shape[0]) if index is None else index
    if is_sparse(rows):
        places = np.flatnonzero(_lost(part, rows.data))
        owners = np.searchsorted(rows.indptr, places, "right") - 1
        for k in np.flatnonzero(_in_rows(np.ones(len(owners), bool), counted, owners))[:1]:
            return part.holds(rows.data[places[k]], owners[k], [rows.indices[places[k]]])
        return None
    step = max(1, _ENTRIES * len(rows) // max(1, rows.size))
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        if (lost := _in_rows(_lost(part, rows[some]) & part.read, counted, some)).any():
            finite = np.isfinite(rows[some][lost][0])
            reason = f", which is too large for {part.dtype}" if finite else ""
            return part.entry(rows[some], lost, index[some]) + reason
    return None


def _lost(part: Part, values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return ~np.isfinite(values.astype(part.dtype, copy=False))


def _in_rows(chosen: np.ndarray, counted: np.ndarray | None, rows: Any = slice(None)) -> np.ndarray:
    return chosen if counted is None else (chosen.T & counted[rows]).T
