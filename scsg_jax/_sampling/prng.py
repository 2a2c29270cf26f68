"""Random numbers that are looked up by position instead of drawn in sequence.

The k-th index of a stage is a keyed hash of k. It therefore costs O(1) whatever n is, and does not
depend on how the work is cut into chunks, blocks, devices or calls.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from scsg_jax._core.counter import multiply, word
from scsg_jax._core.tree import Scalar

# With a mean up to this, a geometric length exceeds int32 with probability e⁻³² or less.
MAX_GEOMETRIC_MEAN = 2**26

GOLDEN = 0x9E3779B9  # 2³² over the golden ratio


@jax.jit
def seed_of(key: jax.Array) -> jax.Array:
    """Two uint32 words that determine everything derived from `key`, of any kind of key."""
    return jax.random.bits(key, (2,), jnp.uint32)


def keys_of(seed: jax.Array, number: Scalar) -> tuple[jax.Array, jax.Array]:
    """The `number`-th pair of keys derived from `seed`."""
    words = bits(_wrap(seed), number, lax.iota(jnp.uint32, 4))
    return _wrap(words[:2]), _wrap(words[2:])


def split(key: jax.Array, count: int) -> list[jax.Array]:
    """Like `jax.random.split`, in one small kernel."""
    words = bits(key, lax.iota(jnp.uint32, count)[:, None], lax.iota(jnp.uint32, 2), stream=3)
    return [_wrap(pair) for pair in lax.optimization_barrier(words)]  # not hashed anew at each use


def _wrap(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _mix(x: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser: a bijection in which every input bit flips every output bit."""
    x = (x ^ (x >> 16)) * word(0x85EBCA6B)
    x = (x ^ (x >> 13)) * word(0xC2B2AE35)
    return x ^ (x >> 16)


@jax.jit(static_argnames="stream")
def bits(key: jax.Array, row: Scalar, column: Scalar = 0, *, stream: int = 0) -> jax.Array:
    """The uint32 at (`row`, `column`) of the table that `key` and `stream` name."""
    words = jax.random.key_data(key)
    x = _mix(word(row) + words[0] + word(GOLDEN))
    x = _mix((x ^ words[1]) + word(column) * word(GOLDEN))
    return _mix(x + word((stream + 1) * 0x632BE5AB % 2**32))


def uniform(key: jax.Array, row: Scalar, column: Scalar = 0, *, stream: int = 0) -> jax.Array:
    """A float32 in (0, 1)."""
    return ((bits(key, row, column, stream=stream) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def below(key: jax.Array, bound: Scalar, row: Scalar, column: Scalar = 0) -> jax.Array:
    """An integer in [0, bound). It takes 64 bits, since 32 would be biased for a large bound."""
    high, low = multiply(bits(key, row, column), bound)
    spill, _ = multiply(bits(key, row, column, stream=1), bound)
    return (high + (low + spill < low)).astype(jnp.int32)


def signs(key: jax.Array, shape: tuple[int, ...], column: Scalar = 0) -> jax.Array:
    """An array of independent ±1."""
    rows = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return (bits(key, rows, column) >> 31).astype(jnp.float32) * 2 - 1


def permute(key: jax.Array, size: int, positions: jax.Array, shuffle: Scalar = True) -> jax.Array:
    """The entries at `positions` of a random permutation of range(size), which is never stored.

    A Feistel network shuffles the cells of a near-square grid that just covers `size`. A position
    that lands on a spare cell goes through the network again (cycle walking). Without
    `shuffle` the permutation is the identity, at no cost.
    """
    height = max(4, math.isqrt(size - 1) + 1)
    width = max(4, -(-size // height))
    # Each pair of rounds shrinks the dependence between two entries by a factor of about `width`.
    double_rounds = max(3, math.ceil(20 / math.log2(width)))

    def shift(x: jax.Array, other: jax.Array, turn: jax.Array, modulus: int) -> jax.Array:
        x = x + multiply(bits(key, other, turn), modulus)[0]
        return jnp.where(x >= modulus, x - modulus, x)

    def double_round(turn: jax.Array, cell: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        row = shift(cell[0], cell[1], 2 * turn, height)
        return row, shift(cell[1], row, 2 * turn + 1, width)

    def walk(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, pending = carry
        row, column = lax.fori_loop(0, double_rounds, double_round, (x // width, x % width))
        x = jnp.where(pending, row * width + column, x)
        return x, x >= size

    start = word(positions), jnp.full(positions.shape, shuffle)
    return lax.while_loop(lambda carry: carry[1].any(), walk, start)[0].astype(jnp.int32)


def sample_geometric(key: jax.Array, mean: Scalar) -> jax.Array:
    """Draws N with P(N = k) = (1 − γ)γᵏ for k = 0, 1, 2, …, where γ = mean / (mean + 1)."""
    mean = jnp.asarray(mean, jnp.float32)
    rate = jnp.log1p(1 / mean)  # −log γ; γ itself rounds to 1 for a large mean
    high, low = (bits(key, row).astype(jnp.float32) for row in range(2))
    exponential = -jnp.log(jnp.minimum((high + (low + 0.5) * 2.0**-32) * 2.0**-32, 1))
    # float32 cannot hit every large integer, so N is put together from its quotient and remainder
    # by `unit`. They are independent: one geometric, the other a truncated geometric.
    unit = jnp.maximum(1, jnp.floor(mean / 1024))
    quotient = jnp.minimum(exponential / (rate * unit), 2.1e9 / unit - 1)
    remainder = -jnp.log1p(uniform(key, 2) * jnp.expm1(-rate * unit)) / rate
    remainder = jnp.minimum(remainder, unit - 1)
    return quotient.astype(jnp.int32) * unit.astype(jnp.int32) + remainder.astype(jnp.int32)
