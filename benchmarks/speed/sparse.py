"""`auto` with a requested gap on sparse logistic problems that have as many features as words."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse

import scsg_jax as sj
from benchmarks.support import peers
from benchmarks.support.common import header, race, row
from benchmarks.support.peers import ladder, time_to, trace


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


def contest(title: str, problem: peers.Problem, target: float, solvers: Any) -> None:
    header(f"{title}: seconds to a gap of {target}")
    best = problem.minimum()

    def gap(params: peers.Params) -> float:
        return problem.value(params) - best

    solve = peers.ours(problem)
    seconds, result = race({"auto": lambda: solve(target)}, rounds=3)["auto"], solve(target)
    row("auto", seconds, f"{result.passes:.3g} passes", gap(result.params))
    for label, (solver, works) in solvers.items():
        points = trace(solver, gap, works, (target, 5))
        reached = time_to(points, target)
        row(
            label, reached if reached < math.inf else f"over {points[-1][0]:.3g}", reached / seconds
        )


def main() -> None:
    warnings.simplefilter("ignore")
    names = ("lbfgs", "newton-cg")
    for skew, columns in ((1, "uniform"), (3, "skewed")):
        problem = peers.Problem(
            *sparse_problem(10**5, 5 * 10**4, 75, skew), 1e-5, sj.losses.logistic()
        )
        solvers = {f"scikit-learn {s}": (peers.scikit_learn(problem, s), ladder()) for s in names}
        contest(f"Sparse, {columns} columns", problem, 1e-4, solvers)
