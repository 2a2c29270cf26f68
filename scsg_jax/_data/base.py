"""Data in memory, and the two ways in which all data is read: a batch, and inner steps."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import where_rows
from scsg_jax._basics.tree import PyTree, Scalar, is_traced, pytree, shape_of, static
from scsg_jax._basics.xp import gather, on_cpu
from scsg_jax._data.copies import Copies
from scsg_jax._data.steps import Carry, run_steps
from scsg_jax._sampling.batches import (
    Batch,
    Draws,
    Everything,
    Examples,
    OneOf,
    Stratified,
    Subsample,
    power_of_two,
)

Visit = Callable[[Carry, Examples, jax.Array], Carry]


class Weighting(NamedTuple):
    """What takes O(n) to learn about the example weights, so that it is learnt once."""

    mean: jax.Array  # (): weights are divided by it
    heaviest: jax.Array  # int32 (): a row that is read in place of any row with weight 0


class Pace(NamedTuple):
    """How much is read at once."""

    chunk_bytes: int
    chunk_rows: int
    block_bytes: int
    block_rows: int
    chunk_outputs: int = 2**62  # the predictions of a chunk


_CPU = Pace(chunk_bytes=2**21, chunk_rows=4096, block_bytes=2**18, block_rows=1024)  # fits a cache
_ACCELERATOR = Pace(chunk_bytes=2**26, chunk_rows=16384, block_bytes=2**24, block_rows=8192)
_CACHE, _CACHE_LINE = 2**23, 64
_WHOLE_VECTORS = 64  # rows; XLA's CPU kernels take four times as long for a chunk of an odd size
_AT_ONCE = 2**26  # bytes
_MASKED_STEPS = 256  # the longest block on an accelerator, which wastes half a block in a stage


def gather_rows(array: jax.Array, index: jax.Array) -> jax.Array:
    """`gather` for rows of data, which may be too many for a CPU's caches.

    Copying row by row waits for one cache miss after another. Touching every line of every
    row beforehand, in one tight loop, lets the misses overlap.
    """
    width = array.size // len(array)
    line = max(1, _CACHE_LINE // array.dtype.itemsize)
    numeric = jnp.issubdtype(array.dtype, jnp.number)
    narrow = 4 <= width <= 16 * line  # the hardware fetches ahead within a wider row
    local = on_cpu() and jax.typeof(array).sharding.mesh.empty
    if not (local and numeric and narrow) or array.size * array.dtype.itemsize < _CACHE:
        return gather(array, index)
    columns = np.arange(0, width + line - 1, line, dtype=np.int32).clip(max=width - 1)
    inner = np.unravel_index(columns, array.shape[1:])
    touched = gather(array, (index[:, None], *(axis.astype(np.int32) for axis in inner)))
    zero = jnp.minimum((touched.sum() != 0).astype(jnp.int32), 0)  # makes the copy wait for it
    return gather(array, index + zero)


@pytree
class Data:
    """n examples in arrays on the device. Subclasses keep them elsewhere and override `read`.

    Attributes:
        arrays: One row for each example, or for all its `copies`.
        size: n.
        row_bytes: What reading a row costs.
        weights: The example weights, if any, and `weighting` their summary.
        entries: Those of a sparse matrix, whose spans are among `arrays`.
        least_chunk: Rows that a chunk should hold, to outweigh its work on the parameters.
        unguarded: Whether a pass over all the data reads the rows of weight 0 too.
        copies: If there are any, an example is its row and the words of its key.
        on_host: Whether it serves a run on the host; see `xp`.
    """

    on_host: ClassVar[bool] = False

    arrays: PyTree
    size: int = static()
    row_bytes: int = static()
    weights: "Data | None" = None
    weighting: Weighting | None = None
    entries: Any = None
    least_chunk: int = static(default=1)
    unguarded: bool = static(default=False)
    copies: Copies | None = None

    @property
    def count(self) -> Scalar:
        """n, as a program sees it. It is traced if the arrays have spare rows."""
        return self.size

    @property
    def num_rows(self) -> Scalar:
        """The examples that make a pass."""
        return self.count if self.copies is None else self.size // self.copies.count

    @property
    def is_unlimited(self) -> bool:
        return self.copies is not None and self.copies.unlimited

    def check_passable(self, reader: str = "this method") -> None:
        """Raises if a pass over all the examples would not end."""
        if self.is_unlimited:
            raise ValueError(
                f"{reader} reads every example, and with_keys has made {self.size:,} of them; "
                "give it a number of copies, as in sj.with_keys(data, key, copies=100)."
            )

    def row_of(self, index: jax.Array) -> jax.Array:
        return index if self.copies is None else self.copies.row_of(index)

    def keyed(self, rows: PyTree, index: jax.Array) -> PyTree:
        """The examples at `index`, given their rows."""
        return rows if self.copies is None else (rows, self.copies.key_words(index))

    def in_place(self) -> "Data | None":
        """The same data for a program that reads all of it, if the host can call one."""
        return None

    def for_its_kernels(self, tree: PyTree) -> PyTree:
        """Arrays that the loss holds, placed so that each of many kernels need not move them."""
        return tree

    def for_its_steps(self, tree: PyTree) -> PyTree:
        """Arrays that a run on this data computes with between its kernels."""
        return tree

    def shapes_from(self, program: Any, objective: Any, *others: Any) -> PyTree:
        """Of what a `program` gives for an objective on this data, without compiling it."""
        return program.compiled.eval_shape(objective, *others)

    def for_kernels(self) -> "Data":
        """What a compiled function needs in order to make sense of rows that it is handed."""
        return self

    def read(self, index: jax.Array, upcoming: Any = None, keep: Any = None) -> PyTree:
        """The rows at `index`. The two hints change the speed, not the rows.

        Args:
            index: Row numbers, shape (b,).
            upcoming: A function that returns the row numbers of the next read, or −1s.
            keep: For a batch that will be read again, which of its chunks this is.
        """
        in_a_loop = upcoming is not None
        return jax.tree.map(lambda x: (gather_rows if in_a_loop else gather)(x, index), self.arrays)

    def example(self) -> PyTree:
        """The shapes and dtypes of one example."""
        return jax.tree.map(lambda x: shape_of(x, x.shape[1:]), self.arrays)

    def at_hand(self, part: Callable[[PyTree], PyTree], most: int | None) -> PyTree:
        """`part(arrays)` on the host, for at `most` rows that count. None if that is not cheap."""
        weights = None if self.weights is None else self.weights.local_arrays()
        arrays = self.local_arrays()
        if arrays is None or (weights is None and self.weights is not None):
            return None
        rows = slice(0, int(self.count), -(-int(self.count) // (most or int(self.count))))
        used = slice(None) if weights is None else np.asarray(weights)[rows] > 0
        return jax.tree.map(lambda x: np.asarray(x)[rows][used], part(arrays))

    def local_arrays(self) -> PyTree:
        """`arrays`, if they hold the rows and are on one device, or else None."""
        leaves = jax.tree.leaves(self.arrays)
        local = all(isinstance(x, jax.Array) and not is_traced(x) for x in leaves)
        return self.arrays if local and all(len(x.devices()) == 1 for x in leaves) else None

    def take(self, picks: Examples, upcoming: Any = None, keep: Any = None) -> Examples:
        """`picks` with their rows and example weights."""
        weighted = self.weighted(picks)
        rows = self.keyed(self.read(weighted.index, upcoming, keep), picks.index)
        return weighted._replace(index=picks.index, rows=rows)

    def take_for_kernel(self, picks: Examples) -> Examples:
        """`take`, in the form that a compiled function reads."""
        return self.take(picks)

    def all_for_a_kernel(self, dtype: Any, size: int | None = None) -> Examples:
        """Every example, and rows without weight up to `size`."""
        n, size = self.size, size or self.size
        weight = ((xp.iota(size) < n) * (size / n)).astype(dtype)
        return self.take_for_kernel(Examples(xp.minimum(xp.iota(size), n - 1), weight))

    def for_a_kernel(self, chunk: Examples) -> Examples:
        """A chunk of `scan` in that form."""
        return chunk

    def own_mesh(self) -> contextlib.AbstractContextManager[Any]:
        """For work on `arrays` outside a run, whatever mesh the user has set."""
        return contextlib.nullcontext()

    def stored_at(self, index: jax.Array) -> jax.Array:
        """Where these rows are in the user's arrays."""
        return index

    def weighted(self, picks: Examples) -> Examples:
        """With the example weights, and the rows to read. One of weight 0 may hold NaN."""
        picks = picks._replace(index=self.row_of(picks.index))
        if self.weights is None or self.weighting is None:
            return picks
        weight = self.weights.read(picks.index) / self.weighting.mean
        index = xp.where(weight > 0, picks.index, self.weighting.heaviest)
        return picks.reweighted(weight)._replace(index=index)

    @property
    def pace(self) -> Pace:
        return _CPU if on_cpu() else _ACCELERATOR

    def chunk_size(self, limit: int, most: int | None = None) -> int:
        """Rows per chunk: bounded in bytes and by `most`, and dividing `limit` nearly evenly."""
        rows = min(self.pace.chunk_bytes // self.row_bytes, self.pace.chunk_rows)
        rows = min(max(rows, self.least_chunk), most or 2**30)
        if limit <= rows:
            return limit
        unit = _WHOLE_VECTORS if rows >= 16 * _WHOLE_VECTORS else 1
        units = -(-limit // unit)
        return unit * -(-units // -(-units // (rows // unit)))

    def chunk_of_batch(self, batch: Batch, most: int | None = None) -> int:
        """The same for a batch. One that grows has sizes that are mostly powers of two."""
        grows = isinstance(batch, Stratified | Subsample | OneOf)
        if grows and batch.limit > (rows := self.chunk_size(2**30, most)):
            return power_of_two(rows // 2 + 1)
        return self.chunk_size(batch.limit, most)

    def scan(
        self, batch: Batch, visit: Visit, carry: Carry, keep: bool = False, most: int | None = None
    ) -> Carry:
        """Calls `visit(carry, examples, positions)` on chunks that together make up `batch`.

        Chunks come in any order. They are padded with position −1 and weight 0, and weighted so
        that the sum over chunks of their means is the mean over the batch.
        """
        chunk = self.chunk_of_batch(batch, most)

        def picks_of(number: jax.Array) -> tuple[Examples, jax.Array]:
            return self.chunk_of(batch, number * chunk + lax.iota(jnp.int32, chunk))

        def upcoming(number: jax.Array) -> jax.Array:
            picks, positions = picks_of(number)
            return jnp.where(positions >= 0, self.weighted(picks).index, -1)

        def visit_chunk(number: jax.Array, carry: Carry) -> Carry:
            if self.is_plain and isinstance(batch, Everything):
                return visit(carry, *self._stretch(number * chunk, chunk))
            picks, positions = picks_of(number)
            examples = self.take(picks, lambda: upcoming(number + 1), number if keep else None)
            return visit(carry, examples, positions)

        if chunk == batch.limit:
            return visit_chunk(jnp.int32(0), carry)
        return lax.fori_loop(jnp.int32(0), jnp.int32(-(-batch.size // chunk)), visit_chunk, carry)

    @property
    def is_plain(self) -> bool:
        """Whether consecutive examples are a slice of `arrays`."""
        return type(self) is Data and self.copies is None

    def at_once(self, most: int) -> Examples | None:
        """All rows where they lie, if they are at `most` so many, and a copy would be no burden."""
        fits = self.size <= min(most, _AT_ONCE // self.row_bytes)
        if not self.is_plain or self.weights is not None or not fits:
            return None
        return Examples(lax.iota(jnp.int32, self.size), None, self.arrays)

    def _stretch(self, start: jax.Array, count: int) -> tuple[Examples, jax.Array]:
        """A chunk of all the data. A gather would be slower, and would transpose mapped arrays."""
        first = jnp.minimum(start, self.size - count)

        def cut(x: jax.Array) -> jax.Array:
            if count == self.size:
                return x
            return lax.dynamic_slice_in_dim(x, first, count, allow_negative_indices=False)

        index, rows = first + lax.iota(jnp.int32, count), jax.tree.map(cut, self.arrays)
        inside = index >= start
        weight = inside * jnp.asarray(count / self.size, float)
        if self.weights is not None and self.weighting is not None:
            own, spare = self.weights.read(index), self.read(self.weighting.heaviest[None])
            if not self.unguarded:
                rows = jax.tree.map(functools.partial(where_rows, own > 0), rows, spare)
            weight *= own / self.weighting.mean
        return Examples(index, weight, rows), jnp.where(inside, index, -1)

    @staticmethod
    def chunk_of(batch: Batch, positions: jax.Array) -> tuple[Examples, jax.Array]:
        """The batch's picks at `positions`, padded and weighted as `scan` promises."""
        inside = positions < batch.size
        share = jnp.asarray(len(positions) / batch.size, float)
        picks = batch.at(jnp.minimum(positions, batch.size - 1))
        return picks.reweighted(inside * share), jnp.where(inside, positions, -1)

    def block_size(self, draws: Draws) -> int:
        """Inner steps per block. A block's rows are drawn and read together."""
        rows = min(self.pace.block_bytes // self.row_bytes, self.pace.block_rows)
        steps = min(rows // draws.minibatch_size, -(-draws.typical_length // 2))
        return max(1, steps if on_cpu() else min(steps, _MASKED_STEPS))

    def fold(
        self,
        step: Callable[[Carry, Examples], Carry],
        carry: Carry,
        draws: Draws,
        length: jax.Array,
        blocks: tuple[Scalar, Scalar],
        prepare: Callable[[Examples], Examples],
    ) -> Carry:
        """Takes the steps that lie in a range of `blocks`, of `length` steps in all.

        `prepare` sees the examples of a whole block before its first step. It and `step` are
        `jax.tree_util.Partial`s, so that the host can hand them to a kernel.
        """
        size, width = self.block_size(draws), draws.minibatch_size
        offsets, slots = jnp.divmod(lax.iota(jnp.int32, size * width), width)

        def picks_of(block: jax.Array) -> Examples:
            return draws.at(jnp.minimum(block * size + offsets, length - 1), slots)

        def upcoming(block: jax.Array) -> jax.Array:
            return jnp.where(block * size < length, self.weighted(picks_of(block)).index, -1)

        def run_block(loop: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
            block, carry = loop
            examples = prepare(self.take(picks_of(block), lambda: upcoming(block + 1)))
            return block + 1, run_steps(step, carry, examples, size, length - block * size)

        return lax.while_loop(lambda loop: loop[0] < blocks[1], run_block, (blocks[0], carry))[1]
