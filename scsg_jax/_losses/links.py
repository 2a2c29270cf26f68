"""Links of linear models and their derivatives, accurate at extreme margins in float32."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_SHORT = 12


def softmax_loss(logits: jax.Array, label: jax.Array) -> jax.Array:
    """−log softmax(logits)[label], without cancellation when that probability is near 1."""
    own = lax.iota(jnp.int32, len(logits)) == label
    margins = jnp.where(own, -jnp.inf, logits - jnp.where(own, logits, 0).sum())
    top = lax.stop_gradient(jnp.maximum(margins.max(), 0))
    return top + jnp.log1p(jnp.exp(margins - top).sum() + jnp.expm1(-top))


def row_sums(x: jax.Array) -> jax.Array:
    """The sum over the last axis. A short one is written out, so that it needs no kernel."""
    if x.shape[-1] > _SHORT:
        return x.sum(axis=-1)
    return functools.reduce(jnp.add, jnp.unstack(x, axis=-1))


def row_dots(a: jax.Array, b: jax.Array) -> jax.Array:
    """The dot product of each row of `a` with that of `b`.

    With only `b` mapped, jaxlib 0.10.2 on a CPU gives wrong values if it fuses this sum with what
    broadcasts it back. The `where` keeps them apart.
    """
    return row_sums(jnp.where(a == 0, 0, a * b))


class Expansion(NamedTuple):
    """A link ρ to second order, at the predictions z of b examples with K outputs."""

    values: jax.Array  # (b,)
    residuals: jax.Array  # (b, K): the gradient of ρ in z
    product: Callable[[jax.Array], jax.Array]  # multiplies each row by its Hessian of ρ
    hessians: Callable[[], jax.Array]  # (b, K, K)
    traces: Callable[[], jax.Array]  # (b,)


def expand(link: Callable[[jax.Array], jax.Array], z: jax.Array) -> Expansion:
    """The expansion of any link from (b, K) to (b,), by automatic differentiation."""
    values, pullback = jax.vjp(link, z)

    def product(v: jax.Array) -> jax.Array:
        return jax.jvp(jax.grad(lambda z: link(z).sum()), (z,), (v,))[1]

    def hessians() -> jax.Array:
        if z.shape[1] == 1:
            return product(jnp.ones_like(z))[:, :, None]
        columns = jax.vmap(lambda e: product(jnp.broadcast_to(e, z.shape)), out_axes=1)
        return columns(jnp.eye(z.shape[1], dtype=z.dtype))

    def traces() -> jax.Array:
        return jnp.diagonal(hessians(), axis1=1, axis2=2).sum(axis=1)

    return Expansion(values, pullback(jnp.ones_like(values))[0], product, hessians, traces)


def expand_softmax(z: jax.Array, labels: jax.Array, num_classes: int) -> Expansion:
    """The same for softmax in closed form: a third of the operations, and a trace in O(K).

    If z has a column fewer than there are classes, class 0 is the reference, with a logit of 0.
    """
    skip = num_classes - z.shape[1]
    own = lax.iota(z.dtype, z.shape[1]) + skip == labels[:, None]
    top = z.max(axis=1, initial=0 if skip else None)
    scaled = jnp.exp(z - top[:, None])
    margin = row_sums(jnp.where(own, z, 0)) - top
    others = row_sums(jnp.where(own, 0, scaled))
    if skip:
        others += jnp.where(labels == 0, 0, jnp.exp(-top))
    valid = (labels >= 0) & (labels < num_classes) & (jnp.floor(labels) == labels)
    total = jnp.where(valid, others + jnp.exp(margin), jnp.nan)[:, None]
    p = scaled / total
    rest = jnp.where(own, others[:, None] / total, 1 - p)  # 1 − p, without cancellation

    def product(v: jax.Array) -> jax.Array:
        mine = row_sums(jnp.where(own, v, 0))[:, None]
        return p * (v - mine - row_dots(residuals, v)[:, None])

    def hessians() -> jax.Array:
        return p[:, :, None] * jnp.where(
            jnp.eye(z.shape[1], dtype=bool), rest[:, None], -p[:, None]
        )

    residuals = jnp.where(own, -rest, p)
    values = jnp.where(valid, jnp.log1p(others + jnp.expm1(margin)) - margin, jnp.nan)
    return Expansion(values, residuals, product, hessians, lambda: row_sums(p * rest))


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
