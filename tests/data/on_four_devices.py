"""Sharded runs. `test_devices.py` runs these in a process that has four CPU devices."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, START, A, Y, loss
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.tree_util import Partial

import scsg_jax as sj
from scsg_jax._solve import loop
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import pose

METHOD = sj.scsg(0.01, 50)
EVEN = A[:200], Y[:200]


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))


def by_rows(data, kind=AxisType.Explicit):
    return jax.device_put(data, NamedSharding(mesh(kind), P(("x", "y"))))


def run(data, start=START, method=METHOD, **options):
    return sj.minimize(loss, start, data, method, key=KEY, num_stages=6, **options)


def test_sorted_rows_that_do_not_divide_give_the_iterates_of_one_device():
    order = np.argsort(Y)
    data, weights = (A[order], Y[order]), np.arange(len(Y)) // 60
    expected = run(data, weights=weights).params
    found = run(sj.shard(data), weights=sj.shard(weights)).params
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_sharded_parameters_keep_their_sharding_under_an_explicit_mesh():
    expected, seen = run(EVEN).params, []
    start = jax.device_put(START, NamedSharding(mesh(), P("y")))
    with jax.set_mesh(mesh()):
        eager = run(by_rows(EVEN), start, callback=seen.append)
        jitted = jax.jit(run)(by_rows(EVEN), start)
    for params in (eager.params, eager.average_params, seen[-1].params, jitted.params):
        assert params.sharding.is_equivalent_to(start.sharding, 1)
    for params in (eager.params, jitted.params):
        np.testing.assert_allclose(params, expected, rtol=1e-5)


def test_auto_and_theory_on_sharded_rows():
    squares, data = sj.losses.least_squares(intercept=False), by_rows(EVEN)
    result = sj.minimize(squares, squares.init(data), data, key=KEY)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params["coef"], np.linalg.lstsq(*EVEN)[0], atol=1e-3)
    assert squares.init(sj.shard(DATA))["coef"].shape == (4,)
    expected = np.mean(Y**2 * (A**2).sum(axis=1))
    assert sj.theory.heterogeneity(loss, START, sj.shard(DATA)) == pytest.approx(expected, rel=1e-5)


def exchanged(lowered):
    """The size of everything that passes between devices in a compiled program."""
    pattern = r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\("
    results = re.findall(pattern, lowered.compile().as_text())
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(results))
    return sorted(math.prod(int(x) for x in shape.split(",") if x) for shape in shapes)


def lower_eager(data):
    objective, method, _, limits, *_ = pose(loss, START, data, METHOD, Options())
    state = loop.first_state(objective, method, START, jnp.zeros(2, jnp.uint32))
    opened = loop.open_run(objective, method, state, limits, None)
    return loop.advance.compiled.lower(objective, method, opened, limits, None, 1.0, False)


@pytest.mark.parametrize("lower", [lower_eager, jax.jit(run).lower])
def test_what_devices_exchange_does_not_depend_on_n(lower):
    small, large = (
        exchanged(lower(by_rows((jnp.zeros((n, 4)), jnp.zeros(n)), AxisType.Auto)))
        for n in (40_000, 4_000_000)
    )
    assert small == large and 0 < sum(small) < 1000


def test_sweep_spreads_its_lanes():
    runs = sj.sweep(loss, START, EVEN, METHOD, key=KEY, num_seeds=6, num_stages=6)
    assert len(runs.results.params.sharding.device_set) == 4
    single = sj.minimize(loss, START, EVEN, METHOD, key=jax.random.split(KEY, 6)[5], num_stages=6)
    np.testing.assert_allclose(runs.results.params[5], single.params, rtol=1e-5)
    sharded = sj.sweep(loss, START, by_rows(EVEN), METHOD, key=KEY, num_seeds=6, num_stages=6)
    np.testing.assert_allclose(sharded.results.params, runs.results.params, rtol=1e-5)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sweep_under_a_mesh_or_with_a_committed_key(kind):
    def sweep(key=KEY, data=EVEN):
        return sj.sweep(loss, START, data, METHOD, key=key, num_seeds=6, num_stages=6)

    expected = sweep().results.params
    committed = sweep(jax.device_put(KEY, jax.devices()[2]))
    with jax.set_mesh(mesh(kind)):
        others = sweep(jax.random.key(0)), sweep(data=by_rows(EVEN, kind))
        assert all((runs.results.status == sj.Status.BUDGET_SPENT).all() for runs in others)
    for runs in (committed, *others):
        np.testing.assert_allclose(runs.results.params, expected, rtol=1e-5)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
def test_inside_shard_map_each_device_has_its_own_run(wrap):
    keys, shifts = jax.random.split(KEY, 2), np.float32([0, 5])

    def fit(key, shift):
        return sj.minimize(loss, START, (A, Y + shift), METHOD, key=key, num_stages=6).params

    spread = jax.shard_map(
        lambda keys, shifts: fit(keys[0], shifts[0])[None, None],
        mesh=mesh(AxisType.Auto),
        in_specs=(P("x"), P("y")),
        out_specs=P("x", "y"),
    )
    expected = [[fit(key, shift) for shift in shifts] for key in keys]
    np.testing.assert_allclose(wrap(spread)(keys, shifts), expected, rtol=1e-5)


def test_auto_inside_shard_map_and_a_loss_that_varies():
    def shifted(shift, m, x):
        return (m - x - shift[0]) ** 2

    def fit(bind, shift):
        return sj.minimize(bind(shift), 0.0, Y, key=KEY).params[None]

    spread = jax.shard_map(mesh=mesh(AxisType.Auto), in_specs=P("x"), out_specs=P("x"))
    shifts = np.float32([0, 5])
    found = spread(lambda shift: fit(lambda s: Partial(shifted, s), shift))(shifts)
    np.testing.assert_allclose(found, Y.mean() + shifts, atol=1e-4)
    with pytest.raises(ValueError, match="closes over a value that varies"):
        spread(lambda shift: fit(lambda s: lambda m, x: shifted(s, m, x), shift))(shifts)


def ridge_gradient(fit, X, weights):
    """With respect to a strength, the features and the weights."""
    return jax.grad(lambda *inputs: (fit(*inputs) ** 2).sum(), (0, 1, 2))(0.5, X, weights)


def exact_ridge(strength, X, weights):
    share = weights / weights.sum()
    return jnp.linalg.solve((X.T * share) @ X + strength * jnp.eye(4), X.T @ (share * Y[: len(X)]))


def fitted_ridge(strength, data, weights):
    options = {"weights": weights, "penalty": sj.penalties.l2(strength), "implicit": True}
    return sj.minimize(loss, START, data, sj.svrg(0.01), key=KEY, max_passes=40, **options).params


def test_gradients_for_rows_that_do_not_divide():
    weights = np.float32(1 + np.arange(len(Y)) // 60)
    found = ridge_gradient(
        lambda s, X, w: fitted_ridge(s, sj.shard((X, Y)), sj.shard(w)), A, weights
    )
    expected = ridge_gradient(exact_ridge, A, weights)
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
def test_gradients_under_an_explicit_mesh(wrap):
    weights = np.float32(1 + np.arange(200) // 60)
    expected = ridge_gradient(exact_ridge, EVEN[0], weights)

    def gradient(X, y, weights):
        return ridge_gradient(lambda s, X, w: fitted_ridge(s, (X, y), w), X, weights)

    with jax.set_mesh(mesh()):
        found = wrap(gradient)(*by_rows((*EVEN, weights)))
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=1e-4, rtol=1e-3)
    assert found[1].sharding.is_equivalent_to(by_rows(EVEN[0]).sharding, 2)


def test_standard_errors_and_a_second_derivative_from_sharded_rows():
    groups, weights = np.arange(len(Y)) % 29, 1.0 + np.arange(len(Y)) % 3
    best = sj.minimize(loss, START, DATA, key=KEY, weights=weights).params
    expected = sj.covariance(loss, best, DATA, weights=weights, clusters=groups).matrix
    options = {"weights": sj.shard(weights), "clusters": sj.shard(groups)}
    found = sj.covariance(loss, best, sj.shard(DATA), **options).matrix
    np.testing.assert_allclose(found, expected, atol=1e-6)

    def errors(data):
        return sj.covariance(loss, sj.minimize(loss, START, data, key=KEY).params, data).std_errors

    def bend(data):
        def fit(strength):
            return sj.minimize(loss, START, data, key=KEY, penalty=sj.penalties.l2(strength)).params

        return jax.hessian(fit)(0.1)

    for function in (errors, bend):
        expected = function(EVEN)
        with jax.set_mesh(mesh()):
            np.testing.assert_allclose(jax.jit(function)(by_rows(EVEN)), expected, rtol=1e-3)


def test_keys_and_the_objective_on_sharded_rows():
    def noisy(w, example):
        return loss(w * (1 + jax.random.normal(example[1]) / 2), example[0])

    def fit(data, weights):
        keyed = sj.with_keys(data, KEY)
        found = sj.minimize(noisy, START, keyed, key=KEY, weights=weights, num_stages=2).params
        return found, sj.evaluate(noisy, found, keyed, weights=weights)

    weights = np.arange(len(Y)) // 60
    found = jax.device_get(fit(sj.shard(DATA), sj.shard(weights)))
    chex.assert_trees_all_close(found, fit(DATA, weights), rtol=1e-3)
    slope = jax.jit(jax.grad(lambda w, data: sj.evaluate(loss, w, data)))
    expected = slope(START, EVEN)
    with jax.set_mesh(mesh()):
        np.testing.assert_allclose(slope(START, by_rows(EVEN)), expected, rtol=1e-4)


def test_starts_and_penalties_on_lanes_of_several_devices():
    def starts(key, w):
        return jax.random.normal(key, w.shape)

    penalties = [sj.penalties.l2(x) for x in (0.1, 1.0, 3.0)]
    options = {"num_seeds": 2, "num_stages": 6, "starts": starts, "penalties": penalties}
    runs, key = sj.sweep(loss, START, DATA, METHOD, key=KEY, **options), jax.random.split(KEY)[1]
    last = sj.minimize(
        loss, starts(key, START), DATA, METHOD, key=key, num_stages=6, penalty=penalties[2]
    )
    np.testing.assert_allclose(runs.results.params[2, 1], last.params, rtol=1e-4)
