"""A ready-made loss on sparse dummies, most of which any sample misses."""

import jax
import numpy as np
import pytest
from common import KEY
from scipy import sparse

import scsg_jax as sj


@pytest.mark.parametrize("traced", [False, True])
def test_rare_dummies_take_few_passes(traced):
    rng, n, levels = np.random.default_rng(0), 200_000, 50_000
    level = (levels * rng.random(n) ** 2).astype(int)
    effect = rng.normal(size=levels)[level]
    x = effect + rng.normal(size=n)
    y, loss = 0.3 * x + effect + rng.normal(size=n), sj.losses.least_squares()
    dummies = sparse.csr_array((np.ones(n), (np.arange(n), level)), (n, levels))
    X = sparse.hstack([x[:, None], dummies]).tocsr()

    def fit(key):
        return sj.minimize(loss, loss.init((X, y)), (X, y), key=key, max_passes=60)

    result = (jax.jit(fit) if traced else fit)(KEY)
    within = x - np.bincount(level, x)[level] / np.bincount(level)[level]
    assert result.status == sj.Status.CONVERGED
    assert result.params["coef"][0] == pytest.approx(within @ y / (within @ within), abs=1e-3)
