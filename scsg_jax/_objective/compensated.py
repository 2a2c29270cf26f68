"""A dot product with half as many digits again as its dtype has."""

import jax
import jax.numpy as jnp
from jax import lax


def add_dot(start: jax.Array, matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """start + matrix @ vector, for terms that may nearly cancel.

    The leading halves of two numbers have an exact product. Those products, rounded to a common
    grid, add up exactly in any order. All that is left is too small for its own rounding to matter.
    """
    info = jnp.finfo(jnp.result_type(matrix, vector))
    a, b = (lax.reduce_precision(x, info.nexp, (info.nmant - 1) // 2) for x in (matrix, vector))
    leading = a * b
    total = jnp.abs(leading).sum(axis=-1, keepdims=True) + info.tiny / info.eps
    grid = lax.reduce_precision(total, info.nexp, 0) * (2 * info.eps)  # a power of two
    on_grid = jnp.round(leading / grid) * grid
    rest = (leading - on_grid) + a * (vector - b) + (matrix - a) * vector
    return (start + on_grid.sum(axis=-1)) + rest.sum(axis=-1)
