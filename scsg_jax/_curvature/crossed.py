"""P for the smaller factors of a sum of effects, once the largest has been eliminated.

Where workers move only between neighbouring firms, raising a region's firms and lowering its
workers hardly changes the fit, and no diagonal knows that. The Schur complement of the firms does.

A worker's exact response is the mean over the worker's rows. To hold that in arrays of a fixed
shape, the rows are hashed by their firm into a few *slots*. One row of each, its *anchor*, stands
for the rest. That is exact unless two firms share a slot, and even then it keeps their link.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Constant, PyTree, Scalar, pytree, static
from scsg_jax._curvature.factor import factoring_cost
from scsg_jax._curvature.sampled import Sample
from scsg_jax._curvature.triangular import Triangular
from scsg_jax._objective import sums
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import for_many_kernels, kernel, only_if
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples
from scsg_jax._tracing.layers import Factor

_MODULI = 5, 3  # a row that finds another firm in its slot of the first table goes on to the second
_SLOTS = sum(_MODULI)
_MOST_LEVELS = 4096  # in the smaller factors together
_MOST_BITS = 20  # for a row's levels in them; the rest of a word ranks the rows
_LEAST = 30  # ε: of a level's own curvature, that is added to it
_PASSES = 6  # that choosing the anchors and assembling take about as long as
_IN_LAPACK = 1 / 8  # of `factoring_cost`, since only the factor is needed


class Crossing(NamedTuple):
    """The factors of a loss that adds up an effect of each."""

    largest: Factor
    others: tuple[Factor, ...]
    signs: tuple[int, ...]  # of the others in that sum, if the largest has +1

    @staticmethod
    def of(objective: FiniteSum) -> "Crossing | None":
        layers = objective.structure.layers
        if layers is None or not 1 < len(layers.lookups) == len(layers.factors):
            return None
        if objective.penalty.nonsmooth() is not None or layers.direct & layers.tables:
            return None
        if len({x.sum for x in layers.lookups}) > 1 or layers.sums[layers.lookups[0].sum].size > 1:
            return None
        if min(x.itemsize for x in objective.dtypes) < 4:  # which could not number the levels
            return None
        pairs = zip(layers.factors, layers.lookups, strict=True)
        (largest, first), *others = sorted(pairs, key=lambda x: -x[0].levels)
        found = Crossing(
            largest, tuple(x for x, _ in others), tuple(x.sign * first.sign for _, x in others)
        )
        fits = found.size <= _MOST_LEVELS and found.bits <= _MOST_BITS and largest.levels <= 2**24
        return found if fits else None

    @property
    def size(self) -> int:
        return sum(x.levels for x in self.others)

    @property
    def bits(self) -> int:
        return math.prod(x.levels for x in self.others).bit_length()

    def price(self, objective: FiniteSum) -> float:
        """In passes."""
        each = objective.size * objective.cost.gradient
        return _PASSES + _IN_LAPACK * factoring_cost(self.size) / each

    def of_others(self, tree: PyTree) -> jax.Array:
        """As one vector, with the signs that they have in the sum."""
        pairs = zip(self.others, self.signs, strict=True)
        return xp.concatenate([sign * x.of(tree)[0] for x, sign in pairs])

    def with_others(self, tree: PyTree, vector: jax.Array) -> PyTree:
        start = 0
        for x, sign in zip(self.others, self.signs, strict=True):
            tree, start = (
                x.replaced(tree, sign * vector[None, start : start + x.levels]),
                start + x.levels,
            )
        return tree

    def packed(self, levels: list[Any]) -> Any:
        """An example's levels of the others, as one number."""
        pairs = zip(self.others, levels, strict=True)
        return functools.reduce(lambda word, x: word * x[0].levels + x[1], pairs, 0)

    def places(self, words: jax.Array) -> jax.Array:
        """From `packed` levels to their places in that vector, with a row for each factor."""
        found, end = [], self.size
        for x in reversed(self.others):
            end -= x.levels
            found.append(end + words % x.levels)
            words = words // x.levels
        return xp.stack(found[::-1])


