"""The batch gradient together with a pool of the batch's examples, to draw by importance."""

from typing import Any, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import pick
from scsg_jax._basics.counter import multiply, word
from scsg_jax._basics.tree import PyTree, Scalar, pytree, static
from scsg_jax._basics.xp import gather
from scsg_jax._methods.auto import damping
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.plan import Plan, power_of_two
from scsg_jax._methods.auto.preconditioners.base import SECANT_SHARE
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._objective.total import Total
from scsg_jax._objective.view import Anchor
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples

_MOST_SLOTS = 2**17
_MOST_KEPT = 2**22  # numbers
_PRIORITY_FLOOR = 0.3  # of the mean priority: curvature moves as the parameters do


class Moments(NamedTuple):
    """Of the batch at the anchor."""

    magnitude: jax.Array  # the mean of |fᵢ|
    typical: jax.Array  # (the mean of |fᵢ|^¼)⁴, which outliers hardly move
    variance: Scalar = 0.0  # the mean of wᵢ² ∇fᵢᵀP⁻¹∇fᵢ under the last stage's P, if it is measured
    weight_sq: Scalar = 1.0  # the mean of wᵢ², for example weights with a mean of 1
    extents: PyTree = None  # for a large model; see `damping`

    @property
    def bulk(self) -> jax.Array:
        """The mean of |fᵢ|, unless outliers dominate it."""
        return xp.minimum(self.magnitude, 100 * self.typical)


def _powers(values: jax.Array) -> list[jax.Array]:
    return [values, abs(values), xp.sqrt(xp.sqrt(abs(values)))]


def plain_anchor(objective: FiniteSum, params: PyTree) -> tuple[Anchor, Moments]:
    """The gradient over all the data, without a pool."""

    def look(chunk: Examples) -> tuple[PyTree, jax.Array]:
        values, grad = objective.evaluate(params, chunk)
        return grad, chunk.mean(xp.stack(_powers(values)).T)

    batch = objective.everything()
    grad, (value, magnitude, root) = objective.mean(look, batch)
    return objective.make_anchor(params, grad, value, batch), Moments(magnitude, root**4)


@pytree
class _Tickets:
    """Example i holds the tickets from `ends[i − 1]` up to `ends[i]`."""

    ends: jax.Array
    holders: jax.Array | None  # of every ticket: a program's draws are too many to search for each
    last: jax.Array  # the slots after this one are empty
    count: int = static()

    def holder(self, tickets: jax.Array) -> jax.Array:
        if self.holders is None:
            return xp.minimum(xp.searchsorted(self.ends, tickets, side="right"), self.last)
        return xp.minimum(gather(self.holders, tickets), self.last)


class Pool(NamedTuple):
    """Examples of the batch, with a power of two of tickets shared out by their priorities."""

    examples: Examples
    tickets: "_Tickets"

    def draw(self, key: jax.Array, count: Scalar, steps: jax.Array, slots: jax.Array) -> Examples:
        """One example from each of `count` equal strata.

        From a random start, successive steps go round a stratum by the golden ratio. That covers it
        evenly, like a shuffled epoch, with less noise than independent draws.
        """
        part = self.tickets.count // count
        turn = prng.bits(key, slots) + word(steps) * prng.GOLDEN
        places = self.tickets.holder(slots * part + multiply(turn, part)[0].astype(xp.int32))
        return jax.tree.map(lambda x: gather(x, places), self.examples)

    def sample(self, key: jax.Array, count: int) -> Examples:
        return self.draw(key, count, xp.int32(0), xp.iota(count))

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
        return self.pool.draw(self.key, self.size, xp.int32(0), positions)._replace(kept=None)


class PoolDraws(NamedTuple):
    pool: Pool
    key: jax.Array
    minibatch_size: int
    typical_length: int

    def at(self, steps: jax.Array, slots: jax.Array) -> Examples:
        return self.pool.draw(self.key, self.minibatch_size, steps, slots)


