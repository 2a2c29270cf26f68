"""`minimize` with no settings, against minima found independently in float64."""

import awkward
import jax
import numpy as np
import pytest
import reference
import scipy.sparse
import statsmodels.api as sm
from common import KEY, assert_same_bits
from fitting import MASK, by_hand, check, hidden, solve
from scipy import optimize, special
from sklearn import datasets

import scsg_jax as sj
from scsg_jax._cli.datasets import load
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import pose


def softmax_minimum(X, y, l2, start):
    """L-BFGS in float64. The objective is convex, so a warm start cannot bias it."""
    design, onehot = np.column_stack([X, np.ones(len(X))]), np.eye(y.max() + 1)[y]
    ridge = np.append(np.full(X.shape[1], l2), 0)
    whiten = np.linalg.inv(np.linalg.cholesky(design.T @ design / len(X) / 100 + np.diag(ridge)))
    origin = np.column_stack([start["coef"], start["intercept"]]).astype(float)

    def objective(v):
        w = origin + v.reshape(origin.shape) @ whiten
        logs = special.log_softmax(design @ w.T, axis=1)
        grad = (np.exp(logs) - onehot).T @ design / len(X) + ridge * w
        return -(logs * onehot).sum() / len(X) + (ridge * w**2).sum() / 2, (grad @ whiten.T).ravel()

    options = {"ftol": 1e-13, "gtol": 1e-10, "maxiter": 400}
    return optimize.minimize(
        objective, 0 * origin.ravel(), jac=True, options=options, method="L-BFGS-B"
    ).fun


@pytest.mark.parametrize(
    ("kind", "own", "l1"),
    [
        ("logistic", False, 0),
        ("logistic", True, 0),
        ("logistic", False, 1e-3),
        ("least_squares", True, 1e-3),
        ("poisson", False, 0),
        ("huber", False, 0),
    ],
)
def test_awkward_data(kind, own, l1, subtests):
    for case in awkward.CASES:
        with subtests.test(case):
            check(kind, *awkward.make(case, kind), l1=l1, own=own)


def test_breast_cancer_unscaled_with_a_warm_start():
    X, y = (x.astype(np.float32) for x in datasets.load_breast_cancer(return_X_y=True))
    for l2 in (1e-2, 1e-6, 1e-4):
        result = check("logistic", X, y, l2)
    again = solve(sj.losses.logistic(), X, y, 1e-4, start=result.params)
    assert again.status == sj.Status.CONVERGED and again.num_stages <= 2

    separable = solve(sj.losses.logistic(), X, y)
    assert reference.value(reference.logistic, separable.params, X, y) < 1e-8
    assert separable.status == sj.Status.CONVERGED


def test_diabetes_unscaled_with_targets_of_any_size():
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    for targets in (y, 1e6 * y, 1e-6 * y, y + 1e6):
        check("least_squares", X, targets)


def test_rand_health_counts():
    data = sm.datasets.randhie.load_pandas()
    result = check("poisson", data.exog, data.endog)
    expected = sm.GLM(data.endog, sm.add_constant(data.exog), sm.families.Poisson()).fit().params
    np.testing.assert_allclose(result.params["coef"], expected[1:], atol=1e-3)
    assert check("poisson", data.exog, 1e4 * data.endog).state.memory.undone > 0


def test_digits_unscaled_and_with_a_rare_class():
    X, y = datasets.load_digits(return_X_y=True)
    for labels in (y, np.where((y == 9) & (np.arange(len(y)) > 30), 8, y)):
        result = solve(sj.losses.softmax(10), X, labels, 1e-3)
        best = softmax_minimum(X, labels, 1e-3, result.params)
        assert reference.value("softmax", result.params, X, labels, 1e-3) - best < 1e-5 * best
        assert result.status == sj.Status.CONVERGED


def test_mnist_reaches_the_known_minimum(mnist_folder, optimised):
    _, X, y = load(str(mnist_folder))
    data = np.column_stack([X, np.ones(len(X), np.float32)]), y
    loss, penalty = sj.losses.softmax(10, intercept=False), sj.penalties.l2(1e-4)
    result = sj.minimize(loss, loss.init(data), data, key=KEY, penalty=penalty)
    value = reference.value("softmax", result.params | {"intercept": 0}, *data, 1e-4)
    assert result.status == sj.Status.CONVERGED and abs(value - 0.2600798804) < 1e-6


