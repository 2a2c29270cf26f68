"""Which examples a stage uses: its batch, and the draws of its inner steps."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.counter import word
from scsg_jax._basics.rows import weighted_means
from scsg_jax._basics.tree import PyTree, Scalar, is_traced, pytree, static
from scsg_jax._runtime.settings import relaxed
from scsg_jax._sampling import prng


class Examples(NamedTuple):
    """Some examples. The mean over them of `weight` times a quantity estimates its mean over all.

    Attributes:
        index: Their row numbers, shape (b,).
        weight: Shape (b,), or None for all ones.
        rows: Their rows of the data, once they have been read.
        kept: What the objective has already computed for them at the stage's anchor, if anything.
    """

    index: jax.Array  # type: ignore[assignment]
    weight: jax.Array | None = None
    rows: PyTree = None
    kept: PyTree = None

    def reweighted(self, factor: jax.Array) -> "Examples":
        """The same examples with their weights multiplied by `factor`."""
        return self._replace(weight=factor if self.weight is None else self.weight * factor)

    def mean(self, values: jax.Array) -> jax.Array:
        """The weighted mean of one number, or one vector, for each example."""
        if self.weight is None:
            return values.mean(axis=0)
        return xp.matmul(self.weight.astype(values.dtype) / len(values), values)

    def means(self, rows: list[jax.Array] | jax.Array) -> jax.Array:
        """The weighted mean of each of several rows that have a number for each example."""
        return weighted_means(rows, self.weight)

    def weigh(self, values: jax.Array) -> jax.Array:
        """Multiplies each example's entry of `values` by its weight."""
        if self.weight is None:
            return values
        return values * self.weight.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))


class Batch(Protocol):
    """A sequence of `size` examples that is never stored. `limit` is a static bound on `size`."""

    @property
    def size(self) -> Scalar: ...

    @property
    def limit(self) -> int: ...

    @property
    def distinct(self) -> bool:
        """Whether it is drawn without replacement."""

    def at(self, positions: jax.Array) -> Examples: ...


class Draws(Protocol):
    """An endless sequence of minibatches. `typical_length` is about how many a stage will use."""

    @property
    def minibatch_size(self) -> int: ...

    @property
    def typical_length(self) -> int: ...

    def at(self, steps: jax.Array, slots: jax.Array) -> Examples: ...


class Everything(NamedTuple):
    """The batch of all n examples, in order."""

    size: Scalar
    bound: int | None = None  # on a size that is traced

    @property
    def limit(self) -> int:
        return self.bound or self.size

    @property
    def distinct(self) -> bool:
        return True

    def at(self, positions: jax.Array) -> Examples:
        return Examples(positions)


class Subset(NamedTuple):
    """The first `size` entries of a random permutation of the n examples."""

    key: jax.Array
    population: Scalar
    size: Scalar
    limit: int

    @property
    def distinct(self) -> bool:
        return True

    def at(self, positions: jax.Array) -> Examples:
        shuffle = self.size < self.population
        return Examples(prng.permute(self.key, self.population, positions, shuffle))


def sample_subset(key: jax.Array, population: int, size: Scalar, limit: int | None = None) -> Batch:
    """A uniform subset of range(population), without replacement, in O(size).

    `size` is capped at `population`. It may be traced, and a `limit` on it then saves work.
    """
    if is_traced(population):  # the method has promised that it exceeds the size
        return Subset(key, population, size, limit or size)
    if isinstance(size, int):
        return Everything(population) if size >= population else Subset(key, population, size, size)
    limit = min(limit or population, population)
    return Subset(key, population, jnp.minimum(size, limit), limit)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def spread_rows(population: int, count: int) -> np.ndarray:
    """A few row numbers, from 0 on. Multiples of the golden ratio follow no period in the data."""
    return (np.arange(min(population, count)) * (5**0.5 - 1) / 2 % 1 * population).astype(np.int64)


def spread_over(batch: Batch, count: int) -> Examples:
    """So many of a batch's examples, evenly spaced."""
    return batch.at((xp.iota(count, xp.float32) * (xp.real(batch.size) / count)).astype(xp.int32))


class Stratified(NamedTuple):
    """One example from each of `size` equal stretches of the data, so they come in order.

    It is less noisy than a uniform subset, above all on sorted rows, and faster to draw and read.
    """

    key: jax.Array
    limit: int  # n
    size: Scalar
    distinct: bool = True

    def at(self, positions: jax.Array) -> Examples:
        if xp.known(self.size == self.limit):
            return Examples(positions)
        stride = xp.quotient(self.limit, self.size)
        longer = self.limit - stride * self.size
        length = stride + (positions < longer)
        # XLA counts a remainder as costly, and so does not hash again for each use of the index.
        offset = xp.remainder(prng.bits(self.key, positions), word(length)).astype(np.int32)
        index = positions * stride + xp.minimum(positions, longer) + offset
        return Examples(index, xp.real(length) * (xp.real(self.size) / xp.real(self.limit)))


