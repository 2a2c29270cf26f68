"""Data sharded by rows. It stays where it is, and the draws are those of data on one device."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from scsg_jax._basics.algebra import where_rows
from scsg_jax._basics.tree import PyTree, is_key, pytree, static
from scsg_jax._basics.xp import gather
from scsg_jax._data.base import Data, Visit
from scsg_jax._data.steps import Carry
from scsg_jax._sampling.batches import Batch, Examples


@pytree
class ShardedRows:
    """What `shard` returns. Pass it as `data` or as `weights`.

    Attributes:
        arrays: Global arrays, each device's part padded to the same length.
        counts: How many rows of each device's part are real.
        mesh: The devices.
        rounded: The names of arrays that became floats because their integers were too large.
    """

    arrays: PyTree
    counts: tuple[int, ...] = static()
    mesh: Mesh = static()
    rounded: tuple[str, ...] = static(default=())

    def unpadded(self, array: jax.Array) -> np.ndarray:
        """The real rows of one of `arrays`, on the host."""
        real = np.arange(max(self.counts)) < np.array(self.counts)[:, None]
        return np.asarray(array)[real.ravel()]


@pytree
class ShardedData(Data):
    """Device j along `axes` of `mesh` holds the next `counts[j]` rows."""

    mesh: Any = static(default=None)
    axes: tuple[str, ...] = static(default=())
    counts: tuple[int, ...] = static(default=())

    def _per_device(self, function: Any, out_specs: Any, *replicated: Any) -> Any:
        in_specs = (PartitionSpec(self.axes), *[PartitionSpec()] * len(replicated))
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )
        return mapped(self.arrays, *replicated)

    def _locate(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """On a device: which of the rows it holds, and where."""
        starts = jnp.asarray(np.cumsum((0, *self.counts)), jnp.int32)
        device = lax.axis_index(self.axes)
        mine = (index >= starts[device]) & (index < starts[device + 1])
        return mine, jnp.where(mine, index - starts[device], 0)

    def own_mesh(self) -> contextlib.AbstractContextManager[Any]:
        return jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh)

    def stored_at(self, index: jax.Array) -> jax.Array:
        ends, longest = np.cumsum(self.counts), max(self.counts)
        shorter = [(end, longest - count) for end, count in zip(ends, self.counts, strict=True)]
        return sum(((index >= int(end)) * spare for end, spare in shorter if spare), index)

    def read(self, index: jax.Array, upcoming: Any = None, keep: Any = None) -> PyTree:
        """Every device gets the rows, by one all-reduce of just those rows."""

        def contribute(arrays: PyTree, index: jax.Array) -> PyTree:
            mine, local = self._locate(index)

            def share(x: jax.Array) -> jax.Array:
                if is_key(x):
                    words = share(jax.random.key_data(x))
                    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
                rows = where_rows(mine, gather(x, local), 0)
                return lax.psum(rows, self.axes).astype(x.dtype)

            return jax.tree.map(share, arrays)

        return self._per_device(contribute, PartitionSpec(), index)

    def scan(
        self, batch: Batch, visit: Visit, carry: Carry, keep: bool = False, most: int | None = None
    ) -> Carry:
        """Each device works on the rows of a chunk that it holds: only sums cross between them."""
        devices = len(self.counts)
        share = self.chunk_size(-(-batch.limit // devices), most)
        chunk = share * devices
        room = min(chunk, share + 3 * math.isqrt(share) + 1)  # seldom too little for one round
        num_chunks = jnp.int32(-(-batch.size // chunk))

        def sort_out(arrays: PyTree, picks: Examples, positions: jax.Array, turn: jax.Array) -> Any:
            mine, local = self._locate(picks.index)
            mine &= positions >= 0
            rank = jnp.cumsum(mine, dtype=jnp.int32) - 1 - turn * room
            place = jnp.where(mine & (rank >= 0), rank, room)
            order = (
                jnp.full(room, -1, jnp.int32).at[place].set(lax.iota(jnp.int32, chunk), mode="drop")
            )
            real, order = order >= 0, order.clip(0)
            return real, order, jax.tree.map(lambda x: gather(x, local[order]), arrays), rank[-1:]

        def visit_chunk(number: jax.Array, carry: Carry) -> Carry:
            # A stride spreads even the batch of all rows, which is in order, over the devices.
            drawn, positions = self.chunk_of(
                batch, lax.iota(jnp.int32, chunk) * num_chunks + number
            )
            picks = self.weighted(drawn)
            spare = self.read(picks.index[:1])  # pads a device's rows with one that is in use

            def visit_turn(loop: tuple[Any, Any, Carry]) -> tuple[Any, Any, Carry]:
                turn, _, carry = loop
                real, order, rows, last = self._per_device(
                    sort_out, PartitionSpec(self.axes), picks, positions, turn
                )
                rows = jax.tree.map(functools.partial(where_rows, real), rows, spare)
                examples = jax.tree.map(
                    lambda x: gather(x, order), picks._replace(index=drawn.index)
                )
                rows = self.keyed(rows, examples.index)
                examples = examples._replace(rows=rows).reweighted(real * (room / share))
                carry = visit(carry, examples, jnp.where(real, gather(positions, order), -1))
                return turn + 1, last.max() >= room, carry

            return lax.while_loop(lambda loop: loop[1], visit_turn, (jnp.int32(0), True, carry))[2]

        return lax.fori_loop(jnp.int32(0), num_chunks, visit_chunk, carry)


def automatic(mesh: Mesh) -> Mesh:
    """`mesh` with the compiler left to place intermediate values."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def row_sharding(leaf: Any) -> NamedSharding | None:
    """The sharding of a concrete array, if it splits the rows and nothing else."""
    sharding = None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
    if not isinstance(sharding, NamedSharding) or sharding.is_fully_replicated:
        return None
    rows, *others = sharding.spec
    if rows is None or any(others):
        return None
    return NamedSharding(automatic(sharding.mesh), PartitionSpec(rows))  # type: ignore[arg-type]


def spread(data: Data, sharding: NamedSharding, counts: tuple[int, ...] = ()) -> ShardedData:
    """`data` with every array under `sharding`. Arrays that already have it do not move."""
    (rows,) = sharding.spec
    axes = rows if isinstance(rows, tuple) else (rows,)
    devices = math.prod(sharding.mesh.shape[axis] for axis in axes)
    counts = counts or (data.size // devices,) * devices
    arrays = jax.device_put(data.arrays, sharding)
    placed = ShardedData(arrays, sum(counts), data.row_bytes)
    return dataclasses.replace(placed, mesh=sharding.mesh, axes=axes, counts=counts)
