"""Throughput on whatever back end JAX finds: CPU, GPU or TPU. It needs no data and no extras."""

import functools
from collections.abc import Callable
from typing import Any

import jax

import scsg_jax as sj
from benchmarks.support.common import header, row, timed


def main(n: int = 500_000, d: int = 256, classes: int = 10) -> None:
    x_key, w_key, y_key, key = jax.random.split(jax.random.key(0), 4)
    X = jax.random.normal(x_key, (n, d))
    y = jax.random.categorical(y_key, X @ jax.random.normal(w_key, (d, classes)) / d**0.5)
    loss = sj.losses.softmax(classes)
    problem = loss, loss.init((X, y)), (X, y)
    minimize = functools.partial(sj.minimize, *problem, key=key)
    batched = sj.scsg(0.1, 50_000, minibatch_size=256)
    runs: dict[str, Callable[[], Any]] = {
        "scsg, b = 1": lambda: minimize(sj.scsg(1e-3, 5000), max_passes=0.5),
        "scsg, b = 256": lambda: minimize(batched, max_passes=5),
        "sweep of 16 seeds": lambda: (
            sj.sweep(*problem, batched, key=key, num_seeds=16, max_passes=1).results
        ),
        "auto, until it converges": minimize,
    }
    header(f"Throughput with {jax.device_count()} device(s)")
    row("call", "first call, s", "second, s", "examples a second")
    for name, run in runs.items():
        (first, _), (second, result) = timed(run), timed(run)
        row(name, first, second, f"{float(result.passes.sum()) * n / second:,.0f}")
