"""How small a loss may be before its squares and their products underflow."""

from typing import Any

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, working_dtype
from scsg_jax._objective.derivatives import SMALL_MODEL, TINY


def least_loss(dtype: Any) -> float:
    """For which a whole Hessian is sound. The P of a large model needs `TINY`."""
    return 1e-27 if xp.dtype(dtype).itemsize <= 4 else 1e-120


def is_too_small(params: PyTree, size: jax.Array, rounding: jax.Array) -> jax.Array:
    """An exact fit has a tiny `size` too, which is then the `rounding` of something larger."""
    dtype = working_dtype(params)
    least = least_loss(dtype) if optax.tree.size(params) <= SMALL_MODEL else TINY
    return (size < least) & ((size > 100 * rounding) | (rounding / xp.eps(dtype) ** 2 < TINY))
