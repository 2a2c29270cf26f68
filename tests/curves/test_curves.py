"""Fitting nonlinear models, against SciPy and NIST's certified values."""

import importlib
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KEY, ROOT, assert_same_bits
from fitting import with_warning
from jax.experimental.ode import odeint
from scipy.optimize import least_squares

import scsg_jax as sj

X = np.linspace(0, 5, 60)
NOISE = np.random.default_rng(0).normal(size=60)
START = np.array([1.0, 1, 0])


def decay(p, x, exp=jnp.exp):
    return p[0] * exp(-p[1] * x) + p[2]


def loss(p, point):
    return (decay(p, point[0]) - point[1]) ** 2 / 2


Y = decay([2, 1.3, 0.5], X, np.exp) + NOISE / 20


def by_scipy(residuals, start, **options):
    return least_squares(residuals, start, xtol=1e-14, ftol=1e-14, gtol=1e-14, **options).x


BEST = by_scipy(lambda p: decay(p, X, np.exp) - Y, START)


@pytest.fixture
def nist(monkeypatch):
    if "SCSG_JAX_NIST" not in os.environ:
        pytest.skip("set SCSG_JAX_NIST to a folder with the .dat files of NIST's curve fits")
    monkeypatch.syspath_prepend(ROOT)
    read = importlib.import_module("benchmarks.support.nist").read
    return lambda name: read(Path(os.environ["SCSG_JAX_NIST"], f"{name}.dat"))


def squares_of(curve, constant=1e-9):
    return lambda b, point: (curve.model(jnp, b, point[0]) - point[1]) ** 2 / 2 + constant


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("name", ["BoxBOD", "Eckerle4", "Hahn1", "MGH09", "MGH10", "Rat43"])
def test_hard_fits_of_nist(name, bits, nist):
    curve = nist(name)
    with jax.enable_x64(bits == 64):
        for start in curve.starts:
            result, said = with_warning(sj.minimize, squares_of(curve), start, curve.data, key=KEY)
            at_the_limit = (name, bits) == ("MGH10", 32) and "float64" in said
            assert result.status == sj.Status.CONVERGED or at_the_limit
            assert (abs(result.params - curve.certified) < curve.errors / 50).all()


def test_a_gap_is_not_claimed_halfway_along_a_curved_valley(nist):
    curve, rng = nist("Bennett5"), np.random.default_rng(0)
    least, loss = curve.squares(curve.certified), squares_of(curve, 0)
    gap = 1e-3 * least / 2 / len(curve.data[1])
    for start in curve.starts.repeat(4, axis=0) * rng.lognormal(0, 0.3, (8, 3)):
        result, _ = with_warning(sj.minimize, loss, start, curve.data, key=KEY, gap=gap)
        solved = curve.squares(np.asarray(result.params, float)) < 1.002 * least
        assert solved or result.status != sj.Status.CONVERGED


@pytest.mark.parametrize("constant", [1e-9, 0.92])
def test_a_valley_too_narrow_for_float32_is_not_claimed(constant, nist):
    curve = nist("Bennett5")
    for start in curve.starts:
        result, _ = with_warning(
            sj.minimize, squares_of(curve, constant), start, curve.data, key=KEY
        )
        assert result.status != sj.Status.CONVERGED or curve.is_solved(result.params, 32)


def test_growth_over_calendar_years():
    year, start = np.arange(1970.0, 2030), np.array([1e-6, 0.01])
    y = 100 * np.exp((year - 1970) / 50) + 3 * NOISE
    result = sj.minimize(
        lambda p, e: (p[0] * jnp.exp(p[1] * e[0]) - e[1]) ** 2, start, (year, y), key=KEY
    )
    rate = by_scipy(lambda p: p[0] * np.exp(p[1] * (year - 2000)) - y, [100, 0.01])[1]
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params[1], rate, rtol=1e-4)


def test_hubers_loss_with_outliers():
    y = Y + 20 * (np.arange(60) % 11 == 5)

    def huber(p, point):
        return optax.huber_loss(decay(p, point[0]), point[1], delta=0.1)

    result = sj.minimize(huber, np.array([20.0, 5, 3]), (X, y), key=KEY)
    best = by_scipy(lambda p: decay(p, X, np.exp) - y, BEST, loss="huber", f_scale=0.1)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, best, rtol=1e-3)


