"""The estimators beside scikit-learn's own, and under its checks."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from common import A, N, Y, python
from scipy import sparse
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import scsg_jax as sj
from scsg_jax.estimators import GLMClassifier, GLMRegressor

X, WEIGHTS = A.astype(float), np.random.default_rng(0).uniform(0, 2, N)
EXACT = {"tol": 1e-11, "max_iter": 100_000}


@parametrize_with_checks([GLMRegressor(), GLMRegressor("poisson", l1_ratio=0.5), GLMClassifier()])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def assert_same_fit(ours, theirs, X, y, weights=None, form=np.asarray):
    ours.fit(form(X), y, weights), theirs.fit(X, y, weights)
    assert ours.status_ == sj.Status.CONVERGED and ours.coef_.shape == theirs.coef_.shape
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4 * abs(theirs.coef_).max())
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4, rtol=1e-4)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, sparse.csc_array])
@pytest.mark.parametrize(("l1_ratio", "fit_intercept"), [(1.0, True), (0.7, False)])
def test_elastic_net(form, l1_ratio, fit_intercept):
    options = {"alpha": 0.2, "l1_ratio": l1_ratio, "fit_intercept": fit_intercept}
    X, y = load_diabetes(return_X_y=True)
    ours, theirs = GLMRegressor(**options), linear_model.ElasticNet(**options, **EXACT)
    assert_same_fit(ours, theirs, X[:N], y[:N], WEIGHTS, form)


def test_poisson_predicts_the_mean():
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", **EXACT)
    ours = GLMRegressor(sj.losses.poisson(), alpha=0.1)
    assert_same_fit(ours, theirs, X, np.exp(Y / 5).round(), WEIGHTS)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-4)


@pytest.mark.parametrize("names", [["no", "yes", "no"], ["red", "amber", "green"]])
def test_logistic_and_softmax_on_raw_columns(names):
    X, y = load_wine(return_X_y=True)
    theirs = linear_model.LogisticRegression(C=10 / len(y), solver="newton-cholesky", **EXACT)
    ours = GLMClassifier(alpha=0.1)
    assert_same_fit(ours, theirs, X, np.array(names)[y])
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("model", [GLMRegressor("huber", l1_ratio=0.5), GLMClassifier()])
def test_a_new_alpha_or_fold_compiles_nothing(model, compilations):
    pipeline, y = make_pipeline(StandardScaler(), model), np.sign(Y) * (abs(Y) > 2)
    pipeline.fit(X[:150], y[:150])
    compilations.clear()
    search = GridSearchCV(pipeline, {f"{pipeline.steps[1][0]}__alpha": [0.001, 0.03, 5]}, cv=4)
    assert search.fit(X, y).best_index_ < 2 and not compilations


def test_a_pickle_has_only_public_names():
    model = GLMRegressor(sj.losses.huber(2.0)).fit(X, Y)
    stored = pickle.dumps(model)
    texts = {x for _, x, _ in pickletools.genops(stored) if isinstance(x, str) and "scsg" in x}
    assert texts == {"scsg_jax.estimators", "scsg_jax.losses"}
    opened = pickle.loads(stored)
    assert opened.loss == model.loss
    np.testing.assert_array_equal(opened.predict(X), model.predict(X))


def test_a_spent_budget_warns_and_a_warm_start_goes_on():
    model, y = GLMClassifier(max_passes=1, warm_start=True, random_state=0), Y > 0
    sizes = []
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="BUDGET_SPENT; raise max_passes"):
            sizes.append(np.linalg.norm(model.fit(X, y).coef_))
    assert sizes[1] > 1.2 * sizes[0]


def test_a_stall_warns_once_with_its_cure():
    with pytest.warns(ConvergenceWarning, match="STALLED; the run stalled") as caught:
        GLMRegressor(gap=1e-30).fit(A, Y)
    assert len(caught) == 1


def test_a_gap_reads_a_part_of_float32_data():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300_000, 4), np.float32)
    y = X.sum(axis=1) + rng.normal(size=len(X))
    model = GLMRegressor(gap=1e-2, random_state=0).fit(X, y)
    assert model.passes_ < 0.2 and model.coef_.dtype == np.float32
    assert ((model.coef_ - 1) ** 2).sum() / 2 < 1e-2


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"loss": "poison"}, "did you mean 'poisson'"),
        ({"loss": "poisson"}, "counts that are not negative"),
        ({"loss": sj.losses.softmax(3)}, "use GLMClassifier"),
        ({"alpha": -1}, "alpha must be non-negative"),
        ({"l1_ratio": 2}, "between 0 and 1"),
        ({"fit_intercept": "no"}, "True or False"),
    ],
)
def test_bad_arguments(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        GLMRegressor(**options).fit(X, Y)


@pytest.mark.outside
def test_only_the_estimators_need_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import scsg_jax; print('fine'); "
    done = python("-c", code + "import scsg_jax.estimators", check=False)
    assert done.stdout == "fine\n" and "scsg-jax[estimators]" in done.stderr
