"""64-bit counts as two uint32 words, high word first, because JAX has no int64 by default."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar, is_traced

_WORD = 2**32
UNLIMITED = np.array([_WORD - 1, _WORD - 1], np.uint32)


def word(x: Scalar) -> jax.Array:
    """`x` as uint32, including Python integers above 2³¹."""
    return xp.asarray(np.uint32(x) if isinstance(x, int) else x).astype(np.uint32)


def multiply(a: Scalar, b: Scalar) -> tuple[jax.Array, jax.Array]:
    """The high and low words of a 32-bit by 32-bit product."""
    if xp.on_host():
        product = word(a).astype(np.uint64) * word(b)
        return word(product >> 32), word(product)
    return _multiply(word(a), word(b))


@jax.jit
def _multiply(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    cross = a_high * b_low + (a_low * b_low >> 16)
    carried = a_low * b_high + (cross & 0xFFFF)
    return a_high * b_high + (cross >> 16) + (carried >> 16), a * b


def add(count: jax.Array, amount: Scalar, times: Scalar | None = None) -> jax.Array:
    """`count + amount * times`. Without `times`, an `amount` that is a float may exceed a word."""
    if isinstance(times, int) and times == 0:
        return count
    high, low = _words(amount) if times is None else multiply(amount, times)
    total = count[1] + low
    return xp.stack([count[0] + high + (total < low), total])


def plus(amount: Scalar, other: Scalar) -> jax.Array:
    """The sum of two amounts for `add`. It is a float if the first is."""
    if _is_real(amount):
        return xp.real(amount) + xp.real(other)
    return word(amount) + word(other)


def _is_real(amount: Scalar) -> bool:
    return not isinstance(amount, int) and jnp.issubdtype(jnp.result_type(amount), jnp.floating)


def _words(amount: Scalar) -> tuple[Any, jax.Array]:
    if not _is_real(amount):
        return np.uint32(0), word(amount)
    high = xp.floor(amount / float(_WORD))
    return word(high), word(amount - high * float(_WORD))


def reached(count: jax.Array, limit: jax.Array) -> jax.Array:
    """`count >= limit`, for one limit or an array of them."""
    high, low = limit[..., 0], limit[..., 1]
    return (count[0] > high) | ((count[0] == high) & (count[1] >= low))


def to_passes(count: Any, size: Scalar, dtype: Any) -> Any:
    """`count / size`."""
    high, low = count[..., 0].astype(dtype), count[..., 1].astype(dtype)
    # The compiler would turn only some divisions into this product, which rounds differently.
    return (high * float(_WORD) + low) * (1 / xp.asarray(size, dtype))


def from_passes(passes: Any, size: int) -> Any:
    """The least count that makes up `passes`. Rounding noise in `passes` adds no example."""
    library: Any = jnp if is_traced(passes) else np
    passes = library.asarray(passes)
    noise = jnp.finfo(passes.dtype).eps if jnp.issubdtype(passes.dtype, jnp.floating) else 0
    exact = passes.astype(float) * float(size) * (1 - float(noise))
    total = library.ceil(library.minimum(exact, math.ldexp(1, 63)))
    return library.stack([total // float(_WORD), total % float(_WORD)], axis=-1).astype(np.uint32)
