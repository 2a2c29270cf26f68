"""The host's side of data on disk: sorted reads, one read ahead, and the current batch kept."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from scsg_jax._basics import internals
from scsg_jax._basics.tree import PyTree, flatten, is_float, is_key, leaf_name
from scsg_jax._data import flaws
from scsg_jax._data.lists import is_flat
from scsg_jax._data.numeric import numeric_part
from scsg_jax._data.parts import Part
from scsg_jax._data.sources import read_rows
from scsg_jax._sampling.batches import spread_rows
from scsg_jax._tracing.codes import Code

BATCH_BYTES = 2**28  # the most that is kept of a batch; the rest of it is read again when drawn
_PILOT_ROWS = 8

Rows = list[np.ndarray]  # the flattened leaves


class Shelf:
    """The rows read so far of the current batch."""

    def __init__(self, example: list[Any], capacity: int) -> None:
        self.rows = [np.empty((capacity, *x.shape), x.dtype) for x in example]  # not yet touched
        self.index = np.empty(capacity, np.int64)
        self.clear()

    def clear(self) -> None:
        self.used = 0
        self.lookup: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, index: np.ndarray, rows: Rows) -> None:
        room = min(len(index), len(self.index) - self.used)
        for store, new in zip([self.index, *self.rows], [index, *rows], strict=True):
            store[self.used : self.used + room] = new[:room]
        self.used, self.lookup = self.used + room, None

    def find(self, index: np.ndarray) -> np.ndarray:
        """The place of each row on the shelf, or −1."""
        if not self.used:
            return np.full(len(index), -1)
        if self.lookup is None:
            order = np.argsort(self.index[: self.used])
            self.lookup = self.index[order], order
        held, order = self.lookup
        nearest = np.searchsorted(held, index).clip(max=self.used - 1)
        return np.where(held[nearest] == index, order[nearest], -1)


class Reader:
    """Reads the parts of the data, of which some are sources, on demand.

    Attributes:
        parts: The tree of one example. Each `Part` holds the first rows that were read.
        flaw: Names the first entry read so far that is not finite.
        codes: Those to check, each with the name of its part. `bad_codes` is what has been found.
    """

    def __init__(self, sources: PyTree, size: int, takes_floats: Callable[[Any], bool]) -> None:
        self._sources, self._takes_floats, self._size = sources, takes_floats, size
        self._root = sources.name if isinstance(sources, Part) else "data"
        self._x64 = internals.setting("jax_enable_x64")
        self._held = jax.tree.map(_on_host, sources)
        self.flaw: str | None = None
        self.codes: tuple[tuple[str, Code], ...] = ()
        self.bad_codes = flaws.BadCodes()
        self._reads: dict[str, Any] | None = None  # see `keep`
        self._lay_out(self._settled_parts())
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="scsg_jax reader")
        self._ahead: tuple[np.ndarray, Future[tuple[np.ndarray, Rows]]] | None = None
        self._lock = threading.Lock()

    def _lay_out(self, parts: PyTree) -> None:
        self.parts = parts
        leaves, self.structure = flatten(parts)
        self.example = [part.row for part in leaves]
        self.row_bytes = max(1, sum(x.size * x.dtype.itemsize for x in self.example))
        self._shelf = Shelf(self.example, min(self._size, BATCH_BYTES // (self.row_bytes + 24)))

    def keep(self, sources: PyTree, reads: dict[str, Any]) -> None:
        """From now on, reads only `sources`, and takes from their rows only what `reads` names."""
        self._held = jax.tree.map(
            lambda source, x: source and x, sources, self._held, is_leaf=_gone
        )
        self._sources, self._reads = sources, reads
        self._lay_out(jax.tree.map(lambda part: part.if_read(reads), self.parts))

    def serve(self, index: np.ndarray, upcoming: np.ndarray, chunk: int) -> Rows:
        """The rows at `index`. `chunk` counts the chunks of a batch to keep, or is −1."""
        with self._lock:
            fresh = chunk >= 0
            ahead, self._ahead = self._ahead, None
            fetched = None if ahead is None else ahead[1].result()
            if chunk == 0:
                self._shelf.clear()
            if fetched is None or ahead is None or not np.array_equal(ahead[0], index):
                fetched = self._fetch(index, fresh)
            if upcoming[0] >= 0:
                # Padding repeats the last row, as the request itself will.
                upcoming = np.where(upcoming >= 0, upcoming, upcoming[upcoming >= 0][-1])
                self._ahead = upcoming, self._worker.submit(self._fetch, upcoming, fresh)
            if fresh:
                self._shelf.add(*fetched)
            return fetched[1]

    def everything(self) -> PyTree:
        """All rows, in the sources' own dtypes."""
        index = np.arange(self._size)
        parts = jax.tree.map(Part.as_read, self._read_parts(index))
        flaws.check_masks(jax.tree.leaves(parts), None, index)
        return jax.tree.map(lambda part: part.values, parts)

    def _settled_parts(self) -> PyTree:
        """Row 0 gives the shapes. If it holds integers, more rows show whether the others do."""
        parts = self._read_parts(np.zeros(1, np.int64))
        declared = all(hasattr(part.values, "dtype") for part in jax.tree.leaves(self._sources))
        if declared:
            return parts
        parts = jax.tree.map(_widened, parts)
        if all(is_float(part.row) for part in jax.tree.leaves(parts)):
            return parts
        index = np.unique(spread_rows(self._size, _PILOT_ROWS))
        return jax.tree.map(_widened, self._read_parts(index))

    def _fetch(self, index: np.ndarray, fresh: bool) -> tuple[np.ndarray, Rows]:
        """Rows in the order of `index`, from the shelf where it has them."""
        places = np.full(len(index), -1) if fresh else self._shelf.find(index)
        missing = places < 0
        if not missing.any():
            return index, [store.take(places, axis=0) for store in self._shelf.rows]
        distinct, inverse = np.unique(index[missing], return_inverse=True)
        rows = self._read(distinct.astype(np.int64))
        if not np.array_equal(distinct, index):
            rows = [x.take(inverse, axis=0) for x in rows]
        if missing.all():
            return index, rows
        merged = [store.take(places.clip(0), axis=0) for store in self._shelf.rows]
        for out, new in zip(merged, rows, strict=True):
            out[missing] = new
        return index, merged

    def _read(self, index: np.ndarray) -> Rows:
        rows, found = [], self.structure.flatten_up_to(self._read_parts(index))
        flaws.check_masks(found, None, index)
        for part, new in zip(jax.tree.leaves(self.parts), found, strict=True):
            if new.values.shape[1:] != part.row.shape:
                raise ValueError(
                    f"row {index[0]} of {part.name} has shape {new.values.shape[1:]}, but "
                    f"row 0 has {part.row.shape}; pad the rows to one shape."
                )
            rows.append(part.converted(new.values, index))
            if self.flaw is None and is_float(rows[-1]) and not np.isfinite(rows[-1]).all():
                self.flaw = flaws.not_finite(part, new.values, None, index)
            for code in (code for name, code in self.codes if name == part.name):
                bad = flaws.bad_codes(part, code, new.values, None, index)
                self.bad_codes = self.bad_codes.also(bad)
        return rows

    def _read_parts(self, index: np.ndarray) -> PyTree:
        def part(path: Any, rows: Any) -> Part | None:
            name = leaf_name(self._root, path)
            if self._reads is not None and name not in self._reads:
                return None
            new = numeric_part(name, rows, self._takes_floats(path))
            if new.values.shape[:1] != index.shape:
                shape = new.values.shape
                raise ValueError(f"asked for {len(index):,} rows, a source gave shape {shape}")
            return new if self._reads is None else new.as_read(self._reads[name])

        def read(source: Part, held: Any) -> PyTree:
            return read_rows(source.name, held, index)

        try:
            with jax.enable_x64(self._x64):  # another thread would not see the caller's setting
                rows = jax.tree.map(read, self._sources, self._held)
                return jax.tree.map_with_path(part, rows, is_leaf=is_flat)
        except Exception as error:
            _name_rows(error, index)
            raise


def _gone(source: Any) -> bool:
    return source is None


def _on_host(part: Part) -> Any:
    if not isinstance(part.values, jax.Array):
        return part.values
    return np.asarray(jax.random.key_data(part.values) if is_key(part.values) else part.values)


def _widened(part: Part) -> Part:
    """For a source that declares no dtype: what stands for real numbers is read as floats."""
    if (
        part.as_floats
        and not part.refusals
        and not is_float(part.row)
        and part.values.dtype.kind != "c"
    ):
        return dataclasses.replace(part, values=part.values.astype(float))
    return part


def _name_rows(error: Exception, index: np.ndarray) -> None:
    """Adds the rows to the message of the source's own error."""
    listed = ", ".join(map(str, index[:8].tolist()))
    if len(index) > 8:
        listed += f", …, {index[-1]} ({len(index):,} in all)"
    note = f"while reading rows {listed}"
    if isinstance(error, OSError) and error.strerror:
        error.strerror = f"{error.strerror} ({note})"
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]} ({note})",)
    if note not in str(error):
        error.add_note(note)
