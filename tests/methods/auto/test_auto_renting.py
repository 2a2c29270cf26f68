"""A costly Hessian is bought only when it pays, and `CONVERGED` is earned without it too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_same_bits
from fitting import gap_from_null, solve
from scipy import optimize, special

import scsg_jax as sj
from scsg_jax._methods.auto.memory import unpack

CONVERGED = sj.Status.CONVERGED
N, T, D = 3000, 24, 60


def has_bought(result):
    return bool(unpack(result.state.memory, 1).curvature.bought)


def smoothed(w, series):
    """Least squares for the steps of a series, in a loop that makes the Hessian costly."""

    def step(total, row):
        return total + (row[0] @ w - row[1]) ** 2 / (2 * T), None

    return jax.lax.scan(step, 0.0, series)[0]


def series(change=lambda X, y: None):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, T, D))
    y = X[..., 3:] @ rng.normal(size=D - 3) / 6 + rng.normal(size=(N, T))
    change(X, y)
    return X.astype(np.float32), y.astype(np.float32)


def relative_gap(params, X, y, l2=0.0):
    A, b = X.reshape(-1, D).astype(float), y.ravel().astype(float)
    A, b = np.vstack([A, np.sqrt(l2 * len(A)) * np.eye(D)]), np.append(b, np.zeros(D))
    units = np.linalg.norm(A, axis=0)
    best = A / units @ np.linalg.lstsq(A / units, b, rcond=1e-9)[0]
    return ((A @ np.asarray(params, float) - best) ** 2).sum() / (best @ best)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_loss_with_a_loop_costs_less_than_one_hessian(transform):
    data = series()
    result = transform(lambda data: sj.minimize(smoothed, np.zeros(D), data, key=KEY))(data)
    assert result.status == CONVERGED and relative_gap(result.params, *data) < 1e-6
    assert result.gradient_passes < D / 2 and not has_bought(result)


def in_any_units(X, y):
    X *= np.logspace(-6, 6, D)


def with_a_copy(X, y):
    X[..., 0] = X[..., 5]


@pytest.mark.parametrize("change", [in_any_units, with_a_copy])
def test_units_and_a_direction_that_is_exactly_flat_need_no_hessian(change):
    data = series(change)
    result = sj.minimize(smoothed, np.zeros(D), data, key=KEY)
    assert result.status == CONVERGED and relative_gap(result.params, *data) < 1e-6
    assert not has_bought(result)


def with_years(X, y):
    year = np.random.default_rng(1).integers(1990, 2021, y.shape)
    X[..., 0], X[..., 1], X[..., 2] = 1, year, year**2
    y += 0.002 * (year - 2005) ** 2


def twins(apart):
    def change(X, y):
        y += X[..., 0] / 5
        X[..., 0] = X[..., 5] + apart * X[..., 0]

    return change


@pytest.mark.parametrize("options", [{}, {"gap": 1e-4}], ids=["by itself", "gap"])
@pytest.mark.parametrize("l2", [0, 1e-12])
def test_a_weak_direction_does_not_hide_behind_iterations_that_stop_gaining(l2, options, subtests):
    for name, change in {
        "years": with_years,
        **{x: twins(x) for x in (1e-2, 1e-3, 1e-4, 2e-5)},
    }.items():
        with subtests.test(name):
            data, penalty = series(change), sj.penalties.l2(l2)
            result = sj.minimize(smoothed, np.zeros(D), data, key=KEY, penalty=penalty, **options)
            assert result.status == CONVERGED
            assert relative_gap(result.params, *data, l2) < (2e-4 if options else 2e-5)


@pytest.mark.parametrize("d", [400, 520])
def test_many_columns_of_one_scale_take_few_gradients_on_either_side_of_512(d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, d), np.float32)
    y = X @ rng.normal(size=d) / 10 + rng.logistic(size=len(X)) > 0
    loss, penalty = sj.losses.logistic(), sj.penalties.l2(1e-3)
    result = solve(loss, X, y, own=True, penalty=penalty)
    w = np.append(result.params["coef"], result.params["intercept"]).astype(float)
    residuals = special.expit(X @ w[:-1] + w[-1]) - y
    grad = np.append(residuals @ X, residuals.sum()) / len(y) + 1e-3 * w
    assert result.status == CONVERGED and result.gradient_passes < 14
    assert grad @ grad / 2e-3 < 1e-5


def test_a_diagonal_alone_does_not_vouch_for_columns_without_a_ridge():
    rng = np.random.default_rng(0)
    X, year = rng.standard_normal((9000, 400), np.float32), rng.integers(1990, 2021, 9000)
    y = X[:, :9].sum(axis=1) + 0.01 * (year - 2005) ** 2 + rng.normal(size=9000)
    X[:, 10], X[:, 11] = year, year**2
    result = solve(sj.losses.least_squares(), X, y)
    assert result.status == CONVERGED and has_bought(result)
    assert gap_from_null("least_squares", result.params, X, y) < 1e-5


def network(p, series):
    def step(total, row):
        return total + (jnp.tanh(p[0] @ row[0]) @ p[1] - row[1]) ** 2 / T, None

    return jax.lax.scan(step, 0.0, series)[0]


@pytest.mark.parametrize(("size", "most"), [(0.0, 0.2), (0.1, 0.0102)], ids=["zeros", "twins"])
def test_a_symmetric_start_does_not_end_on_its_saddle(size, most):
    """The loss is 1.3 at zero, 0.18 with one unit's worth, and the noise's 0.01 with two."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, T, 16)).astype(np.float32)
    y = np.tanh(2 * X[..., 0]) + np.tanh(2 * X[..., 1]) + 0.1 * rng.normal(size=(N, T))
    start = np.full((2, 16), size), np.full(2, size)
    for key in jax.random.split(KEY, 2):
        result = sj.minimize(network, start, (X, y), key=key)
        assert result.status == CONVERGED
        assert jax.vmap(network, (None, 0))(result.params, (X, y)).mean() < most


