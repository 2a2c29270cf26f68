"""Data for a run on the host. Rows are gathered in NumPy, so no compiled program sees n."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import pick
from scsg_jax._basics.tree import PyTree, Scalar, flatten
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data.base import Data, Pace, Visit
from scsg_jax._data.padded import aligned
from scsg_jax._data.reader import Reader
from scsg_jax._data.sparse import Spans, SparseData, is_sparse
from scsg_jax._data.steps import Carry, run_steps
from scsg_jax._runtime.control import to_host
from scsg_jax._runtime.programs import Compiled
from scsg_jax._runtime.tiles import padded
from scsg_jax._sampling.batches import Batch, Draws, Examples, power_of_two

# Large enough to hide a hundred calls of NumPy and the wait for a kernel.
_PACE = Pace(
    chunk_bytes=2**25, chunk_rows=2**16, block_bytes=2**23, block_rows=2**12, chunk_outputs=2**19
)
_MOST_DRAWN = 2**15  # examples that are drawn at once for inner steps
_SMALL_BYTES = 2**24  # an array up to this size is converted whole at the first read
_MOST_COPIED = 2**30  # bytes


class Table:
    """Arrays in memory, of which one may be a CSR matrix.

    One that JAX would have to convert, such as float64, or whose rows are not contiguous, is
    converted as it is read. It is copied whole only once a pass over all of it begins.
    """

    def __init__(self, parts: PyTree, dense_rows: bool) -> None:
        self._parts, self._structure = flatten(parts)
        values = (part.values for part in self._parts)
        self._leaves: list[Any] = [x if is_sparse(x) else np.asarray(x) for x in values]
        self._dense_rows = dense_rows
        self.example = self._structure.unflatten(part.row for part in self._parts)

    def whole(self) -> PyTree:
        return self._structure.unflatten(self._leaves)

    @functools.cached_property
    def on_device(self) -> PyTree:
        """None if an array is sparse, or too large to copy."""
        copied = [x.values for x in self._parts if not isinstance(x.values, jax.Array)]
        if any(map(is_sparse, copied)) or sum(x.nbytes for x in copied) > _MOST_COPIED:
            return None
        return self._structure.unflatten(jax.device_put([x.whole() for x in self._parts]))

    def read(self, index: np.ndarray, spans: Spans | None = None) -> PyTree:
        """With `spans`, those of the rows stand in for the sparse matrix."""
        first, last = int(index[0]), int(index[-1])
        consecutive = last - first == len(index) - 1 > 0 and (np.diff(index) == 1).all()
        rows: list[Any] = []
        for place, leaf in enumerate(self._leaves):
            if is_sparse(leaf) and spans is not None:
                rows.append(Spans(*(x.take(index) for x in spans)))
            elif is_sparse(leaf):
                part = leaf[first : last + 1] if consecutive else leaf[index]
                rows.append(part.toarray() if self._dense_rows else part)
            else:
                convert = self._parts[place].converted
                if consecutive or leaf.nbytes <= _SMALL_BYTES:
                    leaf = self._leaves[place] = convert(leaf)
                part = leaf[first : last + 1] if consecutive else _gather(leaf, index)
                rows.append(convert(part, index))
        return self._structure.unflatten(rows)


def _gather(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Into memory that a kernel can read where it lies."""
    if not array.flags.c_contiguous:  # `take` would first copy all of it
        return array[index]
    out = aligned((len(index), *array.shape[1:]), array.dtype, np.empty)
    return array.take(index, axis=0, out=out, mode="clip")


