"""SAGA, SVRG++ and Katyusha against their papers' pseudocode, and their papers' rates."""

import logging

import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, START, A, N, Y, grad, inner_positions, loss

import scsg_jax as sj

RIDGE, LASSO = 0.05, 0.3
PENALTY = sj.penalties.elastic_net(LASSO, RIDGE)
L = float((A**2).sum(axis=1).max())


def prox(x, step):
    return np.sign(x) * np.maximum(abs(x) - step * LASSO, 0) / (1 + step * RIDGE)


def draws(stage, length):
    return inner_positions(KEY, stage, length, N)


def run(method, stages):
    return sj.minimize(loss, START, DATA, method, key=KEY, num_stages=stages, penalty=PENALTY)


def test_saga_with_gradients_and_with_residuals(caplog):
    x, eta = START.astype(float), 0.002
    table = np.array([grad(x, [i]) for i in range(N)])
    for i in np.concatenate([draws(0, N), draws(1, N)]):
        new = grad(x, i)
        x = prox(x - eta * (new - table[i[0]] + table.mean(axis=0)), eta)
        table[i[0]] = new
    with caplog.at_level(logging.INFO, "scsg_jax"):
        result = run(sj.saga(eta), 2)
    assert "table of gradients takes" in caplog.text
    np.testing.assert_allclose(result.params, x, rtol=1e-4)
    assert result.passes == result.gradient_passes == 3

    linear, options = (
        sj.losses.least_squares(intercept=False),
        {"num_stages": 2, "penalty": PENALTY},
    )
    result = sj.minimize(linear, {"coef": START}, DATA, sj.saga(eta), key=KEY, **options)
    np.testing.assert_allclose(result.params["coef"], x, rtol=1e-4)
    assert result.state.memory.grads.shape == (N, 1)


def test_saga_refuses_a_table_that_cannot_fit():
    with pytest.raises(ValueError, match=r"table of gradients takes 4e\+03 GB"):
        sj.minimize(lambda w, x: w.sum() * x, np.zeros(10**6), np.zeros(10**6), sj.saga(1), key=KEY)


def test_saga_with_weights_and_tol():
    weights = np.arange(N) % 3
    result = sj.minimize(
        loss, START, DATA, sj.saga(0.01), key=KEY, weights=weights, tol=1e-4, max_passes=200
    )
    optimum = np.linalg.lstsq(np.repeat(A, weights, 0), np.repeat(Y, weights), rcond=None)[0]
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, optimum, atol=3e-4)


def test_svrg_plus_plus():
    anchor = x = START.astype(float)
    for s in range(1, 4):
        g, iterates = grad(anchor), []
        for i in draws(s - 1, 2**s * (N // 4)):
            x = prox(x - 0.002 * (grad(x, i) - grad(anchor, i) + g), 0.002)
            iterates.append(x)
        anchor = np.mean(iterates, axis=0)
    result = run(sj.svrg_plus_plus(0.002), 3)
    np.testing.assert_allclose(result.params, anchor, rtol=1e-4)
    assert result.passes == pytest.approx(3 + 14 * (N // 4) / N)


@pytest.mark.parametrize("sigma", [0, RIDGE])
def test_katyusha(sigma):
    smoothness, m = 20 * L, 2 * N
    anchor = y = z = START.astype(float)
    for s in range(3):
        tau = min(np.sqrt(m * sigma / (3 * smoothness)), 0.5) if sigma else 2 / (s + 4)
        alpha, g, ys = 1 / (3 * tau * smoothness), grad(anchor), []
        for i in draws(s, m):
            x = tau * z + anchor / 2 + (0.5 - tau) * y
            direction = g + grad(x, i) - grad(anchor, i)
            z = prox(z - alpha * direction, alpha)
            y = prox(x - direction / (3 * smoothness), 1 / (3 * smoothness))
            ys.append(y)
        anchor = np.average(ys, axis=0, weights=(1 + alpha * sigma) ** np.arange(m))
    result = run(sj.katyusha(1 / (3 * smoothness), sigma), 3)
    np.testing.assert_allclose(result.params, anchor, rtol=1e-4)


def mean_gaps(method, stages, scale, ridge=0.0):
    """The mean gap after each of `stages`, with the columns of A scaled."""
    a = A.astype(float) * scale
    best = np.linalg.solve(a.T @ a / N + ridge * np.eye(4), a.T @ Y / N)

    def value(w):
        return np.mean((w @ a.T - Y) ** 2) / 2 + ridge / 2 * np.mean(w**2) * 4

    options = {"key": KEY, "num_seeds": 8, "penalty": sj.penalties.l2(ridge)}
    data = a, Y.astype(float)
    ends = [sj.sweep(loss, np.zeros(4), data, method, num_stages=s, **options) for s in stages]
    gaps = [value(np.asarray(end.results.params)) - value(best) for end in ends]
    return gaps, value(np.zeros(4)) - value(best), best @ best


def test_saga_contracts_at_its_rate(x64):
    """E‖x − x*‖² ≤ (1 − min(1/4n, μ/3L))ᵏ (Δx + 2n/(3L) Δf), for η = 1/(3L)."""
    runs = sj.sweep(
        loss, np.zeros(4), DATA, sj.saga(1 / (3 * L)), key=KEY, num_seeds=8, num_stages=40
    )
    start = OPTIMUM @ OPTIMUM + 2 * N / (3 * L) * np.mean((A @ OPTIMUM) ** 2) / 2
    error = ((runs.results.params - OPTIMUM) ** 2).sum(axis=1).mean()
    assert error < (1 - 1 / (4 * N)) ** (40 * N) * start


def test_svrg_plus_plus_halves_its_bound_each_stage(x64):
    gaps, gap, distance = mean_gaps(sj.svrg_plus_plus(1 / (7 * L)), [6, 9], np.logspace(0, -2, 4))
    for stage, found in zip([6, 9], gaps, strict=True):
        assert found < (gap + 7 * L * distance / (N // 4)) / 2 ** (stage - 1)


def test_katyusha_is_accelerated(x64):
    """It meets 1/S² and exp(−S√(nσ/L)) on a problem where SVRG at the same cost does not."""
    scale, step = np.logspace(0, -2, 4), 1 / (3 * L)
    (found,), gap, distance = mean_gaps(sj.katyusha(step), [400], scale)
    assert found < 16 * (gap + 0.75 * L * distance / (2 * N)) / 400**2
    assert mean_gaps(sj.svrg(step, 2 * N), [400], scale)[0][0] > 100 * found

    (found,), gap, _ = mean_gaps(sj.katyusha(step, 1e-4), [300], scale, 1e-4)
    assert found < 4 * gap * (1 + np.sqrt(1e-4 / (3 * L * 2 * N))) ** (-300 * 2 * N)
