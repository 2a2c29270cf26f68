"""Calling a function on some rows a tile at a time, with one shape however many there are."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import pick, zeros_like
from scsg_jax._basics.tree import PyTree, flatten
from scsg_jax._runtime.control import to_host
from scsg_jax._runtime.programs import Compiled

compiled = functools.cache(Compiled)


def padded(rows: PyTree, size: int) -> PyTree:
    """`rows`, with the last one repeated until there are `size`."""

    def pad(x: np.ndarray) -> np.ndarray:
        if len(x) == size:
            return x
        out = np.empty((size, *x.shape[1:]), x.dtype)
        out[: len(x)], out[len(x) :] = x, x[-1]
        return out

    return jax.tree.map(pad, rows)


def tile_results(function: Callable[..., Any], size: int, rows: PyTree, *others: Any) -> list[Any]:
    """`function(tile, *others)` for each tile of `size` rows. All start before any is awaited."""
    leaves, structure = flatten(rows)
    tiles = (
        structure.unflatten(padded([x[start : start + size] for x in leaves], size))
        for start in range(0, len(leaves[0]), size)
    )
    return to_host([compiled(function)(tile, *others) for tile in tiles])


def joined(results: list[PyTree], count: int) -> PyTree:
    """Results for each row of some tiles, as those for the first `count` rows."""
    return jax.tree.map(lambda *x: (np.concatenate(x) if x[1:] else x[0])[:count], *results)


def by_tiles(function: Callable[..., Any], size: int, rows: PyTree, *others: Any) -> Any:
    """`function(rows, *others)`, for a function that treats each row on its own."""
    if not xp.on_host():
        return function(rows, *others)
    return joined(tile_results(function, size, rows, *others), len(jax.tree.leaves(rows)[0]))


def over_directions(
    function: Callable[[PyTree], PyTree], width: int, prepared: Callable[[], Any] | None
) -> Callable[[PyTree], PyTree]:
    """A `function` of stacked directions, which the host calls for `width` of them at a time.

    A program takes `prepared()` in its place, if there is one: it does their common work once.
    """
    if not xp.on_host():
        return function if prepared is None else prepared()

    def call(stack: PyTree) -> PyTree:
        count = len(jax.tree.leaves(stack)[0])
        parts = (pick(stack, slice(k, k + width)) for k in range(0, count, width))
        return joined([function(padded(part, width)) for part in parts], count)

    return call


def folded(
    function: Callable[..., tuple[PyTree, PyTree]],
    combine: Callable[[PyTree, PyTree], PyTree],
    size: int,
    rows: PyTree,
    weights: jax.Array,
    *others: Any,
) -> tuple[PyTree, PyTree]:
    """`function((rows, weights), *others)` by tiles of `size` rows.

    It returns something for each row, which is joined, and something for the tile, which is
    combined, starting from zeros. Spare rows in the last tile have a weight of 0.
    """
    count = len(weights)
    weights = xp.pad(weights, (0, -count % size)) if count % size else weights
    if xp.on_host():
        own, shared = zip(*tile_results(function, size, (rows, weights), *others), strict=True)
        return joined(list(own), count), functools.reduce(combine, shared)

    def tile(start: jax.Array) -> tuple[PyTree, PyTree]:
        places = start + xp.iota(size)
        part = jax.tree.map(lambda x: xp.gather(x, jnp.minimum(places, count - 1)), rows)
        return function((part, xp.gather(weights, places)), *others)

    def visit(total: PyTree, start: jax.Array) -> tuple[PyTree, PyTree]:
        own, shared = once(start)
        return combine(total, shared), own

    once, starts = jax.jit(tile), xp.iota(len(weights) // size) * size
    shared, own = lax.scan(visit, zeros_like(once.eval_shape(starts[0])[1]), starts)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], own), shared
