"""The stages of `auto` under each of its plans, to show that an edit has changed no result.

Run it with a FILE that does not exist before the edit, and with the same FILE after it. It exits
with 1 if any stage then ends on other bits, or after other counts.
"""

import argparse
import hashlib
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import scsg_jax as sj
from benchmarks.support.common import KEY, header, logistic_problem, on_coefficients, row
from benchmarks.support.panels import panel

LOGISTIC, SQUARES = sj.losses.logistic(), sj.losses.least_squares()
MOST_STAGES = 12


def by_hand(params: Any, example: Any) -> jax.Array:
    return LOGISTIC(params, example)


def in_a_loop(params: Any, example: Any) -> jax.Array:
    """No layers are found inside a loop."""
    return jax.lax.scan(lambda _, __: (LOGISTIC(params, example), None), 0.0, length=1)[0]


def peak(b: Any, point: Any) -> jax.Array:
    return (b[0] * jnp.exp(-b[1] * (point[0] - b[2]) ** 2) - point[1]) ** 2


def mixture(b: Any, x: Any) -> jax.Array:
    return -jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, b[0], jnp.exp(b[1])))


def factorised(tables: Any, rating: Any) -> jax.Array:
    return (tables[0][rating[0]] @ tables[1][rating[1]] - rating[2]) ** 2


def problems() -> Iterator[tuple[str, tuple[Any, Any, Any], dict[str, Any]]]:
    """A name, the loss with its start and data, and the options."""
    rng, l1, l2 = np.random.default_rng(0), on_coefficients(l1=3e-3), on_coefficients(l2=1e-3)
    for name, loss, shape, options in [
        ("whole Hessian, all rows", by_hand, (500, 6), {}),
        ("whole Hessian, uniform sample", LOGISTIC, (70_000, 6), {}),
        ("whole Hessian, a gap", by_hand, (200_000, 6), {"gap": 1e-3}),
        ("ADMM", LOGISTIC, (70_000, 20), {"penalty": l1}),
        ("rented Fisher matrix", in_a_loop, (20_000, 40), {}),
        ("rented diagonal", LOGISTIC, (9000, 400), {"penalty": l2}),
        ("inner steps, ready-made", LOGISTIC, (40_000, 530), {"penalty": l2, "gap": 1e-5}),
        ("inner steps, layers", by_hand, (40_000, 530), {"penalty": l2, "gap": 1e-5}),
        ("inner steps, l1", LOGISTIC, (12_000, 1100), {"penalty": l1}),
        ("no layers", in_a_loop, (12_000, 1100), {"penalty": l2}),
        ("FISTA", SQUARES, (100, 2000), {"penalty": on_coefficients(l1=0.03)}),
    ]:
        X, y = logistic_problem(*shape)
        X[:, 0] += 100 * (loss is LOGISTIC)  # which is then centred
        yield name, (loss, LOGISTIC.init((X, y)), (X, y)), options
    data = scipy.sparse.random(20_000, 2000, 0.005, "csr", "f", rng), rng.random(20_000) < 0.3
    yield "sparse", (LOGISTIC, LOGISTIC.init(data), data), {"penalty": l2}
    x = rng.normal(size=2000) + 3 * rng.integers(2, size=2000)
    curve = x, 2 * np.exp(-((x - 1) ** 2)) + rng.normal(size=2000) / 9
    yield "Levenberg–Marquardt", (peak, np.array([1, 0.3, 0]), curve), {}
    yield "saddles", (mixture, np.zeros((2, 2)), x), {}
    ratings = *rng.integers(200, size=(2, 8000)), rng.normal(size=8000)
    yield (
        "factorisation",
        (factorised, np.zeros((2, 200, 3)), ratings),
        {"penalty": sj.penalties.l2(1e-3)},
    )
    for effects in "trends", "three":
        own = panel(1, rows=8000, effects=effects)
        yield f"fixed effects, {effects}", (own.loss, own.start, own.data), {}


def digest(result: sj.Result) -> str:
    leaves = jax.tree.leaves((result.params, result.status, result.gap, result.gradient_passes))
    return hashlib.sha1(b"".join(np.asarray(x).tobytes() for x in leaves)).hexdigest()[:12]


def stages(given: tuple[Any, Any, Any], options: dict[str, Any], jit: bool) -> list[str]:
    loss, start, data = given

    def solve(data: Any, count: Any) -> sj.Result:
        return sj.minimize(loss, start, data, key=KEY, num_stages=count, **options)

    found, program = (
        [],
        jit and not scipy.sparse.issparse(jax.tree.leaves(data)[0]) and jax.jit(solve),
    )
    for count in range(1, MOST_STAGES + 1):
        result = program(data, count) if program else solve(data, count)
        found.append(digest(result))
        if result.status != sj.Status.BUDGET_SPENT:
            break
    return found


def flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path)
    parser.add_argument("--jit", action="store_true", help="run each as one program")


def main(file: Path, jit: bool) -> None:
    warnings.simplefilter("ignore")
    before, found = json.loads(file.read_text()) if file.exists() else None, {}
    header("Stages, and those that have changed")
    for name, given, options in problems():
        found[name] = stages(given, options, jit)
        pairs = enumerate(zip((before or found)[name], found[name], strict=False), 1)
        row(name, len(found[name]), [k for k, (old, new) in pairs if old != new])
    if before is None:
        file.write_text(json.dumps(found))
    sys.exit(0 if before in (None, found) else 1)