@pytest.mark.parametrize("constant", [1e2, 1e4, -1e6, 1e9])
def test_a_constant_in_the_loss_does_not_send_a_step_onto_a_plateau(constant):
    X = series()[0]
    truth = np.random.default_rng(1).normal(size=D) / 6

    def loss(w, series):
        def step(total, row):
            return total + (jnp.tanh(row[0] @ w) - row[1]) ** 2 / T, None

        return jax.lax.scan(step, 0.0, series)[0] + constant

    y = np.tanh(X @ truth) + 0.1 * np.random.default_rng(2).normal(size=(N, T))
    result = sj.minimize(loss, np.zeros(D), (X, y), key=KEY)
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, truth, atol=5e-3)


def test_an_exact_fit_has_a_finite_gap():
    X, truth = series()[0], np.linspace(-1, 1, D)
    result = sj.minimize(smoothed, np.zeros(D), (X, X @ truth), key=KEY)
    assert result.status == CONVERGED and result.gap < 1e-8
    np.testing.assert_allclose(result.params, truth, atol=1e-4)


def test_resuming_keeps_the_bits_before_and_after_the_purchase():
    data = series(with_years)
    whole, seen = sj.minimize(smoothed, np.zeros(D), data, key=KEY), set()
    for stages in range(1, int(whole.num_stages)):
        part = sj.minimize(smoothed, np.zeros(D), data, key=KEY, num_stages=stages)
        seen.add(has_bought(part))
        assert_same_bits(sj.resume(smoothed, part.state, data), whole)
    assert seen == {False, True}


@pytest.mark.parametrize("copies", [1, 3])
def test_a_whole_likelihood_as_one_row(copies):
    X = np.random.default_rng(0).normal(size=(400, 4)).astype(np.float32)
    X = X[np.argsort(X[:, 0] + np.random.default_rng(1).gumbel(size=400))]

    def cox(w, X, xp=jnp):
        return (xp.log(xp.cumsum(xp.exp(X @ w))) - X @ w).mean()

    result = sj.minimize(cox, np.zeros(4), np.stack([X] * copies), key=KEY)
    assert result.status == CONVERGED
    expected = optimize.minimize(cox, np.zeros(4), (X.astype(float), np), tol=1e-9).x
    np.testing.assert_allclose(result.params, expected, atol=1e-4)


def games(players, n, rng):
    shares = 0.98 * rng.dirichlet([0.7] * players) + 0.02 / players
    pairs, skill = rng.choice(players, (2, n), p=shares), rng.normal(size=players)
    swapped = rng.random(n) < special.expit(skill[pairs[1]] - skill[pairs[0]])
    return tuple(np.where(swapped, pairs[::-1], pairs))


@pytest.mark.parametrize("gap", [None, 1e-8], ids=["renting", "with a sampled Hessian"])
def test_resamples_of_a_league_with_rare_players_converge(gap):
    rng, loss = np.random.default_rng(0), sj.losses.bradley_terry(150)
    data = games(150, 150_000, rng)
    start = sj.minimize(loss, {"coef": np.zeros(150)}, data, key=KEY).params
    for weights in rng.poisson(1, (3, 150_000)):
        result = sj.minimize(loss, start, data, key=KEY, weights=weights, gap=gap)
        skill, hessian = np.asarray(result.params["coef"], float), np.zeros((150, 150))
        upset = special.expit(skill[data[1]] - skill[data[0]])
        grad = np.bincount(data[1], weights * upset) - np.bincount(data[0], weights * upset)
        np.add.at(hessian, data, weights * upset * (1 - upset))
        hessian = np.diag((hessian + hessian.T).sum(axis=1)) - hessian - hessian.T
        assert result.status == CONVERGED
        assert grad @ np.linalg.lstsq(hessian, grad)[0] / 2 / weights.sum() < 2e-8


@pytest.mark.parametrize("seed", [0, 5, 7])
def test_a_chain_of_levels_is_not_taken_for_solved(seed):
    """Each level is tied to the next by one row, among thousands that tie it only to itself."""
    levels, n = 200, 100_000
    first = np.append(np.arange(n) % levels // 2 * 2, np.arange(1, levels - 1, 2))
    rng = np.random.default_rng(seed)
    truth = np.cumsum(rng.normal(size=levels))
    y = truth[first] - truth[first + 1] + 0.01 * rng.normal(size=len(first))
    y[n:] *= 10

    def loss(p, row):
        return (p[row[0]] - p[row[1]] - row[2]) ** 2 / 2

    result = sj.minimize(loss, np.zeros(levels), (first, first + 1, y), key=jax.random.key(seed))
    best = (np.bincount(first, y) / np.bincount(first))[first]
    fitted = -np.diff(np.asarray(result.params, float))[first]
    assert result.status == CONVERGED and ((fitted - best) ** 2).sum() < 1e-8 * (best @ best)


def test_a_simulation_is_worked_through_in_bounded_memory():
    draws = np.random.default_rng(0).standard_normal((2000, 20), np.float32)

    def loss(p, row):
        return -jax.nn.logsumexp(jax.nn.log_sigmoid(row @ p[0] + draws @ (p[1] * row)))

    def fit(X):
        return sj.minimize(loss, (np.zeros(20), np.ones(20)), X, key=KEY).params

    program = jax.jit(fit).lower(jax.ShapeDtypeStruct((20_000, 20), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**27  # all rows at once take 2³³ or more
