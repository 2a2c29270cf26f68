import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, START, A, N, Y, grad, loss

import scsg_jax as sj

STEPS, POINTS = [1e-4, 0.02, 5.0], [0, 1, 3]


def sweep(**options):
    method = sj.scsg(1.0, 20)
    return sj.sweep(loss, START, DATA, method, key=KEY, num_seeds=5, max_passes=3, **options)


@pytest.mark.parametrize("vectorize", [False, True])
def test_lanes_equal_single_runs_and_a_diverged_one_is_never_best(vectorize):
    seen = []
    runs = sweep(step_sizes=STEPS, record_at=POINTS, vectorize=vectorize, callback=seen.append)
    assert runs.results.params.shape == seen[-1].params.shape == (3, 5, 4)
    assert (runs.results.status[2] == sj.Status.DIVERGED).all()
    assert runs.best_step_size == np.float32(0.02)
    for row in range(2):
        method = sj.scsg(STEPS[row], 20)
        singles = [
            sj.minimize(loss, START, DATA, method, key=key, max_passes=3, record_at=POINTS)
            for key in jax.random.split(KEY, 5)
        ]
        np.testing.assert_array_equal(runs.results.passes[row], [s.passes for s in singles])
        np.testing.assert_allclose(runs.results.params[row], [s.params for s in singles], rtol=1e-5)
        losses = np.array([s.history.metrics["loss"] for s in singles], float)
        np.testing.assert_allclose(runs.mean.metrics["loss"][row], losses.mean(axis=0), rtol=1e-5)
        stderr = losses.std(axis=0, ddof=1) / np.sqrt(5)
        np.testing.assert_allclose(runs.stderr.metrics["loss"][row], stderr, atol=1e-5)
    assert np.isnan(
        sweep(step_sizes=[5, 6, 7], record_at=POINTS, vectorize=vectorize).best_step_size
    )


def test_converged_lanes_keep_their_last_value():
    options = {"num_seeds": 2, "tol": 1e-2, "max_passes": 99, "record_at": [99]}
    runs = sj.sweep(loss, START, DATA, sj.svrg(0.02), key=KEY, **options)
    assert np.isnan(runs.results.history.passes).all()
    assert runs.mean.metrics["grad_norm_sq"] < 1e-4 and runs.best_step_size is None


def test_under_jit_no_lane_gets_a_copy_of_the_data():
    def run(data):
        method = sj.scsg(0.01, 100)
        return sj.sweep(loss, START, data, method, key=KEY, num_seeds=16, record_at=[1e-3])

    data = jnp.zeros((10**6, 4)), jnp.zeros(10**6)
    memory = jax.jit(run).lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < data[1].nbytes


class Countdown(sj.methods.Method):
    """Counts a clock that all lanes share."""

    ticks = []  # noqa: RUF012

    def begin(self, objective, state, key):
        return sj.methods.Stage(state.params, sj.methods.sample_geometric(key, N))

    def inner_step(self, objective, stage, carry, examples):
        def tick(x):
            self.ticks.append(1)
            return x

        return jax.pure_callback(tick, carry, carry, vmap_method="expand_dims")


def test_mapped_lanes_do_not_wait_for_the_longest_stage():
    options = {"num_seeds": 32, "num_stages": 12}
    runs = jax.jit(lambda: sj.sweep(loss, START, DATA, Countdown(), key=KEY, **options))()
    mean_steps = float(runs.results.passes.mean()) * N
    assert len(Countdown.ticks) < 2.5 * mean_steps  # waiting would take ln 32 + 0.58 = 4 times


def test_compare_interpolates_to_equal_cost_and_tunes():
    """With B = n, SGD is gradient descent, whose best step here is 1."""
    methods = {"descent": sj.sgd(1 / 64, N), "SVRG": sj.svrg(0.01)}
    options = {"num_seeds": 2, "max_passes": 4, "num_points": 8, "step_sizes": {"descent": "tune"}}
    comparison = sj.compare(loss, START, DATA, methods, key=KEY, **options)
    x, logs = START, []
    for _ in range(5):
        logs.append(np.log10((grad(x) ** 2).sum()))
        x = x - grad(x)
    curve = comparison.curves["descent"]
    assert curve.step_size == 1 and comparison.curves["SVRG"].step_size == 0.01
    np.testing.assert_allclose(curve.mean, np.interp(curve.passes, range(5), logs), atol=0.01)
    assert comparison.curves["SVRG"].gradients_per_example == 1.5
    assert f"{logs[4]:.2f} ± 0.00" in repr(comparison)
    assert [line.get_label() for line in comparison.plot().lines] == list(methods)

    with pytest.warns(RuntimeWarning, match="NaN in row 0"):
        broken = sj.compare(loss, START, (A, Y * np.nan), methods, key=KEY, **options)
    assert "diverged" in repr(broken)
