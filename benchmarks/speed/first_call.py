"""What a user waits for: the default call from NumPy arrays, in a new process, beside peers."""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support import peers, shapes
from benchmarks.support.common import KEY, header, in_a_new_process, timed
from benchmarks.support.results import Table, Tables
from benchmarks.support.shapes import SHAPES, Shape

RELATIVE_GAP = 1e-6
JOBS = (  # a problem, whether its loss is written by hand, the requested gap, and the peers
    *((name, False, None, rivals) for name, (_, rivals) in SHAPES.items()),
    (next(iter(SHAPES)), True, None, ()),
    ("logistic, 5·10⁶ × 50", False, 1e-3, ("lbfgs", "glum")),
    ("MNIST softmax", False, 1e-4, ("lbfgs", "newton-cg")),
)


def first_and_second(function: Callable[[], Any]) -> tuple[float, float]:
    """The second is the median of three."""
    return timed(function)[0], float(np.median([timed(function)[0] for _ in range(3)]))


def call(shape: Shape, own: bool = False, **options: Any) -> Callable[[], Any]:
    loss = _hidden(shape.loss) if own else shape.loss
    data = shape.X, shape.y
    return lambda: sj.minimize(
        loss, shape.loss.init(data), data, key=KEY, penalty=shape.penalty, **options
    )


@functools.cache
def _hidden(loss: Any) -> Any:
    return lambda params, example: loss(params, example)


def compile_time(function: Callable[[], Any]) -> float:
    """What a call spends tracing, lowering and compiling. It is steadier than a difference."""
    spent: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        spent.append(seconds * ("/compile/" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    timed(function)
    jax.monitoring.unregister_event_duration_listener(listen)
    return sum(spent)


def shape_of(name: str) -> Shape:
    return (shapes.mnist if name == "MNIST softmax" else SHAPES[name][0])()


def ours(name: str, own: bool, gap: float | None) -> tuple[float, float, float, float]:
    """Seconds for the first call and the second, those to compile for fewer rows, and f."""
    shape = shape_of(name)
    first, second = first_and_second(call(shape, own, gap=gap))
    rows = int(0.6 * len(shape.y))
    new_n = compile_time(call(shape._replace(X=shape.X[:rows], y=shape.y[:rows]), own, gap=gap))
    return first, second, new_n, shape.value(call(shape)().params)


def peer_time(shape: Shape, peer: str, target: float, loosest: float) -> tuple[float, float]:
    """Seconds and objective at the loosest tolerance, in steps of √10, that reaches `target`."""
    for tol in loosest / 10 ** (np.arange(10) / 2):
        seconds, params = timed(functools.partial(peers.stopping_by_itself, shape, peer, tol))
        value = shape.value(params)
        if value <= target or seconds > 40:
            break
    return seconds, value


def fastest_peer(name: str, rivals: tuple[str, ...], least: float, gap: float | None) -> Any:
    """Of those that get as near as we are asked to."""
    shape, target = shape_of(name), least * (1 + RELATIVE_GAP) if gap is None else least + gap
    found = {x: peer_time(shape, x, target, 0.1 if gap and gap > 1e-4 else 1e-3) for x in rivals}
    arrived = [(seconds, peer) for peer, (seconds, value) in found.items() if value <= target]
    return min(arrived)[::-1] if arrived else "none gets there" * bool(rivals)


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--match", default="", help="only the problems with this in their name")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")


def main(match: str, alone: bool) -> Tables:
    warnings.simplefilter("ignore")
    header("Seconds from NumPy arrays, in a new process")
    table = Table("seconds", "first call", "second call", "compiling for a new n", "fastest peer")
    for name, own, gap, rivals in JOBS:
        title = name + ", by hand" * own + f", `gap={gap}`" * (gap is not None)
        if match in title:
            *times, least = in_a_new_process(ours, name, own, gap)
            table.add(title, *times, None if alone else fastest_peer(name, rivals, least, gap))
    return Tables(times=table)
