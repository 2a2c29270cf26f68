"""Sums and products over the rows of a tall matrix, in the way that suits NumPy or XLA."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.xp import matmul, on_cpu

_SHORT = 12  # entries of a row
_FEW_OUTPUTS, _LANES = 4, 8  # the latter are a register's


def row_sums(x: jax.Array) -> jax.Array:
    """The sum over the last axis. A short one is written out, so that it needs no kernel."""
    if x.shape[-1] == 1:
        return x[..., 0]
    if xp.on_host():
        return xp.einsum("...k->...", x)
    if x.shape[-1] > _SHORT:
        return x.sum(axis=-1)
    return functools.reduce(jnp.add, jnp.unstack(x, axis=-1))


def row_dots(a: jax.Array, b: jax.Array) -> jax.Array:
    """The dot product of each row of `a` with that of `b`.

    With only `b` mapped, jaxlib 0.10.2 on a CPU gives wrong values if it fuses this sum with what
    broadcasts it back. The `where` keeps them apart.
    """
    return row_sums(a * b if xp.on_host() else jnp.where(a == 0, 0, a * b))


def masked(keep: jax.Array, x: jax.Array) -> jax.Array:
    """A finite `x`, with 0 in place of what is not kept. `row_dots` says why XLA gets a `where`."""
    return x * keep if xp.on_host() else jnp.where(keep, x, 0)


def times_transposed(matrix: jax.Array, coef: jax.Array) -> jax.Array:
    """`matrix` `coef`ᵀ, from (b, d) and (K, d) to (b, K)."""
    if xp.on_host():
        # Few outputs are laid out one after another, which is how NumPy works on them fastest.
        return (coef @ matrix.T).T if len(coef) <= _LANES else matrix @ coef.T
    if len(matrix) == 1:
        return matmul(coef, matrix[0])[None]
    # A CPU's kernels take twice as long for a number of outputs that fills no whole register.
    spare = -len(coef) % _LANES if on_cpu() and len(coef) > _FEW_OUTPUTS else 0
    return matmul(matrix, xp.pad(coef, ((0, spare), (0, 0))).T)[:, : len(coef)]


def transposed_times(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left`ᵀ `right`, from (b, K) and (b, d) to (K, d)."""
    if len(right) == 1:
        return left.T * right
    # Left to fold this transpose into the product, XLA's CPU back end picks a slower kernel.
    return matmul(xp.barrier(left.T), right)


def gram(matrix: jax.Array, weights: jax.Array) -> jax.Array:
    """`matrix`ᵀ diag(`weights`) `matrix`, for weights that are not negative."""
    if not xp.on_host():
        return transposed_times(matrix * weights[:, None], matrix)
    rows = matrix * np.sqrt(weights)[:, None]
    return rows.T @ rows  # of which NumPy computes only half


def column_maxima(matrix: jax.Array) -> jax.Array:
    """The largest magnitude in each column."""
    if xp.on_host():
        return xp.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    return abs(matrix).max(axis=0)


def weighted_means(rows: list[jax.Array] | jax.Array, weights: jax.Array | None) -> jax.Array:
    """Of each of a few long `rows`."""
    count = len(rows[0])
    if xp.on_host():
        columns = np.asarray(rows).T
        if weights is None:
            return columns.mean(axis=0)
        return matmul(weights.astype(columns.dtype) / count, columns)

    def total(x: jax.Array) -> jax.Array:
        if weights is not None:
            x = x * weights.astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1))
        return x.sum(axis=0)

    # Stacking a list would cost more than summing it.
    return (jnp.stack(list(map(total, rows))) if isinstance(rows, list) else total(rows.T)) / count
