"""The paper's measures and guarantees, on problems whose constants are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, START, A, Y, loss

import scsg_jax as sj
from scsg_jax import theory
from scsg_jax._cli.datasets import load

SQUARES = sj.losses.least_squares(intercept=False)
NORMS_SQ = (A.astype(float) ** 2).sum(axis=1)
H = np.mean((A @ OPTIMUM - Y) ** 2 * NORMS_SQ)


def distance(x, c):
    return ((x - c) ** 2).sum() / 2


def test_gradient_measures():
    w = np.ones(4, np.float32)
    grads = (A @ w - Y)[:, None] * A
    squares = (grads**2).sum(axis=1)
    for f, params in ((loss, w), (SQUARES, {"coef": w})):
        assert theory.heterogeneity(f, params, DATA) == pytest.approx(squares.mean(), rel=1e-5)
        assert theory.max_gradient_norm_sq(f, params, DATA) == pytest.approx(
            squares.max(), rel=1e-5
        )
        variance = grads.var(axis=0).sum()
        assert theory.gradient_variance(f, params, DATA) == pytest.approx(variance, rel=1e-5)


def test_the_standard_error_of_a_subsample_is_calibrated():
    def estimate(key):
        return theory.estimate_heterogeneity(loss, OPTIMUM, DATA, key=key, sample_size=120)

    values, errors = jax.vmap(estimate)(jax.random.split(KEY, 3000))
    assert values.mean() == pytest.approx(H, rel=0.01)
    assert np.sqrt((errors**2).mean()) == pytest.approx(float(values.std()), rel=0.05)


def test_heterogeneity_never_holds_n_gradients():
    run = jax.jit(lambda w, x: theory.heterogeneity(lambda w, x: jnp.sin(w * x).sum(), w, x))
    memory = run.lower(jnp.zeros(10**5), jnp.zeros(10**5)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 5e7


def test_smoothness_is_exact_or_says_that_it_is_not():
    logistic, labels = sj.losses.logistic(), (A, Y > 0)
    exact = theory.smoothness(logistic, logistic.init(labels), labels)
    assert exact == (pytest.approx((NORMS_SQ.max() + 1) / 4), True)
    estimate = theory.smoothness(loss, START, DATA)
    assert estimate == (pytest.approx(NORMS_SQ.max(), rel=1e-5), False)
    assert "estimate" in str(estimate)
    np.testing.assert_allclose(theory.example_smoothness(loss, START, DATA), NORMS_SQ, rtol=1e-5)

    poisson, counts = sj.losses.poisson(intercept=False), (A, abs(Y))
    with pytest.raises(ValueError, match="no smoothness constant"):
        theory.smoothness(poisson, {"coef": START}, counts)
    local = theory.smoothness(poisson, {"coef": START + 0.1}, counts, local=True)
    assert local == (pytest.approx((np.exp(A.sum(axis=1) / 10) * NORMS_SQ).max(), rel=1e-5), False)


def test_bounds_on_h():
    at_zero = 2 * np.mean(Y**2 * NORMS_SQ) + 2 * NORMS_SQ.max() * np.mean(Y**2)
    assert theory.reference_point_bound(SQUARES, {"coef": START}, DATA) == pytest.approx(at_zero)
    least = np.mean((A @ OPTIMUM - Y) ** 2) / 2
    tight = theory.reference_point_bound(loss, OPTIMUM, DATA, smoothness=1, lower_bound=least)
    assert tight == pytest.approx(2 * H, rel=1e-4)
    bound = theory.least_squares_bound(SQUARES, DATA)
    assert H < bound == pytest.approx(NORMS_SQ.max() * np.mean(Y**2))
    assert theory.m1_bound(sj.losses.huber(3), DATA) == pytest.approx(9 * (NORMS_SQ.mean() + 1))
    pairs = np.arange(9) % 3, (np.arange(9) + 1) % 3
    assert theory.m1_bound(sj.losses.bradley_terry(3), pairs) == pytest.approx(2)
    with pytest.raises(ValueError, match="probit loss has no bound M₁"):
        theory.m1_bound(sj.losses.probit(), (A, Y > 0))
    with pytest.raises(ValueError, match="pass smoothness=L"):
        theory.reference_point_bound(loss, START, DATA)


def test_the_papers_mnist_figures_are_m1_bounds(mnist_folder, optimised):
    data = load(str(mnist_folder))[1:]
    for intercept in (False, True):
        model = sj.losses.softmax(10, reference_class=True, intercept=intercept)
        assert theory.m1_bound(model, data) == pytest.approx(174.25 + 2 * intercept, abs=0.01)
        worst = theory.m1_bound(model, data, worst_case=True)
        assert worst == pytest.approx(585.64 + 2 * intercept, abs=0.01)


CONSTANTS = {"size": 1000, "num_stages": 10, "smoothness": 2.0, "initial_gap": 3.0}
FAR, STRONG = {"initial_distance_sq": 5.0}, {"strong_convexity": 0.5}
BATCH = {"batch_size": 100, "heterogeneity": 7.0}


def test_the_formulas_on_numbers_worked_separately():
    shared = CONSTANTS | {"step_size": 0.005}
    assert theory.rsvrg_bound(**shared, **FAR) == pytest.approx(5.6 / 98)
    found = theory.rsvrg_strongly_convex_bound(**shared, **FAR, **STRONG)
    assert found == pytest.approx((6.5 / 3.425**10, 65 / 3.425**10))
    assert theory.scsg_bound(**shared, **FAR, **BATCH) == pytest.approx(11 / 8.7 + 0.315 / 1.74)
    found = theory.scsg_strongly_convex_bound(**shared, **STRONG, **BATCH)
    assert found == pytest.approx((24 / 1.25**10 + 0.63, 24 / 1.25**10 + 0.63))
    whole = theory.scsg_bound(**shared, **FAR, batch_size=1000, heterogeneity=1e9)
    assert whole == pytest.approx(65 / 87)


@pytest.mark.parametrize(
    ("bound", "arguments", "hypothesis"),
    [
        (theory.rsvrg_bound, FAR | {"step_size": 0.2}, "ηL ≤ 1/3"),
        (theory.rsvrg_strongly_convex_bound, FAR | {"strong_convexity": 0}, "μ > 0"),
        (theory.scsg_bound, FAR | BATCH | {"step_size": 0.04}, "ηL < 1/13"),
        (theory.scsg_bound, FAR | BATCH | {"batch_size": 7}, "B ≥ 8"),
        # Corollary 3.8 with γ = 5, θ = 5/22 and B = γκ
        (
            theory.scsg_strongly_convex_bound,
            STRONG | BATCH | {"batch_size": 20, "step_size": 1 / 44},
            "φ = -0.316",
        ),
    ],
)
def test_a_theorem_names_the_hypothesis_that_fails(bound, arguments, hypothesis):
    with pytest.raises(ValueError, match=hypothesis):
        bound(**CONSTANTS | {"step_size": 1e-3} | arguments)


# For fᵢ = ½(x − cᵢ)² with cᵢ = ±1: L = μ = H = 1 and x* = 0.
SIGNS = np.resize(np.float32([1, -1]), 2000)


def mean_squares(start, step_size, batch_size, stages, data=SIGNS, seeds=2000):
    method = sj.scsg(step_size, batch_size)
    runs = sj.sweep(
        distance, start, data, method, key=KEY, num_seeds=seeds, num_stages=stages
    ).results
    return {name: float((getattr(runs, name) ** 2).mean()) for name in ("params", "average_params")}


def known(start, size=2000):
    return {"size": size, "smoothness": 1, "initial_gap": start**2 / 2}


def test_theorem_3_2_holds_and_is_nearly_attained():
    setting = known(1.0, 40) | {"step_size": 0.001, "initial_distance_sq": 1.0, "num_stages": 30}
    found = mean_squares(1.0, 0.001, 40, 30, SIGNS[:40])
    bound = theory.rsvrg_bound(**setting)
    assert bound / 3 < found["average_params"] / 2 < bound
    bound = theory.rsvrg_strongly_convex_bound(**setting, strong_convexity=1).distance_sq
    assert bound / 4 < found["params"] < bound


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_theorems_3_5_and_3_7_hold_within_a_small_factor(start):
    """From the minimiser only the term in H is left, and from far away the other dominates."""
    stages = 3 if start == 0 else 8
    setting = known(start) | {"step_size": 0.01, "batch_size": 20, "heterogeneity": 1}
    found = mean_squares(start, 0.01, 20, stages)
    bound = theory.scsg_bound(**setting, num_stages=stages, initial_distance_sq=start**2)
    assert bound / (40 if start == 0 else 6) < found["average_params"] / 2 < bound
    bound = theory.scsg_strongly_convex_bound(**setting, num_stages=stages, strong_convexity=1)
    assert bound.distance_sq / 25 < found["params"] < bound.distance_sq


def test_the_solver_has_the_exact_mean_square():
    """A stage maps x to r x + (1 − r) c̄, with r = (1 − η)ᴺ and c̄ the batch mean."""
    first, second = (1 / (1 + 20 * (1 - 0.99**power)) for power in (1, 2))  # E r, E r²
    expected = 0.0
    for _ in range(8):
        expected = second * expected + (1 - 2 * first + second) * 1980 / (1999 * 20)
    assert mean_squares(0.0, 0.01, 20, 8)["params"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("corollary", ["3.3", "3.4", "3.6", "3.8", "3.9"])
def test_each_plan_meets_its_accuracy(corollary):
    target = "distance_sq" if corollary == "3.9" else "gap"
    options = {"strong_convexity": 1, "heterogeneity": 1, "target": target, "corollary": corollary}
    plan = theory.plan(0.05, **known(2.0), **options)
    found = mean_squares(2.0, plan.step_size, plan.batch_size, plan.num_stages, seeds=400)
    assert found[plan.output] / (2 if target == "gap" else 1) < plan.error <= 0.05
    assert plan.passes == 2 * plan.batch_size * plan.num_stages / 2000
    assert (plan.batch_size == 2000) == (corollary in ("3.3", "3.4"))


def test_a_plan_does_not_grow_with_n_and_admits_a_high_cost():
    def plan(accuracy, size):
        return theory.plan(accuracy, **known(1.0, size), heterogeneity=1, initial_distance_sq=1)

    assert plan(1e-2, 10**7).passes == pytest.approx(100 * plan(1e-2, 10**9).passes)
    assert plan(1e-2, 10**7).passes < 1 and "many passes" not in str(plan(1e-2, 10**7))
    assert "many passes" in str(plan(1e-6, 1000))


def test_the_pathological_examples_have_their_h_and_get_the_whole_batch():
    n = 100
    windows = np.array([np.roll(np.arange(n) < n // 2, i + 1) for i in range(n)], np.float32)
    for data, expected in ((windows, n / 4), (np.arange(1.0, n + 1), (n**2 - 1) / 12)):
        best = data.mean(axis=0)
        found = float(theory.heterogeneity(distance, best, data))
        assert found == pytest.approx(expected)
        for mu in (0, 1):
            constants = {"size": n, "smoothness": 1, "heterogeneity": found, "strong_convexity": mu}
            plan = theory.plan(0.01, **constants, initial_distance_sq=np.sum(best**2))
            assert plan.batch_size == n


def test_diagnose(capsys):
    data = np.resize(SIGNS, 10**6)
    easy = theory.diagnose(distance, 1.0, data, accuracy=1e-2, strong_convexity=1)
    printed = capsys.readouterr().out
    assert "1,000,000" in printed and "estimate" in printed and "one pass is plausible" in printed
    assert easy.bound == pytest.approx(8, rel=1e-4) and easy.plan.passes < 1
    assert not theory.diagnose(distance, 1.0, data, accuracy=1e-7).plausible
    assert "unlikely" in capsys.readouterr().out
