"""Factoring a small matrix that rounding may have left singular."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.cholesky import inverse_factor

_SOUND = 300  # a factor is used if its least eigenvalue is about this many times its error


def factoring_cost(size: int) -> float:
    """In the operations of `Cost`."""
    return size**3 / 4


def inverse_root(matrix: jax.Array) -> jax.Array:
    """R such that RᵀR inverts `matrix`, damped just enough to survive rounding.

    A matrix that turns out not to be positive semi-definite gets the R of its diagonal.
    """
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    scale = xp.rsqrt(xp.maximum(abs(xp.diag(matrix)), 1e-6))
    scaled = matrix * scale * scale[:, None]
    # Rounding grows with the largest eigenvalue, which the Frobenius norm bounds.
    damping = max(xp.eps(matrix.dtype), 1e-12) * (16 + 4 * xp.linalg.norm(scaled))
    scaled = xp.where(identity > 0, 1 + damping, scaled)
    root = inverse_factor(scaled)
    return xp.where(xp.isfinite(root[-1, -1]), root, identity) * scale


def is_sound(root: jax.Array, error: float) -> jax.Array:
    """For the inverse factor of a matrix with a unit diagonal and this `error`. Not for a NaN."""
    return _SOUND * error * (root**2).sum() < 1
