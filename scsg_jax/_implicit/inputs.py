"""What a minimiser can be differentiated with respect to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import PyTree, may_have_a_tangent
from scsg_jax._objective.build import Terms


class Inputs(NamedTuple):
    """Parts of an objective, or their tangents, with None for every array that is held constant."""

    loss: PyTree
    penalty: PyTree
    rows: PyTree
    weights: Any

    @staticmethod
    def of(terms: Terms) -> "Inputs":
        """Those that JAX is tracing."""
        rows = jax.tree.map(lambda part: part.values if part.moves else None, terms.intake.parts)
        rows = (rows, None) if terms.intake.copies else rows
        weights = terms.intake.weights and terms.intake.weights.parts.values
        inputs = Inputs(terms.loss, terms.penalty, rows, weights)
        return jax.tree.map(lambda x: x if may_have_a_tangent(x) else None, inputs)


def is_empty(tree: PyTree) -> bool:
    return not jax.tree.leaves(tree)


def _over(function: Callable[[Any, Any], Any], some: PyTree, whole: PyTree) -> PyTree:
    return jax.tree.map(function, some, whole, is_leaf=lambda x: x is None)


def those_of(some: PyTree, whole: PyTree) -> PyTree:
    """The arrays of `whole` at the places where `some` has one."""
    return _over(lambda x, y: None if x is None else y, some, whole)


def merged(some: PyTree, whole: PyTree) -> PyTree:
    """`whole`, with the arrays of `some` in place of its own."""
    return _over(lambda x, y: y if x is None else x, some, whole)


@jax.jit(static_argnums=1)
def relative(weights: jax.Array, counts: tuple[int, ...]) -> jax.Array:
    """`weights` over their mean. Each device has `counts` of them, followed by padding."""
    real = jnp.arange(max(counts)) < np.array(counts)[:, None]
    total = jnp.where(real.ravel(), weights, 0).sum(dtype=jnp.result_type(weights, jnp.float32))
    return weights * (sum(counts) / total)
