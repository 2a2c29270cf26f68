"""A 784-128-10 network for MNIST, and a loop that trains it with an optax optimizer."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax


def initial(key: jax.Array) -> list[Any]:
    shapes = zip(jax.random.split(key), [(784, 128), (128, 10)], strict=True)
    return [(jax.nn.initializers.he_normal()(k, shape), jnp.zeros(shape[1])) for k, shape in shapes]


@jax.jit
def batch_loss(params: Any, batch: Any) -> jax.Array:
    (w1, b1), (w2, b2) = params
    logits = jax.nn.relu(batch[0] @ w1 + b1) @ w2 + b2
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def train(tx: Any, carry: Any, data: Any, rows: jax.Array) -> Any:
    def call(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state = carry
        grad_fn = functools.partial(jax.grad(batch_loss), batch=(data[0][rows], data[1][rows]))
        updates, state = tx.update(grad_fn(params), state, params, grad_fn=grad_fn)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(call, carry, rows)[0]