def test_weights_and_a_ridge():
    weights = np.arange(60.0) % 3
    y, penalty = np.where(weights > 0, Y, np.nan), sj.penalties.l2(0.01)
    result = sj.minimize(loss, START, (X, y), key=KEY, weights=weights, penalty=penalty)

    def residuals(p):
        return np.r_[np.sqrt(weights / weights.sum()) * (decay(p, X, np.exp) - Y), p / 10]

    np.testing.assert_allclose(result.params, by_scipy(residuals, START), rtol=1e-4)


def test_many_fits_under_vmap():
    ys = decay([2, 1.3, 0.5], X, np.exp) + np.random.default_rng(1).normal(size=(6, 60)) / 20
    ys[5] = 0.5 + NOISE / 1000 + (X == 0)  # its rate has no bound
    results = jax.jit(jax.vmap(lambda y: sj.minimize(loss, START, (X, y), key=KEY)))(ys)
    for y, found in zip(ys[:5], results.params, strict=False):
        best = by_scipy(lambda p, y=y: decay(p, X, np.exp) - y, START)
        np.testing.assert_allclose(found, best, rtol=1e-4)
    assert results.status.tolist() == [sj.Status.CONVERGED] * 5 + [sj.Status.STALLED]


def test_a_sample_does_most_of_the_work():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 400_000)
    y = rng.normal(decay([2, 1.3, 0.5], x, np.exp), 0.05)
    best = by_scipy(lambda p: decay(p, x, np.exp) - y, BEST)
    result = sj.minimize(loss, np.array([50.0, 0.1, -3]), (x, y), key=KEY)
    assert result.status == sj.Status.CONVERGED and result.passes < 4
    np.testing.assert_allclose(result.params, best, rtol=1e-4)
    warm = sj.minimize(loss, result.params, (x, y), key=KEY, gap=1e-4)
    assert warm.passes < 0.5
    assert_same_bits(warm.params, result.params)


def test_stage_by_stage_is_the_same_run():
    start = np.array([100, 0.01, -100])  # in a long valley
    whole = sj.minimize(loss, start, (X, Y), key=KEY)
    result = sj.minimize(loss, start, (X, Y), key=KEY, num_stages=1)
    assert whole.num_stages > 1 and result.status == sj.Status.BUDGET_SPENT
    for stages in range(2, int(whole.num_stages) + 1):
        result = sj.resume(loss, result.state, (X, Y), num_stages=stages)
    assert_same_bits(result.params, whole.params)
    np.testing.assert_allclose(whole.params, BEST, rtol=1e-4)


def test_a_simulator_with_reverse_mode_only_compiles_one_kernel(compilations):
    times, doses = np.linspace(0, 5, 12, dtype=np.float32), np.arange(1.0, 7)

    def simulated(p, row):
        path = odeint(lambda u, _: p[1] - p[0] * u, row[0], times, rtol=1e-6, atol=1e-6)
        return ((path - row[1]) ** 2).sum()

    def exact(p):
        return p[1] / p[0] + (doses[:, None] - p[1] / p[0]) * np.exp(-p[0] * times)

    y = exact([0.8, 0.4]) + np.random.default_rng(0).normal(size=(6, 12)) / 20
    result = sj.minimize(simulated, np.array([3.0, 2]), (doses, y), key=KEY)
    assert result.status == sj.Status.CONVERGED
    best = by_scipy(lambda p: (exact(p) - y).ravel(), [1.0, 1])
    np.testing.assert_allclose(result.params, best, rtol=1e-3)
    assert len(compilations) == 1


def test_equal_parts_leave_their_saddle():
    def two(p, x, exp=jnp.exp):
        return p[0] * exp(-p[1] * x) + p[2] * exp(-p[3] * x)

    y = two([2, 3, 1, 0.3], X, np.exp) + NOISE / 100
    result = sj.minimize(lambda p, e: (two(p, e[0]) - e[1]) ** 2, np.ones(4), (X, y), key=KEY)
    best = by_scipy(lambda p: two(p, X, np.exp) - y, [2, 3, 1, 0.3])
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(np.sort(result.params), np.sort(best), rtol=1e-3)


