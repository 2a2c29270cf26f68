"""Data that stays on the host or on disk. The compiled program asks for rows by callback."""

import itertools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._core.tree import PyTree, pytree, static
from scsg_jax._data.base import Data, Pace
from scsg_jax._data.host import HostDiskData
from scsg_jax._data.reader import Reader, Rows

# A program names its reader by a number that is an argument, so a new source compiles nothing.
_readers: weakref.WeakValueDictionary[int, Reader] = weakref.WeakValueDictionary()
_numbers = itertools.count()


class _Ticket(np.ndarray):
    """A reader's number. It keeps the reader alive for as long as the data is in use."""

    reader: Reader


def _serve(number: Any, index: Any, upcoming: Any, chunk: Any) -> Rows:
    return _readers[int(number)].serve(np.array(index), np.array(upcoming), int(chunk))


@pytree
class DiskData(Data):
    """Data behind a `Reader`, whose ticket is in `arrays`."""

    structure: Any = static(default=None)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static(default=())

    def read(self, index: jax.Array, upcoming: Any = None, keep: Any = None) -> PyTree:
        shapes = [jax.ShapeDtypeStruct((len(index), *x.shape), x.dtype) for x in self.leaves]
        ahead = jnp.full(1, -1) if upcoming is None else upcoming()
        request = self.arrays, index, ahead, -1 if keep is None else keep
        rows = jax.pure_callback(_serve, shapes, *request, vmap_method="sequential")
        return self.structure.unflatten(rows)

    def example(self) -> PyTree:
        return self.structure.unflatten(self.leaves)

    def raise_failure(self, after: PyTree) -> None:
        jax.block_until_ready(after)
        failure = _readers[int(self.arrays)].failure
        if failure is not None:
            raise failure

    @property
    def pace(self) -> Pace:
        return Pace(chunk_bytes=2**23, chunk_rows=2**15, block_bytes=2**22, block_rows=2**14)


def open_sources(sources: PyTree, size: int, on_host: bool) -> Data:
    """Reads row 0, to learn the shapes and dtypes."""
    reader = Reader(jax.tree.map(_on_host, sources), size)
    if on_host:
        return HostDiskData(reader, size, reader.row_bytes)
    ticket = np.array(next(_numbers) % 2**31, np.int32).view(_Ticket)
    ticket.reader = _readers[int(ticket)] = reader
    example = tuple(reader.example)
    return DiskData(ticket, size, reader.row_bytes, structure=reader.structure, leaves=example)


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
