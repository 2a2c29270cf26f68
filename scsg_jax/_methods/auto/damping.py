"""The units in which a large model's preconditioner is damped.

A rare feature has little curvature, yet a step in it moves its few examples a long way. So each
parameter is damped as if the batch held more examples like the one that depends on it most. That
example's dependence is the parameter's extent. It changes with the feature's units, so the damping
bounds how far a step moves any prediction, whatever those units are.
"""

import jax
import jax.numpy as jnp
import optax
from jax import lax

from scsg_jax._core.tree import PyTree
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.preconditioners.base import TINY
from scsg_jax._objective.base import Objective
from scsg_jax._objective.linear import LinearObjective
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Examples

ADDED_EXAMPLES = 300  # for μ = 1. On MNIST, 20 lets stages overshoot and 2,000 slows them.
_GROUP = 8  # examples that share a gradient, which is that much cheaper than one for each
_MOST_ENTRIES = 2**21  # of those gradients, that are held at once


def extents(objective: Objective, old: AutoMemory, chunk: Examples, key: jax.Array) -> PyTree:
    """The largest in a chunk of the batch, measured only when they are needed."""
    if isinstance(objective, LinearObjective):
        known = jnp.atleast_2d(old.diagonal["coef"])[0]
        stale = (old.batch_size < objective.size) | (old.damping > 1)  # or in doubt: it overshot
        measure = objective.features(chunk, old.origin).extents
        return lax.cond(stale, lambda: measure().astype(known.dtype), lambda: known)
    # These cost as much as the gradient, so a ridge gets the first chance to do their work.
    ridge = objective.penalty.ridge()
    needed = True if ridge is None else (ridge == 0) | (old.undone > 0)
    return lax.cond(
        needed,
        lambda: _gradient_extents(objective, old.origin, chunk, key),
        lambda: optax.tree.zeros_like(old.origin),
    )


def _gradient_extents(
    objective: Objective, origin: PyTree, chunk: Examples, key: jax.Array
) -> PyTree:
    """About maxᵢ |∂fᵢ/∂xⱼ| / √|f|, at the starting point, where no example is fitted yet."""
    rows = len(chunk.index)
    count = max(1, min(rows // _GROUP, _MOST_ENTRIES // optax.tree.size(origin)))
    size = -(-rows // count)
    chunk = chunk._replace(weight=size * prng.signs(key, (rows,)))
    places = (lax.iota(jnp.int32, count * size) % rows).reshape(count, size)
    groups = jax.tree.map(lambda x: x[places], chunk)
    values, grads = jax.vmap(objective.evaluate, (None, 0))(origin, groups)
    unit = lax.rsqrt(jnp.abs(values).mean() + TINY)
    return jax.tree.map(lambda g: (jnp.abs(g).max(axis=0) * unit).astype(g.dtype), grads)
