import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from scsg_jax._basics import counter
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import alias_table, sample_subset


def keys(count):
    return jax.random.split(jax.random.key(1), count)


def subsets(n, size, count):
    draw = jax.vmap(lambda key: sample_subset(key, n, size).at(jnp.arange(size)).index)
    return np.asarray(jax.jit(draw)(keys(count)))


@pytest.mark.parametrize("mean", [0.25, 1, 7])
def test_length_is_geometric_from_zero(mean):
    lengths = jax.jit(jax.vmap(prng.sample_geometric, (0, None)))(keys(200_000), mean)
    law = stats.geom(1 / (mean + 1), loc=-1)
    last = int(law.ppf(0.999))
    expected = np.append(law.pmf(np.arange(last)), law.sf(last - 1)) * len(lengths)
    assert stats.chisquare(np.bincount(np.minimum(lengths, last)), expected).pvalue > 1e-3


@pytest.mark.parametrize("mean", [5000, 2**24 + 5, 2**26])
def test_long_lengths_keep_their_law_and_their_low_bits(mean):
    lengths = jax.jit(jax.vmap(prng.sample_geometric, (0, None)))(keys(200_000), float(mean))
    lengths = np.asarray(lengths)
    assert stats.kstest((lengths + 0.5) * np.log1p(1 / mean), "expon").pvalue > 1e-3
    assert stats.chisquare(np.bincount(lengths % 8)).pvalue > 1e-3
    assert lengths.max() > 10 * mean


@pytest.mark.parametrize("n", [3, 5, 17, 101])
def test_batch_is_uniform_over_elements_and_ordered_pairs(n):
    drawn = subsets(n, 2, 200_000)
    assert stats.chisquare(np.bincount(drawn[:, 0], minlength=n)).pvalue > 1e-3
    pairs = np.bincount(drawn[:, 0] * n + drawn[:, 1], minlength=n * n).reshape(n, n)
    assert not pairs.diagonal().any()
    assert stats.chisquare(pairs[~np.eye(n, dtype=bool)]).pvalue > 1e-3


def test_every_subset_of_a_small_set_is_equally_likely():
    _, counts = np.unique((2 ** subsets(9, 4, 100_000)).sum(axis=1), return_counts=True)
    assert len(counts) == 126 and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(("n", "size"), [(2, 1), (1001, 1000), (2_100_000_000, 20_000)])
def test_batch_has_no_repeats_and_covers_the_range(n, size):
    drawn = subsets(n, size, 20)
    assert all(len(set(row)) == size for row in drawn)
    assert drawn.min() >= 0 and n * 0.49 < drawn.max() < n
    if n > 1e6:
        assert stats.kstest(drawn.ravel() / n, "uniform").pvalue > 1e-3


def test_inner_draws_are_unbiased_where_32_bits_would_not_be():
    bound = 3 * 2**29  # 32 bits give residues 0, 1, 2 in the ratio 3 : 3 : 2
    drawn = np.asarray(prng.below(jax.random.key(0), bound, jnp.arange(300_000)))
    assert stats.chisquare(np.bincount(drawn % 3)).pvalue > 1e-3
    tenth = drawn // (bound // 10 + 1)
    assert stats.chisquare(np.bincount(tenth[:-1:2] * 10 + tenth[1::2])).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_alias_table_holds_the_probabilities(seed):
    scores = np.random.default_rng(seed).lognormal(sigma=seed, size=500)
    table = alias_table("scores", scores)
    own = np.asarray(table.threshold) / 2**32
    implied = own + np.bincount(table.alias, 1 - own, 500)
    np.testing.assert_allclose(implied, scores / scores.mean(), atol=1e-6)
    np.testing.assert_allclose(table.weight * implied, 1, rtol=1e-3)


def test_alias_draws_follow_the_scores():
    scores = np.array([1, 20, 3, 0.5, 7])
    drawn = alias_table("scores", scores).draw(jax.random.key(0), jnp.arange(100_000))
    assert stats.chisquare(np.bincount(drawn.index), 1e5 * scores / scores.sum()).pvalue > 1e-3


def test_counts_are_exact_in_64_bits():
    count, total = jnp.zeros(2, jnp.uint32), 0
    for amount, times in np.random.default_rng(0).integers(2**30, size=(8, 2)).tolist():
        count, total = counter.add(count, 4 * amount, times), total + 4 * amount * times
        assert int(count[0]) * 2**32 + int(count[1]) == total
    assert counter.from_passes(0.07, 100).tolist() == [0, 7]
    assert counter.from_passes(5, 2 * 10**9).tolist() == list(divmod(10**10, 2**32))
