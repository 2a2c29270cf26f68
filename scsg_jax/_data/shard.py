"""`shard`: from the rows that each process holds to global arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from scsg_jax._basics.tree import PyTree, flatten, is_traced
from scsg_jax._data.arrangement import Needs, parts_of, readings_of
from scsg_jax._data.flaws import check_masks
from scsg_jax._data.parts import Part
from scsg_jax._data.sharded import ShardedRows, automatic
from scsg_jax._runtime.settings import relaxed


@relaxed
def shard(data: PyTree) -> ShardedRows:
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
    tree, size = parts_of(next(readings_of(data, Needs())), Needs())
    parts, structure = flatten(jax.tree.map(Part.as_read, tree))
    check_masks(parts, None)
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    mesh = automatic(Mesh(np.array(devices), ("rows",)))
    local = jax.local_device_count()
    edges = np.arange(local + 1) * size // local
    news = np.array([*np.diff(edges), *map(_overflows, parts)], np.int32)
    news = multihost_utils.process_allgather(news).reshape(-1, len(news))
    counts, overflows = news[:, :local].ravel(), news[:, local:].any(axis=0)
    longest = int(counts.max())

    def piece(part: Part, start: int) -> Any:
        rows = part.values[np.arange(start, start + longest).clip(max=size - 1)]
        return rows if isinstance(rows, jax.Array) else part.converted(np.asarray(rows))

    def place(part: Part, as_floats: bool) -> jax.Array:
        part = dataclasses.replace(part, as_floats=as_floats)
        sharding = NamedSharding(mesh, PartitionSpec("rows"))
        if is_traced(part.values):
            if jax.process_count() > 1:
                raise TypeError(
                    f"{part.name} is traced; with several processes, shard it beforehand."
                )
            return jax.device_put(jnp.concatenate([piece(part, x) for x in edges[:-1]]), sharding)
        pieces = [
            jax.device_put(piece(part, start), device)
            for start, device in zip(edges[:-1], mesh.local_devices, strict=True)
        ]
        shape = (longest * len(devices), *part.row.shape)
        return jax.make_array_from_single_device_arrays(shape, sharding, pieces)

    rounded = tuple(part.name for part, flag in zip(parts, overflows, strict=True) if flag)
    arrays = structure.unflatten(map(place, parts, overflows))
    return ShardedRows(arrays, tuple(counts.tolist()), mesh, rounded)


def _overflows(part: Part) -> bool:
    """Whether it holds integers that JAX cannot. Only the loss knows if floats will do instead."""
    if part.dtype == part.values.dtype or part.dtype.kind not in "iu":
        return False
    values, info = np.asarray(part.values), np.iinfo(part.dtype)
    return bool(values.min(initial=0) < info.min or values.max(initial=0) > info.max)
