"""A wage regression with effects of workers and firms, and clustered errors, beside pyfixest.

Each of 100,000 workers is seen for ten years, and changes between 2,000 firms in a tenth of them.
Our loss is written by hand, in float32. Both sides fit and then cluster by worker, with no
correction for small samples. A second table has more rows and levels, and no peer.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyfixest

import scsg_jax as sj
from benchmarks.support.common import KEY, header, in_a_new_process, kilobytes, race, timed
from benchmarks.support.results import Table, Tables
from benchmarks.support.wages import CASES, Case, careers, wage_model


def ours(table: pd.DataFrame, case: Case) -> tuple[np.ndarray, np.ndarray]:
    loss, start, data = wage_model(table, case)
    result = sj.minimize(loss, start, data, key=KEY)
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


def compare(name: str) -> tuple[Any, ...]:
    case = CASES[name]
    table = careers(100_000, 2000, case.reach)
    calls = {side: lambda side=side: side(table, case) for side in (ours, theirs)}
    (first, (estimates, errors)), (peer_first, (right, right_errors)) = map(timed, calls.values())
    second, peer = race(calls, rounds=2).values()
    apart = abs((estimates - right) / right_errors).max(), abs(errors / right_errors - 1).max()
    return (first, second), (peer_first, peer), second / peer, *apart


def alone(workers: int, firms: int) -> tuple[float, float]:
    table = careers(workers, firms, None)
    with open("/proc/self/clear_refs", "w") as file:  # forgets the peak so far
        file.write("5")
    before, seconds = kilobytes("VmRSS"), [timed(lambda: ours(table, Case()))[0] for _ in range(2)]
    return seconds[1], (kilobytes("VmHWM") - before) / 1024


def main() -> Tables:
    header("Seconds for the first and a later call, and how far the results are apart")
    apart = "estimates apart, in standard errors", "errors apart, relative"
    times = Table("panel", "ours", "pyfixest", "ratio of the later calls", *apart)
    for name in CASES:
        times.add(name, *in_a_new_process(compare, name))
    scaling = Table("rows", "workers", "firms", "seconds", "megabytes")
    for workers, firms in (100_000, 2000), (1_000_000, 2000), (1_000_000, 20_000):
        scaling.add(10 * workers, workers, firms, *in_a_new_process(alone, workers, firms))
    return Tables(times=times, scaling=scaling)
