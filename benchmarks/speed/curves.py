"""Curve fits beside Levenberg–Marquardt: an ODE, a thousand small curves, and one of 10⁷ points.

Each side runs in a new process, in float32 but for SciPy, and stops by itself. The last column is
the worst ratio of our sum of squares to the peer's.
"""

import argparse
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import least_squares

import scsg_jax as sj
from benchmarks.support.common import KEY, header, in_a_new_process, timed
from benchmarks.support.results import Table, Tables

Sides = tuple[Callable[[], Any], Callable[[], Any], Callable[[Any], Any]]  # and the squares
PEER = optimistix.LevenbergMarquardt(1e-4, 1e-4)


def decay(p: Any, x: Any, exp: Any = jnp.exp) -> Any:
    return p[0] * exp(-p[1] * x) + p[2]


def peak(p: Any, x: Any, exp: Any = jnp.exp) -> Any:
    return p[0] * exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


CURVES = {  # the truth, and the start
    decay: (np.array([2, 1.3, 0.5]), np.array([1.0, 1, 0])),
    peak: (np.array([2, 2.3, 0.5, 0.3]), np.array([1.0, 2, 1, 0])),
}


def epidemics() -> Sides:
    """Two rates and the share of cases that is seen, from 12 outbreaks of 10 weeks."""
    rng, weeks = np.random.default_rng(0), jnp.arange(1.0, 11)

    def cases(logs: Any, first: Any) -> Any:
        infection, recovery, seen = jnp.exp(logs)

        def rates(_: Any, u: Any, __: Any) -> Any:
            return jnp.array([-infection * u[0] * u[1], (infection * u[0] - recovery) * u[1]])

        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 10.0, 0.1),
            jnp.array([1 - first, first]),
            saveat=diffrax.SaveAt(ts=weeks),
            stepsize_controller=diffrax.PIDController(1e-5, 1e-6),
        )
        return 100 * seen * solution.ys[:, 1]

    def residuals(logs: Any, outbreak: Any) -> Any:
        return cases(logs, outbreak[0]) - outbreak[1]

    firsts = np.float32(rng.uniform(0.005, 0.05, 12))
    state, seen = np.array([1 - firsts, firsts]), []
    for step in range(1, 10_001):  # by Euler, so that Diffrax is compiled only for the fits
        state += 1e-3 * state[1] * np.array([-1.5 * state[0], 1.5 * state[0] - 0.5])
        seen += [60 * state[1]] * (step % 1000 == 0)
    data = jnp.asarray(firsts), jnp.asarray(rng.normal(np.transpose(seen)))
    start, of_all = jnp.log(jnp.array([1, 0.3, 1])), jax.vmap(residuals, (None, 0))
    loss = jax.jit(lambda *x: (residuals(*x) ** 2).sum())

    @jax.jit
    def theirs(start: Any) -> Any:
        return optimistix.least_squares(of_all, PEER, start, data, options={"jac": "bwd"}).value

    return (
        lambda: sj.minimize(loss, start, data, key=KEY).params,
        lambda: theirs(start),
        lambda x: (of_all(x, data) ** 2).sum(),
    )


def many(model: Any) -> Sides:
    """1,000 curves of 50 points under `vmap`."""
    rng, x, (truth, start) = np.random.default_rng(0), np.linspace(0, 5, 50), CURVES[model]
    truths = truth[:, None, None] * rng.lognormal(0, 0.1, (len(truth), 1000, 1))
    ys, x, start = jax.device_put((rng.normal(model(truths, x, np.exp), 0.05), x, start))

    def ours(y: Any) -> Any:
        return sj.minimize(lambda p, e: (model(p, e[0]) - e[1]) ** 2, start, (x, y), key=KEY).params

    def theirs(y: Any) -> Any:
        return optimistix.least_squares(lambda p, _: model(p, x) - y, PEER, start).value

    sides = [jax.jit(jax.vmap(side)) for side in (ours, theirs)]
    return (
        lambda: sides[0](ys),
        lambda: sides[1](ys),
        lambda found: ((jax.vmap(model, (0, None))(found, x) - ys) ** 2).sum(axis=1),
    )


def tall(model: Any) -> Sides:
    rng, (truth, start) = np.random.default_rng(0), CURVES[model]
    x = rng.uniform(0, 5, 10**7)
    y = rng.normal(model(truth, x, np.exp), 0.05)
    data = np.float32(x), np.float32(y)
    return (
        lambda: sj.minimize(lambda p, e: (model(p, e[0]) - e[1]) ** 2, start, data, key=KEY).params,
        lambda: least_squares(lambda p: model(p, x, np.exp) - y, start).x,
        lambda found: np.sum((model(np.asarray(found, float), x, np.exp) - y) ** 2),
    )


RACES: dict[str, tuple[Any, ...]] = {
    "three parameters of an ODE in Diffrax": (epidemics,),
    "1,000 decays of 50 points, under `vmap`": (many, decay),
    "1,000 peaks, likewise": (many, peak),
    "a decay through 10⁷ points": (tall, decay),
    "a peak, likewise": (tall, peak),
}


def one_side(name: str, side: int) -> tuple[float, float, np.ndarray]:
    make, *arguments = RACES[name]
    *sides, squares = make(*arguments)
    first, found = timed(sides[side])
    later = min(timed(sides[side])[0] for _ in range(2 if make is tall else 20))
    return first, later, np.asarray(squares(found))


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--match", default="", help="only the races with this in their name")


def main(match: str) -> Tables:
    header("Seconds for the first and a later call")
    table = Table("fit", "ours", "the peer", "", "ratios", "sums of squares")
    for name in (name for name in RACES if match in name):
        ours, theirs = (in_a_new_process(one_side, name, side) for side in (0, 1))
        peer, ratios = (
            "SciPy" if tall in RACES[name] else "Optimistix",
            np.divide(ours[:2], theirs[:2]),
        )
        table.add(name, ours[:2], theirs[:2], peer, ratios, f"{np.max(ours[2] / theirs[2]):.5f}")
    return Tables(times=table)
