"""The paper's Table 1, measured: examples drawn to reach a gap, against n and against κ.

The problem is ridge regression on 20 features. Rows have length 1 and the spectrum reaches below λ,
so L = 1 and κ = 1/λ. Each method runs at the best of its settings below, judged with hindsight.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

import scsg_jax as sj
from benchmarks.support import figures
from benchmarks.support.common import KEY, header
from benchmarks.support.results import Table, Tables

FEATURES, SEEDS, LOSS = 20, 3, sj.losses.least_squares(intercept=False)
SIZES, EPOCHS = [10**3, 10**4, 10**5], [1 / 64, 1 / 8, 1, 2, 4, 16]


class Panel(NamedTuple):
    title: str
    gap: float  # over f(0) − f*
    points: list[tuple[int, float]]  # n and κ
    most_passes: float
    step_sizes: list[float]


PANELS = [
    Panel(
        "ε = 10⁻², κ = 100", 1e-2, [(n, 100) for n in SIZES], 64, [2.0**-k for k in range(-1, 7)]
    ),
    Panel("ε = 10⁻⁸, κ = 100", 1e-8, [(n, 100) for n in SIZES], 128, [4.0**-k for k in range(5)]),
    Panel(
        "ε = 10⁻⁸, n = 100",
        1e-8,
        [(100, 10**k) for k in (2, 3, 4, 5)],
        2**16,
        [2, 1.4, 1, 0.5, 0.25],
    ),
]


def candidates(n: int, kappa: float, modest: bool) -> dict[str, list[Any]]:
    """Only modest accuracy is within reach of a fixed batch below n."""
    batches = [400, 1600] if modest else [n]
    return {
        "SCSG": [sj.scsg(1.0, size) for size in batches] + [sj.scsg(1.0, 100, growth=2)],
        "SGD": [sj.sgd(1.0, size) for size in (16, 128)] if modest else [],
        "SVRG": [sj.svrg(1.0, steps) for steps in [500, 4000, None]],
        "MSVRG": [sj.msvrg(1.0)],
        "SAGA": [sj.saga(1.0)],
        "SVRG++": [sj.svrg_plus_plus(1.0, steps) for steps in [100, 2000, None]],
        "AMSVRG": [sj.amsvrg(1.0, p=p, restart=r) for p in (0.5, 10) for r in ("uphill", "pass")],
        "Katyusha": [sj.katyusha(1.0, 1 / kappa, steps) for steps in [500, 4000, None]],
        "Catalyst": [sj.catalyst(x) for x in (sj.svrg(1.0), sj.saga(1.0))],
        "APSDCA": [sj.apsdca(epochs=x) for x in EPOCHS],
        "APCG": [sj.apcg(epochs=x) for x in EPOCHS],
        "SPDC": [sj.spdc(epochs=x) for x in EPOCHS],
    }


def relative_gap(hessian: jax.Array, best: jax.Array, params: Any) -> jax.Array:
    error = params["coef"] - best
    return error @ hessian @ error / (best @ hessian @ best)


@dataclasses.dataclass
class Problem:
    n: int
    kappa: float

    def __post_init__(self) -> None:
        rng, scales = np.random.default_rng(0), np.logspace(0, -3.5, FEATURES)
        X = rng.normal(size=(self.n, FEATURES)) * scales
        X /= np.linalg.norm(X, axis=1, keepdims=True)
        y = X @ (rng.choice([-1, 1], FEATURES) / scales) + 3 * rng.normal(size=self.n)
        hessian = X.T @ X / self.n + np.eye(FEATURES) / self.kappa
        self.metric = Partial(relative_gap, hessian, np.linalg.solve(hessian, X.T @ y / self.n))
        self.data = jax.device_put((X, y))

    def passes(self, method: Any, panel: Panel, budget: float) -> float:
        """The mean over seeds of the first stage end within the gap, at the best step."""
        has_step = hasattr(method, "step_size")
        passes, gaps = sj.sweep(
            LOSS, LOSS.init(self.data), self.data, method, key=KEY, num_seeds=SEEDS,
            step_sizes=panel.step_sizes if has_step else None, gap=None if has_step else 1e-30,
            penalty=sj.penalties.l2(1 / self.kappa), max_passes=budget, metrics=self.metric,
            record_at=np.geomspace(budget / 64, budget, 128),
        ).results.history  # fmt: skip
        within = abs(gaps) <= panel.gap  # that of a run that diverges can overflow to −∞
        return float(np.where(within, passes, np.inf).min(axis=-1).mean(axis=-1).min())

    def examples(self, methods: list[Any], panel: Panel, budget: float) -> float:
        """The budget grows until some setting reaches the gap."""
        best = np.inf
        while methods:
            for method in methods:
                best = min(best, self.passes(method, panel, min(budget, 1.2 * best)))
            if best <= budget or budget > panel.most_passes:
                break
            budget = min(3 * budget, 1.2 * best)
        return best * self.n


def main() -> Tables:
    jax.config.update("jax_enable_x64", True)
    canvas, axes = figures.figure(len(PANELS), size=(13, 4.8), sharey=False)
    tables = Tables()
    for ax, key, panel in zip(axes, ("modest", "high", "kappa"), PANELS, strict=True):
        header(f"Examples drawn at {panel.title}")
        costs: dict[str, list[float]] = {}
        for n, kappa in panel.points:
            problem = Problem(n, kappa)
            for name, methods in candidates(n, kappa, panel.gap > 1e-3).items():
                known = [x for x in costs.setdefault(name, []) if np.isfinite(x)]
                first = 1.5 * known[-1] / n if known else 8
                costs[name].append(problem.examples(methods, panel, first))
        sizes, kappas = zip(*panel.points, strict=True)
        by_size = len(set(sizes)) > 1
        tables[key] = Table("n" if by_size else "κ", *map(str, sizes if by_size else kappas))
        for i, (name, found) in enumerate(costs.items()):
            tables[key].add(name, *found)
            style = {"color": "k", "linewidth": 2.5} if i == 0 else {"linewidth": 1.2}
            line = "o-" if i < 6 else "s--" if i < 9 else "^:"
            ax.loglog(sizes if by_size else kappas, found, line, markersize=4, label=name, **style)
        ax.set(title=panel.title, xlabel="n" if by_size else "κ", ylabel="examples drawn")
    canvas.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    figures.save(canvas, "table-1")
    return tables
