"""Parameters whose examples are fitted so well that their slope and curvature have faded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY
from scipy.optimize import minimize
from scipy.special import expit

import scsg_jax as sj
from scsg_jax._curvature import eigen
from scsg_jax._curvature.whole import Hessian


def logistic(w, row):
    return jax.nn.softplus(row[0] @ w) - row[1] * (row[0] @ w)


def with_a_level_that_is_never_positive():
    """It has column 3. The dummies add up to the first column."""
    rng = np.random.default_rng(0)
    levels = rng.integers(6, size=2000)
    X = np.column_stack([np.ones(2000), np.eye(6)[levels], rng.normal(size=(2000, 5))])
    y = (rng.random(2000) < expit(3 * X[:, 7] + X[:, 8])) & (levels != 2)
    return X, y.astype(float)


def value(w, X, y):
    return np.mean(np.logaddexp(0, X @ w) - y * (X @ w))


@pytest.mark.parametrize("saturated", [-40.0, -1e20])
def test_a_saturated_start_is_neither_stirred_up_nor_taken_for_solved(saturated):
    X, y = with_a_level_that_is_never_positive()
    start = saturated * np.eye(12)[3]
    result = sj.minimize(logistic, start, (X, y), key=KEY)
    found, others = np.asarray(result.params, float), X[:, 3] == 0
    least = minimize(value, np.zeros(12), (X[others], y[others]), tol=1e-10).fun * others.mean()
    assert result.status == sj.Status.CONVERGED and value(found, X, y) - least < 1e-6
    assert 0.5 < found[3] / saturated < 2


def test_the_rounding_of_eigenvectors_does_not_move_a_faded_parameter():
    """The matrix is the identity, of which any rotation is a set of eigenvectors."""
    turn = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0], "float32")
    scale, yes = jnp.ones(6).at[0].set(1e14), jnp.ones(6, bool)
    hessian = Hessian(scale, yes, jnp.eye(6), turn, jnp.ones(6), yes, ~yes, 0.0)
    np.testing.assert_allclose(hessian.solve(jnp.arange(6.0)), np.arange(6), atol=1e-5)


def test_a_faded_feature_that_was_centred_makes_only_itself_flat():
    vectors, ones = jnp.eye(3) + 1e-7, jnp.ones(3)
    found = eigen.Eigen(vectors, ones, ones, ones, jnp.int32(1))
    judged = eigen.judge(found, ones, jnp.array([1e14, 0, 0]), None, sampled=False)
    assert judged.determined.tolist() == [False, True, True]
