"""P for the levels of fixed effects: a small block for each level of a factor.

An example touches one level, so the Hessian's product with a direction that is the same for every
level gives a column of every block at once.
"""

import functools
from collections.abc import Callable

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, pytree, static
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature import conjugate
from scsg_jax._runtime.control import each, repeat, while_loop
from scsg_jax._tracing.layers import Factor

_ROUNDS = 3

Products = Callable[[PyTree], PyTree]  # with the Hessian, for stacked directions


@pytree
class Blocks:
    """The inverse of a level's block is (root basis)ᵀ (root basis)."""

    factor: Factor = static()
    basis: jax.Array  # (k, k): under it, the blocks add up to the identity
    roots: jax.Array  # (k, k, levels)
    inflation: jax.Array  # the largest of an array's, beside the others
    may_hide: jax.Array  # as in `conjugate`

    def correlate(self, signs: jax.Array) -> jax.Array:
        return matmul(self.basis.T, (self.roots * signs[:, None]).sum(axis=0))

    def solve(self, grad: jax.Array) -> jax.Array:
        return self.correlate((self.roots * matmul(self.basis, grad)).sum(axis=1))


def fit_blocks(
    factor: Factor, products: Products, diagonal: PyTree, added: Scalar
) -> tuple[Blocks, Blocks]:
    """Without damping, and with the share `added` of all the examples in each level.

    The common basis takes out what all levels share, such as a trend's likeness to a constant when
    it is in raw years.
    """
    totals = abs(factor.of(diagonal)).sum(axis=1)
    width, none = len(totals), zeros_like(diagonal)

    def spread(row: jax.Array) -> PyTree:
        return factor.replaced(none, xp.broadcast_to(row[:, None], (width, factor.levels)))

    def measure(loop: tuple) -> tuple:
        basis, _, _, rounds, _ = loop
        images = each(factor.of, products(each(spread, basis)))
        blocks = _times(basis, images.swapaxes(0, 1))
        turn = conjugate.turn(blocks.sum(axis=2), conjugate.sizes_of(basis, totals))
        blocks = _times(turn.matrix, _times(turn.matrix, blocks).swapaxes(0, 1))
        again = (abs(turn.pivots).min() < conjugate.RESOLVED) & (rounds + 1 < _ROUNDS)
        return matmul(turn.matrix, basis), blocks, turn.flat, rounds + 1, again

    blank = xp.zeros((width, width, factor.levels), totals.dtype)
    start = xp.diag(xp.rsqrt(totals)), blank, totals < 0, xp.int32(0), xp.bool_(True)
    basis, blocks, flat, *_ = while_loop(lambda loop: loop[-1], measure, start)
    blocks = xp.nan_to_num(blocks + blocks.swapaxes(0, 1)) / 2
    both = each(functools.partial(_inverse_roots, blocks), xp.asarray([0, added], totals.dtype))
    shares = basis**2 * totals
    doubts = conjugate.inflation(shares, flat).max(), conjugate.may_hide(shares, flat)
    return Blocks(factor, basis, both[0], *doubts), Blocks(factor, basis, both[1], *doubts)


def _times(matrix: jax.Array, blocks: jax.Array) -> jax.Array:
    return matmul(matrix, blocks.reshape(len(blocks), -1)).reshape(blocks.shape)


def _inverse_roots(blocks: jax.Array, added: jax.Array) -> jax.Array:
    """Gaussian elimination in all blocks at once. A negative pivot counts by its size."""
    width, _, levels = blocks.shape
    eye = xp.eye(width, dtype=blocks.dtype)[:, :, None]
    least = (
        conjugate.LEAST * xp.eps(blocks.dtype) * (abs(blocks * eye).sum(axis=(0, 1)) + 1 / levels)
    )

    def eliminate(k: Scalar, work: jax.Array) -> jax.Array:
        row, places = xp.entry(work, k), xp.iota(width)[:, None, None]
        pivot = xp.maximum(abs(xp.entry(row, k)), least)
        below = work - (row[:width] / pivot)[:, None] * row
        return xp.where(places > k, below, xp.where(places == k, row * xp.rsqrt(pivot), work))

    work = xp.concatenate([blocks + (added + least) * eye, eye + 0 * blocks], axis=1)
    return repeat(width, eliminate, work)[:, width:]
