"""A wage regression with effects of workers and firms, and clustered errors, beside pyfixest.

Each of 100,000 workers is seen for ten years, and changes between 2,000 firms in a tenth of them.
Our loss is written by hand, in float32. Both sides fit and then cluster by worker, with no
correction for small samples. `--scaling` has ten times the rows and levels, without a peer.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyfixest

import scsg_jax as sj
from benchmarks.support.common import KEY, header, in_a_new_process, kilobytes, race, row, timed

YEARS = np.arange(2010.0, 2020.0)


class Case(NamedTuple):
    columns: tuple[str, ...] = ("x",)
    outcome: str = "wage"
    reach: int | None = None  # of a move, in firms


CASES = {
    "mixed": Case(),
    "raw year": Case(("x", "year", "square")),
    "local moves": Case(reach=10),
    "poisson": Case(outcome="count"),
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


def ours(table: pd.DataFrame, case: Case) -> tuple[np.ndarray, np.ndarray]:
    def loss(p: Any, example: Any) -> Any:
        worker, firm, x, y = example
        z = p["workers"][worker] + p["firms"][firm] + x @ p["slopes"]
        return (z - y) ** 2 / 2 if case.outcome == "wage" else jnp.exp(z) - y * z

    data = tuple(table[k].to_numpy() for k in ("worker", "firm", list(case.columns), case.outcome))
    sizes = {"workers": data[0].max() + 1, "firms": data[1].max() + 1, "slopes": len(case.columns)}
    result = sj.minimize(loss, {k: np.zeros(n) for k, n in sizes.items()}, data, key=KEY)
    assert result.status == sj.Status.CONVERGED
    found = sj.covariance(loss, result.params, data, of=lambda p: p["slopes"], clusters=data[0])
    return np.asarray(found.estimate, float), np.asarray(found.std_errors, float)


def theirs(table: pd.DataFrame, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """On local moves it has LSMR, its demeaner for poorly connected effects."""
    options = {} if case.reach is None else {"demeaner": pyfixest.LsmrDemeaner()}
    with warnings.catch_warnings(action="ignore"):
        fit = (pyfixest.feols if case.outcome == "wage" else pyfixest.fepois)(
            f"{case.outcome} ~ {' + '.join(case.columns)} | worker + firm",
            table,
            vcov={"CRV1": "worker"},
            ssc=pyfixest.ssc(k_adj=False, G_adj=False),
            **options,
        )
    return fit.coef().to_numpy(), fit.se().to_numpy()


def compare(name: str) -> None:
    case = CASES[name]
    table = careers(100_000, 2000, case.reach)
    calls = {side: lambda side=side: side(table, case) for side in (ours, theirs)}
    (first, (estimates, errors)), (peer_first, (right, right_errors)) = map(timed, calls.values())
    second, peer = race(calls, rounds=2).values()
    apart = abs((estimates - right) / right_errors).max(), abs(errors / right_errors - 1).max()
    row(name, f"{first:.2g}, {second:.2g}", f"{peer_first:.2g}, {peer:.2g}", second / peer, *apart)


def alone(workers: int, firms: int) -> tuple[float, float]:
    table = careers(workers, firms, None)
    with open("/proc/self/clear_refs", "w") as file:  # forgets the peak so far
        file.write("5")
    before, seconds = kilobytes("VmRSS"), [timed(lambda: ours(table, Case()))[0] for _ in range(2)]
    return seconds[1], (kilobytes("VmHWM") - before) / 1024


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scaling", action="store_true", help="vary the size, without a peer")


def main(scaling: bool) -> None:
    if scaling:
        header("Workers, firms, seconds for the second call, megabytes beside the data")
        for sizes in (100_000, 2000), (1_000_000, 2000), (1_000_000, 20_000):
            row(*sizes, *in_a_new_process(alone, *sizes))
        return
    header("Seconds for the first and a later call, and how far estimates and errors are apart")
    row("panel", "ours", "pyfixest", "ratio", "in standard errors", "relative")
    for name in CASES:
        in_a_new_process(compare, name)