@dataclasses.dataclass(frozen=True, eq=False)
class HostData(Data):
    """`arrays` is a `Table`. Chunks have any length, and are not padded."""

    on_host: ClassVar[bool] = True

    spans: Spans | None = None  # of each row, if there are `entries`

    def read(self, index: Any, upcoming: Any = None, keep: Any = None) -> PyTree:
        return self.arrays.read(index)

    def example(self) -> PyTree:
        return self.arrays.example

    def local_arrays(self) -> PyTree:
        return self.arrays.whole()

    def in_place(self) -> Data | None:
        return _in_place(self) if on_cpu() else None

    def for_its_kernels(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree)

    def for_its_steps(self, tree: PyTree) -> PyTree:
        return to_host(tree)

    def shapes_from(self, program: Any, objective: Any, *others: Any) -> PyTree:
        with xp.using_host():
            return program(objective, *to_host(others))

    def for_kernels(self) -> Data:
        return (Data if self.entries is None else SparseData)(None, 0, 1, entries=self.entries)

    def take_for_kernel(self, picks: Examples, upcoming: Any = None) -> Examples:
        if self.spans is None:
            return self.take(picks, upcoming)
        weighted = self.weighted(picks)
        rows = self.arrays.read(weighted.index, self.spans)
        return weighted._replace(index=picks.index, rows=rows)

    def all_for_a_kernel(self, dtype: Any, size: int | None = None) -> Examples:
        """The kernel then serves any similar n."""
        return super().all_for_a_kernel(dtype, power_of_two(self.size))

    def for_a_kernel(self, chunk: Examples) -> Examples:
        if self.spans is None:
            return chunk
        return chunk._replace(rows=self.take_for_kernel(chunk).rows)

    @property
    def pace(self) -> Pace:
        return _PACE if self.entries is None else self.entries.paced(_PACE, self.row_bytes)

    def chunk_size(self, limit: int, most: int | None = None) -> int:
        """A power of two, so that it holds a whole number of a kernel's tiles."""
        rows = min(self.pace.chunk_bytes // self.row_bytes, self.pace.chunk_rows)
        rows = min(max(rows, self.least_chunk), most or 2**30)
        return 1 << max(0, rows.bit_length() - 1)

    def scan(
        self, batch: Batch, visit: Visit, carry: Carry, keep: bool = False, most: int | None = None
    ) -> Carry:
        size, chunk = int(batch.size), self.chunk_size(batch.limit, most)

        def positions_of(number: int) -> Any:
            return np.arange(number * chunk, min(size, (number + 1) * chunk), dtype=np.int32)

        for number in range(-(-size // chunk)):
            positions = positions_of(number)
            share: Any = np.full(
                len(positions), len(positions) / size, jax.dtypes.canonicalize_dtype(float)
            )
            picks = batch.at(positions).reweighted(share)
            upcoming = self._announce(lambda n: batch.at(positions_of(n)), number + 1)
            carry = visit(carry, self.take(picks, upcoming, number if keep else None), positions)
        return carry

    def block_size(self, draws: Draws) -> int:
        rows = min(self.pace.block_bytes // self.row_bytes, self.pace.block_rows)
        return max(1, rows // draws.minibatch_size)

    def fold(
        self,
        step: Callable[[Carry, Examples], Carry],
        carry: Carry,
        draws: Draws,
        length: Any,
        blocks: tuple[Scalar, Scalar],
        prepare: Callable[[Examples], Examples],
    ) -> Carry:
        """The next block is gathered while a kernel takes the steps of this one."""
        size, width = self.block_size(draws), draws.minibatch_size
        first, rows = int(blocks[0]), size * width
        if first >= blocks[1]:
            return carry
        ahead = max(1, _MOST_DRAWN // rows)

        @functools.lru_cache(maxsize=2)
        def drawn(group: int) -> Examples:
            start = (first + group * ahead) * size
            stop = min(length, start + ahead * size, (blocks[1] + 1) * size)
            steps: Any = np.arange(start, stop, dtype=np.int32)
            picks = draws.at(steps[:, None], xp.iota(width))
            return jax.tree.map(lambda x: x.reshape(len(steps) * width, *x.shape[2:]), picks)

        def picks_of(block: int) -> Examples:
            group, place = divmod(block - first, ahead)
            picks = pick(drawn(group), slice(place * rows, (place + 1) * rows))
            return padded(picks, rows) if len(picks.index) else picks

        if blocks[1] - first > 4:  # else handing its arrays over with each call costs less
            step = jax.device_put(step)
        for block in range(*blocks):
            upcoming = self._announce(picks_of, block + 1)
            examples = self.take_for_kernel(picks_of(block), upcoming)
            remaining = np.int32(length - block * size)
            jax.block_until_ready(carry)  # or gathered blocks would pile up
            carry = _run_block(step, prepare, carry, examples, size, remaining)
        return to_host(carry)

    def _announce(self, picks: Callable[[int], Examples], number: int) -> Callable[[], np.ndarray]:
        """The `upcoming` of `read`."""

        def upcoming() -> Any:
            chosen = picks(number)
            return self.weighted(chosen).index if len(chosen.index) else np.full(1, -1)

        return upcoming


def _in_place(data: Any) -> Data | None:
    weights = data.weights and _in_place(data.weights)
    arrays = data.arrays.on_device if isinstance(data.arrays, Table) else None
    if arrays is None or (data.weights and not weights):
        return None
    same = data.size, data.row_bytes, weights, data.weighting
    return Data(arrays, *same, least_chunk=data.least_chunk, copies=data.copies)


def _take_steps(
    step: Any, prepare: Any, carry: PyTree, block: Examples, size: int, remaining: jax.Array
) -> PyTree:
    return run_steps(step, carry, prepare(block), size, remaining)


_run_block = Compiled(_take_steps, "size")


@dataclasses.dataclass(frozen=True, eq=False)
class HostDiskData(HostData):
    """`arrays` is a `Reader`."""

    def read(self, index: Any, upcoming: Any = None, keep: Any = None) -> PyTree:
        reader: Reader = self.arrays
        ahead = np.full(1, -1) if upcoming is None else upcoming()
        return reader.structure.unflatten(reader.serve(index, ahead, -1 if keep is None else keep))

    def example(self) -> PyTree:
        return self.arrays.structure.unflatten(self.arrays.example)

    def local_arrays(self) -> PyTree:
        return None

    @property
    def pace(self) -> Pace:
        return _PACE._replace(chunk_bytes=_PACE.block_bytes)
