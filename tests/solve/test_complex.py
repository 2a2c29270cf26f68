"""Complex parameters, against NumPy's complex least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KEY, N, assert_same_bits

import scsg_jax as sj

RNG = np.random.default_rng(0)
Z = (RNG.normal(size=(N, 3)) + 1j * RNG.normal(size=(N, 3))).astype(np.complex64)
T = (Z @ [1 + 2j, -1j, 0] + 0.1 * RNG.normal(size=N)).astype(np.complex64)
DATA, START = (Z, T), np.zeros(3, complex)
OPTIMUM = np.linalg.lstsq(Z, T)[0]


def loss(w, example):
    residual = example[0] @ w - example[1]
    return (residual * residual.conj()).real / 2


def ridge(strength, y=T):
    return jnp.linalg.solve(Z.conj().T @ Z / N + strength * jnp.eye(3), Z.conj().T @ y / N)


METHODS = {
    "auto": None,
    "scsg": sj.scsg(0.01, N),
    "sgd": sj.sgd(0.5, N),
    "saga": sj.saga(0.01),
    "katyusha": sj.katyusha(0.01),
}


@pytest.mark.parametrize("method", METHODS)
def test_least_squares(method):
    result = sj.minimize(loss, START, DATA, METHODS[method], key=KEY, max_passes=90)
    assert result.params.dtype == result.average_params.dtype == np.complex64
    np.testing.assert_allclose(result.params, OPTIMUM, atol=2e-3)


def test_beside_real_parameters_and_under_vmap():
    def shifted(p, example):
        return loss(p["w"], (example[0], example[1] - p["shift"])) + jnp.abs(p["z"] - 1j) ** 2

    def fit(shift):
        start, data = {"w": START, "shift": 0.0, "z": 0j}, (Z, Z @ OPTIMUM + shift)
        return sj.minimize(shifted, start, data, sj.sgd(0.4, N), key=KEY, num_stages=50).params

    found = jax.vmap(fit)(jnp.arange(2.0))
    assert found["shift"].dtype == np.float32
    np.testing.assert_allclose(found["shift"], [0, 1], atol=1e-4)
    np.testing.assert_allclose(found["z"], [1j, 1j], atol=1e-4)


def test_states_callbacks_metrics_and_sweeps_are_complex():
    method, seen = sj.sgd(0.5, N), []
    state = sj.step(loss, sj.init(loss, START, DATA, method, key=KEY), DATA, method)
    np.testing.assert_allclose(state.params, 0.5 * Z.conj().T @ T / N, atol=1e-5)
    options = {"num_stages": 3, "record_at": [1], "metrics": jnp.imag, "callback": seen.append}
    whole = sj.minimize(loss, START, DATA, method, key=KEY, **options)
    assert_same_bits(sj.resume(loss, state, DATA, method, num_stages=3).state, whole.state)
    assert_same_bits(seen[-1], whole.state)
    np.testing.assert_allclose(whole.history.metrics[0], state.params.imag, atol=1e-6)
    runs = sj.sweep(loss, START, DATA, method, key=KEY, num_seeds=2, step_sizes=[0.5], **options)
    np.testing.assert_allclose(runs.results.params, [[whole.params] * 2], atol=1e-5)
    assert_same_bits(seen[-1].params, runs.results.params)


def test_penalties():
    def fit(penalty, target=np.array([3 + 4j, 0.6 + 0.6j, -0.5])):  # noqa: B008
        def distance(w, _):
            return jnp.sum((w - target).real ** 2 + (w - target).imag ** 2) / 2

        found = sj.minimize(distance, START, np.zeros(9), key=KEY, penalty=penalty).params
        np.testing.assert_allclose(found, penalty.prox(jnp.asarray(target), 1.0), atol=1e-3)
        return found

    unit_disk = sj.penalties.constraint(lambda w: w / jnp.maximum(abs(w), 1))
    box = sj.penalties.constraint(optax.projections.projection_box, 0.0, 1.0)
    np.testing.assert_allclose(fit(sj.penalties.l1(1.0)), [2 + 3j, 0, 0], atol=1e-3)
    np.testing.assert_allclose(fit(sj.penalties.group_lasso(1.0)), [2.4 + 3.2j, 0, 0], atol=1e-3)
    np.testing.assert_allclose(fit(unit_disk), [0.6 + 0.8j, 0.6 + 0.6j, -0.5], atol=1e-3)
    np.testing.assert_allclose(fit(box), [1 + 1j, 0.6 + 0.6j, 0], atol=1e-3)
    assert sj.penalties.l2(2.0).value(jnp.array([3 + 4j])) == 25


def test_the_minimisers_derivative():
    def fit(strength, y):
        return sj.minimize(loss, START, (Z, y), key=KEY, penalty=sj.penalties.l2(strength)).params

    def gradient(function):
        return jax.grad(lambda *x: (function(*x) ** 2).imag.sum(), (0, 1))(0.5, T)

    for found, expected in zip(gradient(fit), gradient(ridge), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


def test_the_theory():
    expected = np.mean(abs(T) ** 2 * (abs(Z) ** 2).sum(axis=1))
    assert sj.theory.heterogeneity(loss, START, DATA) == pytest.approx(expected, rel=1e-5)


def test_the_transformation():
    def value_fn(w):
        return jax.vmap(loss, (None, 0))(w, DATA).mean()

    tx, params = sj.scsg_transform(0.4, 1, key=KEY, inner_length="fixed"), jnp.asarray(START)
    update = jax.jit(lambda w, s: tx.update(jax.grad(value_fn)(w).conj(), s, w, value_fn=value_fn))
    state = tx.init(params)
    for _ in range(60):
        steps, state = update(params, state)
        params += steps
    np.testing.assert_allclose(params, OPTIMUM, atol=1e-4)


def test_what_must_be_real_says_so():
    with pytest.raises(TypeError, match="returned complex64; take its real part"):
        sj.minimize(lambda w, e: e[0] @ w, START, DATA, key=KEY)
    squares = sj.losses.least_squares(intercept=False)
    with pytest.raises(TypeError, match="params is complex, but the least-squares loss is real"):
        sj.minimize(squares, {"coef": START}, (Z.real, T.real), key=KEY)
