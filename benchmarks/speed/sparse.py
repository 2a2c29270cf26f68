"""`auto` with a requested gap on sparse logistic problems that have as many features as words."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse

import scsg_jax as sj
from benchmarks.support import peers
from benchmarks.support.common import header, race
from benchmarks.support.peers import ladder, time_to, trace
from benchmarks.support.results import Table, Tables

GAP, PEERS = 1e-4, ("lbfgs", "newton-cg")


def sparse_problem(n: int, d: int, entries: int, skew: float) -> tuple[Any, np.ndarray]:
    """Rows of unit length. A `skew` above 1 makes some columns common and many rare, like words."""
    rng = np.random.default_rng(0)
    columns = (d * rng.random(n * entries) ** skew).astype(np.int32)
    values = rng.standard_normal(n * entries, np.float32) / np.float32(math.sqrt(entries))
    values = values if skew == 1 else abs(values)
    X = scipy.sparse.csr_matrix((values, columns, np.arange(n + 1) * entries), (n, d))
    X.sum_duplicates()
    margins = 3 * (X @ rng.normal(size=d))
    return X, (margins - margins.mean() + rng.logistic(size=n) > 0).astype(np.float32)


def contest(problem: peers.Problem, solvers: Any) -> list[float]:
    """Our seconds and true gap, and each peer's seconds."""
    best = problem.minimum()

    def gap(params: peers.Params) -> float:
        return problem.value(params) - best

    solve = peers.ours(problem)
    seconds = race({"auto": lambda: solve(GAP)}, rounds=3)["auto"]
    theirs = [time_to(trace(solver, gap, ladder(), (GAP, 5)), GAP) for solver in solvers]
    return [seconds, gap(solve(GAP).params), *theirs]


def main() -> Tables:
    warnings.simplefilter("ignore")
    header(f"Seconds to a gap of {GAP}")
    table = Table("columns", "`auto`", "its gap", *(f"scikit-learn {x}" for x in PEERS))
    for skew, columns in ((1, "uniform"), (3, "a few common and many rare")):
        data = sparse_problem(10**5, 5 * 10**4, 75, skew)
        problem = peers.Problem(*data, 1e-5, sj.losses.logistic())
        table.add(columns, *contest(problem, [peers.scikit_learn(problem, x) for x in PEERS]))
    return Tables(times=table)
