"""From what a user passes as `data` and `weights` to `Data`, with every check on the way."""

import enum
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from scsg_jax._core.tree import PyTree, flatten, is_traced, leaf_name, shape_of
from scsg_jax._data import sharded, sparse
from scsg_jax._data.base import Data, on_cpu
from scsg_jax._data.disk import open_sources
from scsg_jax._data.host import HostData, Table
from scsg_jax._data.padded import PaddedData, with_spare_rows
from scsg_jax._data.sources import is_source

MAX_EXAMPLES = 2_100_000_000  # row numbers are int32, with room for padding
_MOST_RECOPIED = 2**22  # bytes already on the device that are copied to give them spare rows


class Access(enum.Enum):
    """How the caller would like to read the data. Where it cannot, it gets `PROGRAM`."""

    TRACED = enum.auto()  # from a program that JAX is tracing
    PROGRAM = enum.auto()  # from a program that is compiled for this n
    ANY_SIZE = enum.auto()  # from a program that serves any similar n
    HOST = enum.auto()  # from a run on the host


def load(data: PyTree, access: Access, *, dense_rows: bool = True, root: str = "data") -> Data:
    """Checks `data` and wraps it. Nothing here reads more than one row of a source.

    Args:
        data: What the user passed.
        access: How it will be read.
        dense_rows: Whether the loss needs the rows of a sparse matrix as dense arrays.
        root: What errors call it.
    """
    if isinstance(data, sharded.ShardedRows):
        by_rows = NamedSharding(data.mesh, PartitionSpec("rows"))
        return sharded.spread(_in_memory(data.arrays, 0), by_rows, data.counts)
    data, size = _checked(data, root)
    leaves = jax.tree.leaves(data)
    if access is not Access.TRACED and not all(map(is_local, leaves)):
        access = Access.PROGRAM
    if any(map(sparse.is_sparse, leaves)):
        return _with_sparse(data, size, access, dense_rows, root)
    if any(map(is_source, leaves)):
        if access is Access.TRACED:
            raise TypeError(
                f"{root} is on disk or computed on demand, which cannot be read under jit or vmap; "
                "call this outside them (it compiles itself), or load the rows with jnp.asarray."
            )
        return open_sources(data, size, access is Access.HOST)
    if access is Access.HOST:
        return HostData(Table(data, dense_rows), size, _row_bytes(data))
    if access is Access.ANY_SIZE and _device_bytes(data) <= _MOST_RECOPIED:
        return _padded(data, size)
    shardings = [s for s in map(sharded.row_sharding, leaves) if s is not None]
    if shardings:
        return sharded.spread(_in_memory(data, size), shardings[0])
    return _in_memory(jax.tree.map(_on_device, data), size)


def is_local(leaf: Any) -> bool:
    """Whether the host can read `leaf` as it is: it is not traced, sharded or on another device."""
    if isinstance(leaf, sharded.ShardedRows) or is_traced(leaf):
        return False
    if not isinstance(leaf, jax.Array):
        return True
    plain = not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    alone = not isinstance(leaf.sharding, NamedSharding)
    return plain and alone and on_cpu() and leaf.devices() == {jax.local_devices()[0]}


def size_of(data: PyTree) -> int:
    """n."""
    return sum(data.counts) if isinstance(data, sharded.ShardedRows) else _checked(data, "data")[1]


def example_of(data: PyTree) -> PyTree:
    """The shapes and dtypes of one example. Arrays stay where they are."""
    arrays = data.arrays if isinstance(data, sharded.ShardedRows) else _checked(data, "data")[0]
    if any(is_source(x) and not sparse.is_sparse(x) for x in jax.tree.leaves(arrays)):
        return load(data, Access.PROGRAM).example()

    def row(x: Any) -> jax.ShapeDtypeStruct:
        like = shape_of(x, x.shape[1:])
        if sparse.is_sparse(x):  # its entries are read as floats
            return like.update(dtype=jnp.result_type(like.dtype, np.float32))
        return like

    return jax.tree.map(row, arrays)


def _on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def _device_bytes(arrays: PyTree) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array))


def _row_bytes(arrays: PyTree) -> int:
    rows = (shape_of(x, x.shape[1:]) for x in jax.tree.leaves(arrays) if not sparse.is_sparse(x))
    return max(1, sum(row.size * row.dtype.itemsize for row in rows))


def _in_memory(arrays: PyTree, size: int) -> Data:
    return Data(arrays, size, _row_bytes(arrays))


def _padded(arrays: PyTree, size: int) -> Data:
    arrays = with_spare_rows(arrays, size)
    capacity = len(jax.tree.leaves(arrays)[0])
    return PaddedData(arrays, capacity, _row_bytes(arrays), used=np.int32(size))


def _with_sparse(data: PyTree, size: int, access: Access, dense_rows: bool, root: str) -> Data:
    leaves, structure = flatten(data)
    first, *others = (i for i, leaf in enumerate(leaves) if sparse.is_sparse(leaf))
    if others:
        raise ValueError(
            f"{root} holds several sparse matrices; join them with scipy.sparse.hstack."
        )
    matrix = leaves[first] = sparse.as_csr(f"the sparse matrix in {root}", leaves[first])
    table = Table(structure.unflatten(leaves), dense_rows) if access is Access.HOST else None
    if table and dense_rows:
        return HostData(table, size, _row_bytes(leaves) + 4 * matrix.shape[1])
    spans, entries = sparse.split_matrix(matrix, traced=access is Access.TRACED)
    leaves[first] = spans
    row_bytes = _row_bytes(leaves) + (4 * entries.num_columns if dense_rows else 8 * entries.width)
    if table:
        return HostData(table, size, row_bytes, entries=entries, spans=spans)
    arrays = jax.tree.map(_on_device, structure.unflatten(leaves))
    return sparse.SparseData(arrays, size, row_bytes, entries=entries, dense_rows=dense_rows)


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
