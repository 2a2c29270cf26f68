"""The first two derivatives of a link, for many examples at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics import xp
from scsg_jax._basics.rows import masked, row_dots, row_sums
from scsg_jax._basics.tree import Constant, PyTree
from scsg_jax._runtime.control import each, in_a_program
from scsg_jax._runtime.tiles import by_tiles
from scsg_jax._tracing.derivatives import modes_of
from scsg_jax._tracing.functions import Function
from scsg_jax._tracing.unfused import unfused


class Expansion(NamedTuple):
    """A link ρ to second order, at the predictions z of b examples with K outputs."""

    values: jax.Array  # (b,)
    residuals: jax.Array  # (b, K): the gradient of ρ in z
    product: Callable[[jax.Array], jax.Array]  # multiplies (T, b, K) by the Hessians of ρ
    hessians: Callable[[], jax.Array]  # (b, K, K)
    traces: Callable[[], jax.Array]  # (b,)


def with_one_output(values: jax.Array, residuals: jax.Array, second: jax.Array) -> Expansion:
    """From both derivatives, with shape (b, 1)."""
    return Expansion(
        values, residuals, lambda v: second * v, lambda: second[:, None], lambda: second[:, 0]
    )


def _losses(link: Function, targets: PyTree, z: jax.Array) -> jax.Array:
    return jax.vmap(link)(z, targets).astype(z.dtype)


def _residuals(link: Function, targets: PyTree, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """With the values. Examples are independent, so forward mode takes a pass for each output."""
    modes, losses = modes_of(link), functools.partial(_losses, link, targets)
    if modes.reverse:
        values, pullback = modes.pullback(losses, z)
        return values, pullback(jnp.ones_like(values))
    residuals = jax.vmap(lambda z, target: modes.grad(lambda z: link(z, target), z))(z, targets)
    return losses(z), residuals


def _derivatives(rows: tuple[jax.Array, PyTree], link: Function) -> tuple[Any, ...]:
    """With one output, the second derivative comes at almost no cost."""
    z, targets = rows
    second = _product((z, targets, jnp.ones_like(z)), link) if z.shape[1] == 1 else None
    return *_residuals(link, targets, z), second


def _product(rows: tuple[jax.Array, PyTree, jax.Array], link: Function) -> jax.Array:
    z, targets, v = rows
    losses = functools.partial(_losses, link, targets)
    return modes_of(link).change(lambda z: _residuals(link, targets, z)[1], losses, z, v)[1]


def expand(link: Function, z: jax.Array, targets: PyTree, tile: int) -> Expansion:
    """The expansion of any link, by autodiff. The host evaluates `tile` rows at once."""
    values, residuals, second = by_tiles(_derivatives, tile, (z, targets), link)
    if second is not None:
        return with_one_output(values, residuals, second)

    def product(stack: jax.Array) -> jax.Array:
        def one(v: jax.Array) -> jax.Array:
            return by_tiles(_product, tile, (z, targets, v), link)

        return in_a_program(unfused, each)(one, stack)

    def hessians() -> jax.Array:
        units = xp.eye(z.shape[1], dtype=z.dtype)[:, None]
        return product(xp.broadcast_to(units, (len(units), *z.shape))).swapaxes(0, 1)

    def traces() -> jax.Array:
        return xp.diagonal(hessians(), axis1=1, axis2=2).sum(axis=1)

    return Expansion(values, residuals, product, hessians, traces)


def _softmax(rows: tuple[jax.Array, jax.Array], classes: Constant) -> tuple[jax.Array, ...]:
    """The values and the residuals, and the probabilities p with 1 − p."""
    z, labels = rows
    labels, skip = labels.reshape(-1).astype(z.dtype), classes.value - z.shape[1]
    own = xp.iota(z.shape[1], z.dtype) + skip == labels[:, None]
    top = z.max(axis=1, initial=0 if skip else None)
    scaled = jnp.exp(z - top[:, None])
    margin = row_sums(jnp.where(own, z, 0)) - top
    others = row_sums(jnp.where(own, 0, scaled))
    if skip:
        others += jnp.where(labels == 0, 0, jnp.exp(-top))
    valid = (labels >= 0) & (labels < classes.value) & (jnp.floor(labels) == labels)
    total = jnp.where(valid, others + jnp.exp(margin), jnp.nan)[:, None]
    p = scaled / total
    rest = jnp.where(own, others[:, None] / total, 1 - p)  # 1 − p, without cancellation
    values = jnp.where(valid, jnp.log1p(others + jnp.expm1(margin)) - margin, jnp.nan)
    return values, jnp.where(own, -rest, p), p, rest, own


def expand_softmax(z: jax.Array, labels: jax.Array, num_classes: int, tile: int) -> Expansion:
    """The same for softmax in closed form: a third of the operations, and a trace in O(K).

    If z has a column fewer than there are classes, class 0 is the reference, with a logit of 0.
    """
    values, residuals, p, rest, own = by_tiles(_softmax, tile, (z, labels), Constant(num_classes))

    def product(v: jax.Array) -> jax.Array:
        mine = row_sums(masked(own, v))[..., None]
        return p * (v - mine - row_dots(residuals, v)[..., None])

    def hessians() -> jax.Array:
        return p[:, :, None] * xp.where(xp.eye(z.shape[1], dtype=bool), rest[:, None], -p[:, None])

    return Expansion(values, residuals, product, hessians, lambda: row_sums(p * rest))
