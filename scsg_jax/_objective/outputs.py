"""A loss with a convex `Tail`, with its model replaced by the model's tangent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree
from scsg_jax._sampling.batches import Examples
from scsg_jax._tracing.unfused import unfused


class Linearised(NamedTuple):
    """Means over some examples. J is the Jacobian of the outputs, and D the tail's Hessian."""

    grad: jax.Array
    matrix: jax.Array  # B JᵀDJ Bᵀ, for a basis B
    squares: jax.Array  # of the entries of B ∇fᵢ


def linearised(
    examples: Examples, objective: Any, params: PyTree, basis: jax.Array
) -> tuple[jax.Array, Linearised]:
    """A kernel. J meets the basis before it is squared, so rounding spares weak directions."""
    point, unravel = ravel_pytree(params)
    opened, tail = objective.opened(), objective.tail

    def of_a_row(row: PyTree) -> tuple[jax.Array, ...]:
        def model(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            outputs = opened.at(tail.outputs, unravel(x), row, only=tail.model)
            return _as_reals(outputs)[0].astype(point.dtype), outputs

        def loss(flat: jax.Array) -> jax.Array:
            given = dict(zip(tail.outputs, _as_reals(like)[1](flat), strict=True))
            found = opened.at(
                opened.listing.outputs, params, row, lambda _, at, x: given.get(at, x), tail.rest
            )
            return found[0].astype(point.dtype)

        outputs, jacobian, like = _jacobian(model, point, backwards(objective, len(point)))
        (value, slopes), bend = jax.linearize(jax.value_and_grad(loss), outputs)
        turned = xp.matmul(basis, jacobian)
        bent = jax.vmap(bend)(turned)[1]
        return value, (jacobian * slopes).sum(axis=1), turned, bent, (turned * slopes).sum(axis=1)

    over_rows = jax.vmap(of_a_row, out_axes=(0, 1, 1, 1, 1))
    values, grads, turned, bent, slopes = unfused(over_rows)(objective.dense_rows(examples))
    shares = examples.weigh(jnp.full_like(values, 1 / len(values)))
    left, right = (x.reshape(len(point), -1) for x in (turned, bent * shares[:, None]))
    grad, squares = ((x * shares).sum(axis=1) for x in (grads, slopes**2))
    return values, Linearised(grad, xp.matmul(left, right.T), squares)


def backwards(objective: Any, size: int) -> bool:
    """Whether the Jacobian takes a pass for each output, and not one for each parameter."""
    modes = objective.modes
    return not modes.forward or (modes.reverse and 2 * objective.tail.size <= size)


def _jacobian(model: Callable[..., Any], x: jax.Array, in_reverse: bool) -> tuple[Any, ...]:
    """The outputs, their derivatives with a row for each parameter, and what else `model` gives."""
    if in_reverse:
        outputs, pullback, other = jax.vjp(model, x, has_aux=True)
        units = jnp.eye(len(outputs), dtype=x.dtype)
        return outputs, jax.vmap(pullback, out_axes=1)(units)[0], other

    def push(unit: jax.Array) -> tuple[Any, ...]:
        return jax.jvp(model, (x,), (unit,), has_aux=True)

    return jax.vmap(push, out_axes=(None, 0, None))(jnp.eye(len(x), dtype=x.dtype))


def _as_reals(arrays: list[jax.Array]) -> tuple[jax.Array, Callable[[jax.Array], list[jax.Array]]]:
    """One vector, and the way back."""
    flat, unravel = ravel_pytree([(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in arrays])

    def back(vector: jax.Array) -> list[jax.Array]:
        parts = unravel(vector.astype(flat.dtype))
        return [lax.complex(*x) if isinstance(x, tuple) else x for x in parts]

    return flat, back
