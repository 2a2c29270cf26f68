"""Data that stays on the host or on disk. A program asks the host for its rows."""

import itertools
import weakref
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import PyTree, flatten, is_key, pytree, static
from scsg_jax._data.base import Data, Pace
from scsg_jax._data.reader import Reader, Rows
from scsg_jax._runtime.pieces import HostCall

# A program names its reader by a number that is an argument, so a new source compiles nothing.
_readers: weakref.WeakValueDictionary[int, Reader] = weakref.WeakValueDictionary()
_numbers = itertools.count()


class _Ticket(np.ndarray):
    """A reader's number. It keeps the reader alive for as long as the data is in use."""

    reader: Reader


@HostCall
def _serve(number: Any, index: Any, upcoming: Any, chunk: Any) -> Rows:
    return _readers[int(number)].serve(np.array(index), np.array(upcoming), int(chunk))


@pytree
class DiskData(Data):
    """Data behind a `Reader`, whose ticket is in `arrays`."""

    calls_the_host: ClassVar[bool] = True

    structure: Any = static(default=None)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static(default=())

    def read(self, index: jax.Array, upcoming: Any = None, keep: Any = None) -> PyTree:
        wanted = [jax.ShapeDtypeStruct((len(index), *x.shape), x.dtype) for x in self.leaves]
        shapes = [jax.eval_shape(jax.random.key_data, x) if is_key(x) else x for x in wanted]
        ahead = jnp.full(1, -1) if upcoming is None else upcoming()
        rows = _serve.call(shapes, self.arrays, index, ahead, -1 if keep is None else keep)
        return self.structure.unflatten(
            jax.random.wrap_key_data(x, dtype=like.dtype) if is_key(like) else x
            for x, like in zip(rows, wanted, strict=True)
        )

    def example(self) -> PyTree:
        return self.structure.unflatten(self.leaves)

    @property
    def pace(self) -> Pace:
        return Pace(chunk_bytes=2**23, chunk_rows=2**15, block_bytes=2**22, block_rows=2**14)


def disk_data(reader: Reader, size: int, example: PyTree) -> DiskData:
    ticket = np.array(next(_numbers) % 2**31, np.int32).view(_Ticket)
    ticket.reader = _readers[int(ticket)] = reader
    leaves, structure = flatten(example)
    return DiskData(ticket, size, reader.row_bytes, structure=structure, leaves=tuple(leaves))
