"""The paper's algorithms against plain NumPy, on the same indices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, OPTIMUM, START, A, N, Y, grad, inner_positions, loss, stage_keys

import scsg_jax as sj
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import sample_subset


def batch_and_length(stage, size, minibatch, inner_length):
    batch_key, length_key = prng.split(stage_keys(KEY, stage)[0], 2)
    batch = np.asarray(sample_subset(batch_key, N, size).at(jnp.arange(size)).index)
    if inner_length == "fixed":
        return batch, -(-size // minibatch)
    return batch, int(prng.sample_geometric(length_key, size / minibatch))


def algorithm_2(eta, sizes, minibatch=1, inner_length="geometric", inner_source="data", m=None):
    x, ends, lengths = START.astype(float), [], []
    for j, size in enumerate(sizes):
        batch, length = batch_and_length(j, size, minibatch, inner_length)
        source = batch if inner_source == "batch" else np.arange(N)
        g, x0 = grad(x, batch), x
        for i in source[inner_positions(KEY, j, m or length, len(source), minibatch)]:
            x = x - eta * (grad(x, i) - grad(x0, i) + g)
        ends.append(x)
        lengths.append(m or length)
    return ends, np.array(lengths)


def check(method, sizes, ends, lengths, minibatch=1):
    result = sj.minimize(loss, START, DATA, method, key=KEY, num_stages=len(sizes))
    np.testing.assert_allclose(result.params, ends[-1], rtol=2e-5)
    np.testing.assert_allclose(result.average_params, np.mean(ends, axis=0), rtol=2e-5)
    inner = lengths.sum() * minibatch
    assert result.passes == pytest.approx((sum(sizes) + inner) / N)
    assert result.gradient_passes == pytest.approx((sum(sizes) + 2 * inner) / N)
    assert result.status == sj.Status.BUDGET_SPENT and result.num_stages == len(sizes)


@pytest.mark.parametrize(
    ("size", "minibatch", "inner_length", "inner_source"),
    [
        (20, 1, "geometric", "data"),
        (20, 1, "fixed", "data"),
        (20, 1, "geometric", "batch"),
        (20, 3, "fixed", "batch"),
        (10 * N, 8, "geometric", "data"),
    ],
)
def test_scsg_is_algorithm_2(size, minibatch, inner_length, inner_source):
    options = {"inner_length": inner_length, "inner_source": inner_source}
    sizes = [min(size, N)] * 6
    expected = algorithm_2(0.01, sizes, minibatch, **options)
    check(sj.scsg(0.01, size, minibatch_size=minibatch, **options), sizes, *expected, minibatch)


def test_stages_of_length_zero_count_and_do_not_end_the_run():
    ends, lengths = algorithm_2(0.01, [1] * 30)
    assert 5 < (lengths == 0).sum() < 25
    check(sj.scsg(0.01, 1), [1] * 30, ends, lengths)


def test_growth_multiplies_the_batch_up_to_n():
    sizes = [10, 30, 90, N, N]
    check(sj.scsg(0.01, 10, growth=3), sizes, *algorithm_2(0.01, sizes))


def test_svrg_is_algorithm_1():
    check(sj.svrg(0.01, 50), [N] * 3, *algorithm_2(0.01, [N] * 3, inner_length="fixed", m=50))


def test_sgd_follows_its_schedule():
    schedule, x = optax.linear_schedule(0.2, 0.05, 8), START
    for j in range(8):
        batch = sample_subset(stage_keys(KEY, j)[0], N, 16).at(jnp.arange(16)).index
        x = x - float(schedule(j)) * grad(x, np.asarray(batch))
    result = sj.minimize(loss, START, DATA, sj.sgd(schedule, 16), key=KEY, num_stages=8)
    np.testing.assert_allclose(result.params, x, rtol=1e-5)
    assert result.passes == result.gradient_passes == pytest.approx(8 * 16 / N)


def test_lemma_3_1():
    """One step of SGD with η = 1 from the optimum is minus the batch gradient there."""
    start, size = OPTIMUM.astype(np.float32), 150
    runs = sj.sweep(loss, start, DATA, sj.sgd(1.0, size), key=KEY, num_seeds=8000, num_stages=1)
    gradients = start - runs.results.params
    heterogeneity = np.mean((A @ OPTIMUM - Y) ** 2 * (A**2).sum(axis=1))
    variance = (N - size) * heterogeneity / ((N - 1) * size)
    assert (gradients**2).sum(axis=1).mean() == pytest.approx(variance, rel=0.03)
    assert (gradients.mean(axis=0) ** 2).sum() < 5 * variance / 8000


def test_r_svrg_reaches_the_closed_form_in_float64(x64):
    data = A.astype(float), Y.astype(float)
    result = sj.minimize(loss, np.zeros(4), data, sj.scsg(0.02, N), key=KEY, num_stages=60)
    assert result.params.dtype == np.float64
    np.testing.assert_allclose(result.params, OPTIMUM, rtol=1e-12)


def test_a_batch_of_many_chunks_gives_the_mean_gradient():
    """Enough chunks for the compensated sum, and a last one that is padded."""
    x = 1000 + jnp.linspace(-1, 1, 5_000_001)
    method = sj.sgd(1.0, len(x))
    result = sj.minimize(lambda m, x: (m - x) ** 2 / 2, 0.0, x, method, key=KEY, num_stages=1)
    assert result.params == pytest.approx(1000, rel=5e-7)


def test_scored_draws_are_unbiased():
    """The mean stage end of a quadratic is that of N steps of gradient descent."""
    scores = np.exp(np.sign(Y) + A[:, 0] / 2)
    options = {"inner_length": "fixed", "inner_scores": scores, "batch_scores": scores[::-1]}
    method = sj.scsg(0.02, 30, **options)
    ends = sj.sweep(loss, START, DATA, method, key=KEY, num_seeds=4000, num_stages=1).results.params
    x = START
    for _ in range(30):
        x = x - 0.02 * grad(x)
    assert (abs(ends.mean(axis=0) - x) < 4 * ends.std(axis=0) / np.sqrt(4000)).all()


def test_drawing_by_smoothness_allows_a_step_that_uniform_draws_do_not():
    data = A * np.where(np.arange(N) < 2, 30, 1).astype(np.float32)[:, None], Y
    optimum = np.linalg.lstsq(*data, rcond=None)[0]
    scores = sj.theory.example_smoothness(loss, START, data)
    step = 0.2 / scores.mean()

    def error(**options):
        run = jax.jit(lambda m: sj.minimize(loss, START, data, m, key=KEY, num_stages=40))
        return abs(run(sj.scsg(step, N, **options)).params - optimum).max()

    assert error(inner_scores=scores) < 1e-4 and error() > 1
