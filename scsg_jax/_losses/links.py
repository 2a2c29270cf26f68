"""Links of linear models, accurate at extreme margins in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from scsg_jax._basics import xp


def squares_expanded(z: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
    """½(z − y)² and its two derivatives. The host then has no link to compile."""
    residual = z - y
    return residual * residual / 2, residual, xp.ones_like(z)


def logistic_loss(z: jax.Array, y: jax.Array) -> jax.Array:
    """log(1 + exp(z)) − yz, from the margin toward the nearer label, which loses no digits."""
    sign, doubt = nearer_label(y, z.dtype)
    return jax.nn.softplus(-sign * z) + doubt * (sign * z)


def logistic_expanded(z: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
    """The same and its two derivatives, from one exponential.

    It has no `abs` or `maximum`, whose derivatives at z = 0 would spoil those of a run.
    """
    sign, doubt = nearer_label(y, z.dtype)
    margin = sign * z
    wrong = xp.asarray(margin < 0, z.dtype)
    odds = xp.exp((2 * wrong - 1) * margin)  # of the less likely label
    likely = 1 / (1 + odds)
    other = likely * (odds + wrong * (1 - odds))  # the probability of the label that y is not near
    return xp.log1p(odds) + (doubt - wrong) * margin, sign * (doubt - other), odds * likely * likely


def nearer_label(y: jax.Array, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """As ±1, and how far y is from it. That has its whole derivative at y = 0 and 1 too."""
    high = xp.asarray(y > 0.5, dtype)
    sign = 2 * high - 1
    return sign, sign * (high - y) * (y >= 0)


def softmax_loss(logits: jax.Array, label: jax.Array) -> jax.Array:
    """−log softmax(logits)[label], without cancellation when that probability is near 1."""
    own = lax.iota(jnp.int32, len(logits)) == label
    margins = jnp.where(own, -jnp.inf, logits - jnp.where(own, logits, 0).sum())
    top = lax.stop_gradient(jnp.maximum(margins.max(), 0))
    return top + jnp.log1p(jnp.exp(margins - top).sum() + jnp.expm1(-top))


def probit_loss(margin: jax.Array) -> jax.Array:
    """−log Φ(margin). The derivative of JAX's `log_ndtr` cancels badly in the left tail."""
    tail, positive = margin < -6, margin > 0
    body = jnp.where(tail, 0, margin)
    mass = lax.erfc(jnp.where(positive, body, -body) / math.sqrt(2)) / 2  # Φ(−|margin|)
    near = jnp.where(positive, -jnp.log1p(-mass), -jnp.log(jnp.where(positive, 1, mass)))
    depth = jnp.where(tail, -margin, 6)
    hazard = depth  # φ(depth) / Φ(−depth), by Laplace's continued fraction
    for k in range(18 if margin.dtype == jnp.float64 else 6, 0, -1):
        hazard = depth + k / hazard
    return jnp.where(tail, depth**2 / 2 + jnp.log(hazard) + math.log(2 * math.pi) / 2, near)


def poisson_loss(log_rate: jax.Array, count: jax.Array) -> jax.Array:
    """Half the deviance: exp(z) − yz plus the constant that makes its least value 0."""
    seen = count > 0
    excess = log_rate - jnp.log(jnp.where(seen, count, 1))
    unseen = jnp.exp(excess) - count * jnp.nan_to_num(excess)  # keeps the derivative in the count
    return jnp.where(seen, count * (jnp.expm1(excess) - excess), unseen)
