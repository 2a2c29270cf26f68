"""A SciPy sparse matrix as data: its rows are handed around as spans of the stored entries."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics.tree import pytree, static
from scsg_jax._basics.xp import gather
from scsg_jax._data.base import Data, Pace
from scsg_jax._data.padded import with_spare_rows

Carry = TypeVar("Carry")


class Spans(NamedTuple):
    """Where the entries of sparse rows are stored. It takes the matrix's place in the data."""

    start: jax.Array
    length: jax.Array


class Tile(NamedTuple):
    """Pieces of rows, all of one width, padded with zeros."""

    owner: jax.Array | None  # (t,): the row of each piece; None if piece i is the whole of row i
    columns: jax.Array  # (t, width)
    values: jax.Array  # (t, width)


@pytree
class Entries:
    """The stored entries of a CSR matrix, with at least `width` zeros after the last."""

    columns: jax.Array
    values: jax.Array
    num_columns: int = static()
    width: int = static()
    ragged: bool = static()  # whether some row is longer than `width`

    def _tile(self, owner: jax.Array | None, start: jax.Array, length: jax.Array) -> Tile:
        def pieces(array: jax.Array) -> jax.Array:
            window = lax.GatherDimensionNumbers((1,), (), (0,))
            return lax.gather(array, start[:, None], window, (self.width,), mode="clip")

        inside = lax.iota(jnp.int32, self.width) < length[:, None]
        columns, values = pieces(self.columns), jnp.where(inside, pieces(self.values), 0)
        return Tile(owner, *lax.optimization_barrier((columns, values)))  # fetched once, by rows

    def fold(self, spans: Spans, visit: Callable[[Carry, Tile], Carry], carry: Carry) -> Carry:
        """Visits tiles that cover the rows, as many as their entries need."""
        if not self.ragged:
            return visit(carry, self._tile(None, *spans))
        counts = -(-spans.length // self.width)
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        size = 2 * len(counts)

        def visit_tile(number: jax.Array, carry: Carry) -> Carry:
            piece = number * size + lax.iota(jnp.int32, size)
            owner = jnp.searchsorted(ends, piece, side="right").clip(max=len(counts) - 1)
            skipped = (piece - gather(ends - counts, owner)) * self.width
            start, length = gather(spans.start, owner), gather(spans.length, owner)
            return visit(carry, self._tile(owner, start + skipped, length - skipped))

        return lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), visit_tile, carry)

    def paced(self, pace: Pace, row_bytes: int) -> Pace:
        """A chunk also pays for a dense gradient, so it should hold no fewer entries than that."""
        rows = max(pace.chunk_rows, self.num_columns // self.width)
        return pace._replace(chunk_rows=rows, chunk_bytes=rows * row_bytes)

    def densify(self, spans: Spans) -> jax.Array:
        """Just these rows as a dense array."""

        def fill(dense: jax.Array, tile: Tile) -> jax.Array:
            owner = lax.iota(jnp.int32, len(dense)) if tile.owner is None else tile.owner
            return dense.at[owner[:, None], tile.columns].add(tile.values)

        empty = jnp.zeros((len(spans.start), self.num_columns), self.values.dtype)
        return self.fold(spans, fill, empty)


@pytree
class SparseData(Data):
    """Data of which one leaf is a sparse matrix. `dense_rows` says that rows will be densified."""

    dense_rows: bool = static(default=False)

    def example(self) -> Any:
        dense = jax.ShapeDtypeStruct((self.entries.num_columns,), self.entries.values.dtype)
        return map_spans(lambda _: dense, super().example())

    @property
    def pace(self) -> Pace:
        return super().pace if self.dense_rows else self.entries.paced(super().pace, self.row_bytes)


def map_spans(function: Callable[[Spans], Any], rows: Any) -> Any:
    """Replaces the sparse leaf of `rows` with `function` of it."""

    def is_spans(x: Any) -> bool:
        return isinstance(x, Spans)

    return jax.tree.map(lambda x: function(x) if is_spans(x) else x, rows, is_leaf=is_spans)


def is_sparse(leaf: Any) -> bool:
    """Whether `leaf` is a SciPy sparse matrix or array."""
    return hasattr(leaf, "tocsr")


def as_csr(name: str, matrix: Any) -> Any:
    """`matrix` by rows, with no entry stored twice."""
    if matrix.ndim != 2 or matrix.nnz > 2e9:
        raise ValueError(f"{name} must have two axes and at most 2,000,000,000 stored entries.")
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def split_matrix(matrix: Any, traced: bool) -> tuple[Spans, Entries]:
    """The spans of a CSR matrix on the host, and its entries on the device."""
    lengths = np.diff(matrix.indptr).astype(np.int32)
    ragged = bool(lengths.max() > 1.5 * lengths.mean() + 4)
    width = max(4, int(lengths.mean() / 4)) if ragged else max(1, int(lengths.max()))
    stored = matrix.indices[: matrix.nnz].astype(np.int32, copy=False), matrix.data[: matrix.nnz]
    columns, values = with_spare_rows(stored, matrix.nnz + width, exact=traced)
    spans = Spans(matrix.indptr[:-1].astype(np.int32), lengths)
    return spans, Entries(columns, values, matrix.shape[1], width, ragged)
