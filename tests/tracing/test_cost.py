"""The counts from a trace, against XLA's own for the compiled derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scsg_jax._tracing.cost import cost_of
from scsg_jax._tracing.functions import trace

W, X = np.ones((8, 8), np.float32), np.ones(8, np.float32)


def looped(length):
    def loss(w, x):
        return jax.lax.scan(lambda x, _: (jnp.tanh(w @ x), None), x, length=length)[0].sum()

    return loss


def test_a_loop_costs_its_length_and_its_product_several_gradients():
    short, long = (cost_of(trace(looped(k), W, X)) for k in (10, 100))
    np.testing.assert_allclose(np.divide(long, short), 10, rtol=0.05)
    assert 1 < long.product / long.gradient < 5


def test_work_on_the_parameters_alone_is_shared():
    plain = cost_of(trace(lambda w, x: x @ w @ x, W, X))
    assert cost_of(trace(lambda w, x: x @ jnp.linalg.inv(jnp.exp(w)) @ x, W, X)) == plain


@pytest.mark.parametrize("length", [10, 100])
def test_what_is_held_is_within_a_few_times_what_xla_allots(length):
    def gradient(w, rows):
        return jax.grad(lambda w: jax.vmap(looped(length), (None, 0))(w, rows).sum())(w)

    program = jax.jit(gradient).lower(W, np.ones((1000, 8), np.float32)).compile()
    allotted = program.memory_analysis().temp_size_in_bytes / 1000
    assert 1 / 3 < cost_of(trace(looped(length), W, X)).held / allotted < 3
