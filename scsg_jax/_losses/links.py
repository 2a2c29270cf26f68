"""Links of linear models, accurate at extreme margins in float32."""

import math

import jax
import jax.numpy as jnp
from jax import lax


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
    return jnp.where(seen, count * (jnp.expm1(excess) - excess), jnp.exp(excess))
