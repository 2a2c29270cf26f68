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
from scsg_jax._basics.tree import PyTree
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._objective.autodiff import AutodiffSum
from scsg_jax._objective.finite_sum import TINY, FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import cond
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Examples

ADDED_EXAMPLES = 300  # for μ = 1. On MNIST, 20 lets stages overshoot and 2,000 slows them.
_GROUP = 8  # examples that share a gradient, which is that much cheaper than one for each
_MOST_ENTRIES = 2**21  # of those gradients, that are held at once


def extents(objective: FiniteSum, old: AutoMemory, chunk: Examples, key: jax.Array) -> PyTree:
    """The largest in a chunk of the batch, measured only when they are needed."""
    none = no_extents(objective, old)
    if isinstance(objective, LinearSum):
        stale = (old.batch_size < objective.size) | (old.damping > 1)  # or in doubt: it overshot
        return cond(
            stale,
            lambda: objective.features(chunk, old.origin).extents().astype(none.dtype),
            lambda: xp.atleast_2d(old.diagonal["coef"])[0],
        )

    def measure() -> PyTree:
        assert isinstance(objective, AutodiffSum)
        return objective.call(_gradient_extents, chunk, old.origin, key, combine=larger)[1]

    # These cost as much as the gradient, so a ridge gets the first chance to do their work.
    ridge = objective.penalty.ridge()
    return cond(
        True if ridge is None else (ridge.min() == 0) | (old.undone > 0), measure, lambda: none
    )


def no_extents(objective: FiniteSum, old: AutoMemory) -> PyTree:
    """Zeros: one for each feature of a linear model, or else for each parameter."""
    linear = objective.structure.linear
    return zeros_like(xp.atleast_2d(old.origin["coef"])[0] if linear else old.origin)


def larger(left: PyTree, right: PyTree) -> PyTree:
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
