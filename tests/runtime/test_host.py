"""`auto` outside `jit`: what it compiles, what it copies, and that it is the traced algorithm."""

import tracemalloc

import awkward
import jax
import numpy as np
import pytest
import reference
import scipy.sparse
import threadpoolctl
from common import DATA, KEY, START, assert_same_bits, loss
from fitting import by_hand, hidden, solve
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import Lasso

import scsg_jax as sj
from scsg_jax._basics import xp
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Stratified

LOGISTIC = sj.losses.logistic()
X, Y = (x.astype(np.float32) for x in awkward.make("plain", "logistic", n=70_000))


@pytest.mark.parametrize("options", [{}, {"own": True}, {"l1": 1e-3}, {"weights": 1 + Y}])
def test_a_new_n_compiles_nothing(options, compilations):
    def fit(n, convert=np.asarray):
        weights = {"weights": options["weights"][:n]} if "weights" in options else {}
        return solve(LOGISTIC, convert(X[:n]), Y[:n], **options | weights)

    fit(50_000)
    compilations.clear()
    results = fit(49_993), fit(70_000), fit(35_000, jax.device_put)
    assert not compilations and all(r.status == sj.Status.CONVERGED for r in results)


def test_a_costly_loss_on_few_rows_takes_its_passes_as_one_program(compilations):
    rng = np.random.default_rng(0)
    series = rng.normal(size=(600, 200)).astype(np.float32)
    targets = series @ 0.7 ** np.arange(200)[::-1] + 0.5 * np.sum(0.7 ** np.arange(200))

    def forecast(p, example):
        last = jax.lax.scan(lambda s, x: (p[0] * s + p[1] * x + p[2], None), 0.0, example[0])[0]
        return (last - example[1]) ** 2

    result = sj.minimize(forecast, np.array([0.5, 0.5, 0]), (series, targets), key=KEY)
    np.testing.assert_allclose(result.params, [0.7, 1, 0.5], atol=1e-3)
    assert any("_over_all" in name for name in compilations)


def test_a_new_n_compiles_nothing_for_sparse_rows(compilations):
    rng = np.random.default_rng(0)
    rows = scipy.sparse.csr_array(np.eye(600, dtype=np.float32))[rng.integers(600, size=20_000)]
    solve(LOGISTIC, rows[:12_000], Y[:12_000], 1e-3)
    compilations.clear()
    result = solve(LOGISTIC, rows, Y[:20_000], 1e-3)
    assert not compilations and result.status == sj.Status.CONVERGED


def test_scsg_keeps_its_program_and_its_draws_for_a_new_n(compilations):
    method, weights = sj.scsg(0.01, 20), np.arange(203.0) % 3

    def fit(n):
        data = DATA[0][:n], DATA[1][:n]
        options = {"weights": weights[:n], "num_stages": 3, "record_at": [0]}
        return data, sj.minimize(loss, START, data, method, key=KEY, **options)

    fit(150)
    compilations.clear()
    (data, result), _ = fit(203), fit(80)
    assert not compilations
    state = sj.init(loss, START, data, method, key=KEY, weights=weights)
    for _ in range(3):
        state = sj.step(loss, state, data, method, weights=weights)
    np.testing.assert_allclose(result.params, state.params, rtol=1e-6)
    assert_same_bits(result.state.examples, state.examples)
    expected = np.average(DATA[1] ** 2 / 2, weights=weights)
    assert result.history.metrics["loss"][0] == pytest.approx(expected, rel=1e-6)


def test_the_first_call_compiles_only_a_few_kernels(compilations):
    solve(sj.losses.probit(), X, Y)
    assert 0 < len([name for name in compilations if "lambda" not in name]) <= 3


