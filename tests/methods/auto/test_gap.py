"""`gap=` and `Result.gap`, against gaps computed in float64."""

import functools

import jax
import numpy as np
import pytest
import reference
from common import DATA, KEY, OPTIMUM, START, A, assert_same_bits, loss
from fitting import MASK, solve, with_warning

import scsg_jax as sj

N, D = 300_000, 8
_rng = np.random.default_rng(0)
X = _rng.standard_normal((N, D), np.float32)
_z, _noise = X @ _rng.normal(size=D) / 3, _rng.logistic(size=N)
LABELS = (_z + _noise > 0).astype(np.float32)
_order = np.argsort(_z + _noise)
KEYS = jax.random.split(KEY, 12)
CASES = {
    "by hand": ("logistic", X, LABELS, 1e-3, {"own": True}),
    "heavy tails": ("least_squares", X, _z + _rng.standard_t(3, N), 3e-3, {}),
    "a rare class": ("logistic", X, _z + _noise > 7, 5e-4, {}),
    "sorted rows": ("logistic", X[_order], LABELS[_order], 1e-3, {}),
    "weights": ("logistic", X, LABELS, 1e-3, {"weights": _rng.geometric(0.5, N) - 1}),
    "l1": ("logistic", X, LABELS, 1e-3, {"l1": 0.01}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_true_gap_is_within_the_request_after_less_than_a_pass(name):
    kind, features, y, request, options = CASES[name]
    link, y, l1 = getattr(reference, kind), y.astype(np.float32), options.get("l1", 0)
    rows = np.repeat(np.arange(N), options.get("weights", 1))
    problem = features[rows].astype(float), y[rows], 0, l1
    best = reference.minimum(link, *problem)
    fit = functools.partial(solve, getattr(sj.losses, kind)(), features, y, gap=request, **options)
    results = [fit(key=key) for key in KEYS]
    gaps = np.array([reference.value(link, r.params, *problem) - best for r in results])
    assert all(r.status == sj.Status.CONVERGED and r.gap <= request for r in results)
    assert (gaps <= request).sum() >= len(KEYS) - 1
    assert np.median([r.passes for r in results]) < 1 and np.median(gaps) > request / 50


def test_a_gap_allows_for_curvature_that_fades_along_the_step():
    """Huber's curvature is that of the targets piled up at 0, and the minimum lies far beyond."""
    rng, n = np.random.default_rng(0), 100_000
    dummies = (rng.random((n, 4)) < 0.5).astype(np.float32)
    idle = rng.random(n) < 0.4 + dummies[:, 0] / 10
    weeks = np.where(idle, 0, np.minimum(rng.integers(1, 80, n), 52)).astype(np.float32)
    best = reference.minimum(reference.huber, dummies, weeks)
    for key in KEYS[:6]:
        result = solve(sj.losses.huber(), dummies, weeks, gap=0.2, key=key)
        assert reference.value(reference.huber, result.params, dummies, weeks) - best <= 0.2


@pytest.mark.parametrize("others", [0, 1e-4])
def test_a_batch_that_misses_the_rows_with_weight_proves_nothing(others):
    heavy = np.zeros(N, bool)
    heavy[1000:1040] = True
    y, weights = np.where(heavy, 3 + X[:, 0], 0), np.where(heavy, 1, others)
    result = solve(sj.losses.least_squares(), X, y, gap=1e-3, weights=weights)
    design = np.column_stack([X, np.ones(N)]) * np.sqrt(weights / weights.sum())[:, None]
    best = np.linalg.lstsq(design, y * design[:, -1])[0]
    error = np.append(result.params["coef"], result.params["intercept"]) - best
    assert result.status == sj.Status.CONVERGED and ((design @ error) ** 2).sum() / 2 < 1e-3


def least_squares_runs(features, y, request):
    """Each key's true gap and examples drawn, and tr(H⁻¹ Cov ∇fᵢ) / (2 gap)."""
    hessian, best = features.T @ features / N, np.linalg.lstsq(features, y)[0]
    spread = np.cov(features.T * (features @ best - y))
    start = np.zeros(len(best))
    results = [sj.minimize(loss, start, (features, y), key=key, gap=request) for key in KEYS]
    assert all(r.status == sj.Status.CONVERGED for r in results)
    gaps = np.array([(r.params - best) @ hessian @ (r.params - best) / 2 for r in results])
    drawn = N * np.array([r.passes for r in results])
    return gaps, drawn, np.trace(np.linalg.solve(hessian, spread)) / (2 * request)


def test_an_amount_of_money_among_the_features_calls_for_more_rows():
    rng = np.random.default_rng(1)
    price = 20 * (1 + rng.pareto(1.4, N))
    features, y = np.column_stack([price, np.ones(N)]), np.log(price) + rng.normal(size=N) / 4
    assert (least_squares_runs(features, y, 1e-2)[0] <= 1e-2).all()


def test_mild_tails_and_uneven_noise_cost_little_more_than_theory_asks():
    rng = np.random.default_rng(1)
    features = rng.standard_t(6, (N, 10))
    y = features.sum(axis=1) + rng.normal(size=N) * (0.5 + abs(features[:, 1]))
    gaps, drawn, needed = least_squares_runs(features, y, 2e-3)
    assert (gaps <= 2e-3).sum() >= len(KEYS) - 1 and drawn.mean() < 8 * needed


def test_the_cost_does_not_depend_on_n():
    def examples(n):
        source = sj.RowSource(lambda rows: (X[rows % N], LABELS[rows % N]), n)
        model = sj.losses.logistic()
        fit = functools.partial(sj.minimize, model, model.init((X, LABELS)), source, gap=1e-3)
        return np.mean([n * float(fit(key=key).passes) for key in KEYS[:4]])

    small, large = examples(10**6), examples(10**9)
    assert large < 100_000 and large == pytest.approx(small, rel=0.25)


def test_resume_goes_on_to_a_smaller_gap_and_keeps_the_bits():
    model, penalty = sj.losses.logistic(), sj.penalties.l2(0.0, mask=MASK)
    resume = functools.partial(sj.resume, model, data=(X, LABELS), penalty=penalty)
    rough = solve(model, X, LABELS, gap=1e-3)
    begun = solve(model, X, LABELS, gap=1e-3, num_stages=1)
    assert begun.status == sj.Status.BUDGET_SPENT and begun.gap > 1e-3
    assert_same_bits(resume(state=begun.state, gap=1e-3), rough)
    fine = resume(state=rough.state, gap=1e-6)
    best = reference.minimum(reference.logistic, X, LABELS)
    assert reference.value(reference.logistic, fine.params, X, LABELS) - best < 1e-6
    assert fine.status == sj.Status.CONVERGED and fine.passes > 1 > rough.passes


def test_the_estimate_follows_the_true_gap_without_a_request():
    best = reference.minimum(reference.logistic, X, LABELS)
    for stages in (1, 2, 3):
        result = solve(sj.losses.logistic(), X, LABELS, num_stages=stages)
        true = reference.value(reference.logistic, result.params, X, LABELS) - best
        assert true < result.gap < 50 * true


def test_a_gap_that_rounding_hides_is_never_claimed():
    result, warning = with_warning(sj.minimize, loss, START, DATA, key=KEY, gap=1e-30)
    assert result.status == sj.Status.STALLED and "raise gap" in warning
    np.testing.assert_allclose(result.params, OPTIMUM, rtol=1e-4)


def test_sweep_takes_a_gap():
    runs = sj.sweep(loss, START, DATA, sj.auto(), key=KEY, num_seeds=2, gap=0.1).results
    gaps = ((A @ (runs.params - OPTIMUM).T) ** 2).mean(axis=0) / 2
    assert (runs.status == sj.Status.CONVERGED).all() and (gaps <= 0.1).all()
    assert runs.gap.shape == (2,) and (runs.num_stages < 4).all()


def test_the_gap_is_shown(capsys):
    result = sj.minimize(loss, START, DATA, key=KEY, gap=0.1, progress=True)
    shown = f"gap about {float(result.gap):.1e}"
    assert shown in repr(result) and shown in capsys.readouterr().err


def test_other_methods_have_no_gap():
    method = sj.scsg(0.01, 20)
    result = sj.minimize(loss, START, DATA, method, key=KEY, num_stages=1)
    assert np.isnan(result.gap) and "gap" not in repr(result)
    with pytest.raises(ValueError, match=r"gap needs a method that estimates it.*sj\.auto"):
        sj.minimize(loss, START, DATA, method, key=KEY, gap=1e-3)


@pytest.mark.parametrize("gap", [0, -1.0, np.nan, [1e-3, 1e-2]])
def test_a_gap_must_be_one_positive_number(gap):
    with pytest.raises(ValueError, match="gap must be"):
        sj.minimize(loss, START, DATA, key=KEY, gap=gap)


@pytest.mark.parametrize("levels", [2, 600])
def test_a_small_gain_is_no_small_gap_if_damping_held_the_step_back(levels):
    """The loss is 1 at the start, and about −10⁸ at the minimum."""

    def poisson(w, row):
        return jax.numpy.exp(w[row[0]]) - row[1] * w[row[0]]

    level, counts = np.arange(6000) % levels, np.round(1e7 * np.exp(X[:6000, 0] / 5))
    result = sj.minimize(poisson, np.zeros(levels), (level, counts), key=KEY, gap=1e5)
    means, w = np.bincount(level, counts) * levels / 6000, np.asarray(result.params, float)
    assert result.status == sj.Status.CONVERGED
    assert np.mean(np.exp(w) - means * (w + 1 - np.log(means))) < 1e5


def test_the_estimate_covers_a_run_whose_newton_steps_keep_failing():
    """Nearly absolute errors. Reweighted least squares finds their minimum in float64."""

    def deviation(w, row):
        return jax.numpy.hypot(row[0] @ w - row[1], 1e-4)

    covered = []
    for seed in range(16):
        rng, best = np.random.default_rng(seed), np.zeros(30)
        data = features, y = rng.normal(size=(200, 30)), rng.standard_cauchy(200)
        for _ in range(3000):
            weighted = features.T / np.hypot(features @ best - y, 1e-4)
            best = np.linalg.solve(weighted @ features, weighted @ y)
        result = sj.minimize(deviation, np.zeros(30), data, key=KEY, num_stages=1)
        for stages in range(2, 62):
            points = np.stack([result.params, best])
            value, least = np.hypot(points @ features.T - y, 1e-4).mean(axis=1)
            covered.append(value - least <= result.gap)
            result = sj.resume(deviation, result.state, data, num_stages=stages)
    assert np.mean(covered) > 0.98
