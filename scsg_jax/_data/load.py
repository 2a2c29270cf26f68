"""From checked data to the `Data` that a run reads, in the form that suits the run."""

import enum
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from scsg_jax._basics.tree import PyTree, flatten, is_key, is_on_a_mesh, is_traced
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data import sharded, sparse
from scsg_jax._data.base import Data
from scsg_jax._data.disk import disk_data
from scsg_jax._data.host import HostData, HostDiskData, Table
from scsg_jax._data.intake import Intake
from scsg_jax._data.padded import PaddedData, with_spare_rows
from scsg_jax._data.parts import Part
from scsg_jax._data.sources import unreadable

_MOST_RECOPIED = 2**22  # bytes already on the device that are copied to give them spare rows


class Access(enum.Enum):
    """How the data is read."""

    TRACED = enum.auto()  # from a program that JAX is tracing
    PROGRAM = enum.auto()  # from a program that is compiled for this n
    ANY_SIZE = enum.auto()  # from a program that serves any similar n, where the data allows
    HOST = enum.auto()  # from a run on the host


def load(intake: Intake, access: Access) -> Data:
    """The last two kinds of `access` are for data that `is_local`."""
    parts, size = intake.parts, intake.size
    if intake.reader is not None:
        if access is Access.TRACED:
            raise unreadable()
        if access is Access.HOST:
            return HostDiskData(intake.reader, size, intake.reader.row_bytes)
        return disk_data(intake.reader, size, intake.example())
    if any(sparse.is_sparse(part.values) for part in intake.leaves):
        return _with_sparse(intake, access)
    if access is Access.HOST:
        return HostData(Table(parts, intake.dense_rows), size, _row_bytes(parts))
    values = [part.values for part in intake.leaves]
    on_device = sum(x.nbytes for x in values if isinstance(x, jax.Array))
    if access is Access.ANY_SIZE and on_device <= _MOST_RECOPIED:
        return _padded(parts, size)
    data = Data(jax.tree.map(Part.whole, parts), size, _row_bytes(parts))
    if intake.shards is not None:
        by_rows = NamedSharding(intake.shards.mesh, PartitionSpec("rows"))
        return sharded.spread(data, by_rows, intake.shards.counts)
    shardings = [s for s in map(sharded.row_sharding, values) if s is not None]
    if shardings:
        return sharded.spread(data, shardings[0])
    return Data(jax.tree.map(_on_device, data.arrays), size, data.row_bytes)


def is_local(leaf: Any) -> bool:
    """Whether the host can read `leaf` as it is: it is not traced, sharded or on another device."""
    if not isinstance(leaf, jax.Array):
        return True
    if is_traced(leaf) or is_key(leaf) or is_on_a_mesh(leaf.sharding):
        return False
    return on_cpu() and leaf.devices() == {jax.local_devices()[0]}


def _on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def _row_bytes(parts: PyTree) -> int:
    rows = (part.row for part in jax.tree.leaves(parts) if not sparse.is_sparse(part.values))
    return max(1, sum(row.size * row.dtype.itemsize for row in rows))


def _padded(parts: PyTree, size: int) -> Data:
    def values(part: Part) -> Any:
        """Padding copies, and so it can also round floats."""
        return part.values if part.values.dtype == np.float64 else part.whole()

    arrays = with_spare_rows(jax.tree.map(values, parts), size)
    capacity = len(jax.tree.leaves(arrays)[0])
    return PaddedData(arrays, capacity, _row_bytes(parts), used=np.int32(size))


def _with_sparse(intake: Intake, access: Access) -> Data:
    (parts, structure), size, dense_rows = flatten(intake.parts), intake.size, intake.dense_rows
    place = next(i for i, part in enumerate(parts) if sparse.is_sparse(part.values))
    with np.errstate(over="ignore"):
        matrix = parts[place].values.astype(parts[place].dtype, copy=False)
    parts[place] = Part(parts[place].name, matrix)
    table = Table(structure.unflatten(parts), dense_rows) if access is Access.HOST else None
    if table and dense_rows:
        return HostData(table, size, _row_bytes(parts) + 4 * matrix.shape[1])
    spans, entries = sparse.split_matrix(matrix, traced=access is Access.TRACED)
    row_bytes = _row_bytes(parts) + sum(x.itemsize for x in spans)
    row_bytes += 4 * entries.num_columns if dense_rows else 8 * entries.width
    if table:
        return HostData(table, size, row_bytes, entries=entries, spans=spans)
    arrays = structure.unflatten(spans if i == place else x.whole() for i, x in enumerate(parts))
    arrays = jax.tree.map(_on_device, arrays)
    return sparse.SparseData(arrays, size, row_bytes, entries=entries, dense_rows=dense_rows)