def test_the_host_and_a_traced_program_take_the_same_path():
    def fit(X, y):
        return solve(LOGISTIC, X, y, gap=1e-5, record_at=[0.1, 0.5])

    direct, traced = fit(X, Y), jax.jit(fit)(X, Y)
    assert direct.status == traced.status == sj.Status.CONVERGED
    assert direct.num_stages == traced.num_stages
    assert jax.tree.map(jax.typeof, direct.state) == jax.tree.map(jax.typeof, traced.state)
    # Rounding moves a few draws by importance. Other batches would differ by 1e-4 or more.
    first, second = (float(r.history.metrics["loss"][0]) for r in (direct, traced))
    assert first == pytest.approx(second, abs=2e-5)
    best = reference.minimum(reference.logistic, X, Y)
    for result in (direct, traced):
        assert reference.value(reference.logistic, result.params, X, Y) - best < 1e-5


def test_a_loss_that_closes_over_a_mapped_value_gets_a_program():
    def fit(shift):
        return sj.minimize(lambda m, x: (m - x - shift) ** 2, 0.0, np.arange(5.0), key=KEY).params

    np.testing.assert_allclose(jax.vmap(fit)(np.array([0.0, 1.0])), [2, 3], rtol=1e-5)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_array_is_not_copied_when_little_of_it_is_read(order):
    features = np.tile(X.astype(float), (40, 1)).copy(order)
    labels = np.tile(Y, 40)
    solve(LOGISTIC, X, Y)
    tracemalloc.start()
    held = sum(x.nbytes for x in jax.live_arrays())
    seen = []
    watch = lambda _: seen.append(sum(x.nbytes for x in jax.live_arrays()) - held)  # noqa: E731
    result = solve(LOGISTIC, features, labels, gap=1e-2, callback=watch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.passes < 0.05 and max(peak, *seen) < features.nbytes / 8


def test_float32_stays_float32_when_float64_is_enabled(x64, compilations):
    for own in (False, True):
        start = jax.tree.map(lambda x: np.float32(x), LOGISTIC.init((X, Y)))
        result = solve(LOGISTIC, X, Y, l1=1e-3, own=own, start=start)
        assert {x.dtype.itemsize for x in jax.tree.leaves(result)} == {4}
        best = reference.minimum(reference.logistic, X, Y, 0, 1e-3)
        assert reference.value(reference.logistic, result.params, X, Y, 0, 1e-3) - best < 1e-6
    assert compilations.count("jit(_products)") == compilations.count("jit(_iterate)") == 1


def test_a_callback_runs_in_jax_and_gets_jax_arrays():
    def callback(state):
        seen.append((xp.on_host(), isinstance(state.params["coef"], jax.Array)))

    seen = []
    sj.minimize(by_hand(LOGISTIC), LOGISTIC.init((X, Y)), (X, Y), key=KEY, callback=callback)
    assert set(seen) == {(False, True)} and not xp.on_host()


@pytest.mark.parametrize(
    "key", [KEY, np.asarray(jax.random.PRNGKey(7)), jax.random.key(2**31 - 1, impl="rbg")]
)
def test_the_host_derives_the_seed_that_jax_does(key):
    with xp.using_host():
        seed = prng.seed_of(key)
    np.testing.assert_array_equal(seed, jax.random.bits(key, (2,), np.uint32))


def test_a_stratified_batch_is_unbiased_for_every_row():
    n, size, draws = 23, 5, 20_000
    positions = np.arange(size, dtype=np.int32)
    draw = jax.vmap(lambda key: Stratified(key, n, np.int32(size)).at(positions))
    picks = jax.jit(draw)(jax.random.split(KEY, draws))
    assert (np.diff(picks.index) > 0).all()
    shares = np.bincount(picks.index.ravel(), picks.weight.ravel(), n) / (size * draws)
    np.testing.assert_allclose(shares, np.full(n, 1 / n), rtol=0.05)


def two_layers(p, row):
    return ((jax.numpy.tanh(row[0] @ p[0]) @ p[1] - row[1]) ** 2).sum()


PLANS = {  # a loss, the shape of its table, and an l1 strength
    "newton": (LOGISTIC, (20_000, 8), 0),
    "a rented diagonal": (by_hand(LOGISTIC), (9000, 400), 0),
    "a block for several outputs": (sj.losses.softmax(3), (6000, 700), 0),
    "inner steps with l1": (LOGISTIC, (2**15, 600), 1e-3),
    "a loss that is not understood": (hidden(LOGISTIC), (2**15, 600), 0),
    "layers": (two_layers, (2**15, 200), 0),
}


@pytest.mark.parametrize("name", PLANS)
def test_the_first_stage_of_every_plan_is_the_same_plainly_and_under_jit(name):
    """A batch weighs its rows alike if it divides n. Otherwise rounding moves a few draws."""
    own, shape, l1 = PLANS[name]
    rng = np.random.default_rng(0)
    features = rng.standard_normal(shape, np.float32)
    data = features, (features[:, 0] + rng.logistic(size=len(features)) > 0).astype(np.float32)
    start = (own if hasattr(own, "init") else LOGISTIC).init(data)
    if own is two_layers:
        start = rng.normal(size=(200, 4)) / 10, rng.normal(size=(4, 2))

    def fit(data):
        penalty = sj.penalties.l1(l1) if l1 else None
        return sj.minimize(own, start, data, key=KEY, num_stages=1, penalty=penalty)

    plain, traced = fit(data), jax.jit(fit)(data)
    here, there, origin = (ravel_pytree(x)[0] for x in (plain.params, traced.params, start))
    assert plain.passes == traced.passes
    assert np.linalg.norm(here - there) < 2e-3 * np.linalg.norm(here - origin)


@pytest.mark.parametrize(
    ("shape", "l1"), [((9000, 1030), 1e-2), ((60, 600), 0.05)], ids=["inner steps", "FISTA"]
)
def test_a_large_lasso_is_solved_by_one_program(shape, l1):
    """The wide one has a working set, and a column that must be centred."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal(shape, np.float32)
    y = features[:, :5].sum(axis=1) + rng.standard_normal(len(features), np.float32) / 3
    features[:, 0] += 100
    fit = jax.jit(lambda X, k: solve(sj.losses.least_squares(), X, y, l1=l1, num_stages=k))
    first, result = fit(features, 1), fit(features, 200)
    assert (first.state.memory.inner_steps > 0) == (shape[0] > shape[1])
    assert result.status == sj.Status.CONVERGED
    expected = Lasso(l1, tol=1e-9, max_iter=10**5).fit(features.astype(float), y).coef_
    np.testing.assert_allclose(result.params["coef"], expected, atol=2e-3)


def test_inner_steps_on_a_smooth_loss_are_taken_by_one_program():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((20_000, 130), np.float32)
    y = features @ rng.normal(size=(130, 6)) / 12 + rng.normal(size=(len(features), 6))

    @jax.jit
    def fit(data, stages):
        loss, start = lambda p, e: ((e[0] @ p - e[1]) ** 2).sum(), np.zeros((130, 6))
        return sj.minimize(loss, start, data, key=KEY, num_stages=stages)

    first, result = fit((features, y), 1), fit((features, y), 200)
    assert first.state.memory.inner_steps > 0 and result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, np.linalg.lstsq(features, y)[0], atol=1e-3)


def test_numpy_factorises_on_one_thread_and_gets_its_threads_back(monkeypatch):
    def threads():
        return [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if "numpy" in x["filepath"]
        ]

    if not threads():
        pytest.skip("NumPy does not bring its own OpenBLAS")
    eigh, seen = np.linalg.eigh, []
    monkeypatch.setattr(np.linalg, "eigh", lambda x: (seen.append(threads()), eigh(x))[1])
    with threadpoolctl.threadpool_limits(2), xp.using_host():
        xp.eigh(np.eye(3))
        assert seen == [[1]] and threads() == [2]
