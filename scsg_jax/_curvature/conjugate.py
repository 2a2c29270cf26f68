"""Gram–Schmidt under the Hessian, for a few directions.

One measurement in float32 resolves curvatures over about five orders of magnitude. Measuring again
along the new directions resolves five more, down to the rounding of the loss's own sums. A
direction's *size* is the curvature that it would have if its entries did not cancel. The rounding
is in proportion to that.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._runtime.control import repeat
from scsg_jax._settings import SETTINGS

RESOLVED = 1e-3  # a curvature that has kept this share of the measured one can be trusted
LEAST = 100  # ε: and none counts as a smaller share


class Turn(NamedTuple):
    matrix: jax.Array  # its rows combine the old directions into the new
    pivots: jax.Array  # the share of its curvature that each has kept, with its sign; 1 if flat
    flat: jax.Array


def sizes_of(directions: jax.Array, diagonal: jax.Array) -> jax.Array:
    return matmul(directions**2, diagonal)


def is_flat(curvatures: jax.Array, sizes: jax.Array) -> jax.Array:
    return ~(abs(curvatures) > SETTINGS.flat_eigenvalue * xp.eps(sizes.dtype) ** 2 * sizes)


def inflation(shares: jax.Array, flat: jax.Array) -> jax.Array:
    """Each column's variance inflation factor. `shares` has the terms of each direction's size."""
    return xp.where(flat[:, None], 0, shares).sum(axis=0)


def may_hide(shares: jax.Array, flat: jax.Array, others: Scalar = 0.0) -> jax.Array:
    """Whether a direction may only seem flat, given the inflation that `others` add to each.

    Exact collinearity leaves the other directions strong. If it takes columns that are already
    nearly collinear, as the powers of a year are, a real curvature may be lost in rounding.
    """
    return (flat & (matmul(shares, inflation(shares, flat)) + others > SETTINGS.inflation)).any()


def turn(hessian: jax.Array, sizes: jax.Array) -> Turn:
    """Each direction gets a curvature of ±1, or if it is flat, a size of 1.

    A column of `hessian` comes from one product. The directions that round least go first, so that
    they take on no rounding from the others.
    """
    own, count = abs(xp.diagonal_of(hessian)), len(sizes)
    lost = is_flat(own, sizes)
    scale = xp.where(sizes > 0, xp.rsqrt(xp.where(lost, sizes, own)), 0)
    sizes, least = sizes * scale * scale, LEAST * xp.eps(own.dtype)
    # An entry is far more exact in the product with the direction that cancels more.
    hessian = xp.where(sizes > sizes[:, None], hessian, hessian.T) * scale * scale[:, None]
    hessian = xp.where(lost | lost[:, None], 0, hessian)

    def eliminate(_: Scalar, loop: tuple) -> tuple:
        work, pivots, flat, left = loop
        kept = xp.diagonal_of(work[:, :count])
        k = xp.where(left, abs(kept) / xp.fmax(sizes, 1), -1).argmax()
        row, pivot, chosen = xp.entry(work, k), xp.entry(kept, k), xp.iota(count) == k
        size, left = xp.maximum(abs(pivot), least), left & ~chosen
        none = xp.entry(lost, k) | is_flat(size, xp.entry(sizes, k))
        shares = xp.where(left & ~none & (size > least), xp.entry(work.T, k) / pivot, 0)
        done = row * xp.rsqrt(xp.where(none, xp.fmax(xp.entry(sizes, k), 1), size))
        work = xp.where(chosen[:, None], done, work - shares[:, None] * row)
        return work, xp.where(chosen & ~none, pivot, pivots), flat | (chosen & none), left

    start = xp.hstack([hessian, xp.diag(scale)]), xp.ones_like(own), lost, lost | True
    work, pivots, flat, _ = repeat(count, eliminate, start)
    return Turn(work[:, count:], pivots, flat)
