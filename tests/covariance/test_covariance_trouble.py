"""What has no standard error gets an error, a NaN or an infinity, and never a plausible number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from common import DATA, KEY, OPTIMUM, START, A, N, Y, loss

import scsg_jax as sj

BEST = OPTIMUM.astype(np.float32)


def fitted_errors(own, start, data, match, **options):
    params = sj.minimize(own, start, data, key=KEY).params
    with pytest.warns(RuntimeWarning, match=match):
        return sj.covariance(own, params, data, **options).std_errors


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"kind": "sandwhich"}, ValueError, "did you mean 'sandwich'"),
        ({"penalty": sj.penalties.l1(0.1)}, ValueError, "penalty is not smooth"),
        ({"clusters": np.arange(N) % 2}, ValueError, "too few clusters: 2"),
        ({"clusters": np.arange(N).clip(max=30)}, ValueError, "2, allowing for unequal sizes"),
        ({"of": lambda w: jnp.log(-w)}, ValueError, "not finite at params"),
        ({"clusters": np.arange(9)}, ValueError, "one label per row"),
        ({"clusters": [*range(N - 1), None]}, ValueError, "no label for row 202"),
        ({"clusters": np.arange(N), "kind": "hessian"}, ValueError, "needs kind='sandwich'"),
        ({"clusters": np.arange(N), "batch_size": 99, "key": KEY}, ValueError, "break up"),
        ({"batch_size": 99}, ValueError, "needs a key"),
        ({"batch_size": 9, "key": KEY}, ValueError, "too few rows for 4 parameters"),
        ({"of": "w"}, TypeError, "of must be a function"),
        ({"of": jnp.argmax}, TypeError, "floating-point"),
    ],
)
def test_bad_options(options, error, match):
    with pytest.raises(error, match=match):
        sj.covariance(loss, BEST, DATA, **options)


def test_a_matrix_that_would_not_fit_is_refused_before_any_row_is_read():
    source = sj.RowSource(lambda _: pytest.fail("a row was read"), 10**6)
    with pytest.raises(ValueError, match=r"would not fit in memory; .* of="):
        sj.covariance(lambda p, k: p[k] ** 2, np.zeros(50_000), source)


def test_few_clusters_warn_and_too_few_give_nan_under_jit():
    with pytest.warns(RuntimeWarning, match="only 8 clusters"):
        sj.covariance(loss, BEST, DATA, clusters=np.arange(N) % 8)
    errors = jax.vmap(lambda p, x: sj.covariance(loss, p, DATA, clusters=x).std_errors)
    labels = np.arange(N) % np.array([[30], [2], [30]])
    found = errors(np.stack([BEST, BEST, START]), labels)
    assert np.isfinite(found[0]).all() and np.isnan(found[1:]).all()


def test_points_that_are_no_minimum():
    def product(w, row):
        return (w[0] * w[1] * row[0][3] - row[1]) ** 2

    for own, params, penalty in [
        (loss, START, None),
        (loss, BEST, sj.penalties.l2(0.5)),
        (product, np.zeros(2), None),
    ]:
        with pytest.warns(RuntimeWarning, match="params is not a minimum"):
            assert np.isnan(sj.covariance(own, params, DATA, penalty=penalty).matrix).all()
    with pytest.warns(RuntimeWarning, match=r"\[2\] is 1.\d standard errors from it"):
        sj.covariance(loss, BEST + np.float32([0, 0, 0.11, 0]), DATA)


def test_a_flaw_in_the_data_is_named():
    with pytest.warns(RuntimeWarning, match="NaN, because data.*row 7"):
        sj.covariance(loss, BEST, (A, np.where(np.arange(N) == 7, np.nan, Y)))


def test_a_median_has_no_hessian():
    errors = fitted_errors(lambda m, y: abs(m - y) + m * m / 100, 0.0, Y, "rests on kinks")
    assert np.isnan(errors)


@pytest.mark.parametrize("kind", ["sandwich", "hessian"])
def test_collinear_and_empty_columns_spare_the_others(kind):
    dummies, squares = np.eye(3)[np.arange(N) % 3], sj.losses.least_squares()
    data = np.column_stack([A * [1, 1e4, 1, 1] + [2000, 0, 0, 0], dummies, np.zeros(N)]), Y
    names = r"determine \['coef'\]\[4\], .*\['coef'\]\[7\], \['intercept'\],"
    errors = fitted_errors(squares, squares.init(data), data, names, kind=kind)
    fit = sm.OLS(Y, data[0][:, :7]).fit()
    expected = fit.HC0_se if kind == "sandwich" else fit.bse / fit.scale**0.5
    np.testing.assert_allclose(errors["coef"], [*expected[:4], *[np.inf] * 4], rtol=2e-3)
    params = sj.minimize(squares, squares.init(data), data, key=KEY).params
    contrast = sj.covariance(squares, params, data, of=lambda p: p["coef"][4] - p["coef"][5])
    assert contrast.std_errors == pytest.approx(fit.t_test("x5 = x6", fit.cov_HC0).sd.item(), 2e-3)


def test_a_column_that_predicts_its_rows_perfectly():
    labels, logistic = Y + 9 * np.cos(np.arange(N)) > 0, sj.losses.logistic()
    rare = labels & (np.arange(N) < 30)
    data = np.column_stack([A, rare]), labels
    errors = fitted_errors(logistic, logistic.init(data), data, r"determine \['coef'\]\[4\],")
    others = sm.Logit(labels[~rare], sm.add_constant(A[~rare])).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(errors["coef"], [*others.bse[1:], np.inf], rtol=0.01)


def test_a_symmetry_of_a_loss_that_is_not_convex():
    def product(w, row):
        return loss(jnp.array([w[0] * w[1], *w[2:]]), row)

    errors = fitted_errors(
        product, np.ones(5), DATA, r"determine \[0\],", of=lambda w: jnp.stack([w[0], w[0] * w[1]])
    )
    np.testing.assert_allclose(errors, [np.inf, sm.OLS(Y, A).fit().HC0_se[0]], rtol=0.01)


def test_there_is_no_derivative_to_take_for_zero():
    with pytest.raises(NotImplementedError, match="covariance has no derivative"):
        jax.grad(lambda y: sj.covariance(loss, BEST, (A, y)).std_errors[0])(Y)