class Subsample(NamedTuple):
    """One example from each of `size` equal stretches of a batch."""

    batch: Batch
    key: jax.Array
    size: Scalar
    limit: int
    distinct: bool = True

    def at(self, positions: jax.Array) -> Examples:
        places = Stratified(self.key, self.batch.size, self.size).at(positions)
        picks = self.batch.at(places.index)
        return picks if places.weight is None else picks.reweighted(places.weight)


class OneOf(NamedTuple):
    """The `first` batch if `condition` holds, and else the `second`, which is no longer."""

    condition: Scalar
    first: Batch
    second: Batch
    distinct: bool = True

    @property
    def size(self) -> Scalar:
        return select(self.condition, self.first.size, self.second.size)

    @property
    def limit(self) -> int:
        return self.first.limit

    def at(self, positions: jax.Array) -> Examples:
        ones = xp.ones(len(positions), xp.float32)
        both = (x.at(xp.minimum(positions, x.size - 1)) for x in (self.first, self.second))
        return select(self.condition, *(x.reweighted(ones) for x in both))


@pytree
class AliasTable:
    """Walker's alias table: draws example i with probability pᵢ in constant time."""

    threshold: jax.Array  # uint32 (n,): keep the cell's own example if the coin is below this
    alias: jax.Array  # int32 (n,): the cell's other example
    weight: jax.Array  # (n,): 1 / (n pᵢ), which makes a draw unbiased
    copies: int = static(default=1)  # of each of the n, among which a draw is uniform

    def draw(self, key: jax.Array, row: Scalar, column: Scalar = 0) -> Examples:
        cell = prng.below(key, len(self.alias), row, column)
        own = prng.bits(key, row, column, stream=2) < self.threshold[cell]
        index = jnp.where(own, cell, self.alias[cell])
        weight = self.weight[index]
        if self.copies > 1:
            index = index * self.copies + prng.below(
                prng.split(key, 1)[0], self.copies, row, column
            )
        return Examples(index, weight)

    @property
    def size(self) -> int:
        return len(self.alias) * self.copies


@relaxed
def alias_table(name: str, scores: Any) -> AliasTable:
    """The table for probabilities proportional to `scores`, built on the host in O(n log n)."""
    if is_traced(scores):
        raise TypeError(f"{name} is traced; build the method outside jit and pass it in.")
    scores = np.ma.filled(np.ma.asarray(scores, np.float64), np.nan)
    if scores.ndim != 1 or not scores.size or not np.all(np.isfinite(scores) & (scores > 0)):
        raise ValueError(
            f"{name} must hold one positive, finite number per example; an example with score 0 "
            "would never be drawn, so add a small constant."
        )
    mass = scores / scores.mean()
    is_heavy = mass >= min(1, mass.max())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    # Lay the light cells' deficits end to end, and likewise the heavy cells' surpluses. A light
    # cell is filled by the heavy one opposite its start; a heavy one that thereby gives too much
    # is filled by the next.
    deficit = np.concatenate([[0], np.cumsum(1 - mass[light])])
    surplus = np.cumsum(mass[heavy] - 1)
    share, alias = mass.copy(), np.arange(len(mass), dtype=np.int32)
    alias[light] = heavy[np.searchsorted(surplus, deficit[:-1], "right").clip(max=len(heavy) - 1)]
    share[heavy] = 1 - (deficit[np.searchsorted(deficit, surplus).clip(max=len(light))] - surplus)
    alias[heavy[:-1]] = heavy[1:]
    threshold = np.clip(np.round(share * 2**32), 0, 2**32 - 1).astype(np.uint32)
    return AliasTable(jnp.asarray(threshold), jnp.asarray(alias), jnp.asarray(1 / mass))


class Scored(NamedTuple):
    """A batch of independent draws from an alias table."""

    key: jax.Array
    table: AliasTable
    size: Scalar

    @property
    def limit(self) -> int:
        return self.size if isinstance(self.size, int) else self.table.size

    @property
    def distinct(self) -> bool:
        return False

    def at(self, positions: jax.Array) -> Examples:
        return self.table.draw(self.key, positions)


class Independent(NamedTuple):
    """Minibatches drawn with replacement, uniformly from a batch or by an alias table."""

    key: jax.Array
    source: Batch | AliasTable
    minibatch_size: int
    typical_length: int

    def at(self, steps: jax.Array, slots: jax.Array) -> Examples:
        if isinstance(self.source, AliasTable):
            return self.source.draw(self.key, steps, slots)
        return self.source.at(prng.below(self.key, self.source.size, steps, slots))
