"""What tracing at every call costs: a warm `step`, and memory over 500 losses. Needs Linux."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import (
    KEY,
    header,
    kilobytes,
    logistic_loss,
    logistic_problem,
    race,
    row,
)

DATA = jax.device_put(logistic_problem(2000, 5))


def network(params: list, example: tuple) -> jax.Array:
    hidden = example[0]
    for weights in params[:-1]:
        hidden = jax.nn.relu(weights @ hidden)
    return logistic_loss(params[-1], (hidden, example[1]))


def steps() -> None:
    header("Milliseconds for a warm step of scsg and of auto")
    layers = [*np.random.default_rng(0).normal(size=(3, 5, 5)) / 3, np.ones(5)]
    ready = sj.losses.logistic()
    problems = {
        "logistic": (logistic_loss, np.zeros(5)),
        "ready-made": (ready, ready.init(DATA)),
        "three hidden layers": (network, layers),
        "the same, jitted": (jax.jit(network), layers),
    }
    for name, (loss, start) in problems.items():
        calls = {}
        for k, method in enumerate([sj.scsg(0.01, 100), sj.auto()]):
            state = sj.init(loss, start, DATA, method, key=KEY)
            calls[k] = functools.partial(sj.step, loss, state, DATA, method)
        row(name, *(1000 * x for x in race(calls, rounds=50).values()))


def memory() -> None:
    header("Solves, resident MB and memory maps, each with a loss of other operations")
    for solves in range(1, 501):

        def loss(w: jax.Array, example: tuple, number: int = solves) -> jax.Array:
            bent = w
            for bit in f"{number:09b}":
                bent = jnp.sin(bent) if bit == "1" else jnp.tanh(bent)
            return logistic_loss(w, example) + 0.01 * (bent**2).sum()

        sj.minimize(loss, np.zeros(5), DATA, key=KEY)
        if solves in (1, 10, 50) or solves % 100 == 0:
            maps = Path("/proc/self/maps").read_text().count("\n")
            row(solves, kilobytes("VmRSS") // 1024, maps)


def main() -> None:
    steps()
    memory()
