"""Generated panels with fixed effects and raw columns, against a direct solve in float64.

Each has 24,000 rows and 800 units, and is fitted by the default call in float32. It is *right* if
its relative gap is at most 1e-4 and it says `CONVERGED`, *wrong* if it says so at a larger gap, and
*honest* if it says something else.
"""

import argparse
import collections
import warnings

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header, row
from benchmarks.support.panels import panel


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=210, help="how many panels")


def main(first: int, count: int) -> None:
    header("Panels")
    row("seed", "panel", "status", "passes", "relative gap", "verdict")
    verdicts: collections.Counter[str] = collections.Counter()
    for seed in range(first, first + count):
        own = panel(seed)
        with warnings.catch_warnings(action="ignore"):
            result = sj.minimize(own.loss, own.start, own.data, key=KEY, weights=own.weights)
        flat = np.concatenate([np.asarray(x, float) for x in jax.tree.leaves(result.params)])
        least, status = own.value(own.minimum()), sj.Status(int(result.status))
        gap = (own.value(flat) - least) / (own.value(0 * flat) - least)
        verdict = "honest" if status != sj.Status.CONVERGED else "right" if gap <= 1e-4 else "wrong"
        verdicts[verdict] += 1
        row(seed, own.name, status.name, float(result.passes), f"{gap:.1e}", verdict)
    row(*(f"{verdicts[x]} {x}" for x in ("right", "honest", "wrong")))
