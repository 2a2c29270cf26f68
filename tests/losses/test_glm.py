"""Offsets, shares and a strength for each feature, against statsmodels and glum."""

import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from common import KEY
from glum import GeneralizedLinearRegressor
from scipy.special import expit

import scsg_jax as sj

LOGISTIC, POISSON, SQUARES = sj.losses.logistic(), sj.losses.poisson(), sj.losses.least_squares()


def problem(n, d=5):
    rng = np.random.default_rng(n + d)
    X, offset = rng.normal(size=(n, d)), rng.normal(size=n)
    z = X[:, :5] @ [0.5, -0.3, 0.2, 0.02, 0] + 0.3 + offset
    return rng, X, z, offset


def fit(loss, data, method=None, **options):
    result = sj.minimize(loss, loss.init(data), data, method, key=KEY, **options)
    assert method is not None or result.status == sj.Status.CONVERGED
    return np.append(result.params["intercept"], result.params["coef"])


@pytest.mark.parametrize("n", [500, 40_000])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_poisson_with_an_exposure(n, store):
    rng, X, z, offset = problem(n)
    y, X[:, 0] = rng.poisson(np.exp(z)), X[:, 0] + 20  # which centring takes off again
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=offset).fit().params
    np.testing.assert_allclose(fit(POISSON, (store(X), y, offset)), expected, rtol=1e-3, atol=1e-3)


def test_shares_of_trials_with_an_offset():
    rng, X, z, offset = problem(500)
    trials = rng.integers(1, 9, size=500)
    y = rng.binomial(trials, expit(z)) / trials
    model = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), offset, var_weights=trials)
    for method in (None, sj.svrg(0.05)):
        found = fit(LOGISTIC, (X, y, offset), method, weights=trials)
        np.testing.assert_allclose(found, model.fit().params, atol=1e-3)
    with pytest.raises(ValueError, match="y holds -1"):
        fit(LOGISTIC, (X, np.where(y > 0, y, -1)))


def test_an_offset_is_a_shift_of_the_intercept_for_every_kind_of_loss():
    rng, X, _, _ = problem(500)
    softmax, y = sj.losses.softmax(3, reference_class=True), rng.integers(3, size=500)
    offset = np.tile([1.0, -2.0], (500, 1))
    np.testing.assert_allclose(
        fit(softmax, (X, y, offset))[:2] + offset[0], fit(softmax, (X, y))[:2], atol=1e-3
    )
    params = softmax.init((X, y))
    assert softmax(params, (X[0], 1, offset[0])) == pytest.approx(np.log(1 + np.e + np.e**-2) - 1)
    with pytest.raises(ValueError, match=r"needs an offset with shape \(n, 2\)"):
        fit(softmax, (X, y, offset[:, 0]))

    # Two players who win equally often, though the first always has an advantage of 1.
    games = np.array([0, 1]), np.array([1, 0]), np.array([1.0, -1.0])
    pairs = sj.losses.bradley_terry(2)
    skill = sj.minimize(pairs, pairs.init(games), games, key=KEY).params["coef"]
    assert skill[1] - skill[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("n", "d", "ratio"),
    [(500, 5, 0.5), (40_000, 5, 1), (100, 1100, 1), (100, 600, 0), (5000, 600, 0)],
)
def test_a_strength_for_each_feature(n, d, ratio):
    rng, X, z, offset = problem(n, d)
    y, (first, second) = z + rng.normal(size=n), rng.uniform(0.05, 0.4, size=(2, d))
    first[[1, 3]] = second[[1, 3]] = 0
    peer = GeneralizedLinearRegressor(
        alpha=1, l1_ratio=ratio, P1=first, P2=second, gradient_tol=1e-9, max_iter=1000
    ).fit(X, y, offset=offset)
    l1, l2 = ratio * first, (1 - ratio) * second
    penalty = {0: sj.penalties.l2(l2), 0.5: sj.penalties.elastic_net(list(l1), l2)}
    found = fit(SQUARES, (X, y, offset), penalty=penalty.get(ratio, sj.penalties.l1(l1)))
    np.testing.assert_allclose(found, np.append(peer.intercept_, peer.coef_), atol=2e-3)
    assert ((found[1:] == 0) == (peer.coef_ == 0)).all() and found[4] != 0


def test_strengths_for_the_users_own_loss_and_a_method_of_the_paper():
    def loss(w, x):
        return ((w - x) ** 2).sum() / 2

    def solve(strengths, method):
        penalty = sj.penalties.elastic_net(strengths, strengths)
        data = np.full((9, 2, 3), 3.0)
        return sj.minimize(loss, np.zeros((2, 3)), data, method, key=KEY, penalty=penalty).params

    np.testing.assert_allclose(solve([0, 1, 4], None), [[3, 1, 0]] * 2, atol=1e-4)
    mapped = jax.vmap(lambda s: solve(s, sj.svrg(0.5)))(np.array([[[0.0], [1.0]]]))
    np.testing.assert_allclose(mapped, [[[3] * 3, [1] * 3]], atol=1e-4)
    with pytest.raises(ValueError, match=r"shape \(2,\) but params has \(2, 3\)"):
        solve([1, 2], None)
