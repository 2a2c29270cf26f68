"""What a user waits for: the default call from NumPy arrays, in a new process, beside peers."""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support import peers, shapes
from benchmarks.support.common import KEY, header, in_a_new_process, row, timed
from benchmarks.support.shapes import SHAPES, Shape

RELATIVE_GAP = 1e-6


def first_and_second(function: Callable[[], Any]) -> tuple[float, float]:
    """The second is the median of three."""
    return timed(function)[0], float(np.median([timed(function)[0] for _ in range(3)]))


def call(shape: Shape, own: bool = False, method: Any = None, **options: Any) -> Callable[[], Any]:
    loss = _hidden(shape.loss) if own else shape.loss
    data = shape.X, shape.y
    return lambda: sj.minimize(
        loss, shape.loss.init(data), data, method, key=KEY, penalty=shape.penalty, **options
    )


@functools.cache
def _hidden(loss: Any) -> Any:
    return lambda params, example: loss(params, example)


def adam_compile_time(shape: Shape) -> float:
    """The first call less the second, for a plain Adam `scan` over the same loss."""
    X = shape.X[:500]
    data, tx = (X.toarray() if hasattr(X, "toarray") else X, shape.y[:500]), optax.adam(0.01)

    @jax.jit
    def fit(params: Any, data: Any, key: jax.Array) -> Any:
        def step(carry: Any, key: jax.Array) -> Any:
            rows = jax.random.randint(key, (128,), 0, 500)
            batch = data[0][rows], data[1][rows]
            grad = jax.grad(lambda p: jax.vmap(shape.loss, (None, 0))(p, batch).mean())(carry[0])
            updates, state = tx.update(grad, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (params, tx.init(params)), jax.random.split(key, 10))[0][0]

    first, second = first_and_second(lambda: fit(shape.loss.init(data), data, KEY))
    return first - second


def compile_time(function: Callable[[], Any]) -> float:
    """What a call spends tracing, lowering and compiling. It is steadier than a difference."""
    spent: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        spent.append(seconds * ("/compile/" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    timed(function)
    jax.monitoring.unregister_event_duration_listener(listen)
    return sum(spent)


def ours(name: str, own: bool = False, scsg: bool = False, **options: Any) -> dict[str, Any]:
    shape = (shapes.mnist if name == "MNIST" else SHAPES[name][0])()
    if scsg:
        options |= {"method": sj.scsg(1e-3, 1000), "max_passes": 0.1}
    first, second = first_and_second(call(shape, own, **options))
    rows = int(0.6 * len(shape.y))
    fewer = shape._replace(X=shape.X[:rows], y=shape.y[:rows])
    new_n, adam = compile_time(call(fewer, own, **options)), adam_compile_time(shape)
    result = call(shape, own, **options)()
    return {
        "times": (first, second),
        "compiling": (adam, (first - second) / adam, new_n / adam),
        "value": shape.value(result.params),
        "result": repr(result),
    }


def peer_time(shape: Shape, peer: str, target: float, loosest: float) -> tuple[float, float]:
    """Seconds and objective at the loosest tolerance, in steps of √10, that reaches `target`."""
    for tol in loosest / 10 ** (np.arange(10) / 2):
        seconds, params = timed(functools.partial(peers.stopping_by_itself, shape, peer, tol))
        value = shape.value(params)
        if value <= target or seconds > 40:
            break
    return seconds, value


def against_peers(match: str, with_peers: bool) -> None:
    header("First call, second, Adam's compile time, ours over it, that for 0.6 n, and the peers")
    for name in (name for name in SHAPES if match in name):
        found = in_a_new_process(ours, name)
        row(name, *found["times"], *found["compiling"], found["result"])
        shape, best = SHAPES[name][0]() if with_peers else None, found["value"]
        for peer in SHAPES[name][1] if shape else ():
            seconds, value = peer_time(shape, peer, best * (1 + RELATIVE_GAP), 1e-3)
            row("", peer, seconds, f"{value / best - 1:.0e} above ours")


def other_losses_and_methods() -> None:
    header("The same figures for a loss of the user's own, and for scsg")
    first, lasso = next(iter(SHAPES)), "lasso, 54,000 × 26"
    for name, own, scsg in ((first, True, False), (lasso, True, False), (lasso, False, True)):
        found = in_a_new_process(ours, name, own, scsg)
        row(f"{name}, {'scsg' if scsg else 'by hand'}", *found["times"], *found["compiling"])


def with_a_gap(with_peers: bool) -> None:
    header("With gap=: first call, second, the true gap, and the peers at that request")
    jobs = (
        ("logistic, 5·10⁶ × 50", 1e-3, ("lbfgs", "glum")),
        ("MNIST", 1e-4, ("lbfgs", "newton-cg")),
    )
    for name, gap, rivals in jobs:
        found = in_a_new_process(functools.partial(ours, name, gap=gap))
        shape = (shapes.mnist if name == "MNIST" else SHAPES[name][0])()
        best = shape.value(call(shape)().params)
        row(name, *found["times"], found["value"] - best, *found["compiling"], found["result"])
        for peer in rivals if with_peers else ():
            seconds, value = peer_time(shape, peer, best + gap, 0.1 if gap > 1e-4 else 1e-3)
            row("", peer, seconds, value - best)


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--match", default="", help="only the problems with this in their name")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")


def main(match: str, alone: bool) -> None:
    warnings.simplefilter("ignore")
    against_peers(match, not alone)
    if match in ("", "other"):
        other_losses_and_methods()
    if match in ("", "gap="):
        with_a_gap(not alone)
