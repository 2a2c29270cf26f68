"""The loop over the inner steps whose rows have been read as one block."""

from collections.abc import Callable
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from scsg_jax._sampling.batches import Examples

Carry = TypeVar("Carry")


def run_steps(
    step: Callable[[Carry, Examples], Carry],
    carry: Carry,
    block: Examples,
    size: int,
    remaining: jax.Array,
) -> Carry:
    """Takes a step for each of the `size` minibatches of `block`, or for the first `remaining`."""
    chex.assert_tree_shape_prefix(block, block.index.shape)
    if size == 1:
        return step(carry, block)
    block = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), block)
    step = jax.jit(step)  # traced once for all the loops below

    def step_at(k: jax.Array, carry: Carry) -> Carry:
        def pick(x: jax.Array) -> jax.Array:
            return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)

        return step(carry, jax.tree.map(pick, block))

    def counted(carry: Carry) -> Carry:
        return lax.fori_loop(jnp.int32(0), jnp.minimum(size, remaining), step_at, carry)

    def masked(carry: Carry) -> Carry:
        # A loop of known length runs on a GPU without asking the host whether to go on.
        def step_if_due(k: jax.Array, carry: Carry) -> Carry:
            return optax.tree.where(k < remaining, step_at(k, carry), carry)

        return lax.fori_loop(0, size, step_if_due, carry)

    return lax.platform_dependent(carry, cpu=counted, default=masked)
