"""A single-example inner step on MNIST with the user's own loss, against C, NeMoS and scikit-learn.

All but C carry their share of an epoch's other work, such as the full gradient.
"""

import ctypes
import functools
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from nemos.solvers._svrg import SVRG
from sklearn.linear_model import LogisticRegression

import scsg_jax as sj
from benchmarks.support.common import KEY, header, paper_data, paper_loss, race
from benchmarks.support.results import Table, Tables

STEP, EPOCHS = 2.0**-9, 2


def c_steps(X: np.ndarray, count: int, *flags: str) -> Callable[[], None]:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), f"{folder}/steps.so"
        options = ["-O3", "-march=native", *flags, "-shared", "-fPIC"]
        subprocess.run(["cc", *options, source, "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(built)
    rows = np.random.default_rng(0).integers(len(X), size=count, dtype=np.int32)

    def run() -> None:
        weights, anchor, grad = np.zeros((3, 9, X.shape[1]), np.float32)
        grad += 1e-4
        pointers = (ctypes.c_void_p(x.ctypes.data) for x in (weights, anchor, grad, X, rows))
        library.steps(*pointers, count, X.shape[1], 9, ctypes.c_float(STEP))

    return run


def main() -> Tables:
    warnings.simplefilter("ignore")
    X, y = paper_data()
    data, count = jax.device_put((X, y)), EPOCHS * len(y)
    ours = functools.partial(
        sj.minimize, data=data, method=sj.svrg(STEP), key=KEY, num_stages=EPOCHS
    )
    ready = sj.losses.softmax(10, intercept=False, reference_class=True)

    def mean_loss(weights: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(paper_loss, (None, 0))(weights, (X, y)).mean()

    nemos = SVRG(mean_loss, maxiter=EPOCHS, stepsize=STEP, tol=0)
    saga = LogisticRegression(solver="saga", max_iter=EPOCHS, tol=0, fit_intercept=False)
    times = race(
        {
            "ours, weights 9 × 785": lambda: ours(paper_loss, jnp.zeros((9, 785))),
            "ours, weights 785 × 9": lambda: ours(paper_loss, jnp.zeros((785, 9))),
            "ours, `sj.losses.softmax`": lambda: ours(ready, ready.init(data)),
            "C, `-O3 -march=native`": c_steps(X, count),
            "C, with `-ffast-math` too": c_steps(X, count, "-ffast-math"),
            "NeMoS SVRG": lambda: nemos.run(jnp.zeros((9, 785)), *data).params,
            "scikit-learn SAGA": lambda: saga.fit(X, y).coef_,
        },
        rounds=4,
    )
    header("An inner step")
    table = Table("", "microseconds a step")
    for name, seconds in times.items():
        table.add(name, 1e6 * seconds / count)
    return Tables(times=table)
