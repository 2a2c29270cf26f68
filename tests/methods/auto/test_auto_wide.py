"""`auto` with more features than examples, against scikit-learn and SciPy."""

import numpy as np
import optax
import pytest
import reference
from fitting import solve
from scipy import optimize
from sklearn.linear_model import LassoLars, Ridge

import scsg_jax as sj

SQUARES = sj.losses.least_squares()


def problem(n, d, noise, correlation=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    for j in range(1, d):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X, X[:, :15] @ rng.normal(size=15) + noise * rng.normal(size=n)


@pytest.mark.parametrize(("own", "most"), [(False, 1000), (True, 1000), ("hidden", 5000)])
def test_ridge(own, most):
    """Without layers, P is little more than a diagonal."""
    X, y = problem(200, 1000, noise=1)
    result, expected = solve(SQUARES, X, y, l2=1e-3, own=own), Ridge(200 * 1e-3).fit(X, y).coef_
    assert result.status == sj.Status.CONVERGED and result.passes < most
    assert np.linalg.norm(result.params["coef"] - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("own", [False, True])
def test_a_strong_ridge_gets_four_digits_of_its_weights(own):
    X, y = problem(200, 1000, noise=1)
    result, expected = solve(SQUARES, X, y, l2=1.0, own=own), Ridge(200).fit(X, y).coef_
    assert np.linalg.norm(result.params["coef"] - expected) < 5e-5 * np.linalg.norm(expected)


def test_without_a_penalty_it_interpolates_near_the_start():
    X, y = problem(200, 1000, noise=1)
    result = solve(SQUARES, X, y)
    assert result.status == sj.Status.CONVERGED
    assert reference.value(reference.least_squares, result.params, X, y) < 1e-10
    assert np.linalg.norm(result.params["coef"]) < 1.2 * np.linalg.norm(np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize(
    ("shape", "noise", "correlation", "share", "least"),
    [
        ((200, 1000), 0, 0, 2e-5, 0),
        ((100, 3000), 1, 0.9, 1e-2, 0),
        ((100, 3000), 0.1, 0, 1e-3, 1e-4),
    ],
)
def test_lasso_finds_the_support(shape, noise, correlation, share, least):
    """The last nearly interpolates, so that rounding decides about the smallest coefficients."""
    X, y = problem(*shape, noise, correlation)
    strength = share * abs(X.T @ (y - y.mean())).max() / len(y)
    result, expected = solve(SQUARES, X, y, l1=strength), LassoLars(strength).fit(X, y).coef_
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_array_equal(abs(result.params["coef"]) > least, abs(expected) > least)
    np.testing.assert_allclose(result.params["coef"], expected, atol=1e-3)


def test_a_box():
    X, y = problem(200, 1000, noise=1)
    box = sj.penalties.constraint(optax.projections.projection_box, 0.0, 0.02)
    result = solve(sj.losses.least_squares(intercept=False), X, y, penalty=box)
    best = optimize.lsq_linear(X, y, (0, 0.02), method="bvls").cost
    assert result.status == sj.Status.CONVERGED
    assert ((X @ np.asarray(result.params["coef"], float) - y) ** 2).sum() / 2 < best * (1 + 1e-5)