def test_more_features_than_examples():
    rng = np.random.default_rng(0)
    check("least_squares", rng.normal(size=(20, 100)), rng.normal(size=20), l2=1e-3)


def test_one_example():
    result = sj.minimize(lambda x, c: (x - c) ** 2, 0.0, np.array([5.0]), key=KEY)
    assert result.status == sj.Status.CONVERGED and result.params == pytest.approx(5)


def test_a_hidden_loss_has_no_layers():
    loss, data = sj.losses.logistic(), (np.ones((9, 600)), np.ones(9))
    posed = (pose(x(loss), loss.init(data), data, None, Options()) for x in (by_hand, hidden))
    assert [x.objective.structure.layers is None for x in posed] == [False, True]


@pytest.mark.parametrize("own", [True, "hidden"])
def test_a_large_model_of_the_users_own_with_unscaled_columns(own):
    check("logistic", *awkward.make("unscaled", "logistic", n=5000, d=1100), l2=1e-2, own=own)


def test_sparse_features_that_would_not_fit_if_dense():
    rng, n, d = np.random.default_rng(0), 30_000, 10**6
    columns = (d * rng.random((n, 8)) ** 6).astype(int).ravel()
    X = scipy.sparse.csr_array((rng.random(8 * n), (np.repeat(np.arange(n), 8), columns)), (n, d))
    y = X @ rng.normal(size=d) + rng.logistic(size=n) > 0
    result = solve(sj.losses.logistic(), X, y, 1e-3)
    coef = np.asarray(result.params["coef"], float)
    residuals = special.expit(X @ coef + float(result.params["intercept"])) - y
    gradient = np.append(X.T @ residuals / n + 1e-3 * coef, residuals.mean())
    assert result.status == sj.Status.CONVERGED and gradient @ gradient / 2e-3 < 1e-6


def test_a_million_rows_need_less_than_a_pass_and_share_the_reservoir():
    X, y = awkward.make("huge rows", "least_squares", n=10**6, d=5)
    clean, _ = awkward.make("plain", "least_squares", n=10**6, d=5)
    early = solve(sj.losses.least_squares(), clean, y, num_stages=3)
    gap = reference.value(reference.least_squares, early.params, clean, y)
    assert gap - reference.minimum(reference.least_squares, clean, y) < 1e-3
    assert early.passes < 0.05 and early.status == sj.Status.BUDGET_SPENT
    assert early.state.memory.batch_size == 16384
    assert check("least_squares", X, y).num_stages < 15


def test_resume_keeps_the_bits_and_nan_ends_the_run():
    X, y = awkward.make("plain", "logistic")
    loss, penalty = sj.losses.logistic(), sj.penalties.l2(0.0, mask=MASK)
    begun = solve(loss, X, y, num_stages=2)
    assert_same_bits(sj.resume(loss, begun.state, (X, y), penalty=penalty), solve(loss, X, y))
    X[12345, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = solve(loss, X, y)
    assert result.status == sj.Status.DIVERGED and np.isfinite(result.params["coef"]).all()


def test_in_float64_under_jit_and_vmap_with_a_tol(x64):
    X, y = (x.astype(float) for x in awkward.make("uncentred", "least_squares", n=300, d=3))
    targets = np.stack([y, 5 * y**2])
    fit = jax.jit(jax.vmap(lambda y: solve(sj.losses.least_squares(), X, y, tol=1e-8)))
    results = fit(targets)
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(300)]), targets.T, rcond=None)[0]
    assert (results.status == sj.Status.CONVERGED).all()
    np.testing.assert_allclose(results.params["coef"], expected[:-1].T, rtol=1e-6)


@pytest.mark.parametrize("own", [True, "hidden"])
def test_a_large_model_of_the_users_own_does_not_vouch_for_a_timestamp(own):
    X, y = awkward.make("plain", "logistic", n=5000, d=1100)
    X[:, 0] = 1.7e9 + 2e4 * X[:, 0]
    with pytest.warns(RuntimeWarning, match=r"stalled.*data\[0\]\[:, 0\] is near 1.7e\+09"):
        assert solve(sj.losses.logistic(), X, y, 1e-2, own=own).status == sj.Status.STALLED
