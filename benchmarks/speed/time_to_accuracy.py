"""Seconds to reach f − f* for softmax with l2 = 1e-4: `auto` against every peer."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support import common, figures, peers
from benchmarks.support.common import KEY, header, timed
from benchmarks.support.peers import Trace, ladder, time_to, trace
from benchmarks.support.results import Table, Tables

TARGETS = (5e-3, 1e-3, 1e-4)
UNTIL = 1e-4, 15.0  # a peer is stopped after its first run of over this many seconds


def plain_loss(params: Any, example: Any) -> jax.Array:
    logits = params["coef"] @ example[0] + params["intercept"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, example[1])


def our_trace(problem: peers.Problem, gap: Any, loss: Any, seeds: int) -> Trace:
    """For each target, the median time and true gap of calls that ask for it."""
    solvers = [peers.ours(problem, key, loss) for key in jax.random.split(KEY, seeds)]
    solvers[0](TARGETS[0])
    points = []
    for target in TARGETS:
        runs = [timed(functools.partial(solve, target)) for solve in solvers]
        seconds, gaps = zip(*((t, gap(result.params)) for t, result in runs), strict=True)
        points.append((float(np.median(seconds)), float(np.median(gaps))))
    return points


def adam_trace(problem: peers.Problem, data: Any, gap: Any) -> Trace:
    """Its best rate for each length, found by walking in factors of 2, at no charge."""
    solve, rate, points = peers.adam(problem, data, 128), 0.02, []
    for epochs in ladder(2, 2):
        tried: dict[float, tuple[float, float]] = {}
        while not {rate / 2, rate} <= set(tried):
            for candidate in {rate / 2, rate} - set(tried):
                seconds, params = timed(functools.partial(solve, candidate, epochs))
                tried[candidate] = seconds, gap(params)
            rate = min(tried, key=lambda candidate: tried[candidate][1])
        points.append((min(seconds for seconds, _ in tried.values()), tried[rate][1]))
        if points[-1][1] < UNTIL[0] or points[-1][0] > UNTIL[1]:
            return points
    return points


def tuned_nemos(problem: peers.Problem, data: Any, gap: Any) -> Callable[[int], peers.Params]:
    """Minibatches of 16, which beat smaller ones, and its best step size, at no charge."""
    solvers = [peers.nemos(problem, data, step, 16) for step in (0.125, 0.18, 0.25, 0.5)]
    return min(solvers, key=lambda solve: np.nan_to_num(gap(solve(12)), nan=np.inf))


def traces(name: str) -> tuple[dict[str, Trace], Table]:
    X, y = common.images(name)
    problem, data = peers.Problem(X, y, 1e-4, sj.losses.softmax(10)), jax.device_put((X, y))
    best = problem.minimum()

    def gap(params: peers.Params) -> float:
        return problem.value(params) - best

    found = {
        "auto": our_trace(problem, gap, None, 3),
        "auto, loss by hand": our_trace(problem, gap, plain_loss, 1),
        "Adam, tuned": adam_trace(problem, data, gap),
    }
    solvers: dict[str, tuple[Callable[[int], peers.Params], Any]] = {
        "optax.lbfgs": (peers.lbfgs(problem, data), ladder(40, 1.6)),
        "scikit-learn lbfgs": (peers.scikit_learn(problem, "lbfgs"), ladder(30, 1.8)),
        "scikit-learn newton-cg": (peers.scikit_learn(problem, "newton-cg"), ladder(6, 1.2)),
        "scikit-learn saga": (peers.scikit_learn(problem, "saga"), ladder(1, 2)),
        "NeMoS SVRG": (tuned_nemos(problem, data, gap), ladder(3, 1.7)),
    }
    if peers.has_cyanure():
        for solver in ("catalyst-miso", "qning-miso", "acc-svrg"):
            solvers[f"Cyanure {solver}"] = peers.cyanure(problem, solver), ladder(2, 1.8)
    found |= {label: trace(solver, gap, works, UNTIL) for label, (solver, works) in solvers.items()}

    header(f"{name}: f* = {best:.8f}")
    table = Table("seconds to a gap of", "5·10⁻³", "10⁻³", "10⁻⁴")
    for label, points in found.items():
        if label.startswith("auto"):  # it gets no credit for stopping below the request
            seconds, reached = zip(*points, strict=True)
            table.add(label, *seconds)
            table.add("the gap at which it stopped", *reached)
        else:
            times = (time_to(points, target) for target in TARGETS)
            table.add(label, *(t if t < math.inf else f"over {points[-1][0]:.0f}" for t in times))
    return found, table


def main() -> Tables:
    warnings.simplefilter("ignore")
    names = ["MNIST", *["Fashion-MNIST"] * ("SCSG_JAX_FASHION_MNIST" in os.environ)]
    canvas, axes = figures.figure(len(names))
    tables = Tables()
    for name, ax in zip(names, axes, strict=True):
        found, tables[name] = traces(name)
        for i, (label, points) in enumerate(found.items()):
            ours = label.startswith("auto")
            style = {"color": "black" if ours else f"C{i - 2}", "linewidth": 2 if ours else 1.2}
            ax.loglog(*zip(*points, strict=True), ".--" if i == 1 else ".-", label=label, **style)
        ax.set(title=name, xlabel="seconds, once compiled", ylabel="f − f*", ylim=(1e-5, 0.3))
        ax.label_outer()
    canvas.set_figwidth(canvas.get_figwidth() + 1.5)  # for the legend
    canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figures.save(canvas, "time-to-accuracy")
    return tables
