"""The outer loop's costs: a stage against n, and a sweep against a loop."""

import functools
import itertools

import jax
import jax.numpy as jnp

import scsg_jax as sj
from benchmarks.support.common import KEY, header, logistic_loss, logistic_problem, race
from benchmarks.support.results import Table, Tables


def stage_against_n() -> Table:
    table = Table("microseconds for a stage", "n = 10⁴", "n = 10⁷", "ratio")
    for d in (10, 50):
        sets = {n: jax.device_put(logistic_problem(n, d)) for n in (10**4, 10**7)}
        run = functools.partial(sj.minimize, logistic_loss, jnp.zeros(d), key=KEY, num_stages=1000)
        times = race({n: functools.partial(run, x, sj.scsg(1e-3, 1000)) for n, x in sets.items()})
        table.add(f"{d} features", *(1e3 * t for t in times.values()), times[10**7] / times[10**4])
    return table


def sweeps() -> Table:
    table = Table("seeds, lengths", "speed-up of `sweep`", "with `vectorize=True`")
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
        table.add(f"{seeds}, {length}", *(times["loop"] / times[x] for x in ("sweep", "vmap")))
    return table


def main() -> Tables:
    header("A stage of scsg with B = 1,000, and sweeps over a Python loop of compiled runs")
    return Tables(stage=stage_against_n(), sweeps=sweeps())
