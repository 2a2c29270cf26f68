"""The outer loop: budgets, status, history, and running under JAX's transformations."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, START, A, N, Y, assert_same_bits, grad, loss, python
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

import scsg_jax as sj

METHOD = sj.scsg(0.01, 20)


def run(method=METHOD, data=DATA, key=KEY, **options):
    return sj.minimize(loss, START, data, method, key=key, **options)


def stage_ends(count):
    states = [sj.init(loss, START, DATA, METHOD, key=KEY)]
    for _ in range(count):
        states.append(sj.step(loss, states[-1], DATA, METHOD))
    return states


def test_no_stage_starts_after_the_budget_and_none_is_cut():
    states = stage_ends(30)
    first = next(state for state in states if state.examples[1] >= 2 * N)
    assert_same_bits(run(max_passes=2).state, first)
    assert_same_bits(run(max_passes=2, num_stages=3).state, states[3])
    assert_same_bits(run(max_passes=0).state, states[0])
    assert 20 <= run().passes < 21


def test_the_bits_do_not_depend_on_how_a_run_is_cut(capsys):
    whole, seen = run(max_passes=30), []
    assert_same_bits(sj.resume(loss, run(num_stages=7).state, DATA, METHOD, max_passes=30), whole)
    assert_same_bits(run(max_passes=30, progress=True, callback=seen.append), whole)
    assert "30/30 passes" in capsys.readouterr().err
    assert len(seen) > 1
    assert_same_bits(seen[-1], whole.state)
    assert_same_bits(sj.resume(loss, seen[0], DATA, METHOD, max_passes=30), whole)
    assert_same_bits(run(key=jax.random.PRNGKey(0), max_passes=30), whole)
    assert_same_bits(jax.jit(lambda d, p: run(data=d, max_passes=p))(DATA, 30), whole)
    assert (run(key=jax.random.key(1), max_passes=30).params != whole.params).all()


def test_a_second_call_compiles_nothing(compilations):
    run(max_passes=1)
    other_key, step_size = jax.random.key(5), jnp.float32(0.02)
    compilations.clear()
    run(sj.scsg(step_size, 20), (2 * A, Y + 1), other_key, num_stages=4)
    run(sj.scsg(1e-3, 20), max_passes=2.5)
    assert compilations == []


def test_history_holds_the_first_stage_end_at_or_past_each_point():
    points = [0, 0.5, 0.51, 1.5, 50]
    history, states = run(max_passes=2, record_at=points).history, stage_ends(30)
    for i, point in enumerate(points[:-1]):
        state = next(state for state in states if state.examples[1] >= point * N)
        assert history.passes[i] == pytest.approx(state.examples[1] / N)
        assert history.metrics["loss"][i] == pytest.approx(np.mean((A @ state.params - Y) ** 2) / 2)
        norm_sq = (grad(np.asarray(state.params)) ** 2).sum()
        assert history.metrics["grad_norm_sq"][i] == pytest.approx(norm_sq, rel=1e-4)
    assert np.isnan([history.passes[-1], history.metrics["loss"][-1]]).all()


def test_own_metrics_cost_nothing():
    result = run(max_passes=2, record_at=[2], metrics=lambda w: {"w": w, "count": (w > 0).sum()})
    assert_same_bits(result.state, run(max_passes=2).state)
    assert_same_bits(result.history.metrics["w"][0], result.params)


def test_tol_stops_at_a_point_whose_true_gradient_is_below_it():
    result = run(sj.svrg(0.02), tol=1e-3, max_passes=100)
    assert result.status == sj.Status.CONVERGED and result.passes < 50
    assert np.linalg.norm(grad(np.asarray(result.params))) < 1e-3


def test_tol_allows_for_sampling_error():
    """A batch gradient of 20 examples is often below 0.3 by chance, and 0.3 is within its noise."""
    runs = {
        tol: sj.sweep(loss, START, DATA, METHOD, key=KEY, num_seeds=50, tol=tol, max_passes=30)
        for tol in (0.3, 3.0)
    }
    assert (runs[0.3].results.status == sj.Status.BUDGET_SPENT).all()
    assert (runs[3.0].results.status == sj.Status.CONVERGED).all()
    assert max(np.linalg.norm(grad(w)) for w in np.asarray(runs[3.0].results.params)) < 3


@pytest.mark.parametrize("cause", ["step size", "NaN"])
def test_divergence_gives_the_last_finite_iterate_and_a_warning(cause):
    data = (A, np.where(np.arange(N) == 5, np.nan, Y)) if cause == "NaN" else DATA
    method = METHOD if cause == "NaN" else sj.scsg(2.0, 20)
    with pytest.warns(RuntimeWarning, match="diverged.*lower the step size.*NaN"):
        result = run(method, data, max_passes=1e9)
    assert result.status == sj.Status.DIVERGED and result.num_stages < 50
    assert np.isfinite([result.params, result.average_params]).all()
    assert_same_bits(result.params, run(method, data, num_stages=int(result.num_stages)).params)


def test_steps_in_a_scan_keep_the_state_and_equal_minimize():
    @jax.jit(donate_argnums=0)
    def scan(state, data):
        return jax.lax.scan(lambda s, _: (sj.step(loss, s, data, METHOD), None), state, length=5)[0]

    state = sj.init(loss, START, DATA, METHOD, key=KEY)
    assert_same_bits(scan(state, DATA), run(num_stages=5).state)


def test_vmap_over_keys_steps_starts_and_data_at_once():
    lanes = jax.random.split(KEY, 3), jnp.array([0.01, 0.02, 0.005]), jnp.eye(3, 4), jnp.arange(3.0)

    def fit(key, step_size, start, shift):
        data = A, Y + shift
        return sj.minimize(loss, start, data, sj.scsg(step_size, 20), key=key, max_passes=3)

    mapped = jax.vmap(fit)(*lanes)
    assert repr(mapped).startswith("Result(3 runs: 3 BUDGET_SPENT")
    for i in range(3):
        single = fit(*(x[i] for x in lanes))
        assert mapped.passes[i] == single.passes
        np.testing.assert_allclose(mapped.params[i], single.params, rtol=1e-5)


def test_a_loss_may_close_over_a_mapped_value():
    def fit(shift):
        shifted = lambda w, example: loss(w - shift, example)  # noqa: E731
        return sj.minimize(shifted, START, DATA, sj.svrg(0.02), key=KEY).params

    np.testing.assert_allclose(jax.vmap(fit)(jnp.arange(2.0)), [OPTIMUM, OPTIMUM + 1], atol=1e-3)


def test_bfloat16_keeps_its_dtype_and_sums_in_float32():
    """In bfloat16, a sum of these gradients would stall, and these steps would vanish."""
    data, start = jnp.full(5000, 3, jnp.bfloat16), jnp.ones((), jnp.bfloat16)
    result = sj.minimize(lambda m, x: (m - x) ** 2 / 2, start, data, sj.svrg(5e-4), key=KEY)
    assert result.params.dtype == result.average_params.dtype == jnp.bfloat16
    assert result.params == 3


def test_a_loss_that_insists_on_bfloat16_gets_it():
    strict = lambda m, x: jax.lax.sub(m, x) ** 2  # noqa: E731
    data, start = jnp.full(50, 3, jnp.bfloat16), jnp.ones((), jnp.bfloat16)
    assert sj.minimize(strict, start, data, sj.svrg(0.1), key=KEY).params == 3


def test_counters_pass_2_to_the_32():
    state = sj.init(loss, START, DATA, METHOD, key=KEY)
    state = state._replace(examples=jnp.array([0, 2**32 - 100], jnp.uint32))
    result = sj.resume(loss, state, DATA, METHOD, max_passes=(2**32 + 2 * N - 100) / N)
    assert result.state.examples.tolist() == [1, run(max_passes=2).state.examples[1] - 100]
    assert result.passes == pytest.approx(2**32 / N)


@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(
    tree=st.recursive(
        array_shapes(min_dims=0, max_dims=3, max_side=3).map(np.zeros),
        lambda inner: (
            st.lists(inner, min_size=1, max_size=2)
            | st.dictionaries(st.sampled_from("ab"), inner, min_size=1)
        ),
        max_leaves=3,
    ),
    n=st.integers(1, 70),
    minibatch=st.integers(1, 5),
)
def test_any_pytree_reaches_its_mean(tree, n, minibatch):
    rng = np.random.default_rng(n)
    data = jax.tree.map(lambda x: rng.normal(size=(n, *x.shape)), tree)

    def distance(params, example):
        return sum(
            jax.tree.leaves(jax.tree.map(lambda p, x: ((p - x) ** 2).sum(), params, example))
        )

    method = sj.scsg(0.25, 3, minibatch_size=minibatch, growth=2)
    result = sj.minimize(distance, tree, data, method, key=KEY, num_stages=200)
    close = lambda p, x: np.testing.assert_allclose(p, x.mean(axis=0), atol=1e-5)  # noqa: E731
    jax.tree.map(close, result.params, data)


@pytest.mark.outside
def test_ctrl_c_interrupts_even_the_middle_of_a_long_stage():
    script = """
