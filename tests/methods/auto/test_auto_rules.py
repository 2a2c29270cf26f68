"""The rules by which `auto` saves work, and the problems on which each must give way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from common import KEY, assert_same_bits
from fitting import MASK, gap_from_null, solve

import scsg_jax as sj
from scsg_jax._methods.auto.memory import unpack

N, D = 150_001, 6  # no chunk divides it
SQUARES, LOGISTIC = sj.losses.least_squares(), sj.losses.logistic()
_rng = np.random.default_rng(0)
X = _rng.standard_normal((N, D), np.float32)
Y = (X.sum(axis=1) + _rng.normal(size=N)).astype(np.float32)
LABELS = (X.sum(axis=1) / 2 + _rng.logistic(size=N) > 0).astype(np.float32)


def uniform_fits(result):
    return unpack(result.state.memory, N).curvature.uniform_fits


def test_a_stage_on_the_same_batch_reads_it_once():
    ends = [solve(LOGISTIC, X[:2000], LABELS[:2000], own=True, num_stages=k) for k in (1, 2, 3)]
    np.testing.assert_allclose([end.passes for end in ends], [2, 3, 4])


def test_plain_data_takes_only_plain_passes_and_a_resumed_run_does_the_same():
    result = solve(LOGISTIC, X, LABELS)
    assert result.status == sj.Status.CONVERGED and uniform_fits(result) > 0
    assert result.passes < 4.5 and gap_from_null("logistic", result.params, X, LABELS) < 1e-6
    begun = solve(LOGISTIC, X, LABELS, num_stages=int(result.num_stages) - 1)
    assert begun.state.memory.batch_size == N
    penalty = sj.penalties.l2(0.0, mask=MASK)
    assert_same_bits(sj.resume(LOGISTIC, begun.state, (X, LABELS), penalty=penalty), result)


@pytest.mark.parametrize("level", [0, 1], ids=["a rare column", "a rare base level"])
def test_a_plain_pass_that_misses_the_rows_of_a_direction_does_not_end_the_run(level):
    """Some keys draw one of the rows early, so that the sampled fits see no danger."""
    features, y, rows = X.copy(), Y.copy(), np.arange(8) * 17_001
    features[:, 0], features[rows, 0] = level, 1 - level
    y[rows] += 30
    for seed in range(12):
        result = solve(SQUARES, features, y, key=jax.random.key(seed))
        assert result.status == sj.Status.CONVERGED
        assert gap_from_null("least_squares", result.params, features, y) < 1e-5


def test_long_rows_that_a_uniform_sample_misses_bring_the_surveys_back():
    features = X.copy()
    features[np.arange(3) * 40_001] *= 3000
    result = solve(SQUARES, features, Y)
    assert result.status == sj.Status.CONVERGED and uniform_fits(result) == 0
    assert result.passes < 30 and gap_from_null("least_squares", result.params, features, Y) < 1e-5


def test_longer_steps_finish_a_separable_softmax():
    labels = np.arange(2000) % 4
    features = np.column_stack([np.eye(4)[labels], X[:2000, :2]])
    result = solve(sj.losses.softmax(4), features, labels, own=True)
    assert result.status == sj.Status.CONVERGED and result.num_stages < 10
    assert reference.value("softmax", result.params, features, labels) < 1e-8


def test_a_program_weighs_each_row_once_and_reads_none_without_weight():
    features, weights = X.copy(), np.arange(N, dtype=np.float32) % 3
    features[weights == 0], weights[-500:] = np.nan, 50 * weights[-500:]
    fit = jax.jit(lambda X, weights: solve(SQUARES, X, Y, weights=weights, key=KEY))
    result, used = fit(features, weights), weights > 0
    design = np.column_stack([X, np.ones(N)])[used] * np.sqrt(weights[used])[:, None]
    expected = np.linalg.lstsq(design, Y[used] * design[:, -1])[0]
    assert result.status == sj.Status.CONVERGED
    assert np.mean((X @ (result.params["coef"] - expected[:-1])) ** 2) < 1e-5


def test_gains_that_only_noisy_slopes_show_do_not_keep_a_run_going():
    rng = np.random.default_rng(0)
    g, h = rng.integers(600, size=(2, 4000))
    y = rng.normal(size=600)[g] + rng.normal(size=4000)

    def loss(p, row):
        z = p["a"][row[0]] + p["b"][row[1]]
        fixed = jax.lax.stop_gradient(z)
        return (z - row[2]) ** 2 / 2 + 3e-3 * jnp.sin(1e6 * fixed) * (z - fixed)

    start = {"a": np.zeros(600), "b": np.zeros(600)}
    with pytest.warns(RuntimeWarning, match="stalled"):
        result = sj.minimize(loss, start, (g, h, y), key=KEY, max_passes=2000)
    design = np.hstack([np.eye(600)[g], np.eye(600)[h]])
    best = design @ np.linalg.solve(design.T @ design + 1e-8 * np.eye(1200), design.T @ y)
    assert np.mean((result.params["a"][g] + result.params["b"][h] - best) ** 2) < 1e-4
