"""Fixed effects beside raw columns, against direct solves in float64."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from common import KEY, ROOT
from scipy.sparse.csgraph import connected_components

import scsg_jax as sj

N, UNITS = 12_000, 600
rng = np.random.default_rng(0)
UNIT, YEAR = rng.integers(UNITS - 5, size=N), rng.integers(2010, 2020, N).astype(np.float32)
CURVE = (YEAR - 2014.0) ** 2 / 100
OTHER = (10 * CURVE + rng.normal(size=N)).astype(np.float32)
X = np.column_stack([YEAR, YEAR**2, OTHER])
Y = (rng.normal(size=UNITS)[UNIT] + CURVE + OTHER / 10 + rng.normal(size=N) / 2).astype(np.float32)
DATA, START = (UNIT, X, Y), {"a": np.zeros(UNITS), "w": np.zeros(3)}


def within(v):
    return v - (np.bincount(UNIT, v) / np.bincount(UNIT))[UNIT]


COLUMNS = np.column_stack([within(x.astype(float)) for x in X.T])
INVERSE = np.linalg.pinv(COLUMNS)
SLOPES = INVERSE @ Y
RESIDUALS = within(Y.astype(float)) - COLUMNS @ SLOPES
ERRORS = np.sqrt(INVERSE**2 @ RESIDUALS**2)


def product(p, row):
    return (p["a"][row[0]] + row[1] @ p["w"] - row[2]) ** 2 / 2


def term_by_term(p, row):
    (first, second, third), year = p["w"], row[1][0]
    return (row[2] - first * year - year**2 * second - third * row[1][2] - p["a"][row[0]]) ** 2 / 2


def fit(loss, data=DATA, start=START, **options):
    return sj.minimize(loss, start, data, key=KEY, **options)


@pytest.mark.parametrize("loss", [product, term_by_term])
def test_a_raw_year_and_its_square(loss):
    result = fit(loss)
    assert result.status == sj.Status.CONVERGED and result.passes < 30
    assert abs((result.params["w"] - SLOPES) / ERRORS).max() < 0.02
    assert not np.any(result.params["a"][-5:])  # which no row names
    found = sj.covariance(loss, result.params, DATA, of=lambda p: p["w"], clusters=UNIT)
    sums = np.array([np.bincount(UNIT, x * RESIDUALS) for x in INVERSE])
    np.testing.assert_allclose(found.std_errors, np.linalg.norm(sums, axis=1), rtol=2e-3)
    assert sj.resume(loss, result.state, DATA).num_stages == result.num_stages


def test_the_error_of_one_entry_allows_for_the_others():
    found = sj.covariance(product, fit(product).params, DATA, of=lambda p: p["w"][2])
    np.testing.assert_allclose(found.std_errors, ERRORS[2], rtol=2e-3)


def test_the_derivative_in_the_targets_is_the_pseudoinverse():
    found = jax.grad(lambda y: fit(product, (UNIT, X, y)).params["w"][1])(jnp.asarray(Y))
    np.testing.assert_allclose(found, INVERSE[1], atol=0.01 * abs(INVERSE[1]).max())


def chain(workers=1500, firms=150, years=5):
    """Workers move only between neighbours, and nobody between the two halves."""
    rng, half = np.random.default_rng(1), firms // 2
    moves = (rng.random((workers, years)) < 0.2) * rng.choice([-2, -1, 1, 2], (workers, years))
    firm = np.clip(rng.integers(half, size=(workers, 1)) + moves.cumsum(axis=1), 0, half - 1)
    firm = (firm + half * rng.integers(2, size=(workers, 1))).ravel()
    worker, x = np.repeat(np.arange(workers), years), rng.integers(2000, 2020, len(firm)) * 1.0
    y = rng.normal(size=workers)[worker] + np.sin(firm / 20) + x / 50 + rng.normal(size=len(x)) / 5
    return (worker, firm, x, y), (np.zeros(workers), np.zeros(firms), 0.0)


def wages(p, row):
    return (p[0][row[0]] + p[1][row[1]] + p[2] * row[2] - row[3]) ** 2 / 2


def firm_effects(data, weights):
    """With a mean of zero in each connected set, which the data leaves open. Also those sets."""
    worker, firm, x, y = data
    roots = sp.diags(np.sqrt(weights))
    A, B = (
        roots @ sp.csr_matrix((np.ones(len(y)), (np.arange(len(y)), k))) for k in (worker, firm)
    )
    others = np.column_stack([B.toarray(), roots @ (x - 2010), roots @ y])
    others -= A @ ((A.T @ others) / np.maximum((A.T @ A).diagonal(), 1e-9)[:, None])
    found = np.linalg.lstsq(others[:, :-1], others[:, -1], rcond=1e-9)[0][:-1]
    return found, connected_components((B.T @ A @ A.T @ B) > 0)[1]


def assert_same_effects(got, data, weights):
    right, sets = firm_effects(data, weights)
    errors = np.asarray(got, float) - right
    errors -= (np.bincount(sets, errors) / np.bincount(sets))[sets]
    assert errors.std() < 2e-3 * right.std()


def test_a_chain_of_firms_takes_few_passes():
    data, start = chain()
    result = fit(wages, data, start)
    assert result.status == sj.Status.CONVERGED and result.passes < 40
    assert_same_effects(result.params[1], data, np.ones(len(data[0])))


def test_many_firms_are_factored_at_once_where_nothing_else_bounds_the_gap():
    data, start = chain(firms=1000, workers=5000)
    result = fit(wages, data, start)
    assert result.status == sj.Status.CONVERGED and result.passes < 28
    assert_same_effects(result.params[1], data, np.ones(len(data[0])))


def test_resamples_of_a_chain_in_one_program():
    data, start = chain()
    weights = np.random.default_rng(0).poisson(3, (2, len(data[0]))).astype(np.float32)
    result = jax.jit(jax.vmap(lambda w: fit(wages, data, start, weights=w)))(weights)
    assert (result.status == sj.Status.CONVERGED).all()
    for got, own in zip(result.params[1], weights, strict=True):
        assert_same_effects(got, data, own)


def test_a_chain_in_float64_in_one_program(x64):
    data, start = chain()
    result = jax.jit(lambda data: fit(wages, data, start))(data)
    assert result.status == sj.Status.CONVERGED
    assert_same_effects(result.params[1], data, np.ones(len(data[0])))


def test_without_a_bound_it_iterates_to_the_limit_of_precision():
    data, start = chain()
    result = fit(wages, data, (start[0], np.zeros(5000), 0.0))  # too many firms to factor
    assert result.status == sj.Status.CONVERGED and result.passes > 100
    assert_same_effects(result.params[1][:150], data, np.ones(len(data[0])))


def test_a_saddle_in_the_border_is_left():
    def loss(p, row):
        variance = jnp.exp(p["c"]) + (p["s"] * row[1]) ** 2
        return (p["a"][row[0]] - row[2]) ** 2 / variance + jnp.log(variance)

    rng = np.random.default_rng(0)
    unit, x = rng.integers(UNITS, size=3 * N), rng.uniform(0, 3, 3 * N)
    data = unit, x, rng.normal(size=UNITS)[unit] + rng.normal(size=3 * N) * np.sqrt(1 + x * x)
    result = fit(loss, data, {"a": np.zeros(UNITS), "c": 0.0, "s": 0.0})
    assert result.status == sj.Status.CONVERGED and abs(abs(result.params["s"]) - 1) < 0.06


def test_a_curvature_that_rounding_hides_is_not_taken_for_none():
    def uncentrable(p, row):
        return (p["a"][row[0]] + jnp.where(row[2] < 99, row[1] @ p["w"], 0) - row[2]) ** 2

    year = 2020 + YEAR % 3
    data = UNIT, np.column_stack([year, year**2, OTHER]), Y + (year == 2021)
    with pytest.warns(RuntimeWarning, match="stalled.*centre it"):
        result = fit(uncentrable, data)
    with pytest.warns(RuntimeWarning, match="NaN, because the Hessian is too nearly singular"):
        found = sj.covariance(uncentrable, result.params, data, of=lambda p: p["w"][2])
    assert np.isnan(found.std_errors)


def test_raw_trends_without_intercepts_of_their_own_are_not_vouched_for():
    def loss(p, row):
        return (p[0][row[0]] + p[1][row[0] // 3] * row[1] - row[2]) ** 2

    start = np.zeros(UNITS), np.zeros(UNITS // 3)
    with pytest.warns(RuntimeWarning, match="stalled"):
        fit(loss, (UNIT, YEAR, Y), start)
    assert fit(loss, (UNIT, YEAR - 2015, Y), start).status == sj.Status.CONVERGED


def test_a_column_that_the_effects_absorb_has_an_infinite_error():
    data = UNIT, np.column_stack([YEAR, np.sqrt(UNIT), OTHER]), Y
    result = fit(product, data)
    assert result.status == sj.Status.CONVERGED
    with pytest.warns(RuntimeWarning, match=r"does not determine \[1\],"):
        found = sj.covariance(product, result.params, data, of=lambda p: p["w"])
    columns = COLUMNS[:, [0, 2]]
    inverse = np.linalg.pinv(columns)
    errors = np.sqrt(inverse**2 @ (within(Y.astype(float)) - columns @ inverse @ Y) ** 2)
    np.testing.assert_allclose(found.std_errors[::2], errors, rtol=2e-3)


@pytest.mark.parametrize(
    ("columns", "effects", "family"),
    [("year", "both trends", "poisson"), ("square", "three", "logit")],
)
def test_generated_panels(columns, effects, family, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    generate = importlib.import_module("benchmarks.support.panels").panel
    own = generate(7, columns=columns, effects=effects, family=family)
    result = fit(own.loss, own.data, own.start, weights=own.weights)
    flat = np.concatenate([np.asarray(x, float) for x in jax.tree.leaves(result.params)])
    least = own.value(own.minimum())
    assert result.status == sj.Status.CONVERGED
    assert own.value(flat) - least < 1e-5 * (own.value(0 * flat) - least)


@pytest.mark.parametrize("nested", [False, True])
def test_a_contrast_of_effects_has_its_error_and_one_effect_has_none(nested):
    def loss(p, row):
        return (p[0][row[0]] + p[1][row[1]] - row[2]) ** 2 / 2

    def entries(p):
        return jnp.stack([p[0][0] - p[0][1], p[1][3]])

    data = UNIT, UNIT // 20 if nested else np.arange(N) % 30, Y
    params = fit(loss, data, (np.zeros(UNITS), np.zeros(30))).params
    with pytest.warns(RuntimeWarning, match=r"does not determine \[1\],"):
        found = sj.covariance(loss, params, data, of=entries, kind="hessian")
    design = sp.hstack([sp.eye(UNITS, format="csr")[UNIT], sp.eye(30, format="csr")[data[1]]])
    inverse = np.linalg.pinv((design.T @ design).toarray(), hermitian=True, rcond=1e-10)
    variance = inverse[0, 0] + inverse[1, 1] - 2 * inverse[0, 1]
    np.testing.assert_allclose(found.std_errors[0] ** 2, variance, rtol=2e-3)
