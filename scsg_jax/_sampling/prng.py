"""Random numbers that are looked up by position instead of drawn in sequence.

The k-th index of a stage is a keyed hash of k. It therefore costs O(1) whatever n is, and does not
depend on how the work is cut into chunks, blocks, devices or calls.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics import internals, xp
from scsg_jax._basics.counter import multiply, word
from scsg_jax._basics.tree import Scalar, is_traced
from scsg_jax._runtime.control import program

# With a mean up to this, a geometric length exceeds int32 with probability e⁻³² or less.
MAX_GEOMETRIC_MEAN = 2**26

GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio
_IMPL = "threefry2x32"


def seed_of(key: jax.Array) -> jax.Array:
    """Two uint32 words that determine everything derived from `key`, of any kind of key."""
    usual = internals.setting("jax_threefry_partitionable")
    if usual and jax.random.key_impl(key) == _IMPL:
        with internals.eagerly():  # a key that a traced function closes over is still known
            words = key if is_traced(key) else jax.random.key_data(key)
        if not is_traced(words) and words.is_fully_addressable:
            with xp.using_host():
                return _threefry(np.asarray(words))
    return xp.asarray(_draw_seed(key))


@jax.jit
def _draw_seed(key: jax.Array) -> jax.Array:
    """Mapped, an `rbg` key would give other bits than it does alone."""
    impl, words = jax.random.key_impl(key), jax.random.key_data(key)

    def draw(words: jax.Array) -> jax.Array:
        return jax.random.bits(jax.random.wrap_key_data(words, impl=impl), (2,), jnp.uint32)

    return (draw if impl == _IMPL else jax.custom_batching.sequential_vmap(draw))(words)


@jax.jit(static_argnums=1)
def seeds_of(key: jax.Array, count: int) -> jax.Array:
    """The seeds of `jax.random.split(key, count)`."""
    return jax.vmap(_draw_seed)(jax.random.split(jax.random.clone(key), count))


def _threefry(key: np.ndarray) -> Any:
    """`_draw_seed` without compiling it: Threefry-2x32 (Salmon and others, 2011) of 0 and 1."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    x, y = np.full(2, keys[0]), np.arange(2, dtype=np.uint32) + keys[1]
    for turn in range(1, 6):
        for rotation in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << rotation | y >> (32 - rotation))
        x, y = x + keys[turn % 3], y + keys[(turn + 1) % 3] + turn
    return x ^ y


def keys_of(seed: jax.Array, number: Scalar) -> tuple[jax.Array, jax.Array]:
    """The `number`-th pair of keys derived from `seed`."""
    words = bits(_wrap(seed), number, xp.iota(4, np.uint32))
    return _wrap(words[:2]), _wrap(words[2:])


def split(key: jax.Array, count: int) -> list[jax.Array]:
    """Like `jax.random.split`, in one small kernel.

    The keys are plain words, since `jax_debug_key_reuse` lets no loop carry a typed one along.
    """
    words = bits(key, xp.iota(count, np.uint32)[:, None], xp.iota(2, np.uint32), stream=3)
    return list(xp.barrier(words))  # not hashed anew at each use


def vary(words: jax.Array, number: Scalar) -> jax.Array:
    """Another key's two words for each `number`. It costs no hashing, which `bits` does anyway."""
    return words + (word(number) + 1) * np.array([0x7F4A7C15, 0x2545F491], np.uint32)


def _wrap(words: jax.Array) -> jax.Array:
    return xp.typed_key(words, _IMPL)


