"""NIST's certified curve fits: the default call beside SciPy and Optimistix.

Each of 27 models is fitted from both of its starts, and from `--starts` points around
each, whose parameters are off by about 30%. SciPy's `least_squares` always has float64, and the
`LevenbergMarquardt` of Optimistix has tight tolerances and 2,000 steps. It exits with 1 if a run of
ours says `CONVERGED` where SciPy can still descend.
"""

import argparse
import collections
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import least_squares

import scsg_jax as sj
from benchmarks.support.common import KEY, header
from benchmarks.support.nist import Curve, curves
from benchmarks.support.results import Table, Tables

SQUARES: dict[str, Callable[[Any], Any]] = {
    "power": lambda r: r**2 / 2,
    "product": lambda r: 0.5 * r * r,
    "normal": lambda r: -jax.scipy.stats.norm.logpdf(r),
}


def starts_of(curve: Curve, count: int, rng: np.random.Generator) -> np.ndarray:
    starts = curve.starts.repeat(count or 1, axis=0)
    starts = starts * rng.lognormal(0, 0.3 * bool(count), starts.shape)
    return starts[[np.isfinite(curve.squares(x)) for x in starts]]


def tally(table: Table, bits: int, count: int, square: Callable[[Any], Any]) -> int:
    """Adds a row, and gives the number of our false claims."""
    rng, solved, missed, false = np.random.default_rng(0), collections.Counter[str](), [], 0
    tolerance = 1e-12 if bits == 64 else 1e-6
    peer = optimistix.LevenbergMarquardt(tolerance, tolerance)
    for curve in curves():

        def residual(b: Any, point: Any, curve: Curve = curve) -> Any:
            return curve.model(jnp, b, point[0]) - point[1]

        residuals, data = jax.vmap(residual, (None, 0)), jax.tree.map(jnp.asarray, curve.data)
        for start in starts_of(curve, count, rng):
            result = sj.minimize(lambda *x: square(residual(*x)), start, curve.data, key=KEY)
            ends = {
                "ours": result.params,
                "SciPy": least_squares(curve.residuals, start).x,
                "Optimistix": optimistix.least_squares(
                    residuals, peer, jnp.asarray(start), data, max_steps=2000, throw=False
                ).value,
            }
            solved.update({name: curve.is_solved(x, bits) for name, x in ends.items()}, runs=1)
            if not curve.is_solved(result.params, bits):
                status = sj.Status(int(result.status))
                false += status == sj.Status.CONVERGED and curve.can_descend(result.params, bits)
                missed.append(f"{curve.name} {status.name}")
        jax.clear_caches()
    counts = (solved[name] for name in ("runs", "ours", "SciPy", "Optimistix"))
    table.add("off by about 30%" if count else "NIST's two", f"float{bits}", *counts, false)
    print("Our misses:", ", ".join(missed))
    return false


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--starts", type=int, default=3, help="around each of NIST's own")
    parser.add_argument("--square", choices=SQUARES, default="power", help="how it is written")


def main(starts: int, square: str) -> Tables:
    warnings.simplefilter("ignore")
    header("Fits within 0.1% of the certified sum of squares")
    solvers, false = ("ours", "SciPy", "Optimistix"), 0
    table = Table("starts", "precision", "runs", *solvers, "falsely `CONVERGED`")
    for count, bits in itertools.product(sorted({0, starts}), (64, 32)):
        with jax.enable_x64(bits == 64):
            false += tally(table, bits, count, SQUARES[square])
    return Tables(solved=table).provided(not false)
