"""The inverse Cholesky factor of a small matrix, in the way that suits NumPy or XLA."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.xp import matmul, on_cpu

_BLOCK = 16
_MOST_IN_BLOCKS = 512
_MOST_AT_ONCE = 64


def inverse_factor(matrix: jax.Array) -> jax.Array:
    """R such that RᵀR inverts `matrix`. It has a NaN unless `matrix` is positive definite."""
    in_blocks = on_cpu() and _MOST_AT_ONCE < len(matrix) <= _MOST_IN_BLOCKS
    return (_by_halves if xp.on_host() else _in_blocks if in_blocks else _at_once)(matrix)


def _by_halves(matrix: Any) -> Any:
    """For the host. NumPy has no triangular solver, and SciPy's would start more threads."""
    if len(matrix) <= _MOST_AT_ONCE:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)
    half, root = len(matrix) // 2, np.zeros_like(matrix)
    first = root[:half, :half] = _by_halves(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = root[half:, half:] = _by_halves(matrix[half:, half:] - below @ below.T)
    root[half:, :half] = -second @ (below @ first)
    return root


def _at_once(matrix: jax.Array) -> jax.Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _in_blocks(matrix: jax.Array) -> jax.Array:
    """Block elimination on [matrix | I].

    A larger LAPACK call wakes the BLAS library's threads, which then spin for long enough to slow
    the rest of the stage by a third.
    """
    size = len(matrix)
    padded = size + -size % _BLOCK
    identity = jnp.eye(padded, dtype=matrix.dtype)
    work = jnp.hstack([identity.at[:size, :size].set(matrix), identity])

    def eliminate(work: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = lax.dynamic_slice_in_dim(work, start, _BLOCK, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(rows, start, _BLOCK, axis=1, allow_negative_indices=False)
        rows = matmul(_at_once(pivot), rows)
        return work - matmul(rows[:, :padded].T, rows), rows[:, padded:]

    _, root = lax.scan(eliminate, work, lax.iota(jnp.int32, padded // _BLOCK) * _BLOCK)
    return root.reshape(padded, padded)[:size, :size]