def _mix(x: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser: a bijection in which every input bit flips every output bit."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@program("stream")
def bits(key: jax.Array, row: Scalar, column: Scalar = 0, *, stream: int = 0) -> jax.Array:
    """The uint32 at (`row`, `column`) of the table that `key` and `stream` name."""
    words = key if key.dtype == np.uint32 else jax.random.key_data(key)
    x = _mix(word(row) + (words[0] + GOLDEN))
    x = _mix((x ^ words[1]) + word(column) * GOLDEN)
    return _mix(x + np.uint32((stream + 1) * 0x632BE5AB % 2**32))


def uniform(key: jax.Array, row: Scalar, column: Scalar = 0, *, stream: int = 0) -> jax.Array:
    """A float32 in (0, 1)."""
    return ((bits(key, row, column, stream=stream) >> 9).astype(np.float32) + 0.5) * 2.0**-23


def below(key: jax.Array, bound: Scalar, row: Scalar, column: Scalar = 0) -> jax.Array:
    """An integer in [0, bound). It takes 64 bits, since 32 would be biased for a large bound."""
    high, low = multiply(bits(key, row, column), bound)
    spill, _ = multiply(bits(key, row, column, stream=1), bound)
    return (high + (low + spill < low)).astype(np.int32)


def signs(key: jax.Array, shape: tuple[int, ...], column: Scalar = 0) -> jax.Array:
    """An array of independent ±1."""
    rows = xp.iota(math.prod(shape), np.uint32).reshape(shape)
    return (bits(key, rows, column) >> 31).astype(np.float32) * 2 - 1


def signs_for(key: jax.Array, rows: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """The same for each of some row numbers, whichever other rows it is taken with."""
    columns = xp.iota(math.prod(shape), np.uint32).reshape(shape)
    found = bits(key, rows.reshape(-1, *[1] * len(shape)), columns)
    return (found >> 31).astype(np.float32) * 2 - 1


def _grid(size: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The height ⌈√size⌉ and the width of the grid, each at least 4, and the pairs of rounds."""
    library: Any = jnp if is_traced(size) else np
    near = library.round(library.sqrt(library.asarray(size, np.float32))).astype(np.uint32)
    size = library.asarray(size).astype(np.uint32)
    height = library.maximum(4, near + (near * near < size))
    width = library.maximum(4, (size - 1) // height + 1)
    # Each pair of rounds shrinks the dependence between two entries by a factor of about `width`.
    # There are enough for a factor of 2²⁰.
    rounds = 3 + sum((width < least).astype(np.int32) for least in (102, 32, 16, 11, 8, 6, 5))
    if library is np:
        return int(height), int(width), int(rounds)
    return xp.barrier((height, width, rounds))  # not worked out anew for each position


def permute(
    key: jax.Array, size: Scalar, positions: jax.Array, shuffle: Scalar = True
) -> jax.Array:
    """The entries at `positions` of a random permutation of range(size), which is never stored.

    A Feistel network shuffles the cells of a near-square grid that just covers `size`. A position
    that lands on a spare cell goes through the network again (cycle walking). Without
    `shuffle` the permutation is the identity, at no cost.
    """
    height, width, double_rounds = _grid(size)

    def shift(x: jax.Array, other: jax.Array, turn: jax.Array, modulus: Scalar) -> jax.Array:
        x = x + multiply(bits(key, other, turn), modulus)[0]
        return jnp.where(x >= modulus, x - modulus, x)

    def double_round(turn: jax.Array, cell: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        row = shift(cell[0], cell[1], 2 * turn, height)
        return row, shift(cell[1], row, 2 * turn + 1, width)

    def walk(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, pending = carry
        row, column = lax.fori_loop(0, double_rounds, double_round, (x // width, x % width))
        x = jnp.where(pending, row * width + column, x)
        return x, x >= word(size)

    start = word(positions), jnp.full(positions.shape, shuffle)
    return lax.while_loop(lambda carry: carry[1].any(), walk, start)[0].astype(np.int32)


def sample_geometric(key: jax.Array, mean: Scalar) -> jax.Array:
    """Draws N with P(N = k) = (1 − γ)γᵏ for k = 0, 1, 2, …, where γ = mean / (mean + 1)."""
    mean = jnp.asarray(mean, jnp.float32)
    rate = jnp.log1p(1 / mean)  # −log γ; γ itself rounds to 1 for a large mean
    high, low = (bits(key, row).astype(np.float32) for row in range(2))
    exponential = -jnp.log(jnp.minimum((high + (low + 0.5) * 2.0**-32) * 2.0**-32, 1))
    # float32 cannot hit every large integer, so N is put together from its quotient and remainder
    # by `unit`. They are independent: one geometric, the other a truncated geometric.
    unit = jnp.maximum(1, jnp.floor(mean / 1024))
    quotient = jnp.minimum(exponential / (rate * unit), 2.1e9 / unit - 1)
    remainder = -jnp.log1p(uniform(key, 2) * jnp.expm1(-rate * unit)) / rate
    remainder = jnp.minimum(remainder, unit - 1)
    return quotient.astype(np.int32) * unit.astype(np.int32) + remainder.astype(np.int32)
