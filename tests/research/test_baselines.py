"""`from_optax`, schedules, starts, lists of penalties, and stopping from a callback."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, OPTIMUM, START, A, N, Y, grad, loss, stage_keys
from libraries import skip_if_it_needs_a_broken_nnx

import scsg_jax as sj
from scsg_jax.methods import sample_subset


def run(method=None, **options):
    return sj.minimize(loss, START, DATA, method, key=KEY, **options)


def sweep(method=None, start=START, function=loss, data=DATA, **options):
    return sj.sweep(function, start, data, method or sj.auto(), key=KEY, **options)


def ridge(strength):
    return np.linalg.solve(A.T @ A + N * strength * np.eye(len(START)), A.T @ Y)


def test_adam_matches_a_loop_in_numpy():
    w, mean, square = np.zeros((3, len(START)))
    for k in range(8):
        rows = sample_subset(stage_keys(KEY, k)[0], N, 10).at(jnp.arange(10)).index
        g = grad(w, np.asarray(rows)) + 0.5 * w
        mean, square = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * g**2
        step = mean / (1 - 0.9 ** (k + 1)) / np.sqrt(square / (1 - 0.999 ** (k + 1)))
        w = w - 0.3 / (k + 1) * step
    for method in (
        sj.from_optax(optax.adam(lambda k: 0.3 / (k + 1)), 10),
        sj.from_optax(optax.adam, 10, step_size=lambda k: 1 / (k + 1)).with_step_size(0.3),
    ):
        first = run(method, num_stages=3, penalty=sj.penalties.l2(0.5)).state
        result = sj.resume(loss, first, DATA, method, num_stages=8, penalty=sj.penalties.l2(0.5))
        np.testing.assert_allclose(result.params, w, rtol=1e-4)
        assert result.passes == result.gradient_passes == pytest.approx(80 / N)


def test_an_optimiser_with_a_line_search_and_one_within_bounds():
    np.testing.assert_allclose(
        run(sj.from_optax(optax.lbfgs(), N), num_stages=10).params, OPTIMUM, atol=1e-3
    )
    bounds = sj.penalties.constraint(optax.projections.projection_box, 0.0, 2.5)
    found = run(sj.from_optax(optax.adam(0.1), N), num_stages=400, penalty=bounds)
    np.testing.assert_allclose(found.params, run(penalty=bounds).params, atol=2e-3)


def test_a_new_rate_compiles_nothing_and_can_be_mapped(compilations):
    def fit(rate):
        return run(sj.from_optax(optax.sgd(rate), 10), num_stages=5).params

    first = fit(0.1)
    compilations.clear()
    second = fit(0.2)
    assert not compilations
    np.testing.assert_allclose(jax.vmap(fit)(jnp.array([0.1, 0.2])), [first, second], rtol=1e-5)
    np.testing.assert_allclose(first, run(sj.sgd(0.1, 10), num_stages=5).params, rtol=1e-5)


def test_compare_tunes_a_factory_and_leaves_an_optimiser_alone():
    methods = {
        "tuned": sj.from_optax(optax.adam, 20, step_size=1e-3),
        "given": sj.from_optax(optax.adam(1e-3), 20),
    }
    found = sj.compare(
        loss, START, DATA, methods, key=KEY, num_seeds=2, step_sizes="tune",
        starts=lambda key, w: w - 1,
    ).curves  # fmt: skip
    assert found["given"].step_size is None and found["tuned"].step_size > 0.05
    assert found["tuned"].mean[-1] < found["given"].mean[-1] - 2
    assert found["given"].mean[0] == pytest.approx(np.log10(np.sum(grad(START - 1) ** 2)), 1e-4)


def test_a_schedule_for_scsg_goes_by_stages():
    state = sj.init(loss, START, DATA, sj.scsg(1.0, 50), key=KEY)
    for k in range(4):
        state = sj.step(loss, state, DATA, sj.scsg(0.02 / (1 + k), 50))
    result = run(sj.scsg(lambda j: 0.02 / (1 + j), 50), num_stages=4)
    np.testing.assert_allclose(result.params, state.params, rtol=1e-5)
    within = run(sj.catalyst(sj.scsg(lambda j: 0.02 / (1 + j), 50), kappa=0.0), num_stages=4)
    np.testing.assert_allclose(within.params, state.params, rtol=1e-4)


def test_each_seed_has_its_start_and_the_best_can_be_picked():
    def wells(m, x):
        return (m**2 - 1) ** 2 + x * m

    def starts(key, m):
        return m + 2 * jax.random.normal(key)

    data, method = np.linspace(0, 0.4, 9), sj.svrg(0.005)
    runs = sweep(method, 0.0, wells, data, num_seeds=6, starts=starts, max_passes=100)
    singles = [
        sj.minimize(wells, starts(key, 0.0), data, method, key=key, max_passes=100).params
        for key in jax.random.split(KEY, 6)
    ]
    np.testing.assert_allclose(runs.results.params, singles, rtol=1e-4)
    assert max(singles) > 0.9
    best = runs.results.params[runs.final_loss.argmin()]
    assert best == pytest.approx(np.roots([4, 0, -4, 0.2]).min(), abs=1e-3)


@pytest.mark.parametrize("vectorize", [False, True])
def test_penalties_add_the_first_axis(vectorize):
    strengths = [0, 1.0, 30]
    penalties = [sj.penalties.smooth(lambda w, x=x: x * w @ w / 2) for x in strengths]
    runs = sweep(
        sj.sgd(1.0, N), num_seeds=2, step_sizes=[0.03, 0.5], penalties=penalties,
        num_stages=30, record_at=[30], vectorize=vectorize,
    )  # fmt: skip
    assert runs.final_loss.shape == (3, 2, 2) and runs.mean.passes.shape == (3, 2, 1)
    np.testing.assert_allclose(runs.best_step_size, [0.5, 0.5, 0.03])
    for k, j in enumerate([1, 1, 0]):
        np.testing.assert_allclose(runs.results.params[k, j, 1], ridge(strengths[k]), atol=1e-3)
        wanted = sj.evaluate(loss, runs.results.params[k, j, 1], DATA, penalty=penalties[k])
        assert runs.final_loss[k, j, 1] == pytest.approx(float(wanted), rel=1e-5)


def test_a_path_of_ridges_by_auto():
    runs = sweep(num_seeds=1, penalties=[sj.penalties.l2(x) for x in (0, 2)])
    np.testing.assert_allclose(runs.results.params[:, 0], [ridge(0), ridge(2)], atol=1e-3)


@pytest.mark.parametrize("method", [None, sj.scsg(0.01, 2000)], ids=["auto", "scsg"])
def test_stop_iteration_ends_the_run_with_that_state(method):
    seen = []

    def callback(state):
        seen.append(state)
        raise StopIteration

    data = np.tile(A, (100, 1)), np.tile(Y, 100) ** 3
    with warnings.catch_warnings(action="error"):
        result = sj.minimize(loss, START, data, method, key=KEY, callback=callback)
    (state,) = seen
    assert result.status == sj.Status.BUDGET_SPENT and result.passes < 10
    assert (result.params == state.params).all() and result.num_stages == state.num_stages
    later, whole = (
        sj.resume(loss, result.state, data, method),
        sj.minimize(loss, START, data, method, key=KEY),
    )
    assert (later.params == whole.params).all()


def test_stop_iteration_ends_a_sweep():
    def callback(state):
        raise StopIteration

    runs = sweep(sj.sgd(0.1, 10), num_seeds=2, num_stages=10**8, callback=callback)
    assert (runs.results.num_stages < 1000).all()


def compare(metric):
    methods = {"descent": sj.sgd(0.25, N)}
    options = {"num_seeds": 1, "max_passes": 40, "step_sizes": [0.25, 1.0], "metric": metric}
    return sj.compare(loss, START, DATA, methods, key=KEY, **options).curves["descent"]


def test_a_metric_that_falls_below_zero_is_cut_off_where_it_stops_telling():
    best = OPTIMUM.astype("f")
    with pytest.warns(RuntimeWarning, match="fell to -0.001.* cut off at"):
        curve = compare(lambda w: (w - best) @ (w - best) - 1e-3)
    assert curve.mean.min() == pytest.approx(-3, abs=0.01) and curve.step_size == 1
    with pytest.raises(ValueError, match="pass a positive one"):
        compare(lambda w: (w - best) @ (w - best) - 100)


def test_batch_statistics_among_the_parameters_are_named():
    def bias(p, x):
        return (sum(x.sum() for x in jax.tree.leaves(p)) - x) ** 2

    def start(params):
        return sj.init(bias, params, Y, sj.sgd(0.1, 9), key=KEY)

    with pytest.warns(UserWarning, match=r"batch statistic.*variables\['params'\]"):
        start({"params": START, "batch_stats": {"mean": START}})
    skip_if_it_needs_a_broken_nnx("nnx")
    from flax import nnx

    model = nnx.BatchNorm(3, rngs=nnx.Rngs(0))
    for params in model, nnx.state(model):
        with pytest.warns(UserWarning, match="mean.*nnx.BatchStat.*nnx.split"):
            start(params)
    with warnings.catch_warnings(action="error", category=UserWarning):
        start(nnx.state(model, nnx.Param))
    with pytest.raises(TypeError, match=r"random generator.*nnx.split"):
        start(nnx.Dropout(0.1, rngs=nnx.Rngs(0)))


L1, L2 = sj.penalties.l1(1.0), sj.penalties.l2(1.0)
BAD = {
    r"\(value, aux\).*metrics": lambda: sj.minimize(lambda m, y: (m * y, {}), 0.0, Y, key=KEY),
    "has its learning rate": lambda: sj.from_optax(optax.adam(0.1), 9, step_size=0.1),
    r"from_optax\(optax.adam, 32, step_size": lambda: sj.from_optax(optax.adam, 9),
    "must be an optax optimiser, not": lambda: run(sj.from_optax(abs, 9, step_size=0.1)),
    "no step size to vary": lambda: sweep(
        sj.from_optax(optax.adam(0.1), 9), num_seeds=1, step_sizes=[1.0]
    ),
    "a schedule must return a single": lambda: run(sj.scsg(lambda j: jnp.ones(2), 9)),
    "starts must be a function": lambda: sweep(num_seeds=2, starts=np.zeros((2, 4))),
    "a point like params": lambda: sweep(num_seeds=2, starts=lambda key, w: w[:2]),
    "not both": lambda: sweep(num_seeds=1, penalty=L1, penalties=[L1]),
    "penalties must be a list": lambda: sweep(num_seeds=1, penalties=L1),
    r"penalties\[1\] is of another kind": lambda: sweep(num_seeds=1, penalties=[L1, L2]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()
