"""Healthy runs under the checks and settings that researchers keep on."""

import contextlib
import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, OPTIMUM, START, A, N, Y, assert_same_bits, loss, python

import scsg_jax as sj

METHOD = sj.scsg(0.01, 20)
SOFTMAX = sj.losses.softmax(3)
CHECKS = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "keys": lambda: jax.debug_key_reuse(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


def main_calls(data, labelled, start, keys, weights):
    penalty = sj.penalties.elastic_net(np.full(4, 0.01), 0.1)
    state = sj.init(loss, start, data, METHOD, key=keys[0])
    fitted = sj.minimize(SOFTMAX, SOFTMAX.init(labelled), labelled, key=keys[1], penalty=penalty)
    recorded = sj.minimize(loss, start, data, key=keys[2], record_at=[0, 1e3], weights=weights)
    assert "CONVERGED" in repr(recorded)
    return (
        (fitted, fitted.gap, recorded, SOFTMAX.predict(fitted.params, labelled[0])),
        sj.step(loss, state, data, METHOD),
        sj.resume(loss, state, data, METHOD, max_passes=1, record_at=[0, 9]),
        sj.sweep(loss, start, data, METHOD, key=keys[3], num_seeds=2, record_at=[0, 99]),
        sj.theory.estimate_heterogeneity(loss, start, data, key=keys[4], sample_size=50),
    )


@pytest.mark.parametrize("check", CHECKS)
def test_the_main_calls(check):
    def inputs():
        arrays = jax.device_put((DATA, (A, np.arange(N) % 3), START))
        return *arrays, [jax.random.key(k) for k in range(5)], jnp.ones(N)

    expected, arguments = main_calls(*inputs()), inputs()
    with CHECKS[check]():
        found = main_calls(*arguments)
    assert_same_bits(found, expected)


@contextlib.contextmanager
def all_checks():
    with contextlib.ExitStack() as stack:
        for check in CHECKS.values():
            stack.enter_context(check())
        yield


@pytest.mark.parametrize("method", [sj.auto(), sj.svrg(0.02)])
def test_inside_the_users_jit(method):
    def run(data, key):
        return sj.minimize(loss, START, data, method, key=key, record_at=[0, 1])

    arguments = jax.device_put(DATA), jax.random.key(0)
    with all_checks():
        result = jax.jit(run)(*arguments)
    np.testing.assert_allclose(result.params, OPTIMUM, atol=1e-3)
    assert np.isnan(result.gap) == hasattr(method, "step_size")


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("wrap", [jax.jit, lambda update: update])
def test_the_transformation(wrap, dtype):
    params, key, grad_fn = jnp.ones((2, 3), dtype), jax.random.key(0), lambda p: p
    with all_checks():
        tx = sj.scsg_transform(optax.sgd(0.5), 2, key=key, inner_length="fixed")
        update = wrap(lambda p, state: tx.update(p, state, p, grad_fn=grad_fn))
        state = tx.init(params)
        for _ in range(8):
            updates, state = update(params, state)
            params = optax.apply_updates(params, updates)
        geometric = sj.scsg_transform(0.5, 2, key=key)
        wrap(lambda p, s: geometric.update(p, s, p, grad_fn=grad_fn))(
            params, geometric.init(params)
        )
    np.testing.assert_array_equal(params, np.full((2, 3), 0.5**4))


def test_the_checks_still_apply_to_the_users_own_code():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        sj.minimize(lambda w, e: (w * jnp.ones((2, 4))).sum(), START, DATA, key=KEY)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="NaN in row 0"):
        sj.minimize(loss, START, (A, Y * np.nan), key=KEY)
    seen = []
    with jax.debug_infs(True):
        sj.minimize(
            loss, START, DATA, key=KEY, callback=lambda _: seen.append(jax.debug_infs.value)
        )
    assert set(seen) == {True}


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_seed_i_of_a_sweep_is_the_single_run_with_that_key(impl):
    key = jax.random.key(3, impl=impl)
    runs = sj.sweep(loss, START, DATA, METHOD, key=key, num_seeds=2, record_at=[0, 99])
    keys = jax.random.split(key, 2)
    mapped = jax.vmap(lambda key: sj.init(loss, START, DATA, METHOD, key=key).seed)(keys)
    for i in range(2):
        single = sj.minimize(loss, START, DATA, METHOD, key=keys[i])
        np.testing.assert_array_equal(single.state.seed, jax.random.bits(keys[i], (2,), np.uint32))
        assert_same_bits(mapped[i], single.state.seed)
        np.testing.assert_allclose(runs.results.params[i], single.params, rtol=1e-5)


@pytest.mark.parametrize("method", [sj.auto(), sj.svrg(1e-4, 20_000, minibatch_size=2)])
def test_a_float64_memmap_where_only_this_thread_has_float64(method, x64, tmp_path):
    values = 1 + 1e-9 * np.random.default_rng(0).normal(size=(200_000, 30))
    np.save(tmp_path / "x.npy", values)
    source = np.load(tmp_path / "x.npy", mmap_mode="r")
    halved = sj.RowSource(lambda rows: jnp.asarray(source[rows]) / 2, len(source))
    start = np.ones(30)

    def distance(m, x):
        return ((m - x[0] / 2 - x[1]) ** 2).sum()

    result = sj.minimize(distance, start, (source, halved), method, key=KEY, num_stages=4)
    np.testing.assert_allclose(result.params, values.mean(axis=0), atol=1e-12, rtol=0)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
@pytest.mark.outside
def test_a_source_that_uses_jax_on_one_core():
    script = """
import faulthandler, os
faulthandler.dump_traceback_later(100, exit=True)
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.numpy as jnp, scsg_jax as sj
table = jnp.full((400_000, 20), 3.0)
source = sj.RowSource(lambda rows: table[rows], len(table))
loss = lambda m, x: ((m - x) ** 2).sum()
method = sj.scsg(0.5, 131_072, minibatch_size=2**14, inner_length="fixed")
result = sj.minimize(loss, jnp.zeros(20), source, method, key=jax.random.key(0), num_stages=1)
assert abs(result.params - 3).max() < 1e-3
"""
    python("-c", script)


class Variants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_a_step_is_the_same(self):
        method = sj.sgd(0.5, N)
        state = sj.init(loss, START, DATA, method, key=KEY)
        step = self.variant(lambda state, data: sj.step(loss, state, data, method))
        chex.assert_trees_all_close(step(state, DATA).params, 0.5 * A.T @ Y / N, rtol=1e-5)
