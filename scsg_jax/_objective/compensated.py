"""A dot product with half as many digits again as its dtype has."""

import jax
import jax.numpy as jnp

from scsg_jax._basics import xp


def add_dot(start: jax.Array, matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """start + matrix @ vector, for terms that may nearly cancel.

    The leading halves of two numbers have an exact product. Those products, rounded to a common
    grid, add up exactly in any order. All that is left is too small for its own rounding to matter.
    """
    info = jnp.finfo(xp.result_type(matrix, vector))
    a, b = (xp.keep_bits(x, (info.nmant - 1) // 2) for x in (matrix, vector))
    leading = a * b
    total = abs(leading).sum(axis=-1, keepdims=True) + info.tiny / info.eps
    grid = xp.keep_bits(total, 0) * (2 * info.eps)  # a power of two
    on_grid = xp.round(leading / grid) * grid
    rest = (leading - on_grid) + a * (vector - b) + (matrix - a) * vector
    return (start + on_grid.sum(axis=-1)) + rest.sum(axis=-1)
