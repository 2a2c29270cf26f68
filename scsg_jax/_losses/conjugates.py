"""Convex conjugates ρ* of links with one output. A dual variable u stands for the slope ρ′(z)."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy

from scsg_jax._basics import xp
from scsg_jax._losses import links

_MOST_ITERATIONS = 100


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """Of least squares, or with a finite `bound` on the slope, of Huber's loss."""

    bound: float = math.inf

    def maximiser(self, slope: jax.Array, curvature: jax.Array, y: jax.Array) -> jax.Array:
        """The u that maximises slope · u − ρ*(u) − curvature · u² / 2."""
        return jnp.clip((slope - y) / (1 + curvature), -self.bound, self.bound)

    def gap(self, z: jax.Array, u: jax.Array, y: jax.Array) -> jax.Array:
        """ρ(z) + ρ*(u) − uz, which is 0 only for u = ρ′(z)."""
        own = jnp.clip(z - y, -self.bound, self.bound)
        miss = own - jnp.clip(u, -self.bound, self.bound)
        return miss * (miss / 2 + (z - y - own))


@dataclasses.dataclass(frozen=True)
class Entropy:
    """Of the logistic loss, for which u + y is a probability."""

    def maximiser(self, slope: jax.Array, curvature: jax.Array, y: jax.Array) -> jax.Array:
        """u = ρ′(t), where t + curvature · ρ′(t) = slope.

        Reflected so that t ≤ 0, that equation bends only one way, and Newton's method is monotone.
        """
        level = slope + curvature * jnp.maximum(y, 0)
        sign = jnp.where(level > curvature / 2, -1, 1)
        level = jnp.where(sign < 0, curvature - level, level)

        def improve(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            t, _, count = loop
            p = jax.nn.sigmoid(t)
            step = (t + curvature * p - level) / (1 + curvature * p * (1 - p))
            return t - step, (step**2 > xp.eps(t.dtype) * (1 + t**2)).any(), count + 1

        t = jax.lax.while_loop(
            lambda loop: loop[1] & (loop[2] < _MOST_ITERATIONS),
            improve,
            (jnp.minimum(level, 0), jnp.bool_(True), 0),
        )[0]
        return links.logistic_expanded(sign * t, y)[1]

    def gap(self, z: jax.Array, u: jax.Array, y: jax.Array) -> jax.Array:
        """A Kullback-Leibler divergence, from the probability p of the label that y is not near."""
        sign, doubt = links.nearer_label(y, z.dtype)
        p, margin = jnp.clip(doubt - sign * u, 0, 1), sign * z
        unlikely = xlogy(p, p) + p * jax.nn.softplus(margin)
        return unlikely + xlog1py(1 - p, -p) + (1 - p) * jax.nn.softplus(-margin)
