"""Finding entries that are missing, not finite or outside their table, and saying where."""

from typing import Any, NamedTuple

import numpy as np

from scsg_jax._basics import checks, xp
from scsg_jax._basics.tree import is_float
from scsg_jax._data.parts import Part
from scsg_jax._data.sparse import is_sparse
from scsg_jax._tracing.codes import Code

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


class BadCodes(NamedTuple):
    """What is to be said of the first of each kind."""

    outside: str | None = None
    negative: str | None = None

    def also(self, later: "BadCodes") -> "BadCodes":
        return BadCodes(self.outside or later.outside, self.negative or later.negative)

    def report(self) -> None:
        if self.outside:
            raise ValueError(self.outside)
        if self.negative:
            checks.warn(self.negative)


def bad_codes(
    part: Part, code: Code, rows: Any, counted: np.ndarray | None, index: Any
) -> BadCodes:
    """Among `rows` of `part`, whose numbers are `index`."""
    with xp.using_host():
        indices = code.indices(rows)
    if indices.min() >= 0 and indices.max() < code.size:
        return BadCodes()

    def first(found: np.ndarray, advice: str) -> str | None:
        chosen = np.zeros(rows.shape, bool)
        chosen.reshape(len(rows), -1)[:, code.entries] = _in_rows(found, counted)
        moved = f", plus {code.offset}," if code.offset else ""
        use = f"and the loss uses that{moved} to index a table of {code.size:,}"
        return f"{part.entry(rows, chosen, index)}, {use}{advice}" if chosen.any() else None

    return BadCodes(
        first(
            code.outside(indices),
            "; number the levels from 0, as pandas.factorize does, "
            "and make the table as long as they need.",
        ),
        first(
            indices < 0,
            ", which counts from its end. If it marks a missing value, as in "
            "pandas.factorize, drop such rows or give them a level of their own.",
        ),
    )


def _lost(part: Part, values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return ~np.isfinite(values.astype(part.dtype, copy=False))


def _in_rows(chosen: np.ndarray, counted: np.ndarray | None, rows: Any = slice(None)) -> np.ndarray:
    return chosen if counted is None else (chosen.T & counted[rows]).T
