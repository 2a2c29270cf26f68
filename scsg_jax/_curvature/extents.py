"""The units in which a large model's preconditioner is damped.

A rare feature has little curvature, yet a step in it moves its few examples a long way. So each
parameter is damped as if the batch held more examples like the one that depends on it most. That
example's dependence is the parameter's extent. It changes with the feature's units, so the damping
bounds how far a step moves any prediction, whatever those units are.
"""

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    pick,
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.survey import Guide
from scsg_jax._objective.autodiff import AutodiffSum
from scsg_jax._objective.finite_sum import TINY, FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import when
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples

_GROUP = 8  # examples that share a gradient, which is that much cheaper than one for each
_MOST_ENTRIES = 2**21  # of those gradients, that are held at once


def over(
    objective: FiniteSum,
    batch: Batch,
    guide: Guide,
    new_batch: Scalar,
    overshot: Scalar,
    key: jax.Array,
) -> PyTree:
    """One for each feature of a linear model, or else for each parameter. Zeros if not needed."""
    origin = guide.origin
    if isinstance(objective, LinearSum):
        known, due = xp.atleast_2d(guide.diagonal["coef"])[0], new_batch

        def of(chunk: Examples) -> PyTree:
            return objective.features(chunk, origin).extents().astype(known.dtype)
    else:
        # These cost as much as the gradient, so a ridge gets the first chance to do their work.
        known, ridge = zeros_like(origin), objective.penalty.ridge()
        due = True if ridge is None else (ridge.min() == 0) | overshot

        def of(chunk: Examples) -> PyTree:
            return objective.call(_gradient_extents, chunk, origin, key, combine=_larger)[1]

    def visit(largest: PyTree, chunk: Examples, _: jax.Array) -> PyTree:
        return _larger(largest, of(chunk))

    def measure(known: PyTree) -> PyTree:
        none = jax.tree.map(lambda x: xp.fmin(x, 0), known)  # so that the work depends on it
        return objective.data.scan(batch, visit, none, True, objective.most_in_a_chunk)

    return when(due, measure, known)


def _larger(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(xp.maximum, left, right)


def _gradient_extents(
    chunk: Examples, objective: AutodiffSum, origin: PyTree, key: jax.Array
) -> tuple[None, PyTree]:
    """About maxᵢ |∂fᵢ/∂xⱼ| / √|f|, at the starting point, where no example is fitted yet."""
    rows = len(chunk.index)
    count = max(1, min(rows // _GROUP, _MOST_ENTRIES // optax.tree.size(origin)))
    size = -(-rows // count)
    chunk = chunk._replace(weight=size * prng.signs(key, (rows,)))
    places = (xp.iota(count * size) % rows).reshape(count, size)
    values, grads = jax.vmap(objective.evaluate, (None, 0))(origin, pick(chunk, places))
    unit = xp.rsqrt(abs(values).mean() + TINY)
    return None, jax.tree.map(lambda g: (abs(g).max(axis=0) * unit).astype(g.dtype), grads)
