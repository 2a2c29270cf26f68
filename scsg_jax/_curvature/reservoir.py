"""Importance sampling from a batch in bounded memory, by weighted reservoir sampling."""

from typing import Any, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.counter import multiply, word
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._basics.xp import gather
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples, power_of_two


class Reservoir(NamedTuple):
    """Slots, each of which one example represents. A spare one at the end takes what is dropped.

    A batch may exceed the reservoir. Its examples then share slots.
    """

    total: jax.Array  # the priorities of all examples that share the slot
    examples: Examples  # the representatives, with their priorities as weights

    @staticmethod
    def empty(size: int, kept: PyTree) -> "Reservoir":
        """`kept` has the shapes of what an example brings along."""

        def blank(dtype: Any, *shape: int) -> jax.Array:
            return xp.zeros((size + 1, *shape), dtype)

        kept = jax.tree.map(lambda x: blank(x.dtype, *x.shape), kept)
        return Reservoir(blank(xp.float32), Examples(blank(xp.int32), blank(xp.float32), kept=kept))

    @staticmethod
    def uniform(key: jax.Array, n: int, size: int) -> "Reservoir":
        """Of all the data, if no example is known to matter more than another."""
        places, stride = xp.iota(size + 1), n // size
        offsets = xp.remainder((word(places) * prng.GOLDEN + key[1]) >> 8, word(stride))
        index = xp.minimum((xp.real(places) * (n / size)).astype(xp.int32), n - stride)
        index, ones = index + offsets.astype(xp.int32), xp.ones(size + 1, xp.float32)
        return Reservoir(ones * (n / size), Examples(index, ones))

    def admit(
        self,
        times: jax.Array | None,
        key: jax.Array,
        new: Examples,
        positions: jax.Array,
        used: Scalar,
    ) -> tuple["Reservoir", jax.Array | None]:
        """Examples that share one of the `used` slots race for it. A high priority tends to win.

        `times` says when each representative arrived. It is None if no slot is shared.
        """
        assert new.weight is not None
        size = len(self.total) - 1
        slot = positions if times is None else xp.remainder(positions, used)
        slot = xp.where(positions >= 0, slot, size)
        total = xp.scatter(self.total, slot, new.weight, "add")
        if times is not None:
            arrival = -xp.log(prng.uniform(key, positions)) / new.weight
            times = xp.scatter(times, slot, arrival, "min")
            slot = xp.where(arrival <= gather(times, slot), slot, size)
        examples = jax.tree.map(lambda x, y: xp.scatter(x, slot, y, "set"), self.examples, new)
        return Reservoir(total, examples), times

    def as_batch(self, batch_size: jax.Array, used: jax.Array) -> Batch:
        """Every representative once, weighted to stand for its slot."""
        return _Representatives(self, batch_size, used, len(self.total) - 1)

    def sampler(
        self, batch_size: jax.Array, key: jax.Array, least: int, slots: int = 0
    ) -> "ImportanceSampler":
        """Systematic resampling into at `least` so many tickets.

        A reservoir may hold only the slots in use, so give all its `slots` for the same draws.
        """
        sums, priority = xp.running_sum(self.total[:-1]), self.examples.weight
        assert priority is not None
        count = max(least, power_of_two(2 * max(slots, len(sums))))
        ends = (sums / sums[-1] * count + prng.uniform(key, 0, 1)).astype(xp.int32).clip(0, count)
        marks = xp.scatter(xp.zeros(count + 1, xp.float32), ends, xp.float32(1), "add")
        holders = xp.running_sum(marks[:-1]).astype(xp.int32)
        weight = xp.where(priority > 0, sums[-1] / (priority * xp.real(batch_size)), 0)
        last = xp.minimum(batch_size, len(sums)) - 1
        return ImportanceSampler(self.examples._replace(weight=weight), holders, last)


class _Representatives(NamedTuple):
    reservoir: Reservoir
    batch_size: jax.Array
    size: jax.Array
    limit: int
    distinct: bool = True

    def at(self, positions: jax.Array) -> Examples:
        total, (index, priority, *_) = jax.tree.map(lambda x: gather(x, positions), self.reservoir)
        share = xp.real(self.size) / xp.real(self.batch_size)
        return Examples(index, xp.where(priority > 0, total / priority * share, 0))


@pytree
class ImportanceSampler:
    """A reservoir to draw from. Each example holds tickets in proportion to its priority."""

    examples: Examples  # with the weights that make a draw unbiased
    holders: jax.Array  # the slot of each ticket; their number is a power of two
    last: jax.Array  # the slots after this one are empty

    def draw(self, key: jax.Array, count: int, steps: Scalar, slots: jax.Array) -> Examples:
        """One example from each of `count` equal strata.

        From a random start, successive steps go round a stratum by the golden ratio. That covers it
        evenly, like a shuffled epoch, with less noise than independent draws.
        """
        part = len(self.holders) // count
        turn = prng.bits(key, slots) + word(steps) * prng.GOLDEN
        tickets = slots * part + multiply(turn, part)[0].astype(xp.int32)
        places = xp.minimum(gather(self.holders, tickets), self.last)
        return jax.tree.map(lambda x: gather(x, places), self.examples)

    def sample(self, key: jax.Array, count: int) -> Examples:
        return self.draw(key, count, xp.int32(0), xp.iota(count))


class ImportanceDraws(NamedTuple):
    sampler: ImportanceSampler
    key: jax.Array
    minibatch_size: int
    typical_length: int

    def at(self, steps: jax.Array, slots: jax.Array) -> Examples:
        return self.sampler.draw(self.key, self.minibatch_size, steps, slots)
