"""Problems on which `auto` would say `CONVERGED` too soon, or never, without one of its rules."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import reference
from common import KEY
from fitting import solve, with_warning

import scsg_jax as sj

SQUARES, LOGISTIC = sj.losses.least_squares(), sj.losses.logistic()
CONVERGED = sj.Status.CONVERGED


def columns(n, d, seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((n, d), np.float32)


def ridge_gap(params, X, y, l2):
    """f − f* over f(0) − f*, from the normal equations."""
    A = X - X.mean(axis=0, dtype=float)
    coef = np.linalg.solve(A.T @ A / len(A) + l2 * np.eye(A.shape[1]), A.T @ y / len(A))
    best = {"coef": coef, "intercept": np.mean(y - X @ coef)}
    found, least = (reference.value(reference.least_squares, x, X, y, l2) for x in (params, best))
    return (found - least) / (np.mean(y**2) / 2 - least)


def test_a_weak_ridge_does_not_vouch_for_two_columns_that_nearly_agree():
    rng, X = columns(20_000, 1100)
    X[:, 1] = X[:, 0] + 3e-3 * X[:, 1]
    y = X[:, 2:].sum(axis=1) / 30 + 30 * (X[:, 1] - X[:, 0]) + rng.normal(size=len(X))
    result = solve(SQUARES, X, y.astype(np.float32), l2=1e-7, own="hidden")
    assert result.status == CONVERGED and ridge_gap(result.params, X, y, 1e-7) < 1e-4


def test_a_strong_ridge_is_no_reason_to_stop_short_of_six_digits():
    rng, X = columns(20_000, 400)
    y = (X.sum(axis=1) / 20 + rng.normal(size=len(X))).astype(np.float32)
    penalty, A = sj.penalties.l2(0.3), X.astype(float)
    hessian = A.T @ A / len(A) + 0.3 * np.eye(400)
    best = np.linalg.solve(hessian, A.T @ y / len(A))

    def loss(w, row):
        return (row[0] @ w - row[1]) ** 2 / 2

    error = sj.minimize(loss, np.zeros(400), (X, y), key=KEY, penalty=penalty).params - best
    assert error @ hessian @ error < 1e-6 * (best @ hessian @ best)


def test_a_gap_allows_for_a_class_that_the_batch_lacks():
    rng, X = columns(400_000, 6)
    y = (X[:, 0] + rng.logistic(size=len(X)) > 9).astype(np.float32)
    least = reference.minimum(reference.logistic, X, y)
    for seed in range(5):
        result = solve(LOGISTIC, X, y, gap=5e-5, key=jax.random.key(seed))
        assert reference.value(reference.logistic, result.params, X, y) - least < 5e-5


def test_a_gap_allows_for_what_inner_steps_have_not_reached():
    rng, X = columns(12_000, 1100)
    X = np.cumsum(X, axis=1) / 10 + X / 3
    truth = {"coef": rng.normal(size=1100) / 10, "intercept": 0.0}
    y = (X @ truth["coef"] + rng.normal(size=len(X))).astype(np.float32)
    value = functools.partial(reference.value, reference.least_squares, X=X, y=y, l1=1e-3)
    for stages in range(2, 7):
        result = solve(SQUARES, X, y, l1=1e-3, num_stages=stages)
        assert value(result.params) - value(truth) < result.gap  # f* is lower still


def test_a_gap_is_not_claimed_beside_a_timestamp_that_the_steps_cannot_see():
    rng, X = columns(6000, 1100)
    y = (X[:, 0] / 2 + X[:, 1] + rng.normal(size=len(X))).astype(np.float32)
    X[:, 0] = 1e6 + 20 * X[:, 0]
    result, _ = with_warning(solve, SQUARES, X, y, 1e-2, own=True, gap=1e-2, max_passes=30)
    assert result.status != CONVERGED or abs(20 * result.params["coef"][0] - 0.5) < 0.15


def test_nor_beside_a_raw_year_that_effects_can_cancel():
    rng, others = columns(12_000, 300)  # too many to solve for exactly
    unit, year = rng.integers(600, size=len(others)), rng.integers(2018, 2023, len(others))
    X = np.column_stack([year, year**2, others]).astype(np.float32)
    y = (year - 2020) ** 2 / 5 + others[:, 0] + rng.normal(size=len(X)) / 2

    def loss(p, row):
        return (p[0][row[0]] + row[1] @ p[1] - row[2]) ** 2

    start, options = (np.zeros(600), np.zeros(302)), {"gap": 1e-2, "max_passes": 40}
    result, _ = with_warning(sj.minimize, loss, start, (unit, X, y), key=KEY, **options)
    assert result.status != CONVERGED or abs(result.params[1][1] - 0.2) < 0.06


def test_twin_units_part_though_a_ridge_could_vouch_for_their_saddle():
    def network(p, series):
        def step(total, row):
            return total + (jnp.tanh(p[0] @ row[0]) @ p[1] - row[1]) ** 2 / 8, None

        return jax.lax.scan(step, 0.0, series)[0]

    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 8, 100))
    y = np.tanh(2 * X[..., 0]) + np.tanh(2 * X[..., 1]) + 0.1 * rng.normal(size=(1000, 8))
    start, penalty = (np.full((2, 100), 0.05), np.full(2, 0.05)), sj.penalties.l2(1e-2)
    result = sj.minimize(network, start, (X, y), key=KEY, penalty=penalty)
    assert result.status == CONVERGED and set(result.params[0].argmax(axis=1).tolist()) == {0, 1}


def test_a_mixture_of_three_mostly_keeps_all_its_parts(optimised):
    def loss(p, z):
        parts = jax.scipy.stats.norm.logpdf(z, p[1], jnp.exp(p[2]))
        return -jax.nn.logsumexp(jax.nn.log_softmax(p[0]) + parts)

    means, start, found = np.array([-3, 1.5, 4.25]), np.outer([0, 0.1, 0], [-1, 0, 1]), []
    for seed in range(7):
        rng = np.random.default_rng(seed)
        part = rng.integers(3, size=40_000)
        z = rng.normal(means[part], np.array([0.6, 1, 0.6])[part])
        ends = sj.minimize(loss, start, z, key=jax.random.key(seed)).params
        found.append(abs(np.sort(ends[1]) - means).max() < 0.1)
    assert sum(found) >= 5


def test_a_run_from_its_own_result_converges_at_the_limit_of_precision():
    for seed in range(6):
        rng, X = columns(20_000, 4, seed)
        y = (10 * X.sum(axis=1) + 0.3 * rng.normal(size=len(X))).astype(np.float32)
        X = X + np.float32([0, 0, 30, 100])
        first = solve(SQUARES, X, y, own=True)
        assert solve(SQUARES, X, y, own=True, start=first.params).status == CONVERGED
        assert ridge_gap(first.params, X, y, 0) < 1e-8
