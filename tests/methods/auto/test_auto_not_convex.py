"""`CONVERGED` means a local minimum: saddles are left, and mixtures keep their parts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KEY, OPTIMUM, A, Y
from scipy import optimize, special, stats

import scsg_jax as sj


def scaled(p, example):
    return (p["gain"] * (example[0] @ p["w"]) - example[1]) ** 2


def fit_scaled(key, **options):
    return sj.minimize(scaled, {"gain": 0.0, "w": np.zeros(4)}, (A, Y), key=key, **options)


@pytest.mark.parametrize("way", ["plainly", "with a gap", "mapped"])
def test_two_factors_leave_zero(way):
    if way == "mapped":
        result = jax.jit(jax.vmap(fit_scaled))(jax.random.split(KEY, 2))
    else:
        result = fit_scaled(KEY, gap=1e-5 if way == "with a gap" else None)
    product = np.asarray(result.params["gain"])[..., None] * result.params["w"]
    assert (result.status == sj.Status.CONVERGED).all()
    assert abs(product - OPTIMUM).max() < 5e-3


def test_phase_retrieval_leaves_the_maximum_at_zero():
    truth = np.array([1.0, -2, 0.5, 1])
    data = A, (A @ truth) ** 2
    result = sj.minimize(lambda w, e: ((e[0] @ w) ** 2 - e[1]) ** 2, np.zeros(4), data, key=KEY)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params * np.sign(result.params[0]), truth, atol=1e-3)


@pytest.mark.parametrize("side", [12, 300])
def test_a_factorisation_from_zeros_finds_the_truncated_svd(side):
    """With a ridge, the minimum shrinks each singular value by the same amount."""
    rng, rank, ridge = np.random.default_rng(0), 2, 0.1 / side
    matrix = rng.normal(size=(side, rank)) @ rng.normal(size=(rank, side))
    matrix += 0.1 * rng.normal(size=matrix.shape)
    data = *np.indices(matrix.shape).reshape(2, -1), matrix.ravel()

    def loss(p, example):
        return (p[0][example[0]] @ p[1][example[1]] - example[2]) ** 2 / 2

    start = np.zeros((side, rank)), np.zeros((side, rank))
    result = sj.minimize(loss, start, data, key=KEY, penalty=sj.penalties.l2(ridge))
    left, values, right = np.linalg.svd(matrix)
    best = left[:, :rank] * (values[:rank] - ridge * matrix.size) @ right[:rank]
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params[0] @ result.params[1].T, best, atol=0.02)


def test_a_ridge_that_makes_zero_a_minimum_keeps_it():
    result = fit_scaled(KEY, penalty=sj.penalties.l2(100.0))
    assert result.status == sj.Status.CONVERGED and not result.params["w"].any()


def mixture(p, x):
    parts = jax.scipy.stats.norm.logpdf(x, p[2:4], jnp.exp(p[4:]))
    return -jax.nn.logsumexp(jax.nn.log_softmax(p[:2]) + parts)


def test_a_mixture_on_many_rows_keeps_both_parts(optimised):
    rng, n = np.random.default_rng(1), 40_000
    z = np.where(rng.random(n) < 0.35, rng.normal(-2, 0.6, n), rng.normal(1.5, 1, n))

    def value(p):
        parts = stats.norm.logpdf(z[:, None], p[2:4], np.exp(p[4:])) + special.log_softmax(p[:2])
        return -np.logaddexp(*parts.T).mean()

    best = optimize.minimize(value, [0, 0.6, -2, 1.5, -0.5, 0]).fun
    for key in jax.random.split(KEY, 3):
        result = sj.minimize(mixture, np.array([0, 0, -0.1, 0.1, 0, 0]), z, key=key)
        assert result.status == sj.Status.CONVERGED
        assert value(np.asarray(result.params, float)) < best + 1e-5
        assert abs(result.params[:2].sum()) < 10  # nothing depends on it, so it should not drift


def test_a_concave_loss_in_a_ball_finds_the_principal_axis():
    rows, ball = A * [1, 2, 1, 1], sj.penalties.constraint(optax.projections.projection_l2_ball)
    result = sj.minimize(lambda w, a: -0.5 * (a @ w) ** 2, np.zeros(4), rows, key=KEY, penalty=ball)
    axis = np.linalg.eigh(rows.T @ rows)[1][:, -1]
    assert abs(result.params @ axis) == pytest.approx(1, abs=1e-3)
