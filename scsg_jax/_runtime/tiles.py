"""Calling a compiled function of some rows from the host, with one shape however many there are."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scsg_jax._basics import xp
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
