"""One small least-squares problem. Tests that share it also share compiled programs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

from scsg_jax._sampling import prng

ROOT = Path(__file__).parents[2]
KEY = jax.random.key(0)
QUICK_COMPILE = {"XLA_FLAGS": "--xla_backend_optimization_level=0"}  # for short runs in a child
N, D = 203, 4
_rng = np.random.default_rng(0)
A = _rng.normal(size=(N, D)).astype(np.float32)
Y = (A @ np.arange(1.0, D + 1) + _rng.normal(size=N)).astype(np.float32)
DATA = A, Y
START = np.zeros(D, np.float32)
OPTIMUM = np.linalg.lstsq(A.astype(float), Y, rcond=None)[0]


def loss(w, example):
    a, y = example
    return 0.5 * (a @ w - y) ** 2


def grad(w, rows=slice(None)):
    a = np.atleast_2d(A[rows]).astype(float)
    return a.T @ (a @ w - Y[rows]) / len(a)


def stage_keys(key, stage):
    """The keys of a stage's `begin` and of its inner draws."""
    return prng.keys_of(prng.seed_of(key), stage)


def inner_positions(key, stage, length, bound, minibatch=1):
    """What the inner steps of a stage draw from range(bound), shape (length, minibatch)."""
    steps, slots = np.arange(4096)[:, None], np.arange(minibatch)
    return np.asarray(prng.below(stage_keys(key, stage)[1], bound, steps, slots))[:length]


def assert_same_bits(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_array_equal(a, b)


def python(*arguments, check=True, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | environment,
        timeout=400,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