def peak(p, x, exp=jnp.exp):
    return p[0] * exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


def peak_loss(p, point):
    return (peak(p, point[0]) - point[1]) ** 2


PEAK = peak([1, 2.5, 0.3, 0.2], X, np.exp) + NOISE / 50


@pytest.mark.parametrize("start", [(1, 40, 0.3, 0), (1, -9, 0.5, 1), (1, 1.061, 0.002, 0.2)])
def test_a_plateau_is_no_minimum(start):
    result, said = with_warning(sj.minimize, peak_loss, np.array(start), (X, PEAK), key=KEY)
    assert result.status == sj.Status.STALLED and "plateau" in said and result.gap == np.inf


def test_nor_is_a_valley_that_is_narrower_than_rounding():
    result, said = with_warning(sj.minimize, loss, np.array([1e4, 1e-4, -1e4]), (X, Y), key=KEY)
    assert result.status == sj.Status.STALLED and "plateau" in said


def test_a_loss_without_a_tail_has_plateaus_too():
    def cauchy(p, point):
        return jnp.log1p((peak([*p, 0.2], point[0]) - point[1]) ** 2)

    result, said = with_warning(sj.minimize, cauchy, np.array([1, 40, 0.3]), (X, PEAK), key=KEY)
    assert result.status == sj.Status.STALLED and "plateau" in said


def test_parameters_to_spare_make_no_plateau():
    def spare(p, point):
        return loss([p[0] * p[3], p[1], p[2] + 0 * p[4]], point)

    result = sj.minimize(spare, np.array([1.0, 1, 0, 3, 7]), (X, Y), key=KEY)
    a, rate, level, factor, unused = result.params
    assert result.status == sj.Status.CONVERGED and unused == 7
    np.testing.assert_allclose([a * factor, rate, level], BEST, rtol=1e-3)


@pytest.mark.parametrize(
    ("bits", "unit", "solved"),
    [(32, 1e-11, True), (32, 1e-15, False), (32, 1e-25, False), (64, 1e-30, True)],
)
def test_physical_units(bits, unit, solved):
    units, data = np.array([unit, 1, unit]), (X, Y * unit)
    with jax.enable_x64(bits == 64):
        result, said = with_warning(sj.minimize, loss, (START + 0.1) * units, data, key=KEY)
        found, also = with_warning(sj.covariance, loss, result.params, data)
        errors = sj.covariance(loss, BEST, (X, Y)).std_errors
    if solved:
        assert result.status == sj.Status.CONVERGED and not said + also
        np.testing.assert_allclose(result.params / units, BEST, rtol=1e-4)
        np.testing.assert_allclose(found.std_errors / units, errors, rtol=1e-2)
    else:
        assert result.status == sj.Status.STALLED and np.isnan(found.std_errors).all()
        assert all("underflow" in x and "escale" in x for x in (said, also))


def test_a_parameter_that_float32_cannot_resolve():
    def shifted(p, point):
        return (peak([p[0], p[1] - 1e6, p[2], p[3]], point[0]) - point[1]) ** 2

    y = peak([1, 2.53, 0.3, 0.2], X, np.exp) + NOISE / 500
    start = np.array([1, 1e6 + 2.5, 0.4, 0.2])
    result, said = with_warning(sj.minimize, shifted, start, (X, y), key=KEY)
    assert result.status == sj.Status.STALLED and "params[1] is near 1e+06" in said


@pytest.mark.parametrize("mean", [0.0, 1.3, -0.4])
def test_effects_with_their_own_spread_have_no_minimum(mean):
    """As the spread falls, the last digit of an effect comes to outweigh the whole loss."""

    def joint(p, row):
        effects, centre, spread = p
        prior = jnp.sum(((effects - centre) * jnp.exp(-spread)) ** 2 / 2 + spread)
        return (row[1] - effects[row[0]]) ** 2 / 2 + prior / 60

    data = np.arange(60) % 20, mean + 0.05 * np.random.default_rng(0).normal(size=60)
    for spread in 0.0, -3.0, -6.0, -9.0:
        start = np.full(20, mean), mean, spread
        result, said = with_warning(sj.minimize, joint, start, data, key=KEY)
        assert result.status != sj.Status.CONVERGED and "no minimum" in said
