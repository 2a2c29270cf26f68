"""What tracing at every call costs: a warm `step` in a Python loop."""

import functools

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import (
    KEY,
    header,
    logistic_loss,
    logistic_problem,
    race,
)
from benchmarks.support.results import Table, Tables

DATA = jax.device_put(logistic_problem(2000, 5))


def network(params: list, example: tuple) -> jax.Array:
    hidden = example[0]
    for weights in params[:-1]:
        hidden = jax.nn.relu(weights @ hidden)
    return logistic_loss(params[-1], (hidden, example[1]))


def main() -> Tables:
    header("Milliseconds for a warm step")
    table = Table("loss", "`scsg`", "`auto`")
    layers = [*np.random.default_rng(0).normal(size=(3, 5, 5)) / 3, np.ones(5)]
    ready = sj.losses.logistic()
    problems = {
        "logistic, by hand": (logistic_loss, np.zeros(5)),
        "logistic, ready-made": (ready, ready.init(DATA)),
        "a network with three hidden layers": (network, layers),
        "the same, as `jax.jit(loss)`": (jax.jit(network), layers),
    }
    for name, (loss, start) in problems.items():
        calls = {}
        for k, method in enumerate([sj.scsg(0.01, 100), sj.auto()]):
            state = sj.init(loss, start, DATA, method, key=KEY)
            calls[k] = functools.partial(sj.step, loss, state, DATA, method)
        table.add(name, *(1000 * x for x in race(calls, rounds=50).values()))
    return Tables(times=table)
