"""The outer loop's costs: compiling, memory, a stage against n, sweeps, and heterogeneity."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp

import scsg_jax as sj
from benchmarks.support import common
from benchmarks.support.common import KEY, header, logistic_loss, logistic_problem, race, row, timed


def compiling(data: Any) -> None:
    header("First call on MNIST")
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: compiled.append(event.endswith("backend_compile_duration"))
    )
    start, other_key, other = jnp.zeros((9, 785)), jax.random.key(1), (data[0] / 2, data[1])
    run = functools.partial(sj.minimize, common.paper_loss, start)
    row("seconds", timed(lambda: run(data, sj.scsg(1e-3, 600), key=KEY, num_stages=1))[0])
    compiled.clear()
    run(other, sj.scsg(2e-3, 600), key=other_key, max_passes=0.1)
    row("programs compiled for another key, step size, budget and data", sum(compiled))


def memory(data: Any) -> None:
    header("Memory beyond the data with B = n, from the compiled program")
    method = sj.scsg(1e-3, len(data[1]))
    run = jax.jit(lambda d: sj.minimize(common.paper_loss, jnp.zeros((9, 785)), d, method, key=KEY))
    used = run.lower(data).compile().memory_analysis()
    row(
        "% of the data",
        100 * (used.temp_size_in_bytes + used.output_size_in_bytes) / data[0].nbytes,
    )


def heterogeneity(data: Any) -> None:
    header("heterogeneity on MNIST, over the time of a full gradient")
    loss = sj.losses.softmax(10, intercept=False)
    params = loss.init(data)
    whole = jax.jit(jax.grad(lambda p, d: jax.vmap(loss, (None, 0))(p, d).mean()))
    descent = sj.sgd(0.1, len(data[1]))
    times = race(
        {
            "H": lambda: sj.theory.heterogeneity(loss, params, data),
            "plain JAX": lambda: whole(params, data),
            "in chunks": lambda: sj.minimize(loss, params, data, descent, key=KEY, num_stages=1),
        }
    )
    row("ratio to the faster gradient", times["H"] / min(times["plain JAX"], times["in chunks"]))


def stage_against_n() -> None:
    header("Microseconds for a stage with B = 1,000 at n = 10⁴ and 10⁷, and their ratio")
    for d in (10, 50):
        sets = {n: jax.device_put(logistic_problem(n, d)) for n in (10**4, 10**7)}
        run = functools.partial(sj.minimize, logistic_loss, jnp.zeros(d), key=KEY, num_stages=1000)
        times = race({n: functools.partial(run, x, sj.scsg(1e-3, 1000)) for n, x in sets.items()})
        row(f"{d} features", *(1e3 * t for t in times.values()), times[10**7] / times[10**4])


def sweeps() -> None:
    header("Speed-up over a Python loop of compiled runs: sweep, and sweep(vectorize=True)")
    data, start = jax.device_put(logistic_problem(20_000, 50)), jnp.zeros(50)
    for seeds, length in itertools.product((10, 256), ("geometric", "fixed")):
        method = sj.scsg(1e-3, 1000, inner_length=length)
        arguments, options = (logistic_loss, start, data, method), {"max_passes": 5}
        single = jax.jit(
            lambda d, k, m=method, o=options: sj.minimize(logistic_loss, start, d, m, key=k, **o)
        )
        sweep = functools.partial(sj.sweep, *arguments, key=KEY, num_seeds=seeds, **options)
        keys = list(jax.random.split(KEY, seeds))
        times = race(
            {
                "loop": lambda single=single, keys=keys: [single(data, key) for key in keys],
                "sweep": sweep,
                "vmap": functools.partial(sweep, vectorize=True),
            },
            rounds=7 if seeds == 10 else 2,
        )
        row(
            f"{seeds} seeds, {length}",
            times["loop"] / times["sweep"],
            times["loop"] / times["vmap"],
        )


def main() -> None:
    data = jax.device_put(common.paper_data())
    compiling(data)
    memory(data)
    heterogeneity(data)
    stage_against_n()
    sweeps()
