"""Whatever the budget, `auto` returns a point that is no worse than its start."""

import jax
import numpy as np
import pytest
import reference
from fitting import gap_from_null, solve

import scsg_jax as sj
from scsg_jax._cli.datasets import load

N, D = 100_000, 8
POISSON = sj.losses.poisson()


def counts(X, rng):
    return rng.poisson(np.exp(1 + np.clip(X[:, 0], -2, 2))).astype(np.float32)


def values(X, y, budgets, **options):
    ends = (solve(POISSON, X, y, max_passes=budget, **options) for budget in budgets)
    return np.array([reference.value(reference.poisson, end.params, X, y) for end in ends])


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_the_first_batches_miss_do_not_spoil_the_result(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, D)).astype(np.float32)
    X[:2, 0] = 300  # the fit to the other rows overflows on these
    y = counts(X, rng)
    found = values(X, y, [0, 1, 2, 4, 8, 16, 1000], key=jax.random.key(seed))
    assert (np.diff(found) <= 1e-6).all() and found[3] < found[0]
    assert found[-1] < reference.minimum(reference.poisson, X, y) * (1 + 1e-5)


def test_a_small_batch_does_not_pull_a_warm_start_away():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, D)).astype(np.float32)
    y = counts(X, rng)
    start = solve(POISSON, X, y).params
    for seed in range(5):
        found = values(X, y, [0, 0.01, 0.3, 1, 5], start=start, key=jax.random.key(seed))
        assert (found <= found[0] + 1e-8).all()


def test_timestamps_and_dummies_among_many_rows():
    rng = np.random.default_rng(0)
    u, levels = rng.uniform(size=N), rng.choice(7, N, p=[1e-4, 0.0999, *[0.18] * 5])
    X = np.column_stack([1.7e9 + 86400 * u, np.eye(7)[levels]])
    y = rng.poisson(np.exp(u + levels / 7)).astype(np.float32)
    result = solve(POISSON, X, y)
    assert result.status == sj.Status.CONVERGED
    assert gap_from_null("poisson", result.params, X, y) < 1e-4


def test_mnist_without_a_penalty_in_any_units(mnist_folder, optimised):
    _, X, y = load(str(mnist_folder))
    loss, points = sj.losses.softmax(10, reference_class=True), [0, 0.1, 1, 5, 8, 20]
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, 784).astype(np.float32)
    for seed, features in enumerate([X, X * units]):
        data, key = jax.device_put((features, y)), jax.random.key(seed)
        result = sj.minimize(loss, loss.init(data), data, key=key, max_passes=20, record_at=points)
        found = result.history.metrics["loss"]
        assert (found[np.array([2, 3, 5])] < np.array([0.31, 0.235, 0.215])).all()
        assert (np.diff(found) <= 0).all()
