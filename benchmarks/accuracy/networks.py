"""The optax transformation against plain optimizers on an MLP, at equal gradient counts."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support import common
from benchmarks.support.common import KEY, header
from benchmarks.support.mlp import batch_loss, initial, train
from benchmarks.support.results import Table, Tables

PASSES, SEEDS, N, MINIBATCH = 9, 3, 60_000, 32


class Entry(NamedTuple):
    """`anchors` is None for a plain optimizer."""

    optimizer: Callable[[Any], Any]
    rate: float  # where the search starts
    batch: int = MINIBATCH
    anchors: Callable[[Any], Any] | None = None  # of the stage number, like `steps`
    steps: Callable[[Any], Any] | None = None
    fades: bool = False
    from_batch: bool = False  # whether inner steps go over the anchor's examples again


def growing(stage: Any) -> Any:
    return 8 + stage


momentum, always = functools.partial(optax.sgd, momentum=0.9), optax.constant_schedule
ENTRIES = {
    "SGD": Entry(optax.sgd, 2**-2),
    "SGD, batches of 1,024": Entry(optax.sgd, 2**-1, batch=1024),
    "SGD with momentum 0.9": Entry(momentum, 2**-5),
    "Adam": Entry(optax.adam, 2**-9),
    "SCSG, 32 anchor steps, then 32 inner steps over the same examples": Entry(
        optax.sgd, 2**-3, anchors=always(32), steps=always(32), from_batch=True
    ),
    "the same with 8 + j of each in stage j": Entry(
        optax.sgd, 2**-3, anchors=growing, steps=growing, from_batch=True
    ),
    "SCSG, 32 and 32 on new examples, coefficient falling from ½ to 0": Entry(
        optax.sgd, 2**-2, anchors=always(32), steps=always(32), fades=True
    ),
    "the same with 128 and 512": Entry(
        optax.sgd, 2**-2, anchors=always(128), steps=always(512), fades=True
    ),
}


def batches(entry: Entry, seed: int) -> tuple[np.ndarray, int, int]:
    """Rows for each call, from shuffled epochs; the steps that move; the stages.

    An anchor call evaluates one gradient, and an inner call two.
    """
    rng, budget = np.random.default_rng(seed), PASSES * N // entry.batch
    stream = np.concatenate([rng.permutation(N) for _ in range(PASSES + 1)])
    stream = stream[: len(stream) // entry.batch * entry.batch].reshape(-1, entry.batch)
    if entry.anchors is None or entry.steps is None:
        return stream[:budget], budget, 0
    calls, moves = [], 0
    for stage in itertools.count():
        anchors = int(entry.anchors(stage))
        steps = min(int(entry.steps(stage)), (budget - anchors) // 2)
        if steps <= 0:
            break
        batch, fresh, stream = np.split(stream, [anchors, anchors + steps * (not entry.from_batch)])
        again = rng.permutation(batch.ravel()).reshape(batch.shape)[:steps]
        calls += [batch, again if entry.from_batch else fresh]
        budget, moves = budget - anchors - 2 * steps, moves + steps
    return np.concatenate(calls), moves, stage


def trainer(entry: Entry) -> Callable[..., Any]:
    _, moves, stages = batches(entry, 0)

    @jax.jit
    def run(data: Any, rows: jax.Array, key: jax.Array, rate: float, decay: float) -> Any:
        tx = entry.optimizer(lambda step: rate * (1 - decay * step / moves))
        if entry.anchors is not None:
            coefficient = optax.linear_schedule(0.5, 0.0, stages) if entry.fades else 1.0
            options = {"inner_steps": entry.steps, "coefficient": coefficient}
            tx = sj.scsg_transform(tx, entry.anchors, key=key, inner_length="fixed", **options)
        params = initial(key)
        params = train(tx, (params, tx.init(params)), data[0], rows)[0]
        return [batch_loss(params, part) for part in data]

    return run


def tuned(losses: Callable[[float], np.ndarray], rate: float) -> float:
    """A power of two with a lower training loss than both of its neighbours."""
    while (best := min([rate / 2, rate, 2 * rate], key=lambda x: losses(x)[0])) != rate:
        rate = best
    return rate


def main() -> Tables:
    data = jax.device_put((common.images(), common.test_images()))
    header(f"Losses after {PASSES} passes' worth of gradients: geometric mean of {SEEDS} seeds")
    table = Table("training loss, test loss", "constant rate", "rate falling to 0")
    for name, entry in ENTRIES.items():
        run, cells = trainer(entry), []
        seeds = [(batches(entry, i)[0], jax.random.fold_in(KEY, i)) for i in range(SEEDS)]
        for decay in (0.0, 1.0):

            @functools.cache
            def losses(
                rate: float, run: Any = run, seeds: Any = seeds, decay: float = decay
            ) -> Any:
                found = np.array([run(data, *seed, rate, decay) for seed in seeds])
                return np.exp(np.log(np.nan_to_num(found, nan=np.inf)).mean(axis=0)).tolist()

            cells.append(losses(tuned(losses, entry.rate * (1 + decay))))
        table.add(name, *cells)
    return Tables(losses=table)
