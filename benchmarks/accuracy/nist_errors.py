"""Standard errors of NIST's curve fits, beside those from a float64 Hessian.

Each fit that the default call solves, from either start, gets both kinds of errors. The reference
is taken a few Newton steps from the certified minimiser. Errors are right if all are within 5%, and
withheld if the rest are infinite or NaN.
"""

import collections
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header
from benchmarks.support.nist import Curve, curves
from benchmarks.support.results import Table, Tables


def reference(curve: Curve, loss: Any, bits: int) -> dict[str, np.ndarray]:
    """Lanczos1 fits so closely that its residuals depend on how data and minimiser are rounded."""
    data = tuple(x.astype(f"float{bits}").astype(float) for x in curve.data)
    with jax.enable_x64():
        scale, at = curve.certified, np.ones_like(curve.certified)

        def losses(u: Any) -> Any:
            return jax.vmap(loss, (None, 0))(scale * u, data)

        hessian = jax.jit(jax.hessian(lambda u: losses(u).sum()))
        scores = jax.jit(jax.jacfwd(losses))
        for _ in range(3):
            at = at - np.linalg.solve(hessian(at), np.sum(scores(at), axis=0))
        inverse = np.linalg.inv(hessian(at))
        spread = np.linalg.norm(np.asarray(scores(at)) @ inverse, axis=0)
    return {"hessian": abs(scale) * np.sqrt(np.diag(inverse)), "sandwich": abs(scale) * spread}


def tally(table: Table, bits: int) -> None:
    found: dict[Any, list[str]] = collections.defaultdict(list)
    for curve in curves():

        def loss(b: Any, point: Any, curve: Curve = curve) -> Any:
            return (curve.model(jnp, b, point[0]) - point[1]) ** 2 / 2

        wanted = reference(curve, loss, bits)
        for start in curve.starts:
            result = sj.minimize(loss, start, curve.data, key=KEY)
            if not curve.is_solved(result.params, bits):
                continue
            for kind, right in wanted.items():
                errors = sj.covariance(loss, result.params, curve.data, kind=kind).std_errors
                if np.allclose(result.params, curve.certified, rtol=0.5, atol=0):
                    ratios = np.asarray(errors) / right
                else:  # parts of the model have changed places
                    ratios = np.sort(errors) / np.sort(right)
                worst = max(ratios[np.isfinite(ratios)], key=lambda x: abs(x - 1), default=1.0)
                off = abs(worst - 1)
                verdict = "right" if np.isfinite(ratios).all() else "withheld"
                verdict = verdict if off < 0.05 else "rough" if off < 0.2 else "wrong"
                ratio = f" (×{worst:.2g})" if verdict == "wrong" else ""
                found[kind, verdict].append(curve.name + ratio)
        jax.clear_caches()
    for kind in "hessian", "sandwich":
        others = (found[kind, x] for x in ("rough", "withheld", "wrong"))
        table.add(f"float{bits}", kind, len(found[kind, "right"]), *others)


def main() -> Tables:
    warnings.simplefilter("ignore")
    header("Standard errors of the solved fits")
    table = Table("precision", "kind", "within 5%", "within 20%", "infinite or NaN", "further off")
    for bits in 64, 32:
        with jax.enable_x64(bits == 64):
            tally(table, bits)
    return Tables(errors=table)
