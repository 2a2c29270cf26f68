"""Generated panels with fixed effects and raw columns, against a direct solve in float64.

Each has 24,000 rows and 800 units, and is fitted by the default call in float32. It exits with 1 if
one says `CONVERGED` at a relative gap above 1e-4.
"""

import argparse
import collections
import warnings

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header, row
from benchmarks.support.panels import panel
from benchmarks.support.results import Table, Tables


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=210, help="how many panels")


def main(first: int, count: int) -> Tables:
    header("Panels")
    row("seed", "panel", "status", "passes", "relative gap")
    gaps = collections.defaultdict(list)
    for seed in range(first, first + count):
        own = panel(seed)
        with warnings.catch_warnings(action="ignore"):
            result = sj.minimize(own.loss, own.start, own.data, key=KEY, weights=own.weights)
        flat = np.concatenate([np.asarray(x, float) for x in jax.tree.leaves(result.params)])
        least, status = own.value(own.minimum()), sj.Status(int(result.status))
        gap = (own.value(flat) - least) / (own.value(0 * flat) - least)
        gaps[status].append(gap)
        row(seed, own.name, status.name, float(result.passes), f"{gap:.1e}")
    table = Table("status", "panels", "within a relative gap of 10⁻⁴", "largest gap")
    for status, found in gaps.items():
        table.add(f"`{status.name}`", len(found), sum(x <= 1e-4 for x in found), max(found))
    return Tables(statuses=table).provided(all(x <= 1e-4 for x in gaps[sj.Status.CONVERGED]))
