"""Problems that cost `auto` far more without one of its rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from common import KEY
from fitting import gap_from_null, solve
from jax.nn import softplus

import scsg_jax as sj

SQUARES, LOGISTIC, HUBER = sj.losses.least_squares(), sj.losses.logistic(), sj.losses.huber()
CONVERGED = sj.Status.CONVERGED


def columns(seed, n, d=6):
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((n, d), np.float32)


def passes(results):
    assert all(result.status == CONVERGED for result in results)
    return np.mean([result.passes for result in results])


def test_a_point_that_two_unseen_rows_make_far_worse_is_given_up():
    rng, X = columns(0, 150_001)
    y = rng.poisson(np.exp(X[:, 0] / 2)).astype(np.float32)
    X[[5, 70_001], 0] = 100
    results = [solve(sj.losses.poisson(), X, y, key=key) for key in jax.random.split(KEY, 3)]
    assert passes(results) < 22 and gap_from_null("poisson", results[0].params, X, y) < 1e-3


def test_residuals_far_in_hubers_tails_take_few_passes():
    results = []
    for seed in range(6):
        rng, X = columns(seed, 2000)
        y = 100 * (X.sum(axis=1) + rng.standard_t(0.3, len(X)))
        results.append(solve(HUBER, X, y.astype(np.float32)))
        np.testing.assert_allclose(results[-1].params["coef"], 100, rtol=0.2)
    assert passes(results) < 36


def test_separable_data_takes_ever_longer_steps():
    X = columns(1, 2000)[1]
    y = (X.sum(axis=1) > 0).astype(np.float32)
    X[:, 0] += (2 * y - 1) / 2
    result = solve(LOGISTIC, X, y, own=True)
    assert passes([result]) < 16
    assert reference.value(reference.logistic, result.params, X, y) < 1e-7


def test_a_batch_is_sized_to_meet_the_request_at_the_first_try():
    rng, X = columns(0, 400_000)
    y = (X.sum(axis=1) / 3 + rng.logistic(size=len(X)) > 0).astype(np.float32)
    assert passes([solve(LOGISTIC, X, y, gap=3e-4, key=k) for k in jax.random.split(KEY, 8)]) < 0.25


def test_without_a_gap_no_batch_is_a_large_part_of_the_data():
    rng, X = columns(0, 400_000)
    y = (X.sum(axis=1) / 3 + rng.logistic(size=len(X)) > 0).astype(np.float32)
    sizes = [int(solve(LOGISTIC, X, y, num_stages=k).state.memory.batch_size) for k in range(1, 7)]
    assert sizes[-1] == len(X) and all(size <= len(X) / 8 for size in set(sizes) - {len(X)})


def test_a_warm_start_does_not_chase_rounding():
    """An intercept of −4,000 cancels two columns."""
    results = []
    for seed in range(16):
        rng, X = columns(seed, 20_000, 4)
        y = (10 * X.sum(axis=1) + rng.normal(size=len(X))).astype(np.float32)
        X = X + np.float32([0, 0, 100, 300])
        results.append(solve(SQUARES, X, y, own=True, start=solve(SQUARES, X, y, own=True).params))
    assert passes(results) < 9


def test_inner_steps_that_are_slow_get_longer_stages():
    rng, X = columns(0, 12_000, 1100)
    X = np.cumsum(X, axis=1) / 10 + X / 3
    y = (X @ rng.normal(size=1100) / 10 + rng.normal(size=len(X))).astype(np.float32)
    result = solve(SQUARES, X, y, l1=1e-3, max_passes=120)
    assert result.status == CONVERGED
    slopes = X.T @ (X @ np.float64(result.params["coef"]) + result.params["intercept"] - y) / len(X)
    assert abs(slopes).max() == pytest.approx(1e-3, rel=0.2)


def test_a_league_with_rare_players_needs_no_hessian():
    def loss(strengths, game):
        lead = strengths[game[0]] - strengths[game[1]]
        return softplus(lead) - game[2] * lead

    rng = np.random.default_rng(0)
    shares, truth = rng.lognormal(0, 1.5, 60), rng.normal(size=60)
    home, away = rng.choice(60, (2, 100_000), p=shares / shares.sum())
    won = truth[home] - truth[away] + rng.logistic(size=len(home)) > 0
    result = sj.minimize(loss, np.zeros(60), (home, away, won), key=KEY)
    assert result.status == CONVERGED and result.gradient_passes < 14
    misses = jax.nn.sigmoid(result.params[home] - result.params[away]) - won
    assert abs(np.bincount(home, misses) - np.bincount(away, misses)).max() < 1


def test_an_easy_league_on_many_games_needs_no_hessian():
    """A sample's Hessian seems to cost only three passes, but it would save none of the others."""
    rng, results = np.random.default_rng(0), []
    for _ in range(3):
        shares, truth = rng.dirichlet(np.full(150, 3)), rng.normal(size=150)
        home, away = rng.choice(150, (2, 200_000), p=shares)
        won = truth[home] - truth[away] + rng.logistic(size=len(home)) > 0
        games = np.where(won, home, away), np.where(won, away, home)
        start = {"coef": np.zeros(150)}
        results.append(sj.minimize(sj.losses.bradley_terry(150), start, games, key=KEY))
    assert passes(results) < 20
    assert all(result.gradient_passes < result.passes + 1 for result in results)


def test_one_pair_of_steps_does_not_set_the_size_of_a_rented_matrix():
    def loss(p, series):
        def step(memory, row):
            z = row[0] @ p[0] + p[1] * memory
            return jnp.tanh(z), softplus(z) - row[1] * z

        return jax.lax.scan(step, 0.0, series)[1].sum()

    results = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, units = rng.normal(size=(1000, 6, 30)), 10 ** rng.uniform(-2, 3, 30)
        y = X.sum(axis=2) / 3 + rng.logistic(size=(1000, 6)) > 0
        data = (X + 3 * rng.normal(size=(1000, 6, 1))) * units, y
        results.append(sj.minimize(loss, (np.zeros(30), 0.0), data, key=KEY))
        assert results[-1].status == CONVERGED
    assert np.mean([result.gradient_passes for result in results]) < 60
