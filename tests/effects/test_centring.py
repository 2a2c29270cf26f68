"""Centring rewrites a loss, so it must leave every value and gradient as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scsg_jax as sj
from scsg_jax._basics import xp
from scsg_jax._data.load import Access
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import pose

N, L = 1000, 600
rng = np.random.default_rng(0)
DATA = rng.integers(L - 1, size=(N, 2)), rng.uniform(9, 10, (N, 3)).astype(np.float32)
SHAPES = {"a": (L,), "b": (L,), "c": (), "w": (3,)}
PARAMS = {k: rng.normal(size=x).astype(np.float32) / 9 for k, x in SHAPES.items()}


@jax.custom_jvp
def with_a_rule(w, x):
    return w @ x


with_a_rule.defjvp(lambda both, tangents: (both[0] @ both[1], tangents[0] @ both[1]))

# Each has how many of its terms can be centred.
LOSSES = {
    "a bias": (lambda p, k, x: p["b"][k[0]] - (x @ p["w"] - p["c"]), 1),
    "a table": (lambda p, k, x: (p["w"] * x).sum() - p["b"][k[0]] - p["c"] * x[0] ** 2, 2),
    "trends": (lambda p, k, x: p["a"][k[0]] - x[1] * p["b"][k[0]] + p["w"] @ x, 2),
    "trends of other codes": (lambda p, k, x: p["a"][k[0]] + p["b"][k[1]] * x[1], 0),
    "trends of shifted codes": (lambda p, k, x: p["a"][k[0]] + p["b"][k[0] + 1] * x[1], 0),
    "a table with two uses": (lambda p, k, x: p["b"][k[0]] - p["b"][k[1]] + x @ p["w"], 0),
    "a sum that is scaled": (lambda p, k, x: p["b"][k[0]] + 2 * (x @ p["w"]), 0),
    "a filled lookup": (lambda p, k, x: jnp.take(p["b"], 2 * k[0], fill_value=0) + x @ p["w"], 0),
    "a rule of its own": (lambda p, k, x: p["b"][k[0]] + with_a_rule(p["w"], x), 0),
}


def centred(loss, params, penalty=None):
    objective = pose(loss, params, DATA, None, Options(), penalty=penalty, offers={Access.HOST})
    with xp.using_host():
        centre = objective.objective.find_centre(params)[0]
    return objective.objective.centred(centre)


@pytest.mark.parametrize("name", LOSSES)
def test_values_and_gradients_stay(name):
    predict, terms = LOSSES[name]
    params = PARAMS if "trends" in name else PARAMS | {"a": PARAMS["c"]}

    def loss(p, row):
        return jnp.cos(predict(p, *row)) + row[1][0]

    objective = centred(loss, params)
    assert objective.structure.layers is not None
    assert len(objective.centre.operands if objective.centre.is_set else ()) == terms
    value, grad = jax.value_and_grad(lambda p: jax.vmap(loss, (None, 0))(p, DATA).mean())(params)
    with xp.using_host():
        local = objective.centre.to_local(params)
        found = objective.anchor(local)
        back = (
            objective.centre.to_stored(local, objective.dtypes),
            objective.centre.transposed(found.grad, 1),
        )
    np.testing.assert_allclose(found.value, value, rtol=1e-6)
    for got, right in zip(*map(jax.tree.leaves, (back, (params, grad))), strict=True):
        np.testing.assert_allclose(got, right, atol=2e-6, rtol=1e-4)


def test_a_penalised_intercept_is_not_shifted():
    def loss(p, row):
        return (p["b"][row[0][0]] + row[1] @ p["w"]) ** 2

    params, on_slopes = {k: PARAMS[k] for k in "bw"}, {"b": False, "w": True}
    assert not centred(loss, params, sj.penalties.l2(0.1)).centre.is_set
    assert centred(loss, params, sj.penalties.l2(0.1, mask=on_slopes)).centre.is_set