class Response(NamedTuple):
    """Of the largest factor's levels to the others."""

    anchors: jax.Array  # (factors, slots, levels): `Crossing.places`
    shares: jax.Array  # (slots, levels): of an anchor's move, that its level undoes


@pytree
class Crossed:
    """It takes the place of the smaller factors' diagonal in P⁻¹."""

    crossing: Crossing = static()
    response: Response
    scale: jax.Array
    root: Triangular  # Cholesky's factor, after that scaling
    usable: jax.Array

    def applied(self, tree: PyTree, image: PyTree, twice: bool) -> PyTree:
        """`image` is what the diagonal makes of `tree`: by P⁻¹ if `twice`, or else by its root."""
        crossing, largest = self.crossing, self.crossing.largest
        own = crossing.of_others(tree)
        if twice:
            own = self.root.forward(self.scale * _pulled(self.response, own, largest.of(tree)))
        moves = xp.where(self.usable, self.scale * self.root.backward(own), 0)
        image = largest.replaced(image, _answered(self.response, largest.of(image), moves))
        return crossing.with_others(image, xp.where(self.usable, moves, crossing.of_others(image)))


@kernel
def _pulled(response: Response, own: jax.Array, largest: jax.Array) -> jax.Array:
    """The smaller factors' gradient, if the largest responds."""
    pulls = jnp.broadcast_to(-response.shares * largest, response.anchors.shape)
    return xp.scatter(own, response.anchors.ravel(), pulls.ravel(), "add")


@kernel
def _answered(response: Response, largest: jax.Array, moves: jax.Array) -> jax.Array:
    """One long expression, which a CPU runs ten times as fast as a sum over an axis."""
    anchors, shares = response
    terms = (shares[k] * xp.gather(moves, anchors[j, k]) for j, k in np.ndindex(anchors.shape[:2]))
    return largest - sum(terms)


def fit_crossed(
    objective: FiniteSum,
    sample: Sample,
    secant: Secant,
    diagonal: PyTree,
    due: Scalar,
    key: jax.Array,
) -> Crossed | None:
    """`diagonal` is the Hessian's. Unless it is `due`, the result changes nothing."""

    def fit(params: PyTree) -> Crossed:
        return objective.over(sample.batch, _fit, params, secant, diagonal, key)

    found = only_if(due, fit, sample.survey.params)
    return found and dataclasses.replace(found, response=for_many_kernels(found.response))


class _Placed(NamedTuple):
    """For each of some examples."""

    weights: jax.Array  # its share of the curvature
    slots: Any
    words: jax.Array  # its `packed` levels


def _fit(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    secant: Secant,
    diagonal: PyTree,
    key: jax.Array,
) -> Crossed:
    crossing: Any = Crossing.of(objective)
    scan = functools.partial(objective.data.scan, batch, most=objective.most_in_a_chunk)
    levels, dtype = crossing.largest.levels, crossing.of_others(diagonal).dtype

    def placed(chunk: Examples, anchors: jax.Array, moduli: tuple[int, ...]) -> _Placed:
        """In the first table whose anchor has the row's own levels, or else in the last."""
        curvatures, found = objective.call(sums.in_levels, chunk, params, secant)[0]
        of = dict(zip(objective.structure.layers.factors, found, strict=True))  # type: ignore[union-attr]
        words, slots = crossing.packed([of[x] for x in crossing.others]), None
        for k in reversed(range(len(moduli))):
            own = (sum(moduli[:k]) + xp.remainder(words, moduli[k])) * levels + of[crossing.largest]
            slots = own if slots is None else xp.where(xp.gather(anchors, own) == words, own, slots)
        weights = xp.nan_to_num(chunk.weigh(curvatures)) / len(words)
        return _Placed(weights.astype(dtype), slots, words)

    def with_table(anchors: jax.Array, count: int) -> jax.Array:
        """An anchor is drawn at random, and heavy rows are favoured."""

        def draw(best: jax.Array, chunk: Examples, _: jax.Array) -> jax.Array:
            weights, slots, words = placed(chunk, anchors, _MODULI[:count])
            ranks = (weights * prng.uniform(key, chunk.index)).astype(xp.float32).view(xp.int32)
            words = words | (ranks >> crossing.bits << crossing.bits)
            return xp.scatter(best, slots, xp.where(weights > 0, words, 0), "max")

        return scan(draw, xp.zeros_like(anchors)) & (2**crossing.bits - 1)

    def add(known: tuple, chunk: Examples, _: jax.Array) -> tuple:
        weights, slots, words = placed(chunk, anchors, _MODULI)
        links = _linked(crossing, known[0], words, xp.gather(anchors, slots), weights)
        return links, xp.scatter(known[1], slots, weights, "add")

    anchors = xp.zeros(_SLOTS * levels, xp.int32)
    for count in range(len(_MODULI)):
        anchors = with_table(anchors, count + 1)
    links, masses = scan(add, (xp.zeros(crossing.size**2, dtype), xp.zeros(len(anchors), dtype)))
    slots = (x.reshape(_SLOTS, -1) for x in (anchors, masses))
    return _factored(Constant(crossing), links, *slots, diagonal, objective.ridge_diagonal(params))


