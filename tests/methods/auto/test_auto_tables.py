"""Small raw tables: `CONVERGED` is true, and a run that cannot get there says why.

All have one shape, so that they share a few compiled programs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from common import KEY
from fitting import MASK, check, gap_from_null, solve, with_warning
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from sklearn.linear_model import Lasso

import scsg_jax as sj

N, D = 2000, 12
SQUARES = sj.losses.least_squares()
CONVERGED, STALLED = sj.Status.CONVERGED, sj.Status.STALLED
both_ways = pytest.mark.parametrize("own", [False, True], ids=["ready-made", "own"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table(*columns):
    X = np.column_stack(columns).astype(float)
    return np.pad(X, ((0, 0), (0, D - X.shape[1])))


def timestamps(rng, seconds):
    u = rng.uniform(size=N)
    return table(1.7e9 + u * seconds), 3 + 2 * u + 0.1 * rng.normal(size=N)


@pytest.mark.parametrize("hours", [24, 12, 6, 3])
def test_a_column_of_timestamps_is_fitted(rng, hours):
    X, y = timestamps(rng, hours * 3600)
    result = solve(SQUARES, X, y)
    assert result.status == CONVERGED and gap_from_null("least_squares", result.params, X, y) < 1e-5


def test_three_hours_of_timestamps_are_fitted_however_they_round():
    for seed in range(8):
        X, y = timestamps(np.random.default_rng(seed), 3 * 3600)
        result = solve(SQUARES, X, y)
        assert (
            result.status == CONVERGED
            and gap_from_null("least_squares", result.params, X, y) < 1e-5
        )


@both_ways
@pytest.mark.parametrize("seconds", [10**5, 10**4, 3000, 300, 10])
def test_timestamps_are_never_dropped_in_silence(rng, seconds, own):
    X, y = timestamps(rng, seconds)
    result, warning = with_warning(solve, SQUARES, X, y, own=own)
    if result.status == CONVERGED:
        assert not warning and gap_from_null("least_squares", result.params, X, y) < 1e-4
    else:
        assert result.status == STALLED and result.num_stages < 20
        assert "data[0][:, 0] is near 1.7e+09" in warning and "centre it, or use float64" in warning


def test_timestamps_that_are_already_on_the_device_are_not_dropped_either(rng):
    X, y = jax.device_put(timestamps(rng, 3000))
    result, warning = with_warning(solve, SQUARES, X, y, own=True)
    assert result.status == STALLED and "data[0][:, 0]" in warning


@pytest.mark.parametrize("outlier", [1e3, 1e6, 1e8, 1e9, 1e12])
def test_outliers_do_not_loosen_hubers_tolerance(rng, outlier):
    X = rng.normal(size=(N, D))
    y = np.where(np.arange(N) < 3, outlier, X @ rng.normal(size=D) + rng.standard_t(3, N))
    A, expected = np.column_stack([X, np.ones(N)]), np.zeros(D + 1)
    for _ in range(200):  # reweighted least squares
        weighted = A.T / np.maximum(1, abs(A @ expected - y))
        expected = np.linalg.solve(weighted @ A, weighted @ y)
    result = solve(sj.losses.huber(), X, y)
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params["coef"], expected[:-1], atol=1e-4)


def test_a_constant_in_the_loss_changes_nothing(rng):
    def loss(w, example):
        return jax.nn.softplus(-example[1] * (example[0] @ w)) + example[2]

    X = rng.normal(size=(N, D))
    y = np.sign(X.sum(axis=1) + rng.logistic(size=N))
    constants = np.zeros(N), np.full(N, 1e9), np.full(N, -1e4), 1e7 * rng.normal(size=N)
    plain, *others = (sj.minimize(loss, np.zeros(D), (X, y, c), key=KEY) for c in constants)
    for result in others:
        assert result.status == CONVERGED
        np.testing.assert_allclose(result.params, plain.params, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-18, 1e18, 1e30])
def test_a_column_whose_square_is_out_of_range(rng, unit):
    u = rng.uniform(size=(N, 2))
    y = rng.poisson(np.exp(7 + u @ [1.0, -0.5]))
    check("poisson", table(u * [unit, 1]), y)


@both_ways
@pytest.mark.parametrize("difference", [1e-2, 1e-3, 1e-4])
def test_an_elastic_net_on_nearly_collinear_columns(rng, difference, own):
    base, apart = rng.normal(size=(N, 3)), rng.normal(size=(N, 3))
    X = table(100 * base, 100 * (base + difference * apart))
    y = base.sum(axis=1) + 300 * difference * apart[:, 0] + rng.normal(size=N)
    result = solve(SQUARES, X, y, l2=1e-6, l1=1e-5, own=own)
    assert result.status == CONVERGED
    assert gap_from_null("least_squares", result.params, X, y, 1e-6, 1e-5) < 1e-6


def test_a_year_and_its_square(rng):
    year = rng.integers(1990, 2021, N).astype(float)
    X, y = table(year, year**2), 0.02 * (year - 2005) ** 2 + rng.normal(size=N)
    result = solve(SQUARES, X, y)
    assert result.status == CONVERGED and result.num_stages < 12
    assert gap_from_null("least_squares", result.params, X, y) < 1e-5


def test_an_intercept_that_float32_cannot_hold_stalls_at_the_best_point(rng):
    X = table(rng.normal(size=(N, 2)))
    noise = rng.normal(size=N)
    y = X[:, 0] - X[:, 1] + noise - noise.mean() + 1e6 + 0.03
    result, warning = with_warning(solve, SQUARES, X, y)
    assert result.status == STALLED and result.num_stages < 12 and "data[1] is near" in warning
    assert gap_from_null("least_squares", result.params, X, y) < 0.04**2 / 2


def test_bfloat16_parameters_stall_promptly(rng):
    X = rng.normal(size=(N, D))
    y = X @ rng.normal(size=D) + 0.01 * rng.normal(size=N)
    start = optax.tree.cast(SQUARES.init((X, y)), jnp.bfloat16)
    result, warning = with_warning(solve, SQUARES, X, y, start=start)
    assert result.status == STALLED and result.num_stages < 10 and "bfloat16" in warning
    assert result.params["coef"].dtype == jnp.bfloat16
    assert gap_from_null("least_squares", result.params, X, y) < 2e-5


def test_count_weights_up_to_a_million(rng):
    X, counts = rng.normal(size=(N, D)), np.round(10 ** rng.uniform(0, 6, N))
    y = X.sum(axis=1) + rng.normal(size=N)
    A = np.column_stack([X, np.ones(N)]) * np.sqrt(counts)[:, None]
    result = solve(SQUARES, X, y, weights=counts)
    assert result.status == CONVERGED and result.num_stages < 8
    expected = np.linalg.lstsq(A, y * np.sqrt(counts))[0]
    np.testing.assert_allclose(result.params["coef"], expected[:-1], atol=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_an_exact_fit_converges_also_from_a_warm_start(rng, noise):
    X = rng.normal(size=(N, D))
    y = X.sum(axis=1) + 2 + noise * rng.normal(size=N)
    result = solve(SQUARES, X, y)
    assert result.status == solve(SQUARES, X, y, start=result.params).status == CONVERGED
    np.testing.assert_allclose(result.params["coef"], 1, atol=1e-5)


@pytest.mark.parametrize("rows", ["shuffled", "sorted"])
def test_directions_that_the_data_leaves_open_stay_at_the_start(rng, rows):
    levels = rng.integers(0, 4, (N, 3))
    levels = levels[np.lexsort(levels.T)] if rows == "sorted" else levels
    X = np.eye(4)[levels].reshape(N, D)
    result = check("poisson", X, rng.poisson(0.1 * np.exp(0.3 * X @ rng.normal(size=D))))
    assert abs(result.params["coef"]).max() < 3 and abs(result.params["intercept"]) < 3


def test_a_lasso_on_full_sets_of_dummies(rng):
    X = np.eye(4)[rng.integers(0, 4, (N, 3))].reshape(N, D)
    check("least_squares", X, X @ rng.normal(size=D) + rng.normal(size=N), l1=1e-3)


@both_ways
def test_softmax_has_the_right_hessian_and_its_classes_do_not_drift_together(rng, own, optimised):
    X = rng.normal(size=(N, D)) + 3
    y = (X[:, :3] + rng.gumbel(size=(N, 3))).argmax(axis=1)
    result = solve(sj.losses.softmax(3), X, y, own=own)
    assert result.status == CONVERGED and result.num_stages < 9
    assert abs(result.params["coef"]).max() < 2


def soft_threshold(params, step, strength):
    return jax.tree.map(lambda x: jnp.sign(x) * jnp.maximum(abs(x) - step * strength, 0), params)


def absolute(params, strength):
    return strength * abs(params["coef"]).sum()


@pytest.mark.parametrize("decades", [(-1, 3), (-3, 6)])
def test_a_prox_of_the_users_on_columns_of_any_scale(rng, decades):
    X = rng.normal(size=(N, D))
    y = X @ rng.normal(size=D) + rng.normal(size=N)
    X *= np.logspace(*decades, D)
    result = solve(SQUARES, X, y, penalty=sj.penalties.custom(soft_threshold, absolute, 0.05))
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params["coef"], Lasso(0.05, tol=1e-12).fit(X, y).coef_, 1e-3)


def test_a_constraint_that_ties_columns_of_different_scales(rng):
    X = rng.normal(size=(N, D))
    y = X.sum(axis=1) + rng.normal(size=N)
    X *= np.logspace(-1, 2, D)
    ball = sj.penalties.constraint(optax.projections.projection_l2_ball, 2.0, mask=MASK)
    result, A = solve(SQUARES, X, y, penalty=ball), X - X.mean(axis=0)

    def ridge(strength):
        return np.linalg.solve(A.T @ A + strength * np.eye(D), A.T @ y)

    expected = ridge(optimize.brentq(lambda s: np.linalg.norm(ridge(s)) - 2, 1e-6, 1e9))
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params["coef"], expected, rtol=2e-3)


def test_no_stage_of_a_hard_fit_raises_the_objective(rng):
    X = rng.standard_t(2, (N, D))
    y = rng.poisson(np.exp(np.clip(X[:, 0], -3, 3) + 8))
    ends = [solve(sj.losses.poisson(), X, y, num_stages=count) for count in range(12)]
    values = [reference.value(reference.poisson, end.params, X, y) for end in ends]
    assert (np.diff(values) <= 1e-7 * values[-1]).all() and values[1] < 0.9 * values[0]


def test_only_the_default_budget_warns_when_it_is_spent(rng, monkeypatch):
    X, y = timestamps(rng, 10**8)
    monkeypatch.setattr(type(sj.auto()), "default_budget", {"num_stages": 1})
    assert with_warning(solve, SQUARES, X, y, num_stages=1)[1] == ""
    result, warning = with_warning(solve, SQUARES, X, y)
    assert result.status == sj.Status.BUDGET_SPENT and "default budget" in warning


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(["least_squares", "poisson", "huber"]),
    seed=st.integers(0, 2**32 - 1),
    exponents=st.lists(st.integers(-12, 12), min_size=6, max_size=6),
    shifts=st.lists(st.sampled_from([0, 1, -30, 1000]), min_size=6, max_size=6),
    copies=st.lists(st.integers(0, 5), max_size=6),
)
def test_the_minimum_does_not_depend_on_how_the_table_is_written(
    kind, seed, exponents, shifts, copies
):
    """Columns are rescaled, shifted, duplicated and permuted; rows duplicated and permuted."""
    rng, link = np.random.default_rng(seed), getattr(reference, kind)
    X = np.column_stack([rng.normal(size=(N // 2, 4)), rng.random((N // 2, 2)) < [0.5, 0.05]])
    y = rng.poisson(np.exp(1 + X @ rng.normal(size=6) / 3)).astype(float)
    best, null = reference.minimum(link, X, y), reference.minimum(link, 0 * X, y)

    written = table(np.column_stack([X, X[:, copies]]) + np.resize(shifts, 6 + len(copies)))
    written[:, :6] *= 10.0 ** np.array(exponents)
    rows = rng.permutation(N) // 2
    written = written[rows][:, rng.permutation(D)]
    result = solve(getattr(sj.losses, kind)(), written, y[rows])
    assert result.status == CONVERGED
    assert abs(reference.value(link, result.params, written, y[rows]) - best) < 1e-5 * (null - best)
