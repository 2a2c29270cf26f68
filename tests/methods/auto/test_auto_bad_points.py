"""Starts at which JAX's derivatives are of no use, and losses that overflow on the way."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, START, A, N, Y
from fitting import with_warning
from scipy import optimize

import scsg_jax as sj

NOISE = np.random.default_rng(1).logistic(size=N)
DESIGN = np.column_stack([A[:, :3], np.ones(N, np.float32)])
RARE = (A[:, 0] / 3 + NOISE > 2).astype(np.float32)
WITH_A_ZERO = np.append(0, Y[1:]).astype(np.float32)


def overflow_free(xp, w, X, y):
    z = X @ w
    return xp.maximum(z, 0) - z * y + xp.log1p(xp.exp(-abs(z)))


LOSSES = {
    "a wrong gradient": (overflow_free, RARE),
    "infinite curvature": (lambda xp, w, X, y: abs(X @ w - y) ** 1.5, WITH_A_ZERO),
    "a NaN gradient": (lambda xp, w, X, y: (X @ w - y) ** 2 + xp.linalg.norm(w), Y),
}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_a_start_with_bad_derivatives_is_left(name, traced):
    losses, y = LOSSES[name]

    def fit(key):
        return sj.minimize(lambda w, e: losses(jnp, w, *e), START, (DESIGN, y), key=key)

    result = (jax.jit(fit) if traced else fit)(KEY)
    best = optimize.minimize(lambda w: losses(np, w, DESIGN, y).mean(), np.full(4, 0.1)).x
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, best, atol=2e-3)


def naive(w, example):
    chance = jax.nn.sigmoid(example[0] @ w)
    return -example[1] * jnp.log(chance) - (1 - example[1]) * jnp.log(1 - chance)


@pytest.mark.parametrize("source", [False, True])
def test_the_row_that_overflows_is_named(source):
    X, y = A.copy(), (A[:, 0] + NOISE > 0).astype(np.float32)
    X[57], y[57] = [40, 0, 0, 0], 1
    data = sj.RowSource(lambda rows: (X[rows], y[rows]), N) if source else (X, y)
    result, warning = with_warning(sj.minimize, naive, START, data, key=KEY)
    assert result.status != sj.Status.CONVERGED
    assert "the loss of row 57 is not finite" in warning


def test_the_row_that_is_not_finite_at_the_start_is_named():
    counts = np.where(np.arange(N) == 9, 0, abs(Y))

    def loss(w, example):
        return (example[0] @ w - jnp.log(example[1])) ** 2

    result, warning = with_warning(sj.minimize, loss, START, (A, counts), key=KEY)
    assert result.status == sj.Status.DIVERGED
    assert re.search("row 9 is not finite at the starting point", warning)