class _Slots(NamedTuple):
    """A batch may exceed the pool. Its examples then share slots, and one represents each slot.

    There is then a power of two of slots. A spare one at the end takes what is thrown away.
    """

    total: jax.Array  # the priorities of all examples that share the slot
    time: jax.Array  # when the representative arrived, in a race that favours high priority
    examples: Examples  # the representatives, with their priorities as weights

    @staticmethod
    def empty(size: int, kept: PyTree) -> "_Slots":
        def blank(dtype: Any, *shape: int) -> jax.Array:
            return xp.zeros((size + 1, *shape), dtype)

        kept = jax.tree.map(lambda x: blank(x.dtype, *x.shape), kept)
        examples = Examples(blank(xp.int32), blank(xp.float32), kept=kept)
        return _Slots(blank(xp.float32), xp.full(size + 1, xp.inf, xp.float32), examples)

    def admit(self, key: jax.Array, new: Examples, positions: jax.Array, shared: bool) -> "_Slots":
        assert new.weight is not None
        size, time = len(self.total) - 1, self.time
        slot = xp.where(positions >= 0, positions & (size - 1) if shared else positions, size)
        total = xp.scatter(self.total, slot, new.weight, "add")
        if shared:
            arrival = -xp.log(prng.uniform(key, positions)) / new.weight
            time = xp.scatter(time, slot, arrival, "min")
            first = arrival <= gather(time, slot)
            if xp.on_host():
                slot, new = pick((slot, new), xp.flatnonzero(first))
            else:
                slot = xp.where(first, slot, size)
        examples = jax.tree.map(lambda x, y: xp.scatter(x, slot, y, "set"), self.examples, new)
        return _Slots(total, time, examples)


def anchor_with_pool(
    objective: FiniteSum, params: PyTree, batch: Batch, old: AutoMemory, key: jax.Array, plan: Plan
) -> tuple[Anchor, Moments, Pool]:
    """Reads the batch once. Memory is bounded, whatever its size.

    An example's priority is its smoothness under the last stage's preconditioner.
    """
    secant, floor = Secant(SECANT_SHARE, old.typical_loss), _PRIORITY_FLOOR * old.noise
    kept = objective.example_grad_shapes(params) if objective.structure.linear else None
    least = max(4096, plan.minibatch, plan.sample)
    most = max(least, _MOST_KEPT // max(1, objective.structure.outputs))
    size = min(objective.size, _MOST_SLOTS, power_of_two(most))
    shared = objective.size > size and not xp.known(batch.size <= size)

    def visit(carry: tuple[Total, _Slots, PyTree], chunk: Examples, positions: jax.Array) -> PyTree:
        total, slots, extents = carry
        plain, chunk = centring.applied(objective, chunk)
        seen = plain.inspect(params, chunk, old.probes)
        # An example's smoothness under P is at most B if P accounts for it. More means that the
        # last stage never saw its like, and B is enough to get it into the next sample.
        smoothness = seen.curvatures + secant(seen.values) * seen.slopes_sq
        priority = chunk.weigh(xp.fmin(smoothness, xp.real(batch.size)) + floor) / len(positions)
        rows = Examples(chunk.index, priority.astype(xp.float32), kept=seen.kept)
        # Nor can fitting one example gain more than its loss.
        most = 2 * xp.real(batch.size) * (abs(seen.values) + old.typical_loss)
        weights = chunk.weigh(xp.full_like(most, xp.real(batch.size) / len(positions)))
        noise = weights * xp.fmin(seen.slopes_sq, most)
        means = chunk.mean(xp.stack([*_powers(seen.values), noise, weights]).T)
        if extents is not None:
            extents = damping.larger(extents, damping.extents(plain, old, chunk, key))
        return total.add((seen.grad, means)), slots.admit(key, rows, positions, shared), extents

    start = (
        Total.like((params, xp.zeros(5, old.noise.dtype)), objective.data, batch),
        _Slots.empty(min(size, int(batch.size)) if xp.on_host() else size, kept),
        None if plan.fit is None else damping.no_extents(objective, old),
    )
    total, slots, extents = objective.data.scan(
        batch, visit, start, True, objective.most_in_a_chunk
    )
    grad, (value, magnitude, root, variance, weight_sq) = total.sum
    pool = _resample(slots, batch, key, max(least, power_of_two(2 * size)))
    moments = Moments(magnitude, root**4, variance, weight_sq, extents)
    return objective.make_anchor(params, grad, value, batch), moments, pool


def _resample(slots: _Slots, batch: Batch, key: jax.Array, count: int) -> Pool:
    """Systematic resampling, with the weights that undo its bias."""
    sums, priority = xp.running_sum(slots.total[:-1]), slots.examples.weight
    assert priority is not None
    ends = (sums / sums[-1] * count + prng.uniform(key, 0, 1)).astype(xp.int32).clip(0, count)
    holders = None
    if not xp.on_host():
        marks = xp.scatter(xp.zeros(count + 1, xp.float32), ends, 1, "add")
        holders = xp.running_sum(marks[:-1]).astype(xp.int32)
    weight = xp.where(priority > 0, sums[-1] / (priority * xp.real(batch.size)), 0)
    tickets = _Tickets(ends, holders, xp.minimum(batch.size, len(sums)) - 1, count)
    return Pool(slots.examples._replace(weight=weight), tickets)
