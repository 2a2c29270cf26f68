"""Errors that would look right and not be: they are right, or come with a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from common import DATA, KEY, OPTIMUM, START, A, N, Y, loss
from fitting import with_warning

import scsg_jax as sj

BEST = OPTIMUM.astype(np.float32)
FIRM, YEAR = np.arange(N) % 31, np.arange(N) // 8


def errors(own, start, data, penalty=None, **options):
    """With what was said of them."""
    params = with_warning(sj.minimize, own, start, data, key=KEY, penalty=penalty)[0].params
    found, said = with_warning(sj.covariance, own, params, data, penalty=penalty, **options)
    return found.std_errors, said


def test_a_curved_valley_is_no_symmetry():
    grids = np.meshgrid([1.0, 3, 6, 12, 24, 50], [170.0, 220, 250, 280], range(5))
    weeks, heat = (x.ravel() for x in grids[:2])
    y = 3 - 3e-8 * weeks * np.exp(0.05 * heat) + np.random.default_rng(1).normal(size=120) / 5

    def decay(p, row):
        return (p[0] - p[1] * row[0] * jnp.exp(p[2] * row[1]) - row[2]) ** 2 / 2

    start, data = np.array([3, 3e-8, 0.05]), (weeks, heat, y)
    found, said = errors(decay, start, data, kind="hessian")
    with jax.enable_x64():
        best = sj.minimize(decay, start, data, key=KEY).params
        total = lambda u: jax.vmap(decay, (None, 0))(best * u, data).sum()  # noqa: E731
        wanted = best * np.sqrt(np.diag(np.linalg.inv(jax.hessian(total)(np.ones(3)))))
    np.testing.assert_allclose(found, wanted, rtol=0.02)
    assert not said


@pytest.mark.parametrize("seed", range(4))
def test_separation_by_a_graded_column_spares_the_other_entries(seed):
    def poisson(p, row):
        return jnp.exp(row[0] @ p) - row[1] * (row[0] @ p)

    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(30), rng.normal(size=30), rng.integers(1, 30, 30)])
    X[10:, 2], y = 0, rng.poisson(3, 30) * (np.arange(30) >= 10)
    found, said = errors(poisson, np.zeros(3), (X, y), kind="hessian")
    others = sm.Poisson(y[10:], X[10:, :2]).fit(disp=0).bse
    np.testing.assert_allclose(found, [*others, np.inf], rtol=0.01)
    assert "does not determine [2]," in said


@pytest.mark.parametrize(
    ("term", "kinked"),
    [
        (abs, True),
        (lambda r: abs(r) / 3, True),
        (lambda r: -jnp.minimum(abs(r), 1) / 2, True),
        (lambda r: jnp.sqrt(r * r + 1e-3), False),
        (lambda r: optax.losses.huber_loss(r, delta=0.3), False),
    ],
)
def test_a_mild_kink_is_told_from_a_bend(term, kinked):
    y = np.random.default_rng(0).normal(size=5000).astype("f")
    own = lambda m, y: (m - y) ** 2 / 2 + term(m - y)  # noqa: E731
    found, said = errors(own, 0.0, y)
    assert ("kinks" in said) == kinked == np.isnan(found)
    if not kinked:  # the slope's change over a wide step sees any kink
        slopes = jax.vmap(jax.grad(own), (None, 0))
        bend = (slopes(0.1, y) - slopes(-0.1, y)).mean() / 0.2
        assert found == pytest.approx(float(slopes(0.0, y).std() / bend / 5000**0.5), rel=0.1)


@pytest.mark.parametrize("unit", [1e22, 1e-22])
def test_an_error_whose_square_is_out_of_range(unit):
    squares, data = sj.losses.least_squares(intercept=False), (A * [1, unit, 1, 1], Y)
    with pytest.warns(RuntimeWarning, match=r"variance of \['coef'\]\[1\] is out of the range"):
        found = sj.covariance(squares, {"coef": BEST / np.float32([1, unit, 1, 1])}, data)
    wanted = sm.OLS(Y, A).fit().HC0_se / [1, unit, 1, 1]
    np.testing.assert_allclose(found.std_errors["coef"], wanted, rtol=1e-3)
    assert np.isnan(found.matrix[1]).all() and np.isfinite(found.matrix[2:, 2:]).all()


@pytest.mark.parametrize("rows", [1, 2, 3, 40])
def test_a_column_that_marks_a_few_rows_is_named(rows):
    data = np.column_stack([A, np.arange(N) < rows]), Y
    said = errors(loss, np.zeros(5), data)[1]
    assert ("sandwich of [4] rests on a few rows" in said) if rows < 40 else not said
    assert not errors(loss, np.zeros(5), data, kind="hessian")[1]


def test_two_large_examples_are_too_few_and_many_wide_ones_are_not():
    blocks = A[:200].reshape(2, 100, 4), Y[:200].reshape(2, 100)
    assert "a few rows" in errors(lambda w, e: loss(w, e).sum(), START, blocks)[1]
    points = np.random.default_rng(0).normal(size=(100, 60))
    assert not errors(lambda m, x: ((m - x) ** 2).sum(), np.zeros(60), points)[1]


@pytest.mark.parametrize(("count", "periods"), [(100, 2), (700, 2), (700, 8)])
def test_two_periods_for_each_effect_want_clusters(count, periods):
    def within(p, row):
        return (p["slope"] * row[0] + p["effects"][row[1]] - row[2]) ** 2

    x, y = np.random.default_rng(0).normal(size=(2, count * periods))
    codes, start = np.arange(len(x)) // periods, {"slope": 0.0, "effects": np.zeros(count)}
    options = {"of": lambda p: p["slope"]}
    assert ("a few rows" in errors(within, start, (x, codes, y), **options)[1]) == (periods == 2)
    assert not errors(within, start, (x, codes, y), clusters=codes, **options)[1]


def test_a_ridge_gives_the_posterior_and_a_smaller_spread():
    hessian, penalty = A.T @ A / N + np.eye(4), sj.penalties.l2(1.0)
    found = errors(loss, START, DATA, penalty, kind="hessian")[0]
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(hessian)) / N), rtol=1e-3)


BOTH = np.column_stack([FIRM, YEAR])
TABLE = {"firm": [f"f{k}" for k in FIRM], "year": YEAR}


@pytest.mark.parametrize(
    "table",
    [
        BOTH,
        (FIRM, YEAR),
        BOTH.tolist(),
        TABLE,
        *(x(TABLE) for x in (pd.DataFrame, pl.DataFrame, pa.table)),
    ],
    ids=lambda x: type(x).__module__.split(".")[0] + type(x).__name__,
)
def test_two_ways_match_statsmodels(table):
    options = {"groups": BOTH, "use_correction": False}
    wanted = sm.OLS(Y, A).fit(cov_type="cluster", cov_kwds=options).cov_params()
    found = sj.covariance(loss, BEST, DATA, clusters=table)
    np.testing.assert_allclose(found.matrix, wanted, rtol=1e-3, atol=1e-7)


def test_two_ways_under_jit_and_with_a_negative_variance():
    def matrix(labels):
        return sj.covariance(loss, BEST, DATA, clusters=labels).matrix

    np.testing.assert_allclose(jax.jit(matrix)(BOTH), matrix(BOTH), rtol=1e-3, atol=1e-7)
    firm, year = np.divmod(np.arange(400), 20)
    with pytest.warns(RuntimeWarning, match="a negative variance"):
        chequered = (-1.0) ** (firm + year)
        found = sj.covariance(lambda m, y: (m - y) ** 2, 0.0, chequered, clusters=(firm, year))
    assert np.isnan(found.std_errors)


NAMES = [f"f{k}" for k in FIRM]
HOLED = [*NAMES[:7], None, *NAMES[8:]]


@pytest.mark.parametrize(
    ("labels", "match"),
    [
        *((kind(NAMES * 2), "one label per row") for kind in (pd.Categorical, pd.Index, pd.array)),
        (pd.Series(HOLED, dtype="string").to_numpy(), "no label for row 7"),
        (pd.Categorical(HOLED), "no label for row 7"),
        ([np.nan if x is None else x for x in HOLED], "no label for row 7"),
        (pa.chunked_array([pa.array(HOLED).dictionary_encode()]), "no label for row 7"),
        (pl.Series(HOLED, dtype=pl.Categorical), "no label for row 7"),
        (pd.DataFrame({"year": YEAR, "firm": HOLED}), "no label for row 7"),
        (np.column_stack([FIRM] * 3), "has 3 columns"),
    ],
)
def test_labels_are_checked_whatever_holds_them(labels, match):
    with pytest.raises(ValueError, match=match):
        sj.covariance(loss, BEST, DATA, clusters=labels)


CAPPED = sj.penalties.constraint(optax.projections.projection_box, 0.0, 3.5)


@pytest.mark.parametrize("ready", [False, True])
def test_an_entry_at_its_bound_is_held_and_named(ready):
    own = sj.losses.least_squares(intercept=False) if ready else loss
    found, said = errors(own, own.init(DATA) if ready else START, DATA, CAPPED)
    wanted = sm.OLS(Y - 3.5 * A[:, 3], A[:, :3]).fit().HC0_se
    np.testing.assert_allclose(jax.tree.leaves(found)[0], [*wanted, 0], rtol=2e-3)
    assert "[3]. What is held" in said and "minimum" not in said


def test_bounds_with_a_ridge_under_jit_and_a_point_that_should_leave_its_bound():
    penalty = CAPPED + sj.penalties.l2(0.02)

    def matrix(params):
        return sj.covariance(loss, params, DATA, penalty=penalty, kind="hessian").matrix

    best = sj.minimize(loss, START, DATA, key=KEY, penalty=penalty).params
    wanted = np.linalg.inv(A[:, :3].T @ A[:, :3] + 0.02 * N * np.eye(3))
    np.testing.assert_allclose(jax.jit(matrix)(best), np.pad(wanted, (0, 1)), atol=1e-6)
    with pytest.warns(RuntimeWarning, match="not a minimum"):
        matrix(best.at[0].set(0))
    with pytest.raises(ValueError, match="only bounds on single entries"):
        ball = sj.penalties.constraint(optax.projections.projection_l2_ball)
        sj.covariance(loss, best, DATA, penalty=ball)
