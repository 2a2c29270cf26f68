"""Weights under `vmap`, on enough rows for the lanes to share their passes."""

import jax
import numpy as np
import pytest
from common import KEY, loss

import scsg_jax as sj

_rng = np.random.default_rng(0)
X = _rng.normal(size=(40_000, 3)).astype(np.float32)
Y = (X.sum(axis=1) + _rng.normal(size=len(X))).astype(np.float32)
WEIGHTS = _rng.poisson(1, (2, len(X))).astype(np.float32)
UNUSED = (WEIGHTS == 0).all(axis=0)[:, None]


def fit_each(loss):
    def fit(X, weights):
        return sj.minimize(loss, np.zeros(3), (X, Y), key=KEY, weights=weights)

    return jax.jit(jax.vmap(fit, (None, 0)))


FIT = fit_each(loss)


def check(results):
    assert (results.status == sj.Status.CONVERGED).all()
    for found, weights in zip(results.params, WEIGHTS.astype(float), strict=True):
        expected = np.linalg.solve((X.T * weights) @ X, (X.T * weights) @ Y)
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("filler", [0, 1e10, 1e30, np.inf, np.nan])
def test_rows_of_weight_zero_may_hold_anything(filler):
    check(FIT(np.where(UNUSED, np.float32(filler), X), WEIGHTS))


def test_a_loss_that_calls_the_host_never_sees_them():
    spoilt = []

    def copy(rows):
        spoilt.append(np.isnan(rows).any())
        return rows

    def watched(w, example):
        row = jax.pure_callback(copy, example[0], example[0], vmap_method="broadcast_all")
        return loss(w, (row, example[1]))

    check(fit_each(watched)(np.where(UNUSED, np.nan, X), WEIGHTS))
    assert spoilt and not any(spoilt)
