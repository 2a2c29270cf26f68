"""Hand-written likelihoods on raw real tables: the default call beside `optax.lbfgs`.

Both run in float32 from the same start. A gap is f − f* in nats per row, and f* is the least that
SciPy's BFGS finds in float64, from the start or from either end. It exits with 1 if a run of ours
is not `CONVERGED` within the gap that counts as solved.
"""

import argparse
import functools
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support import contest
from benchmarks.support.common import KEY, header, row, timed
from benchmarks.support.judge import Judge
from benchmarks.support.likelihoods import LIKELIHOODS, Likelihood

SOLVED = 1e-4
ITERATIONS = 2000


@functools.partial(jax.jit, static_argnums=0)
def lbfgs(loss: Any, start: Any, data: Any) -> tuple[Any, jax.Array]:
    """Its best point, and its iterations, until it has gained nothing for a few in a row."""
    tx = optax.lbfgs(memory_size=contest.MEMORY)

    def objective(params: Any) -> jax.Array:
        return jax.vmap(loss, (None, 0))(params, data).mean()

    def step(loop: Any) -> Any:
        params, state, best, least, steps, fruitless = loop
        params, state, _ = contest.lbfgs_step(tx, objective, params, state)
        value = optax.tree.get(state, "value")
        best = optax.tree.where(value < least, params, best)
        fruitless = jnp.where(value < least, 0, fruitless + 1)
        return params, state, best, jnp.fmin(value, least), steps + 1, fruitless

    def proceed(loop: Any) -> jax.Array:
        return (loop[-2] < ITERATIONS) & (loop[-1] < 10)

    end = jax.lax.while_loop(proceed, step, (start, tx.init(start), start, objective(start), 0, 0))
    return end[2], end[4]


def compare(name: str, model: Likelihood, seeds: int) -> tuple[bool, bool]:
    """Prints a row, and tells whether we solved it with every key, and whether the peer did."""
    runs = [
        timed(functools.partial(sj.minimize, *model, key=key))
        for key in jax.random.split(KEY, seeds)
    ]
    start, data = jax.device_put((jax.tree.map(np.float32, model.start), model.data))
    theirs, iterations = lbfgs(model.loss, start, data)
    their_seconds = timed(lambda: lbfgs(model.loss, start, data))[0]

    judge, results = Judge(model), [result for _, result in runs]
    least = np.nanmin([judge.minimum(x) for x in (model.start, results[0].params, theirs)])
    gap = max(judge.value(result.params) for result in results) - least
    their_gap = judge.value(theirs) - least
    converged = sum(int(result.status == sj.Status.CONVERGED) for result in results)
    row(
        name,
        f"{len(jax.tree.leaves(data)[0]):,} × {optax.tree.size(start)}",
        f"{converged} of {seeds}",
        f"{gap:.0e}",
        float(np.median([result.passes for result in results])),
        float(np.median([seconds for seconds, _ in runs[1:]])),
        f"{their_gap:.0e}",
        int(iterations),
        their_seconds,
    )
    return converged == seeds and gap <= SOLVED, their_gap <= SOLVED


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, choices=range(2, 101), default=3, metavar="2..100")
    parser.add_argument("--match", default="", help="only the models with this in their name")


def main(seeds: int, match: str) -> None:
    warnings.simplefilter("ignore")
    header(
        "Rows × parameters; ours: CONVERGED, worst gap, passes, seconds once compiled; "
        "optax.lbfgs: gap, iterations, seconds once compiled"
    )
    solved = [compare(name, make(), seeds) for name, make in LIKELIHOODS.items() if match in name]
    ours, theirs = (sum(column) for column in zip(*solved, strict=True)) if solved else (0, 0)
    print(f"Of {len(solved)} within {SOLVED:g}: ours {ours}, optax.lbfgs {theirs}.")
    sys.exit(0 if ours == len(solved) else 1)
