"""`gap=`: how often the true gap is within the request, and what stopping by itself costs."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support import exact
from benchmarks.support.common import KEY, header, on_coefficients
from benchmarks.support.results import Table, Tables

N = 10**6


class Case(NamedTuple):
    name: str
    kind: str
    X: np.ndarray
    y: np.ndarray
    gaps: tuple[float, ...]
    l1: float = 0.0
    l2: float = 0.0
    counts: np.ndarray | None = None  # weights
    own: bool = False


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    X, wide = (rng.standard_normal((N, d), np.float32) for d in (10, 40))
    z, noise = X @ rng.normal(size=10) / 3, rng.logistic(size=N)
    labels, order = z + noise > 0, np.argsort(z + noise)
    long = X * abs(rng.standard_t(3, (N, 1))).astype(np.float32)
    few = wide[:, :4].sum(axis=1) + noise / 2
    levels = np.eye(30, dtype=np.float32)[np.minimum(rng.geometric(0.3, N), 30) - 1]
    effects = levels @ rng.normal(size=30) + noise > 0
    yield Case("logistic", "logistic", X, labels, (1e-3, 3e-4))
    yield Case("the same by hand", "logistic", X, labels, (2e-3,), own=True)
    yield Case("sorted rows", "logistic", X[order], labels[order], (1e-3,))
    yield Case("one feature", "least_squares", X[:, :1].copy(), z + noise, (1e-3, 1e-4))
    yield Case("t₃ noise", "least_squares", X, z + rng.standard_t(3, N), (3e-3, 1e-3))
    yield Case("t₃ rows, by hand", "logistic", long, long[:, 0] + noise > 0, (1e-3,), own=True)
    yield Case("Huber, Cauchy noise", "huber", X, z + rng.standard_cauchy(N), (1e-3,))
    yield Case("Poisson", "poisson", X, rng.poisson(np.exp(z)), (1e-3,))
    yield Case("1 in 700 positive", "logistic", X, z + noise > 7, (1e-3, 2e-4))
    yield Case("1 in 15,000 positive", "logistic", X, z + noise > 10, (1e-3, 1e-4))
    yield Case("rare categories", "logistic", levels, effects, (1e-3,), l2=1e-6)
    yield Case("weights", "logistic", X, labels, (1e-3,), counts=rng.geometric(0.4, N) - 1)
    yield Case("lasso, 4 of 40", "least_squares", wide, few, (3e-3, 5e-4), l1=0.02)
    yield Case("l1 logistic, by hand", "logistic", X, labels, (1e-3,), l1=0.01, own=True)
    tails = rng.standard_t(6, (2 * N, 12)).astype(np.float32)
    uneven = tails.sum(axis=1) + rng.normal(size=2 * N) * (0.5 + abs(tails[:, 0]))
    yield Case("t₆ columns, uneven noise", "least_squares", tails, uneven, (2e-3, 5e-4))
    cost = (60 * (1 + rng.pareto(1.5, N)) * rng.lognormal(0, 0.6, N)).astype(np.float32)
    yield Case(
        "an amount of money", "least_squares", cost[:, None], np.log(cost) + noise / 9, (1e-2,)
    )

    columns = rng.standard_normal((1100, N // 10), np.float32)  # too many for a whole Hessian
    for j in range(1, len(columns)):
        columns[j] = 0.9 * columns[j - 1] + 0.19**0.5 * columns[j]
    large = columns.T.copy()
    labels = large[:, ::10] @ rng.normal(size=110) / 5 + noise[: len(large)] > 0
    yield Case("large", "logistic", large, labels, (1e-2, 1e-3), l2=1e-5)
    yield Case("large, by hand", "logistic", large, labels, (1e-2, 1e-3), l2=1e-5, own=True)
    yield Case("large, l1", "logistic", large, labels, (1e-2, 1e-3), l1=1e-3)


def true_gap(case: Case) -> tuple[Callable[[Any], float], float]:
    """f − f* in float64, and tr(H⁻¹ Cov ∇fᵢ) if it is smooth. Integer weights are repeated rows.

    For a large model, f* is where the default run ends.
    """
    rows = slice(None) if case.counts is None else np.repeat(np.arange(N), case.counts)
    X, y = case.X[rows].astype(float), case.y[rows].astype(np.float32).astype(float)
    model = exact.Model(case.kind, X, y, case.l1, case.l2)

    def weights(params: Any) -> np.ndarray:
        return np.append(params["coef"], params["intercept"]).astype(float)[None]

    end = weights(solver(case)(KEY).params)
    best = model.minimum(end) if X.shape[1] < 1000 else model.value(end)
    variation = np.nan if case.l1 or case.counts is not None else model.variation(end)
    return lambda params: model.value(weights(params)) - best, variation


def solver(case: Case) -> Callable[..., sj.Result]:
    ready = getattr(sj.losses, case.kind)()
    loss = (lambda params, example: ready(params, example)) if case.own else ready
    data = case.X, case.y.astype(np.float32)
    options = {"weights": case.counts, "penalty": on_coefficients(case.l1, case.l2)}

    def solve(start: Any, **limits: Any) -> sj.Result:
        if isinstance(start, sj.State):
            return sj.resume(loss, start, data, **options, **limits)
        return sj.minimize(loss, ready.init(data), data, key=start, **options, **limits)

    return solve


def cheapest(solve: Callable[..., sj.Result], key: jax.Array, gap: Any, request: float) -> float:
    """The passes at the first stage end of the default run that is within the request."""
    result = solve(key, num_stages=1)
    while gap(result.params) > request and result.status == sj.Status.BUDGET_SPENT:
        result = solve(result.state, num_stages=int(result.num_stages) + 1)
    return float(result.passes)


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--match", default="", help="only the problems with this in their name")


def main(seeds: int, match: str) -> Tables:
    keys = jax.random.split(KEY, seeds)
    header("The true gap beside the request, and the passes beside two ideals")
    costs = "passes", "over the cheapest stop", "over that batch"
    table = Table("problem", "request", "within it", "worst gap over the request", *costs)
    for case in (case for case in cases() if match in case.name):
        solve, (gap, variation) = solver(case), true_gap(case)
        for request in case.gaps:
            results = [solve(key, gap=request) for key in keys]
            gaps = np.array([gap(result.params) for result in results]) / request
            passes = float(np.mean([result.passes for result in results]))
            least = float(np.mean([cheapest(solve, key, gap, request) for key in keys[:8]]))
            within = f"{(gaps <= 1).sum()} of {len(keys)}"
            waste = passes * len(case.y) / (variation / (2 * request))
            table.add(case.name, request, within, gaps.max(), passes, passes / least, waste)
    return Tables(generated=table)
