"""From what a user passes as `data` and `weights` to `Data`, with every check on the way."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from scsg_jax._core.tree import PyTree, flatten, is_traced, leaf_name
from scsg_jax._data import sharded, sparse
from scsg_jax._data.base import Data, Weighting
from scsg_jax._data.disk import open_sources
from scsg_jax._data.sources import is_source

MAX_EXAMPLES = 2_100_000_000  # row numbers are int32, with room for padding


def load(data: PyTree, *, traced: bool, dense_rows: bool = True, root: str = "data") -> Data:
    """Checks `data` and wraps it. Nothing here reads more than one row of a source.

    Args:
        data: What the user passed.
        traced: Whether the call is inside a JAX transformation.
        dense_rows: Whether the loss needs the rows of a sparse matrix as dense arrays.
        root: What errors call it.
    """
    if isinstance(data, sharded.ShardedRows):
        by_rows = NamedSharding(data.mesh, PartitionSpec("rows"))
        return sharded.spread(_in_memory(data.arrays, 0), by_rows, data.counts)
    data, size = _checked(data, root)
    leaves = jax.tree.leaves(data)
    if any(map(sparse.is_sparse, leaves)):
        return _with_sparse(data, size, dense_rows, root)
    if any(map(is_source, leaves)):
        if traced:
            raise TypeError(
                f"{root} is on disk or computed on demand, which cannot be read under jit or vmap; "
                "call this outside them (it compiles itself), or load the rows with jnp.asarray."
            )
        return open_sources(data, size)
    shardings = [s for s in map(sharded.row_sharding, leaves) if s is not None]
    if shardings:
        return sharded.spread(_in_memory(data, size), shardings[0])
    return _in_memory(jax.tree.map(_on_device, data), size)


def example_of(data: PyTree) -> PyTree:
    """The shapes and dtypes of one example. Arrays stay where they are."""
    arrays = data.arrays if isinstance(data, sharded.ShardedRows) else _checked(data, "data")[0]
    if not all(isinstance(x, (np.ndarray, jax.Array)) for x in jax.tree.leaves(arrays)):
        return load(data, traced=False).example()
    return Data(arrays, 0, 0).example()


def _on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def _in_memory(arrays: PyTree, size: int) -> Data:
    row_bytes = sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(arrays))
    return Data(arrays, size, max(1, row_bytes))


def _with_sparse(data: PyTree, size: int, dense_rows: bool, root: str) -> Data:
    leaves, structure = flatten(data)
    first, *others = (i for i, leaf in enumerate(leaves) if sparse.is_sparse(leaf))
    if others:
        raise ValueError(
            f"{root} holds several sparse matrices; join them with scipy.sparse.hstack."
        )
    leaves[first], entries = sparse.split_matrix(f"the sparse matrix in {root}", leaves[first])
    base = _in_memory(jax.tree.map(_on_device, structure.unflatten(leaves)), size)
    row_bytes = base.row_bytes + (4 * entries.num_columns if dense_rows else 8 * entries.width)
    return sparse.SparseData(base.arrays, size, row_bytes, entries=entries, dense_rows=dense_rows)


def _checked(data: PyTree, root: str) -> tuple[PyTree, int]:
    """`data` with lists and data frames as arrays, and the length that its leaves share."""

    def is_whole(x: Any) -> bool:
        is_list = isinstance(x, list) and bool(x) and isinstance(x[0], numbers.Number)
        return is_list or hasattr(x, "todense") or isinstance(x, sharded.ShardedRows)

    def check(path: Any, leaf: Any) -> Any:
        name = leaf_name(root, path)
        if isinstance(leaf, sharded.ShardedRows):
            raise TypeError(f"{name} was sharded on its own; call shard once, on all of {root}.")
        if hasattr(leaf, "todense") and not sparse.is_sparse(leaf):
            raise TypeError(f"{name} is a {type(leaf).__name__}; pass a SciPy sparse matrix.")
        if not (isinstance(leaf, jax.Array) or sparse.is_sparse(leaf) or is_source(leaf)):
            leaf = np.asarray(leaf)
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUMm":
            raise TypeError(f"{name} has dtype {leaf.dtype}; encode it as numbers.")
        shape = leaf.shape if hasattr(leaf, "shape") else (len(leaf),)
        if not shape:
            raise ValueError(f"{name} is a scalar; every array needs one row per example.")
        lengths.append((name, shape[0]))
        return leaf

    lengths: list[tuple[str, int]] = []
    data = jax.tree.map_with_path(check, data, is_leaf=is_whole)
    first, size = lengths[0] if lengths else (root, 0)
    for name, length in lengths:
        if length != size:
            raise ValueError(
                f"{name} has {length:,} rows but {first} has {size:,}; "
                "every array needs one row per example."
            )
    if size == 0:
        raise ValueError(f"{root} is empty; it needs at least one example.")
    if size > MAX_EXAMPLES:
        raise ValueError(
            f"{root} has {size:,} rows, but at most {MAX_EXAMPLES:,} are supported; "
            "pass a random subset, or group several examples into each row."
        )
    return data, int(size)


def shard(data: PyTree) -> sharded.ShardedRows:
    """Spreads rows over all devices, whether or not their number divides n.

    Under `jax.distributed`, every process calls this with its own rows, of any number, and the
    data set is the rows of process 0, then those of process 1, and so on.

    Args:
        data: A pytree of arrays that share a leading axis.

    Returns:
        An object to pass as `data`, or as `weights`.

    Example:
        ```python
        import jax, numpy as np, scsg_jax as sj

        data = sj.shard(np.linspace(0, 2, 1001))
        result = sj.minimize(lambda m, x: (m - x) ** 2, 0.0, data, key=jax.random.key(0))
        assert abs(result.params - 1) < 1e-3
        ```
    """
    return sharded.shard_rows(*_checked(data, "data"))


def with_weights(data: Data, weights: Any, dtype: Any, known: Weighting | None = None) -> Data:
    """Attaches example weights. Without `known`, this checks and sums them, in O(n)."""
    if weights is None:
        return data
    if not isinstance(weights, (jax.Array, sharded.ShardedRows)):
        weights = np.array(weights)
    store = load(weights, traced=False, root="weights")
    if store.size != data.size or store.arrays.ndim != 1:
        shape = (store.size, *store.arrays.shape[1:])
        raise ValueError(
            f"weights has shape {shape} but data has {data.size:,} rows; pass one weight per row."
        )
    if known is None:
        known, valid = _summarise(store, dtype)
        if not is_traced(valid) and not valid:
            raise ValueError("weights must be finite and non-negative, but some are not.")
        if not is_traced(valid) and not known.mean > 0:
            raise ValueError("weights are all zero; at least one example needs a positive weight.")
    return dataclasses.replace(data, weights=store, weighting=known)


@jax.jit(static_argnums=1)
def _summarise(store: Data, dtype: Any) -> tuple[Weighting, jax.Array]:
    weights = store.arrays.astype(dtype)
    counts = np.array(getattr(store, "counts", [store.size]))
    weights = weights.reshape(len(counts), -1)
    weights = jnp.where(jnp.arange(weights.shape[1]) < counts[:, None], weights, 0)
    valid = (jnp.isfinite(weights) & (weights >= 0)).all()
    part = weights.max(axis=1).argmax()
    heaviest = jnp.asarray(np.cumsum(counts) - counts)[part] + weights.argmax(axis=1)[part]
    mean = jnp.where(valid, weights.sum() / float(store.size), jnp.nan)  # under jit: DIVERGED
    return Weighting(mean, heaviest.astype(jnp.int32)), valid
