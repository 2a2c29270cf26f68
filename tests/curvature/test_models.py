"""Models of the Hessian and their samples, against NumPy in float64."""

import jax
import numpy as np
import pytest
from common import KEY

from scsg_jax._basics import xp
from scsg_jax._curvature import at_minimum
from scsg_jax._curvature.reservoir import Reservoir
from scsg_jax._data.load import Access
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Examples
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import pose

N, D = 600, 6
WORDS = np.array([1, 2], np.uint32)


def squares(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


def newton_step(X, y):
    """The step from zero under the whole Hessian, and what that model knows."""
    start = np.zeros(D, np.float32)
    objective = pose(squares, start, (X, y), None, Options(), offers={Access.HOST}).objective
    with xp.using_host():
        seen, metric, *_ = at_minimum.measure(objective, start, objective.everything(), None, WORDS)
        return -metric.solve(seen.grad), metric


@pytest.mark.parametrize(("apart", "by_factor"), [(1, True), (1e-4, False)])
def test_eigenvectors_take_over_where_a_factor_would_be_wrong(apart, by_factor):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(N, D)), rng.normal(size=N)
    X[:, 1] = X[:, 0] + apart * z
    X, y = (X * np.logspace(-6, 6, D)).astype(np.float32), (z + X[:, 2]).astype(np.float32)
    step, metric = newton_step(X, y)
    assert (metric.values == 1).all() == by_factor
    assert np.mean((X.astype(float) @ step - y) ** 2) < 1e-4 * y.var()


def test_a_direction_without_curvature_gets_no_step():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N, D)).astype(np.float32), rng.normal(size=N).astype(np.float32)
    X[:, 1] = X[:, 0]
    step, metric = newton_step(X, y)
    assert metric.flat.sum() == 1
    np.testing.assert_allclose(step, np.linalg.lstsq(X.astype(float), y, 1e-9)[0], atol=1e-5)


def test_a_reservoir_that_is_smaller_than_its_batch_is_unbiased_for_every_row():
    size, slots, draws = 32, 8, 20_000
    priority = np.geomspace(1, 10, size, dtype=np.float32)

    def sample(key):
        positions, times = xp.iota(size), xp.full(slots + 1, np.inf)
        reservoir, _ = Reservoir.empty(slots, None).admit(
            times, key, Examples(positions, priority), positions, slots
        )
        return reservoir.as_batch(np.int32(size), slots).at(xp.iota(slots))

    picks = jax.jit(jax.vmap(sample))(jax.random.split(KEY, draws))
    shares = np.bincount(picks.index.ravel(), picks.weight.ravel(), size) / (slots * draws)
    np.testing.assert_allclose(shares, np.full(size, 1 / size), rtol=0.08)
    counts = np.bincount(picks.index.ravel(), minlength=size)
    assert counts[-1] > 4 * counts[0]


def test_a_uniform_reservoir_follows_no_period_in_the_data():
    with xp.using_host():
        reservoirs = [Reservoir.uniform(prng.vary(WORDS, k), 98_304, 4096) for k in range(2)]
    first, second = (reservoir.examples.index[:-1] for reservoir in reservoirs)
    assert (np.diff(first) > 0).all() and first[-1] < 98_304 and (first != second).mean() > 0.9
    np.testing.assert_allclose(np.bincount(first % 24), 4096 / 24, rtol=0.25)
