"""Running a function of an objective's rows: in bounded memory, and quickly from the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from scsg_jax._basics import precision, xp
from scsg_jax._basics.tree import Constant, PyTree
from scsg_jax._data.base import Data
from scsg_jax._data.total import Total
from scsg_jax._runtime.control import to_host
from scsg_jax._runtime.tiles import compiled, folded
from scsg_jax._sampling.batches import Batch, Everything, Examples

TILE_ROWS = 4096
_TILE_BYTES = 2**21
_LONG_ROW = 64  # bytes; a shorter one is in no product that is worth a second trace
_TILES = (64, 16), (2048, 256), (2**15, TILE_ROWS)  # the most rows in a tile, up to each n
_LONG_PASS = 2**16, 2**24, 2**20  # rows, bytes or operations, from which tiles cost too much

Kernel = Callable[..., tuple[PyTree, PyTree]]


def mean(
    data: Data, function: Callable[[Examples], PyTree], batch: Batch, keep: bool, most: int
) -> PyTree:
    """Over `batch`, of a `function` that returns weighted means over a chunk of `most` rows."""

    def visit(total: Any, chunk: Examples, _: jax.Array) -> Total:
        term = function(chunk)
        return (total or Total.like(term, data, batch)).add(term)

    def chunk_at(positions: jax.Array) -> Examples:
        return data.take(Data.chunk_of(Everything(data.count, data.size), positions)[0])

    start = None
    if not xp.on_host():
        function = jax.jit(function)  # traced once, for its shapes and for the loop
        positions = jax.ShapeDtypeStruct((data.chunk_of_batch(batch, most),), jnp.int32)
        start = Total.like(function.eval_shape(jax.eval_shape(chunk_at, positions)), data, batch)
    return data.scan(batch, visit, start, keep, most).sum  # type: ignore[union-attr]


def in_tiles(
    objective: Any,
    function: Kernel,
    examples: Examples,
    others: tuple,
    preferred: int,
    most: int,
    combine: Callable[[PyTree, PyTree], PyTree],
) -> tuple[PyTree, PyTree]:
    """On `most` rows at once. The host has few sizes, so that a new n seldom needs a new one."""
    count, data = len(examples.index), objective.data
    if data.row_bytes >= _LONG_ROW:
        function = _by_platform(function)
    if xp.on_host():
        rows = min(preferred, next((rows for n, rows in _TILES if objective.size <= n), preferred))
        rows = min(rows, max(1, _TILE_BYTES // data.row_bytes))
        most, objective = (
            min(most, max(rows, min(data.least_chunk, count))),
            objective.for_kernels(),
        )
    elif count <= most:
        return compiled(function)(examples, objective, *others)  # traced once for all its uses
    size = 1 << (most.bit_length() - 1)
    weights = examples.weigh(xp.full(count, size / count, jax.dtypes.canonicalize_dtype(float)))
    own = examples.index, examples.rows
    return folded(_of_a_tile(function), combine, size, own, weights, (objective, *others))


@functools.cache
def _by_platform(function: Kernel) -> Kernel:
    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> tuple[PyTree, PyTree]:
        return precision.by_platform(functools.partial(function, *args, **keywords))

    return call


@functools.cache
def _of_a_tile(function: Kernel) -> Kernel:
    def call(tile: tuple, others: tuple) -> tuple[PyTree, PyTree]:
        (index, rows), weights = tile
        return function(Examples(index, weights, rows), *others)

    call.__name__ = function.__name__
    return call


def in_place(objective: Any, function: Callable[..., Any], others: tuple, often: bool) -> Any:
    """`function` of all the data as one program, or None unless the host gains by that.

    A long pass by tiles takes up to several times as long, but a program is compiled for its n.
    Costly rows make up for being few only if they are read `often`.
    """
    row = 1, objective.data.row_bytes, often * objective.cost.gradient
    long = any(objective.size * x >= least for x, least in zip(row, _LONG_PASS, strict=True))
    data = objective.data.in_place() if long else None
    if data is None:
        return None
    objective = dataclasses.replace(objective, data=data)
    return to_host(compiled(_over_all)(Constant(function), objective, others))


def _over_all(function: Constant, objective: Any, others: tuple) -> Any:
    return function.value(objective, objective.everything(), *others)
