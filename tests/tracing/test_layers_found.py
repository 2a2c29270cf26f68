"""What `sj.structure` finds in the ways that people write a layer."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY

import scsg_jax as sj

X, IDS = np.ones((4, 7), np.float32), np.arange(4)
W, softplus = jnp.zeros(7), jax.nn.softplus
ONE = "product of 7 features to 1 output"
THREE = "product of 7 features to 3 outputs"


def found(loss, params, data=X):
    return list(sj.structure(loss, params, data).values())


@jax.custom_jvp
def with_a_rule(w, x):
    return w @ x


with_a_rule.defjvp(lambda xs, dots: (xs[0] @ xs[1], dots[0] @ xs[1] + xs[0] @ dots[1]))


@pytest.mark.parametrize(
    "margin",
    [
        lambda w, x: x @ w,
        lambda w, x: jnp.sum(w * x),
        lambda w, x: jnp.einsum("d,d", w, jnp.log1p(x)),
        lambda w, x: (w[None] @ x[:, None])[0, 0],
        jax.jit(jnp.vdot),
        jax.checkpoint(jnp.dot),
        with_a_rule,
    ],
)
def test_a_product_that_is_written_twice_is_one(margin):
    assert found(lambda w, x: softplus(margin(w, x)) - margin(w, x) / 2, W) == [ONE]


def test_a_bias_may_share_its_array_with_the_weights():
    expected = [f"{ONE}, bias of params"]
    assert found(lambda w, x: softplus(w[0] + x @ w[1:]), jnp.zeros(8)) == expected
    assert found(lambda w, x: softplus(x @ w[:-1] - w[-1]), jnp.zeros(8)) == expected


def test_flax_and_equinox_layers():
    dense, embed = nn.Dense(3), nn.Embed(9, 2)
    assert sj.structure(lambda p, x: dense.apply(p, x).var(), dense.init(KEY, X[0]), X) == {
        "params['params']['bias']": "bias of params['params']['kernel']",
        "params['params']['kernel']": THREE,
    }
    assert found(lambda p, i: embed.apply(p, i).var(), embed.init(KEY, IDS), IDS) == ["looked up"]
    linear = eqx.nn.Linear(7, 3, key=KEY)
    assert found(lambda layer, x: layer(x).var(), linear) == [THREE, "bias of params.weight"]


def test_a_dense_part_beside_effects_with_a_learned_scale_and_a_prior():
    def loss(p, example):
        w, effects, log_scale, _ = p
        error = (example[0] @ w + effects[example[1]]) * jnp.exp(-log_scale)
        return error**2 + log_scale + (effects**2).mean()

    assert found(loss, (W, W, 0.0, W), (X, IDS)) == [ONE, "looked up, direct", "direct", "not used"]


def test_weights_that_are_transformed_first_are_not_a_product():
    assert found(lambda w, x: softplus(x @ jnp.exp(w)), W) == ["direct"]


def test_a_ready_made_loss():
    loss, data = sj.losses.softmax(3), (X, IDS % 3)
    assert found(loss, loss.init(data), data) == [THREE, "bias of params['coef']"]
