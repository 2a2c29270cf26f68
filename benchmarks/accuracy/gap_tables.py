"""`gap=` on the large ones among the raw real tables of the `tables` benchmark.

The requests are a hundredth and a thousandth of f*, so a table that is fitted exactly is left out.
It exits with 1 if fewer than 95% of the runs are within either request.
"""

import argparse
import multiprocessing
import warnings
from typing import NamedTuple

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.accuracy import tables
from benchmarks.support.common import KEY, header, row
from benchmarks.support.exact import Model
from benchmarks.support.results import Table, Tables

LEAST_ROWS = 15_000
SHARES = (1e-2, 1e-3)


class Run(NamedTuple):
    share: float
    gap: float  # over the request
    converged: bool
    sampled: bool  # whether its last batch was less than all the data


def runs(job: tuple[str, Model, str, int]) -> tuple[str, list[Run]]:
    warnings.simplefilter("ignore")
    title, model, way, seeds = job
    solve = tables.solver(model, way)
    end = tables.weights_of(solve(key=KEY))
    least = min(model.minimum(end), model.value(end))
    found = []
    for share in SHARES if least > 1e-6 * tables.null_value(model, end) else ():
        for key in jax.random.split(KEY, seeds):
            result = solve(key=key, gap=share * least)
            gap = (model.value(tables.weights_of(result)) - least) / (share * least)
            sampled = int(result.state.memory.batch_size) < len(model.y)
            found.append(Run(share, gap, bool(result.status == sj.Status.CONVERGED), sampled))
    jax.clear_caches()
    return f"{title}, {way}", found


def within(found: list[Run]) -> str:
    return f"{sum(run.gap <= 1 for run in found)} of {len(found)}"


def flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--parts", type=int, nargs="+", choices=range(3), default=[0, 1, 2])
    add("--seeds", type=int, default=5)
    add("--match", default="", help="only the tables whose title holds this")


def main(parts: list[int], seeds: int, match: str) -> Tables:
    jobs = (
        (title, model, tables.WAYS[turn % 2], seeds)
        for part in parts
        for turn, title, model in tables.models(part, LEAST_ROWS)
        if match in title
    )
    header("For each request: runs within it, the worst gap over it, runs that ended on a sample")
    every: list[Run] = []
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=20) as pool:
        for title, found in pool.imap_unordered(runs, jobs):
            groups = [[run for run in found if run.share == x] for x in SHARES if found]
            cells = [(within(g), max(r.gap for r in g), sum(r.sampled for r in g)) for g in groups]
            row(title, *(sum(cells, ()) or ["fitted exactly"]))
            every += found
    sampled = "of those that ended on a sample"
    table, safe = (
        Table(
            "request",
            "runs within it",
            sampled,
            "misses that say `CONVERGED`",
            "the worst of those, over the request",
        ),
        True,
    )
    for share in SHARES if every else ():
        found = [run for run in every if run.share == share]
        false = [run.gap for run in found if run.converged and run.gap > 1]
        counts = within(found), within([run for run in found if run.sampled])
        table.add(f"f*/{1 / share:,.0f}", *counts, len(false), max(false, default=None))
        safe &= np.mean([run.gap <= 1 for run in found]) >= 0.95
    return Tables(requests=table).provided(safe)
