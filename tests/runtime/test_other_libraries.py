"""Inputs on which JAX, optax, scikit-learn or a library of tables does something unexpected."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from common import DATA, KEY, OPTIMUM, START, A, Y, loss
from sklearn.exceptions import ConvergenceWarning

import scsg_jax as sj
from scsg_jax.estimators import GLMRegressor


def mean_of(data, **options):
    return sj.minimize(lambda m, row: (m - row.sum()) ** 2, 0.0, data, key=KEY, **options).params


RATINGS = pa.array([1, 2, None, 9] * 5).dictionary_encode()


@pytest.mark.parametrize(
    "data",
    [
        pa.table({"rating": RATINGS}),
        pa.chunked_array([RATINGS]),
        pd.Series(pd.arrays.ArrowExtensionArray(RATINGS)),
    ],
    ids=["table", "column", "pandas"],
)
def test_a_null_in_an_arrow_dictionary_is_missing(data):
    with pytest.warns(RuntimeWarning, match="NaN in row 2"):
        mean_of(data)
    assert mean_of(data, weights=np.arange(20) % 4 != 2) == pytest.approx(4, abs=1e-4)


def test_integers_of_128_bits():
    column = pl.Series("k", range(9), dtype=pl.Int128)
    assert mean_of(column) == mean_of(column.to_frame()) == pytest.approx(4, abs=1e-4)


def test_a_list_that_fits_both_ways_warns():
    def largest(m, x):
        return (m - jnp.asarray(x).max()) ** 2

    with pytest.warns(UserWarning, match="would take its items as rows too"):
        sj.evaluate(largest, 0.0, list(A[:12]))
    with warnings.catch_warnings(action="error"):
        sj.evaluate(largest, 0.0, tuple(A[:12]))
        sj.evaluate(lambda m, x: (m - jnp.stack(x) @ np.ones(12)) ** 2, 0.0, list(A[:12]))


def through_a_ref(x):
    total = jax.new_ref(jnp.zeros(jnp.shape(x)))
    total[...] += x
    return total[...]


@pytest.mark.parametrize("via", [through_a_ref, jax.jit(through_a_ref)], ids=["plain", "jit"])
def test_a_ref_does_not_hide_a_saddle_or_a_norm(via):
    product = sj.minimize(lambda w, y: via((w[0] * w[1] - y) ** 2), np.zeros(2), Y + 3, key=KEY)
    assert product.params.prod() == pytest.approx(Y.mean() + 3, rel=1e-3)
    data = A * [1, 10, 0.3, 1], Y
    ball = sj.penalties.constraint(lambda w: w / jnp.sqrt(jnp.maximum(1, via((w**2).sum()))))
    known = sj.penalties.constraint(optax.projections.projection_l2_ball)
    found = (sj.minimize(loss, START, data, key=KEY, penalty=x).params for x in (ball, known))
    np.testing.assert_allclose(*found, atol=2e-3)


def test_a_ref_that_is_closed_over_is_read_at_each_call_and_never_written():
    shift = jax.new_ref(jnp.zeros(()))

    def shifted(m, y):
        return (m - y - shift[...]) ** 2

    for value, own in (1.0, shifted), (2.0, shifted), (3.0, jax.jit(shifted)):
        shift[...] = jnp.float32(value)
        found = sj.minimize(own, 0.0, Y, key=KEY).params
        assert found == pytest.approx(Y.mean() + value, abs=1e-3)

    def counting(m, y):
        shift[...] += 1
        return (m - y) ** 2

    with pytest.raises(TypeError, match=r"writes to a jax\.Ref that it closes over"):
        sj.minimize(counting, 0.0, Y, key=KEY)


def test_rules_that_differ_at_third_order_do_not_share_a_program():
    def exp_with(slope):
        exp = jax.custom_jvp(lambda x: jnp.exp(x))
        exp.defjvp(lambda x, dx: (exp(x[0]), slope(x[0]) * dx[0]))
        return exp

    def bend(third):
        exp = exp_with(exp_with(exp_with(lambda x: third * jnp.exp(x))))

        def fit(mean):
            return sj.minimize(lambda w, y: exp(w) - mean * y * w, 0.0, np.ones(3), key=KEY).params

        return jax.hessian(fit)(2.0)

    assert bend(0.0) == pytest.approx(0, abs=1e-4)
    assert bend(1.0) == pytest.approx(-1 / 4, rel=1e-3)  # that of the logarithm


@pytest.mark.parametrize("ready", [True, False], ids=["link", "written"])
def test_a_sum_that_one_jaxlib_miscompiles(ready, optimised):
    n, outputs, rng = 2000, 40, np.random.default_rng(0)
    x, y = rng.normal(size=(n, 1)).astype("f"), rng.normal(size=(n, outputs)).astype("f")
    shares = rng.dirichlet(np.ones(outputs), n).astype("f")
    design = ((np.eye(outputs) - shares[:, None]) * x[:, None]).reshape(-1, outputs)
    hessian = design.T @ design + 0.1 * n * np.eye(outputs)
    best = {"coef": np.linalg.solve(hessian, design.T @ y.ravel()).astype("f")[:, None]}

    def link(z, target):
        return ((z - (target[0] * z).sum() - target[1]) ** 2).sum() / 2

    linear = sj.losses.linear(link, num_outputs=outputs, intercept=False)
    own = linear if ready else lambda p, e: link(p["coef"] @ e[0], e[1])
    options = {"penalty": sj.penalties.l2(0.1), "kind": "hessian"}
    found = jax.jit(lambda data: sj.covariance(own, best, data, **options))((x, (shares, y)))
    np.testing.assert_allclose(found.matrix * n, np.linalg.inv(hessian) * n, atol=1e-3)


def test_float64_within_a_loss_keeps_its_digits():
    def own(m, y):
        with jax.enable_x64():
            large = m.astype(jnp.float64) + (1e9 + 0.25) - np.array([1e9 - 0.5])[0]
            return ((large - y) ** 2).astype(jnp.float32)

    found = sj.minimize(own, 0.0, Y, key=KEY).params
    assert found == pytest.approx(Y.mean() - 0.75, abs=1e-3)


def test_float64_that_is_asked_for_without_the_global_flag():
    jax.config.update("jax_explicit_x64_dtypes", "allow")
    try:
        result = sj.minimize(loss, jnp.zeros(4, jnp.float64), DATA, key=KEY)
    finally:
        jax.config.update("jax_explicit_x64_dtypes", "warn")
    assert result.params.dtype == np.float64
    np.testing.assert_allclose(np.asarray(result.params), OPTIMUM, atol=1e-5)


def test_keywords_reach_an_optimiser_in_multisteps_and_spare_sam():
    def steps(inner, **keywords):
        tx, params = sj.scsg_transform(inner, 1, key=KEY, inner_length="fixed"), jnp.ones(2)
        state = tx.update(2 * params, tx.init(params), params, **keywords)[1]
        return tx.update(2 * params, state, params, **keywords)[0]

    polyak = optax.MultiSteps(optax.polyak_sgd(), 1)
    np.testing.assert_allclose(steps(polyak, grad_fn=lambda p: 2 * p, value=2.0), -0.5, rtol=1e-5)
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.25), opaque_mode=True)
    for inner in sam, optax.MultiSteps(sam, 1):
        np.testing.assert_allclose(steps(inner, value_fn=lambda p: p @ p), -0.3, rtol=1e-5)


@pytest.mark.parametrize("name", ["logistic", "probit"])
def test_the_regressor_predicts_the_mean_of_signs(name):
    signs = np.sign(Y + 9 * np.cos(np.arange(len(Y))))
    shares = GLMRegressor(name).fit(A, (signs + 1) / 2).predict(A)
    np.testing.assert_allclose(
        GLMRegressor(name).fit(A, signs).predict(A), 2 * shares - 1, atol=1e-3
    )


def test_estimators_in_threads_leave_the_warnings_alone():
    GLMRegressor().fit(*DATA)
    with pytest.warns(ConvergenceWarning, match="BUDGET_SPENT; raise max_passes") as seen:
        filters = warnings.filters
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: GLMRegressor(max_passes=0).fit(*DATA), range(16)))
        assert warnings.filters is filters
    assert len(seen) == 16
