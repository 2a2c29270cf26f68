"""The batch gradient together with a pool of the batch's examples, to draw by importance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from scsg_jax._core.counter import multiply, word
from scsg_jax._core.tree import PyTree, Scalar, zeros
from scsg_jax._data.base import gather
from scsg_jax._methods.auto import damping
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.plan import Plan, power_of_two
from scsg_jax._methods.auto.preconditioners.base import SECANT_SHARE, secant
from scsg_jax._objective import centring
from scsg_jax._objective.base import Anchor, Objective, Total
from scsg_jax._objective.features import matmul
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Everything, Examples

_MOST_SLOTS = 2**17
_MOST_KEPT = 2**22  # numbers
_PRIORITY_FLOOR = 0.3  # of the mean priority: curvature moves as the parameters do


class Moments(NamedTuple):
    """Of the batch at the anchor."""

    magnitude: jax.Array  # the mean of |fᵢ|
    typical: jax.Array  # (the mean of |fᵢ|^¼)⁴, which outliers hardly move
    extents: PyTree = None  # for a large model; see `damping`

    @property
    def bulk(self) -> jax.Array:
        """The mean of |fᵢ|, unless outliers dominate it."""
        return jnp.minimum(self.magnitude, 100 * self.typical)


def _powers(values: jax.Array, chunk: Examples) -> jax.Array:
    return chunk.mean(jnp.stack([values, jnp.abs(values), jnp.sqrt(jnp.sqrt(jnp.abs(values)))], 1))


def plain_anchor(objective: Objective, params: PyTree) -> tuple[Anchor, Moments]:
    """The gradient over all the data, without a pool."""

    def look(chunk: Examples) -> tuple[PyTree, jax.Array]:
        values, grad = objective.evaluate(params, chunk)
        return grad, _powers(values, chunk)

    batch = Everything(objective.size)
    grad, (value, magnitude, root) = objective.mean(look, batch)
    return objective.make_anchor(params, grad, value, batch), Moments(magnitude, root**4)


class Pool(NamedTuple):
    """Examples of the batch, resampled in proportion to their priorities."""

    examples: Examples
    resampled: jax.Array  # int32, a power of two long: positions in `examples`, in order

    def draw(self, key: jax.Array, count: Scalar, steps: jax.Array, slots: jax.Array) -> Examples:
        """One example from each of `count` equal strata.

        From a random start, successive steps go round a stratum by the golden ratio. That covers it
        evenly, like a shuffled epoch, with less noise than independent draws.
        """
        part = len(self.resampled) // count
        turn = prng.bits(key, slots) + word(steps) * word(prng.GOLDEN)
        places = gather(self.resampled, slots * part + multiply(turn, part)[0].astype(jnp.int32))
        return jax.tree.map(lambda x: gather(x, places), self.examples)

    def sample(self, key: jax.Array, count: int) -> Examples:
        return self.draw(key, count, jnp.int32(0), lax.iota(jnp.int32, count))

    def batch(self, key: jax.Array, size: jax.Array, limit: int) -> Batch:
        """A sample whose `size`, a power of two, may be traced."""
        return _PoolBatch(self, key, size, limit)


class _PoolBatch(NamedTuple):
    pool: Pool
    key: jax.Array
    size: jax.Array
    limit: int
    distinct: bool = False

    def at(self, positions: jax.Array) -> Examples:
        return self.pool.draw(self.key, self.size, jnp.int32(0), positions)._replace(kept=None)


class PoolDraws(NamedTuple):
    pool: Pool
    key: jax.Array
    minibatch_size: int
    typical_length: int

    def at(self, steps: jax.Array, slots: jax.Array) -> Examples:
        return self.pool.draw(self.key, self.minibatch_size, steps, slots)


class _Slots(NamedTuple):
    """A batch may exceed the pool. Its examples then share slots, and one represents each slot."""

    total: jax.Array  # the priorities of all examples that share the slot
    time: jax.Array  # when the representative arrived, in a race that favours high priority
    examples: Examples  # the representatives, with their priorities as weights

    def admit(self, key: jax.Array, new: Examples, positions: jax.Array, shared: bool) -> "_Slots":
        assert new.weight is not None
        size = len(self.total)
        slot = jnp.where(positions >= 0, lax.rem(positions, jnp.int32(size)), size)
        total, time = self.total.at[slot].add(new.weight, mode="drop"), self.time
        if shared:
            arrival = -jnp.log(prng.uniform(key, positions)) / new.weight
            time = time.at[slot].min(arrival, mode="drop")
            slot = jnp.where(arrival <= time.at[slot].get(mode="clip"), slot, size)
        examples = jax.tree.map(lambda x, y: x.at[slot].set(y, mode="drop"), self.examples, new)
        return _Slots(total, time, examples)


def survey(
    objective: Objective, params: PyTree, batch: Batch, old: AutoMemory, key: jax.Array, plan: Plan
) -> tuple[Anchor, Moments, Pool]:
    """Reads the batch once. Memory is bounded, whatever its size.

    An example's priority is its smoothness under the last stage's preconditioner.
    """
    weight, floor = secant(SECANT_SHARE, old.level), _PRIORITY_FLOOR * old.noise

    @jax.jit
    def look(chunk: Examples) -> tuple[PyTree, Examples, PyTree]:
        plain, chunk = centring.applied(objective, chunk)
        seen = plain.inspect(params, chunk, old.probes)
        # An example's smoothness under P is at most B if P accounts for it. More means that the
        # last stage never saw its like, and B is enough to get it into the next sample.
        smoothness = seen.curvatures + weight(seen.values) * seen.slopes_sq
        priority = chunk.weigh(jnp.fmin(smoothness, batch.size) + floor) / len(smoothness)
        rows = Examples(chunk.index, priority.astype(jnp.float32), kept=seen.kept)
        extents = None if plan.fit is None else damping.extents(plain, old, chunk, key)
        return (seen.grad, _powers(seen.values, chunk)), rows, extents

    sum_shapes, row_shapes, extent_shapes = objective.shapes_of(look, batch)
    kept_size = sum(x.size // len(x) for x in jax.tree.leaves(row_shapes.kept))
    least = max(4096, plan.minibatch, plan.sample)
    size = min(objective.size, _MOST_SLOTS, max(least, _MOST_KEPT // max(1, kept_size)))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), row_shapes)

    def visit(carry: tuple[Total, _Slots, PyTree], chunk: Examples, positions: jax.Array) -> PyTree:
        sums, rows, extents = look(chunk)
        slots = carry[1].admit(key, rows, positions, objective.size > size)
        return carry[0].add(sums), slots, jax.tree.map(jnp.maximum, carry[2], extents)

    slots = _Slots(jnp.zeros(size, jnp.float32), jnp.full(size, jnp.inf, jnp.float32), empty)
    start = Total.like(sum_shapes, objective.data, batch), slots, zeros(extent_shapes)
    total, slots, extents = objective.data.scan(batch, visit, start, keep=True)
    grad, (value, magnitude, root) = total.sum
    pool = _resample(slots, batch, key, max(least, power_of_two(2 * size)))
    return (
        objective.make_anchor(params, grad, value, batch),
        Moments(magnitude, root**4, extents),
        pool,
    )


def _resample(slots: _Slots, batch: Batch, key: jax.Array, count: int) -> Pool:
    """Systematic resampling, with the weights that undo its bias."""
    ends = _cumsum(slots.total)
    last = (ends / ends[-1] * count + prng.uniform(key, 0, 1)).astype(jnp.int32)
    places = _cumsum(jnp.zeros(count, jnp.float32).at[last].add(1, mode="drop"))
    priority = slots.examples.weight
    assert priority is not None
    weight = jnp.where(priority > 0, ends[-1] / (priority * batch.size), 0)
    # A slot that the batch did not fill names row 0, which may not belong to the batch.
    filled = jnp.minimum(batch.size, len(ends))
    return Pool(
        slots.examples._replace(weight=weight), jnp.minimum(places.astype(jnp.int32), filled - 1)
    )


def _cumsum(x: jax.Array, width: int = 256) -> jax.Array:
    """Running sums by two triangular products, which compile in a fifth of `jnp.cumsum`'s time."""
    rows = jnp.pad(x, (0, -len(x) % width)).reshape(-1, width)
    within = matmul(rows, jnp.tri(width, dtype=x.dtype).T)
    before = matmul(jnp.tri(len(rows), k=-1, dtype=x.dtype), within[:, -1])
    return (within + before[:, None]).ravel()[: len(x)]
