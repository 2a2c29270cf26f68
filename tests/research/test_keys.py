"""Losses that are random, against closed forms and against the same examples written out."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, START, A, D, N, Y, assert_same_bits
from scipy import sparse

import scsg_jax as sj

NOISE, KEEP = jax.random.key(7), 0.7
WEIGHTS = np.arange(N, dtype=np.float32) % 3


def dropout(w, example):
    (a, y), key = example
    return 0.5 * ((a * jax.random.bernoulli(key, KEEP, a.shape) / KEEP) @ w - y) ** 2


def ridge(weights=None):
    """The Hessian and the minimiser of the expected loss."""
    share = np.full(N, 1 / N) if weights is None else weights / weights.sum()
    gram = A.T @ (A * share[:, None]).astype(float)
    hessian = gram + (1 / KEEP - 1) * np.diag(np.diag(gram))
    return hessian, np.linalg.solve(hessian, A.T @ (share * Y))


def gap(w, weights=None):
    hessian, best = ridge(weights)
    return np.einsum("...i,ij,...j", np.asarray(w) - best, hessian, np.asarray(w) - best) / 2


def written_out(copies):
    """The same examples as arrays. Their keys count up from two words that the key gives."""
    words = np.tile(jax.random.bits(NOISE, (2,)), (N * copies, 1))
    words[:, 1] += np.arange(N * copies, dtype=np.uint32)
    return tuple(x.repeat(copies, axis=0) for x in DATA), jax.random.wrap_key_data(words)


def test_dropout_is_a_ridge():
    result = sj.minimize(dropout, START, sj.with_keys(DATA, NOISE), key=KEY, gap=1e-3)
    assert result.status == sj.Status.CONVERGED and gap(result.params) < 1e-3
    assert result.passes == pytest.approx(int(result.state.examples[1]) / N)
    frozen = sj.minimize(dropout, START, sj.with_keys(DATA, NOISE, copies=1), key=KEY)
    assert gap(frozen.params) > 5e-3


def test_a_requested_gap_holds_in_95_percent_of_seeds():
    def fit(key):
        return sj.minimize(dropout, START, sj.with_keys(DATA, key), key=key, gap=3e-3)

    results = [fit(key) for key in jax.random.split(KEY, 60)]
    gaps = gap(np.stack([x.params for x in results]))
    assert all(x.status == sj.Status.CONVERGED for x in results)
    assert np.mean(gaps <= 3e-3) >= 0.95
    assert np.median(gaps) > 3e-3 / 30  # nor is it met by reading far too much


def test_a_mean_field_posterior_of_500_groups():
    rng = np.random.default_rng(0)
    sizes, means = rng.integers(1, 40, 500).astype("f"), rng.normal(size=500).astype("f")

    def elbo(q, example):
        (group, size, mean), key = example
        theta = q["loc"][group] + jnp.exp(q["log_scale"][group]) * jax.random.normal(key)
        return (size * (theta - mean) ** 2 + theta**2) / 2 - q["log_scale"][group]

    start = {"loc": np.zeros(500, "f"), "log_scale": np.zeros(500, "f")}
    data = sj.with_keys((np.arange(500), sizes, means), NOISE)
    result = sj.minimize(elbo, start, data, key=KEY, gap=1e-3)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(np.exp(result.params["log_scale"]), (sizes + 1) ** -0.5, rtol=0.1)
    np.testing.assert_allclose(result.params["loc"], sizes * means / (sizes + 1), atol=0.1)


def test_without_rows_an_example_is_a_key_and_a_pass():
    def loss(m, key):
        return (m - jnp.exp(jax.random.normal(key))) ** 2 / 2

    data = sj.with_keys(None, jax.random.PRNGKey(1))
    result = sj.minimize(loss, 0.0, data, key=KEY, gap=1e-4)
    assert (result.params - np.exp(0.5)) ** 2 / 2 < 1e-4
    assert sj.minimize(loss, 0.0, data, key=KEY, max_passes=10**4).status == sj.Status.BUDGET_SPENT
    assert sj.minimize(loss, 0.0, data, sj.sgd(0.1, 10), key=KEY, max_passes=70).num_stages == 7


METHODS = {
    "scsg": sj.scsg(0.01, 100, inner_source="batch"),
    "svrg": sj.svrg(0.01),
    "saga": sj.saga(0.01),
    "adam": sj.from_optax(optax.adam(0.1), 20),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_method_takes_the_steps_that_it_would_on_the_copies_written_out(name):
    options = {"key": KEY, "num_stages": 3}
    keyed = sj.with_keys(DATA, NOISE, copies=3)
    ours = sj.minimize(dropout, START, keyed, METHODS[name], weights=WEIGHTS, **options)
    plain = sj.minimize(
        dropout, START, written_out(3), METHODS[name], weights=WEIGHTS.repeat(3), **options
    )
    np.testing.assert_allclose(ours.params, plain.params, atol=1e-4)
    np.testing.assert_allclose(ours.passes, 3 * plain.passes, rtol=1e-6)


def test_scsg_with_a_growing_batch_finds_the_ridge():
    method = sj.scsg(lambda j: 0.02 / 1.5**j, 100, growth=1.5)
    assert gap(run(method=method, num_stages=15).params) < 2e-3


def test_scores_go_by_rows():
    scores = (A**2).sum(axis=1)
    method = sj.scsg(2e-3, 4000, minibatch_size=8, inner_scores=scores, batch_scores=scores)
    assert gap(run(method=method, num_stages=20).params) < 5e-3


def test_a_large_model_keeps_a_batch_that_is_enough():
    X = np.random.default_rng(0).normal(size=(1000, 600)).astype("f")
    y = X[:, :25].sum(axis=1) / 5
    result = run(sj.with_keys((X, y), NOISE), start=np.zeros(600, "f"), gap=0.05)
    hessian = X.T @ X / 1000 + (1 / KEEP - 1) * np.diag((X**2).mean(axis=0))
    error = result.params - np.linalg.solve(hessian, X.T @ y / 1000)
    assert result.status == sj.Status.CONVERGED and error @ hessian @ error / 2 < 0.05
    assert result.num_stages > 2 and result.state.memory.batch_size < 20_000


def test_a_run_that_cannot_go_on_stalls_on_a_sample():
    def cliff(m, key):
        return jnp.where(m > 1, jnp.nan, (m - 2 - jax.random.normal(key)) ** 2)

    with pytest.warns(RuntimeWarning, match="stalled"):
        result = run(sj.with_keys(None, NOISE), loss=cliff, start=0.0, gap=0.1, max_passes=1e7)
    assert result.params == pytest.approx(1, abs=0.01)


def test_weights_go_by_rows_and_a_row_without_one_is_not_read():
    spoilt = sj.with_keys((A, np.where(WEIGHTS > 0, Y, np.nan)), NOISE)
    result = sj.minimize(dropout, START, spoilt, key=KEY, gap=1e-3, weights=WEIGHTS)
    assert gap(result.params, WEIGHTS) < 1e-3 < gap(result.params)


def test_under_jit_and_vmap_over_the_noise():
    @jax.jit
    def fits(data):
        solve = lambda x: sj.minimize(dropout, START, x, key=KEY, gap=3e-3)  # noqa: E731
        return jax.vmap(lambda key: solve(sj.with_keys(data, key)))(jax.random.split(NOISE, 3))

    results = fits(DATA)
    assert (results.status == sj.Status.CONVERGED).all() and (gap(results.params) < 3e-3).all()
    assert len(np.unique(results.params[:, 0])) == 3


@pytest.mark.parametrize("method", [None, sj.scsg(0.01, 500, inner_source="batch")])
def test_disk_and_sparse_rows_give_the_same_run_and_it_resumes(method, tmp_path):
    np.save(tmp_path / "A.npy", A)

    def run(features, stages=3):
        data = sj.with_keys((features, Y), NOISE)
        return sj.minimize(dropout, START, data, method, key=KEY, num_stages=stages)

    whole = run(A)
    for features in np.load(tmp_path / "A.npy", mmap_mode="r"), sparse.csr_array(A):
        np.testing.assert_allclose(run(features).params, whole.params, atol=1e-4)
    later = sj.resume(dropout, run(A, 1).state, sj.with_keys(DATA, NOISE), method, num_stages=3)
    assert_same_bits(later.state, whole.state)


def test_a_sweep_reports_the_expected_loss_against_passes_over_the_rows():
    data, points = sj.with_keys(DATA, NOISE), [0, 5]
    runs = sj.sweep(
        dropout, START, data, sj.sgd(0.1, 50), key=KEY, num_seeds=2, max_passes=5, record_at=points
    )
    np.testing.assert_allclose(runs.mean.passes, points, atol=0.25)
    least = np.mean(Y**2) / 2 - gap(START)
    ends = runs.history.metrics["loss"][:, 1]
    np.testing.assert_allclose(ends, least + gap(runs.results.params), rtol=0.02)
    np.testing.assert_allclose(sj.evaluate(dropout, runs.results.params[0], data), ends[0], 1e-5)


def test_the_fit_has_a_derivative_in_the_rows():
    def fit(y):
        data = sj.with_keys((A, y), NOISE)
        return sj.minimize(dropout, START, data, key=KEY, gap=1e-4).params[0]

    wanted = np.linalg.solve(ridge()[0], A.T / N)[0]
    np.testing.assert_allclose(jax.grad(fit)(Y), wanted, atol=0.06 * abs(wanted).max())


def test_the_copies_of_a_row_are_no_more_data_to_covariance():
    data = sj.with_keys(DATA, NOISE, copies=200)
    w = np.asarray(sj.minimize(dropout, START, data, key=KEY).params)
    inverse = np.linalg.inv(ridge()[0])
    scores = A * (A @ w - Y)[:, None] + (1 / KEEP - 1) * A**2 * w
    wanted = {"sandwich": inverse @ scores.T @ scores @ inverse / N**2, "hessian": inverse / N}
    for kind, matrix in wanted.items():
        found = sj.covariance(dropout, w, data, kind=kind).std_errors
        np.testing.assert_allclose(found, np.sqrt(np.diag(matrix)), rtol=0.05)


def run(data=None, method=None, loss=dropout, start=START, **options):
    data = sj.with_keys(DATA, NOISE) if data is None else data
    return sj.minimize(loss, start, data, method, key=KEY, **options)


BAD = {
    "pass a gap": run,
    "this method reads every example": lambda: run(method=sj.svrg(0.1)),
    "give it a number of copies": lambda: run(method=sj.saga(0.1)),
    "covariance reads every": lambda: sj.covariance(dropout, START, sj.with_keys(DATA, KEY)),
    "203 rows allow at most": lambda: run(sj.with_keys(DATA, KEY, copies=10**8)),
    "copies must be a positive": lambda: sj.with_keys(DATA, KEY, copies=0),
    "key must be a JAX": lambda: sj.with_keys(DATA, 0),
    "has keys already": lambda: sj.with_keys(sj.with_keys(DATA, KEY), KEY),
    "goes around all of data": lambda: run((sj.with_keys(A, KEY), Y)),
    "and around shard": lambda: sj.shard(sj.with_keys(DATA, KEY)),
    "a loss of your own": lambda: run(
        loss=sj.losses.least_squares(intercept=False), start={"coef": np.zeros(D)}
    ),
    r"the loss gets is \(row, key\)": lambda: run(loss=lambda w, e: e[0] @ w - e[1]),
    "one weight per row": lambda: run(weights=np.ones(5), gap=1.0),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()


def test_a_row_that_is_not_finite_is_named():
    with pytest.warns(RuntimeWarning, match="loss of row 5 is not finite"):
        data = sj.with_keys(np.arange(9.0) - 5, KEY)
        run(data, loss=lambda m, e: (m - 1 / e[0]) ** 2, start=1.0, gap=0.1)
