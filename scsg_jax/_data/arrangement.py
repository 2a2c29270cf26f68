"""From the containers that users bring to a tree of `Part`s of one length."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._basics.tree import PyTree, is_traced, leaf_name
from scsg_jax._data import sparse
from scsg_jax._data.keyed import KeyedRows
from scsg_jax._data.lists import Listed, is_flat, readings
from scsg_jax._data.numeric import numeric_part
from scsg_jax._data.parts import Part
from scsg_jax._data.sharded import ShardedRows
from scsg_jax._data.sources import is_source

MAX_EXAMPLES = 2_100_000_000  # row numbers are int32, with room for padding


class Needs(NamedTuple):
    """What a loss says of its data. The defaults are for one of which nothing is known."""

    dense_rows: bool = True  # whether it takes the rows of a sparse matrix as dense arrays
    reals: tuple[int, ...] = ()  # the places in a tuple of data that hold real numbers
    names: tuple[str, ...] = ()  # of those places, for data that comes as a mapping

    def takes_floats(self, path: Any) -> bool:
        return bool(path) and getattr(path[0], "idx", None) in self.reals


def readings_of(data: PyTree, needs: Needs) -> Iterator[PyTree]:
    """Each way to read the lists in `data`, the usual one first."""
    if not isinstance(data, ShardedRows):
        yield from readings(arranged(data, needs), _is_whole)
        return
    yield data
    arrays = jax.tree.leaves(data.arrays)
    lists = jax.tree.leaves(data.arrays, lambda x: isinstance(x, list))
    local = not is_traced(arrays) and all(x.is_fully_addressable for x in arrays)
    if len(lists) < len(arrays) and local:  # `shard` had no loss to ask
        yield from list(readings_of(jax.tree.map(data.unpadded, data.arrays), needs))[1:]


def parts_of(data: PyTree, needs: Needs) -> tuple[PyTree, int]:
    """One of `readings_of` as a tree of `Part`s, and the length that they share."""

    def part(path: Any, leaf: Any) -> Part:
        return part_of(leaf_name("data", path), leaf, needs.takes_floats(path))

    parts = jax.tree.map_with_path(part, data, is_leaf=_is_whole)
    leaves = jax.tree.leaves(parts)
    size = leaves[0].size if leaves else 0
    for other in leaves:
        if other.size != size:
            for x in (leaves[0], other):
                if None in x.refusals:  # which may be why its length is off
                    raise x.refusals[None]
            raise ValueError(
                f"{other.name} has {other.size:,} rows but {leaves[0].name} has {size:,}; "
                "every array needs one row per example."
            )
    if size == 0:
        raise ValueError("data is empty; it needs at least one example.")
    if size > MAX_EXAMPLES:
        raise ValueError(
            f"data has {size:,} rows, but at most {MAX_EXAMPLES:,} are supported; "
            "pass a random subset, or group several examples into each row."
        )
    if sum(sparse.is_sparse(x.values) for x in leaves) > 1:
        raise ValueError("data holds several sparse matrices; join them with scipy.sparse.hstack.")
    return parts, int(size)


def part_of(name: str, leaf: Any, as_floats: bool) -> Part:
    if isinstance(leaf, ShardedRows):
        raise TypeError(f"{name} was sharded on its own; call shard once, on all of data.")
    if isinstance(leaf, KeyedRows):
        raise TypeError(
            f"{name} comes from with_keys, which goes around all of data, and around shard; "
            "it is for a loss of your own, which takes (row, key)."
        )
    if sparse.is_sparse(leaf):
        return Part(name, sparse.as_csr(name, leaf), as_floats)
    if hasattr(type(leaf), "collect_schema") and not hasattr(leaf, "__len__"):
        raise TypeError(f"{name} is a {type(leaf).__name__}; pass the result of .collect().")
    if hasattr(leaf, "todense"):
        raise TypeError(f"{name} is a {type(leaf).__name__}; pass a SciPy sparse matrix.")
    if isinstance(leaf, jax.Array) or (is_source(leaf) and not isinstance(leaf, np.ndarray)):
        part = Part(name, leaf, as_floats)
    else:
        part = numeric_part(name, leaf.rows if isinstance(leaf, Listed) else leaf, as_floats)
    if getattr(part.values, "shape", None) == ():
        raise ValueError(f"{name} is a scalar; every array needs one row per example.")
    return part


def _is_whole(x: Any) -> bool:
    return hasattr(x, "todense") or isinstance(x, ShardedRows | KeyedRows)


def arranged(data: PyTree, needs: Needs) -> PyTree:
    """With mappings such as an opened .npz as dicts, and in the form that the loss asks for."""

    def as_dict(x: Any) -> Any:
        if not isinstance(x, Mapping) or _is_whole(x):  # SciPy's DOK matrix is a mapping too
            return x
        if jax.tree_util.all_leaves([x]) and not isinstance(next(iter(x), ""), str):
            return x  # from row numbers to rows
        return jax.tree.map(as_dict, dict(x), is_leaf=is_leaf)

    def is_leaf(x: Any) -> bool:
        return _is_whole(x) or (isinstance(x, (list, tuple)) and len(x) > 64)  # rows, surely

    if needs.names and isinstance(data, Mapping) and set(needs.names[:2]) <= set(data):
        data = tuple(data[name] for name in needs.names if name in data)
    if needs.reals and isinstance(data, (list, tuple)) and len(data) <= 3 and not is_flat(data):
        data = tuple(
            Listed(x) if i in needs.reals and isinstance(x, list) and not is_traced(x[:1]) else x
            for i, x in enumerate(data)
        )
    return jax.tree.map(as_dict, data, is_leaf=is_leaf)
