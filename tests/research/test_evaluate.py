"""`evaluate`, against the objective written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, A, N, Y, grad, loss
from scipy import sparse

import scsg_jax as sj

W = (OPTIMUM / 2).astype("f")
WEIGHTS = np.arange(N, dtype="f") % 3


def ours(w, y, weights, strength, scale):
    penalty = sj.penalties.l1(strength) + sj.penalties.smooth(lambda w: strength * w[0] ** 4)
    own = lambda w, e: scale * loss(w, e)  # noqa: E731
    return sj.evaluate(own, w, (A, y), penalty=penalty, weights=weights)


def written(w, y, weights, strength, scale):
    mean = weights @ (scale * (A @ w - y) ** 2 / 2) / weights.sum()
    return mean + strength * (abs(w).sum() + w[0] ** 4)


ARGUMENTS = tuple(map(jnp.asarray, (W, Y, WEIGHTS, 0.3, 2.0)))
WAYS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "vmap": lambda f: lambda *x: jax.vmap(f)(*(jnp.stack([v, 2 * v]) for v in x)),
    "grad": jax.grad,
    "grad of all": lambda f: jax.jit(jax.grad(f, range(5))),
    "forward": lambda f: jax.jacfwd(f, (0, 4)),
    "hessian": lambda f: jax.hessian(f, (0, 4)),
}


@pytest.mark.parametrize("way", WAYS)
def test_it_is_the_objective(way):
    found, wanted = (WAYS[way](f)(*ARGUMENTS) for f in (ours, written))
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("features", [A, sparse.csr_array(A)], ids=["dense", "sparse"])
def test_it_spares_the_intercept_as_a_fit_does(features):
    linear, data, penalty = sj.losses.least_squares(), (features, Y + 10), sj.penalties.l2(0.1)
    params = {"coef": W, "intercept": np.float32(10)}

    def value(params):
        return sj.evaluate(linear, params, data, penalty=penalty)

    assert value(params) == pytest.approx(np.mean((A @ W - Y) ** 2) / 2 + 0.05 * W @ W, rel=1e-5)
    np.testing.assert_allclose(jax.grad(value)(params)["coef"], grad(W) + 0.1 * W, rtol=1e-4)
    run = sj.minimize(linear, params, data, key=KEY, penalty=penalty, num_stages=0, record_at=0)
    assert run.history.metrics["loss"][0] == pytest.approx(float(value(params)), rel=1e-6)


def test_disk_data_and_rows_without_weight():
    source = sj.RowSource(lambda rows: (A[rows], np.where(WEIGHTS > 0, Y, np.nan)[rows]), N)
    wanted = written(W, Y, WEIGHTS, 0, 1)
    assert sj.evaluate(loss, W, source, weights=WEIGHTS) == pytest.approx(float(wanted), rel=1e-5)


def test_complex_parameters_and_groups_at_zero():
    def value(z):
        penalty = sj.penalties.group_lasso(1.0) + sj.penalties.smooth(lambda z: z[0].imag ** 2)
        return sj.evaluate(lambda z, y: (z[1].real - y) ** 2, z, np.ones(3), penalty=penalty)

    z = jnp.array([3 + 4j, 0])
    assert value(z) == 22
    np.testing.assert_allclose(jax.grad(value)(z), [0.6 - 8.8j, -2], rtol=1e-6)


def test_a_loss_with_a_while_loop_has_a_gradient():
    def looped(w, example):
        return jax.lax.while_loop(lambda x: x < 0, lambda x: x + 1, loss(w, example))

    np.testing.assert_allclose(jax.grad(sj.evaluate, 1)(looped, W, DATA), grad(W), rtol=1e-4)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad])
def test_memory_does_not_grow_with_the_rows(transform):
    def wide(w, x):
        return jnp.tanh(jnp.tanh(w * x) @ jnp.outer(w, w)).sum()

    def held(n):
        program = jax.jit(transform(lambda w, x: sj.evaluate(wide, w, x)))
        types = (jax.ShapeDtypeStruct((size,), "f") for size in (100, n))
        return program.lower(*types).compile().memory_analysis().temp_size_in_bytes

    assert held(2**24) < 2 * held(2**16)
