"""Generated careers, and a regression on them with effects of workers and firms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

YEARS = np.arange(2010.0, 2020.0)


class Case(NamedTuple):
    columns: tuple[str, ...] = ("x",)
    outcome: str = "wage"
    reach: int | None = None  # of a move, in firms


CASES = {
    "workers move anywhere": Case(),
    "the same with a raw year and its square": Case(("x", "year", "square")),
    "workers move only to the nearest 20 firms": Case(reach=10),
    "Poisson": Case(outcome="count"),
}


def careers(workers: int, firms: int, reach: int | None) -> pd.DataFrame:
    rng, shape = np.random.default_rng(1), (workers, len(YEARS))
    hops = (
        rng.integers(firms, size=shape) if reach is None else rng.integers(-reach, reach + 1, shape)
    )
    hops = np.where(rng.random(shape) < 0.1, hops, 0)
    hops[:, 0] = rng.integers(firms, size=workers)
    table = pd.DataFrame({"worker": np.arange(workers).repeat(len(YEARS))})
    table["firm"], table["year"] = hops.cumsum(axis=1).ravel() % firms, np.tile(YEARS, workers)
    effects = rng.normal(0, 0.5, workers)[table.worker] + rng.normal(0, 0.5, firms)[table.firm]
    table["x"], table["square"] = rng.normal(effects), table.year**2
    mean = effects + table.x / 5 + (table.year - 2014) ** 2 / 250
    return table.assign(wage=rng.normal(mean), count=rng.poisson(np.exp(mean + 1)))


def wage_model(table: pd.DataFrame, case: Case) -> tuple[Any, Any, Any]:
    """The loss, its start and its data."""

    def loss(p: Any, example: Any) -> Any:
        worker, firm, x, y = example
        z = p["workers"][worker] + p["firms"][firm] + x @ p["slopes"]
        return (z - y) ** 2 / 2 if case.outcome == "wage" else jnp.exp(z) - y * z

    data = tuple(table[k].to_numpy() for k in ("worker", "firm", list(case.columns), case.outcome))
    sizes = {"workers": data[0].max() + 1, "firms": data[1].max() + 1, "slopes": len(case.columns)}
    return loss, {k: np.zeros(n) for k, n in sizes.items()}, data
