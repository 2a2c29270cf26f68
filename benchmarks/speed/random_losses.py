"""Losses that are random, to a gap of 1e-3, beside Adam with fresh keys.

Our call is the default with `gap=1e-3`, which stops by itself once it is 95% sure.

Adam runs under `jit`, and goes round the rows in order. For each minibatch size it gets the fewest
steps, among powers of √2, at which one of ten rates and four decays reaches the gap, up to four
million examples. The quickest size counts.
Gaps are exact, and are medians over five seeds. Times are medians too, of a call that has compiled.
"""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support.common import header, race, timed
from benchmarks.support.random_losses import RANDOM_LOSSES, RandomLoss
from benchmarks.support.results import Table, Tables

GAP, SEEDS = 1e-3, 5
SIZES, RATES = (32, 128, 512, 2048), np.geomspace(1e-3, 1, 10)
EXAMPLES = 2 ** np.arange(13, 22.5, 0.5)
DECAYS = {
    "cosine": lambda t: (1 + jnp.cos(jnp.pi * t)) / 2,
    "linear": lambda t: 1 - t,
    "to 1/100": lambda t: 0.01**t,
    "to 1/1000": lambda t: 0.001**t,
}


def adam(model: RandomLoss, size: int, data: Any, steps: Any, rate: Any, decay: Any, key: Any):
    n = len(jax.tree.leaves(data)[0])
    optimizer = optax.adam(lambda k: rate * jax.lax.switch(decay, [*DECAYS.values()], k / steps))

    def step(k: jax.Array, carry: Any) -> Any:
        params, state = carry
        rows = jax.tree.map(lambda x: x[(k * size + jnp.arange(size)) % n], data)
        examples = rows, jax.random.split(jax.random.fold_in(key, k), size)
        grad = jax.grad(lambda x: jax.vmap(model.loss, (None, 0))(x, examples).mean())(params)
        updates, state = optimizer.update(grad, state)
        return optax.apply_updates(params, updates), state

    start = jax.tree.map(jnp.asarray, model.start)
    return jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]


def tuned_adam(model: RandomLoss, gap: Callable[[Any], float], size: int) -> tuple[Callable, str]:
    """A function of the key, and its settings."""
    data, keys = jax.device_put(model.data), jax.random.split(jax.random.key(0), SEEDS)
    run = jax.jit(functools.partial(adam, model, size))
    settings = list(itertools.product(RATES.astype("f"), range(len(DECAYS))))
    rates, decays = map(np.array, zip(*settings, strict=True))
    every = jax.jit(jax.vmap(run, (None, None, 0, 0, None)))
    for examples in EXAMPLES:
        steps = round(examples / size)
        ends = jax.device_get(every(data, steps, rates, decays, keys[0]))
        first = [gap(jax.tree.map(lambda x, k=k: x[k], ends)) for k in range(len(rates))]
        for k in np.argsort(first)[:4]:
            call = functools.partial(run, data, steps, *settings[k])
            if first[k] < 2 * GAP and statistics.median(gap(call(x)) for x in keys) <= GAP:
                return call, f"{steps} steps, {rates[k]:.2g}, {[*DECAYS][decays[k]]}"
    return functools.partial(run, data, steps, *settings[np.nanargmin(first)]), "short of the gap"


def run(name: str) -> tuple[Any, ...]:
    model, keys = RANDOM_LOSSES[name](), list(jax.random.split(jax.random.key(0), SEEDS))
    gap, data = model.gap_function(), jax.device_put(model.data)

    def ours(data: Any, request: float, key: jax.Array) -> Any:
        keyed = sj.with_keys(data, key)
        return sj.minimize(model.loss, model.start, keyed, key=key, gap=request).params

    def median_gap(call: Callable) -> float:
        return statistics.median(gap(call(key)) for key in keys)

    calls, firsts = {}, {}
    for way, solve in {"plain": ours, "jit": jax.jit(ours)}.items():
        calls[f"ours, {way}"] = call = functools.partial(solve, data, GAP)
        firsts[f"ours, {way}"] = timed(functools.partial(call, keys[0]))[0]
    started = time.perf_counter()
    tuned = {size: tuned_adam(model, gap, size) for size in SIZES}
    peers = {f"Adam on {size} rows, {how}": call for size, (call, how) in tuned.items()}
    tuning = time.perf_counter() - started

    calls |= peers
    times = race(
        {(x, k): functools.partial(calls[x], keys[k]) for x in calls for k in range(SEEDS)}, 3
    )
    seconds = {x: statistics.median(times[x, k] for k in range(SEEDS)) for x in calls}
    gaps = {x: median_gap(call) for x, call in calls.items()}
    best = min(peers, key=lambda x: (max(gaps[x], GAP), seconds[x]))
    times = ((firsts[way], seconds[way]) for way in firsts)
    return *times, max(gaps[way] for way in firsts), (tuning, seconds[best]), gaps[best]


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--losses", nargs="+", choices=RANDOM_LOSSES, default=list(RANDOM_LOSSES))


def main(losses: list[str]) -> Tables:
    header("Seconds for the first call, or for Adam's tuning, and for a later one")
    ours = "ours, plain: first, later", "ours, jit: first, later", "our gap"
    table = Table("loss", *ours, "Adam: search, best run", "its gap")
    for name in losses:
        table.add(f"`{name}`", *run(name))
    return Tables(times=table)