import signal, jax, jax.numpy as jnp, scsg_jax as sj
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
args = lambda w, x: jnp.sin(w @ x), jnp.zeros(500), jnp.ones((9, 500)), sj.svrg(1e-9, 2 * 10**9)
sj.minimize(*args, key=jax.random.key(0), num_stages=0)
print("compiled", flush=True)
sj.minimize(*args, key=jax.random.key(0), num_stages=1)
"""
    child = subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        assert child.stdout.readline() == "compiled\n"
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]  # the stage takes minutes
    finally:
        child.kill()


def test_import_is_light_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import scsg_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "sklearn", "pooch", "scsg_jax._cli"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # fails once a back end has started
"""
    python("-c", script)


class Descent(sj.methods.Method):
    """Gradient descent that measures each point once, and hands that to the next stage."""

    claimed: float = 0.0

    def init(self, objective, params):
        return sj.methods.Cached((), (np.False_, params))

    def begin(self, objective, state, key):
        known, grad = state.memory.cache
        grad = jax.lax.cond(known, lambda: grad, lambda: objective.anchor(state.params).grad)
        return sj.methods.Stage(state.params - 0.1 * grad, None, extra_examples=~known)

    def conclude(self, objective, stage, carry):
        memory = sj.methods.Cached((), (np.True_, objective.anchor(carry).grad))
        return sj.methods.Outcome(carry, memory, extra_gradients=self.claimed)


def test_a_cache_goes_from_stage_to_stage_but_not_into_the_state():
    result = sj.minimize(loss, START, DATA, Descent(), key=KEY, num_stages=5)
    x = np.asarray(START, float)
    for _ in range(5):
        x -= 0.1 * DATA[0].T @ (DATA[0] @ x - DATA[1]) / len(DATA[1])
    np.testing.assert_allclose(result.params, x, rtol=1e-5)
    assert result.state.memory == () and result.state.examples[1] == 1
    assert np.isnan(result.gap) and "_gap" not in str(jax.tree.structure(result))


def test_a_stage_may_count_more_than_a_word_holds():
    result = sj.minimize(loss, START, DATA, Descent(8e9), key=KEY, num_stages=3)
    assert np.asarray(result.state.gradients) @ [2.0**32, 1] == 24e9
