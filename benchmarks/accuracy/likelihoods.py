"""Hand-written likelihoods on raw real tables: the default call beside `optax.lbfgs`.

Both run in float32 from the same start. A gap is f − f* in nats per row, and f* is the least that
SciPy's BFGS finds in float64, from the start or from either end. It exits with 1 if a run of ours
is not `CONVERGED` within the gap that counts as solved.
"""

import argparse
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support import contest
from benchmarks.support.common import KEY, header, timed
from benchmarks.support.judge import Judge
from benchmarks.support.likelihoods import LIKELIHOODS, Likelihood
from benchmarks.support.results import Table, Tables

SOLVED = 1e-4
ITERATIONS = 2000


@functools.partial(jax.jit, static_argnums=0)
def lbfgs(loss: Any, start: Any, data: Any) -> Any:
    """Its best point, once it has gained nothing for a few iterations in a row."""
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
    return end[2]


def compare(table: Table, name: str, model: Likelihood, seeds: int) -> tuple[bool, bool]:
    """Adds a row, and tells whether we solved it with every key, and whether the peer did."""
    runs = [
        timed(functools.partial(sj.minimize, *model, key=key))
        for key in jax.random.split(KEY, seeds)
    ]
    start, data = jax.device_put((jax.tree.map(np.float32, model.start), model.data))
    theirs = lbfgs(model.loss, start, data)
    their_seconds = timed(lambda: lbfgs(model.loss, start, data))[0]

    judge, results = Judge(model), [result for _, result in runs]
    least = np.nanmin([judge.minimum(x) for x in (model.start, results[0].params, theirs)])
    gap = max(judge.value(result.params) for result in results) - least
    their_gap = judge.value(theirs) - least
    converged = sum(int(result.status == sj.Status.CONVERGED) for result in results)
    table.add(
        name,
        f"{len(jax.tree.leaves(data)[0]):,} × {optax.tree.size(start)}",
        f"{converged} of {seeds}",
        gap,
        float(np.median([result.passes for result in results])),
        float(np.median([seconds for seconds, _ in runs[1:]])),
        their_gap,
        their_seconds,
    )
    return converged == seeds and gap <= SOLVED, their_gap <= SOLVED


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, choices=range(2, 101), default=3, metavar="2..100")
    parser.add_argument("--match", default="", help="only the models with this in their name")


def main(seeds: int, match: str) -> Tables:
    warnings.simplefilter("ignore")
    header("The worst gap, and the median passes and seconds once compiled")
    ours = "`CONVERGED`", "our gap", "passes", "seconds"
    table = Table("model", "rows × parameters", *ours, "gap of L-BFGS", "seconds")
    solved = [compare(table, x, make(), seeds) for x, make in LIKELIHOODS.items() if match in x]
    ours, theirs = (f"{sum(x[k] for x in solved)} of {len(solved)}" for k in (0, 1))
    table.add("**solved**", None, None, ours, None, None, theirs, None)
    return Tables(fits=table).provided(all(x[0] for x in solved))
