"""The host's side of data on disk: sorted reads, one read ahead, and the current batch kept."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from scsg_jax._core.tree import PyTree, flatten, shape_of
from scsg_jax._data.sources import read_rows

BATCH_BYTES = 2**28  # the most that is kept of a batch; the rest of it is read again when drawn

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
    """Serves a compiled program's requests for rows."""

    def __init__(self, sources: PyTree, size: int) -> None:
        self.sources = sources
        self.failure: BaseException | None = None
        first = np.zeros(1, np.int64)
        try:
            leaves, self.structure = flatten(self._read_sources(first))
        except Exception as error:
            _name_rows(error, first)
            raise
        self.example = [shape_of(x, x.shape[1:]) for x in leaves]
        self.row_bytes = max(1, sum(x.size * x.dtype.itemsize for x in self.example))
        self._shelf = Shelf(self.example, min(size, BATCH_BYTES // (self.row_bytes + 24)))
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="scsg_jax reader")
        self._ahead: tuple[np.ndarray, Future[tuple[np.ndarray, Rows]]] | None = None
        self._lock = threading.Lock()

    def serve(self, index: np.ndarray, upcoming: np.ndarray, chunk: int) -> Rows:
        """The rows at `index`. `chunk` counts the chunks of a batch to keep, or is −1.

        An error cannot pass through the compiled program with its type intact, so it is put in
        `failure`, and the program runs on to its next pause on zeros.
        """
        with self._lock:
            try:
                if self.failure is None:
                    return self._serve(index, upcoming, chunk)
            except BaseException as error:
                self.failure = error
        return [np.zeros((len(index), *x.shape), x.dtype) for x in self.example]

    def _serve(self, index: np.ndarray, upcoming: np.ndarray, chunk: int) -> Rows:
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
        try:
            leaves = self.structure.flatten_up_to(self._read_sources(index))
            for x, like in zip(leaves, self.example, strict=True):
                if x.shape[1:] != like.shape:
                    raise ValueError(f"a row has shape {x.shape[1:]}, but row 0 has {like.shape}")
        except Exception as error:
            _name_rows(error, index)
            raise
        return [np.asarray(x, like.dtype) for x, like in zip(leaves, self.example, strict=True)]

    def _read_sources(self, index: np.ndarray) -> PyTree:
        rows = jax.tree.map(np.asarray, jax.tree.map(lambda x: read_rows(x, index), self.sources))
        for x in jax.tree.leaves(rows):
            if x.shape[:1] != index.shape:
                raise ValueError(f"asked for {len(index):,} rows, a source gave shape {x.shape}")
            if x.dtype.kind in "OSU":
                raise TypeError(f"a source gave rows of dtype {x.dtype}, which are not numbers")
        return rows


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