def _linked(
    crossing: Crossing, links: jax.Array, these: jax.Array, those: jax.Array, weights: jax.Array
) -> jax.Array:
    """A flat upper triangle plus a weighted sum of vvᵀ, where v is `these` levels less `those`."""
    first, second = crossing.places(these), crossing.places(those)
    apart = (first != second).astype(weights.dtype)
    return _with_products(links, [*first, *second], [*apart, *-apart], weights, crossing.size)


def _with_products(
    links: jax.Array, places: Any, entries: Any, weights: jax.Array, size: int
) -> jax.Array:
    for j, k in itertools.combinations(range(len(places)), 2):
        at = xp.minimum(places[j], places[k]) * size + xp.maximum(places[j], places[k])
        terms = entries[j] * entries[k] * weights
        links = xp.scatter(links, _or_nearby(at, terms, size), terms, "add")
    return links


def _or_nearby(places: jax.Array, terms: jax.Array, size: int) -> jax.Array:
    """Zeros may be added anywhere. That is quickest in the cache, but not all at one place."""
    return xp.where(terms == 0, xp.minimum(xp.iota(terms.shape[-1]) & 63, size - 1), places)


@kernel
def _factored(
    held: Constant,
    links: jax.Array,
    anchors: jax.Array,
    masses: jax.Array,
    diagonal: PyTree,
    ridges: PyTree,
) -> Crossed:
    """The Schur complement is a sum over each level's pairs of slots, in which nothing cancels."""
    crossing, pairs = held.value, jnp.asarray(np.transpose(np.triu_indices(_SLOTS, 1)))
    size, places = crossing.size, crossing.places(anchors)
    ridge = abs(crossing.largest.of(ridges))
    shares = jnp.where(masses > 0, masses / (masses.sum(axis=0) + ridge), 0)

    def link(links: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
        j, k = pair
        return _linked(crossing, links, anchors[j], anchors[k], masses[j] * shares[k]), None

    links, pulls = lax.scan(link, links, pairs)[0], shares * ridge
    links = _with_products(links, places, [1] * len(places), pulls, size).reshape(size, size)
    # Apart from the ridge, a row adds up to zero within each factor.
    ends = itertools.pairwise(itertools.accumulate((x.levels for x in crossing.others), initial=0))
    blocks = (links[start:end, start:end] for start, end in ends)
    own = jnp.concatenate([-x.sum(axis=0) - x.sum(axis=1) for x in blocks])
    own = xp.scatter(own, places.ravel(), jnp.broadcast_to(pulls, places.shape).ravel(), "add")

    scale = lax.rsqrt(abs(crossing.of_others(diagonal)))
    own = (own + abs(crossing.of_others(ridges))) * scale**2 + _LEAST * xp.eps(scale.dtype)
    matrix = jnp.where(jnp.eye(size, dtype=bool), own, links * scale * scale[:, None])
    root = Triangular.of(matrix)
    return Crossed(
        crossing, Response(_or_nearby(places, shares, size), shares), scale, root, root.is_finite
    )
