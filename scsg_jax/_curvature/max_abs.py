"""The units in which a large model's preconditioner is damped.

A rare feature has little curvature, yet a step in it moves its few examples a long way. So each
parameter is damped as if the batch held more examples like the one that depends on it most. That
dependence is `max_abs`: the feature's largest magnitude. It changes with the units, so the damping
bounds how far a step moves any prediction, whatever those units are.
"""

from typing import NamedTuple, cast

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    cast_like,
    pick,
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, Scalar, strong, working_dtype
from scsg_jax._curvature.survey import Guide
from scsg_jax._objective.derivatives import TINY
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import when
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Everything, Examples, Stratified, power_of_two

# Examples share a gradient, which is that much cheaper than one for each.
_LEAST_GROUP, _MOST_GROUP = 8, 256
_MOST_ENTRIES = 2**21  # of those gradients, that are held at once
_PER_ROW = 512  # and that are formed for each row, as far as those bounds allow


class Due(NamedTuple):
    """Reasons to measure them again."""

    new_batch: Scalar = True  # the guide's are those of other examples
    overshot: Scalar = False  # a ridge has proved too little damping


def over(
    objective: FiniteSum,
    batch: Batch,
    guide: Guide,
    reasons: Due,
    key: jax.Array,
) -> PyTree:
    """One for each feature of a linear model, or else for each parameter. Zeros if not needed."""
    linear = objective.structure.weights
    if linear is None:
        return _of_gradients(objective, batch, guide.origin, reasons.overshot, key)
    features = cast(LinearSum, objective).features

    def visit(found: jax.Array, chunk: Examples, _: jax.Array) -> jax.Array:
        return xp.maximum(found, features(chunk, guide.origin).max_abs().astype(found.dtype))

    def measure(known: jax.Array) -> jax.Array:
        none = xp.fmin(known, 0)  # so that the work depends on it
        return objective.data.scan(batch, visit, none, True, objective.most_in_a_chunk)

    return when(reasons.new_batch, measure, linear.of(guide.diagonal)[0])


def _of_gradients(
    objective: FiniteSum, batch: Batch, origin: PyTree, overshot: Scalar, key: jax.Array
) -> PyTree:
    """These cost as much as the gradient, so a ridge gets the first chance to do their work."""
    ridge, size = objective.penalty.ridge(), optax.tree.size(origin)
    most = min(objective.most_in_a_chunk, max(_MOST_GROUP, _MOST_GROUP * _MOST_ENTRIES // size))
    if isinstance(batch, Everything):  # its chunks then hold whole groups
        batch = Stratified(key, objective.size, xp.int32(objective.size))

    def visit(found: tuple, chunk: Examples, _: jax.Array) -> tuple:
        own = objective.call(_gradient_max_abs, chunk, origin, key, combine=_combined)[1]
        return strong(_combined(found, own), found)

    def measure(known: PyTree) -> PyTree:
        none = jax.tree.map(lambda x: xp.fmin(x, 0), known)  # so that the work depends on it
        start = none, xp.zeros((), working_dtype(known))
        found, magnitude = objective.data.scan(batch, visit, start, True, most)
        return cast_like(optax.tree.scale(xp.rsqrt(magnitude + TINY), found), found)

    return when(
        True if ridge is None else (ridge.min() == 0) | overshot, measure, zeros_like(origin)
    )


def _combined(left: tuple, right: tuple) -> tuple:
    return jax.tree.map(xp.maximum, left[0], right[0]), left[1] + right[1]


def _gradient_max_abs(
    chunk: Examples, objective: FiniteSum, origin: PyTree, key: jax.Array
) -> tuple[None, tuple[PyTree, jax.Array]]:
    """About maxᵢ |∂fᵢ/∂xⱼ|, and the mean |fᵢ|, at the starting point, where none is fitted yet."""
    rows, entries = len(chunk.index), optax.tree.size(origin)
    size = min(power_of_two(max(_LEAST_GROUP, entries // _PER_ROW)), _MOST_GROUP, rows)
    count, weights = -(-rows // size), chunk.weigh(xp.ones(rows, xp.float32))
    signed = chunk._replace(weight=size * prng.signs_for(key, chunk.index) * (weights > 0))

    def of_group(places: jax.Array) -> tuple[jax.Array, PyTree]:
        return objective.evaluate(origin, pick(signed, places))

    places = (xp.iota(count * size) % rows).reshape(count, size)
    values, grads = jax.vmap(of_group)(places)
    magnitude = chunk.mean(abs(values.ravel()[:rows]))
    return None, (jax.tree.map(lambda g: abs(g).max(axis=0), grads), magnitude)
