"""The Cholesky factor of a matrix of a few thousand rows, for many solves with one vector each.

A solve is a few products with blocks. LAPACK's own takes several times as long, and its threads
fight those of XLA and NumPy for the cores.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.xp import matmul

_LEAST_ROWS, _MOST_BLOCKS = 512, 4  # each block adds kernels to every solve


class Triangular(NamedTuple):
    """U, such that UᵀU is the matrix."""

    inverses: list[jax.Array]  # of the blocks on the diagonal
    panels: list[jax.Array]  # what lies to the right of each

    @staticmethod
    def of(upper: jax.Array) -> "Triangular":
        """From the upper triangle of the matrix, inside a kernel."""
        size, count = len(upper), min(-(-len(upper) // _LEAST_ROWS), _MOST_BLOCKS)
        factor = lax.linalg.cholesky(upper.T, symmetrize_input=False).T  # LAPACK stores by columns
        found = Triangular([], [])
        for start, end in itertools.pairwise(size * k // count for k in range(count + 1)):
            block, identity = factor[start:end, start:end], jnp.eye(end - start, dtype=upper.dtype)
            found.inverses.append(lax.linalg.triangular_solve(block, identity, left_side=True))
            found.panels.append(factor[start:end, end:])
        return found

    @property
    def is_finite(self) -> jax.Array:
        return xp.isfinite(self.inverses[-1][-1, -1])

    def forward(self, vector: jax.Array) -> jax.Array:
        """U⁻ᵀ `vector`."""
        parts = []
        for inverse, panel in zip(*self, strict=True):
            parts.append(matmul(vector[: len(inverse)], inverse))
            vector = vector[len(inverse) :] - matmul(parts[-1], panel)
        return xp.concatenate(parts)

    def backward(self, vector: jax.Array) -> jax.Array:
        """U⁻¹ `vector`."""
        found = vector[:0]
        for inverse, panel in zip(self.inverses[::-1], self.panels[::-1], strict=True):
            vector, own = vector[: -len(inverse)], vector[-len(inverse) :]
            found = xp.concatenate([matmul(inverse, own - matmul(panel, found)), found])
        return found
