"""The problems of the accuracy benchmarks and the races, each judged in the same terms."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.accuracy import gap, gap_tables, tables
from benchmarks.support import contest, nist, wages
from benchmarks.support.common import KEY
from benchmarks.support.judge import Judge
from benchmarks.support.likelihoods import LIKELIHOODS
from benchmarks.support.panels import panel
from benchmarks.support.random_losses import RANDOM_LOSSES

PROMISE = 1e-4  # the relative gap that `CONVERGED` stands for
RACES = ("easy", "ordinal", "tall", "flights", "softmax", "effects", "items", *contest.RESEARCH)


class Score(NamedTuple):
    """Of some runs. A run that does not say `CONVERGED` is neither right nor wrong."""

    runs: int
    right: int
    wrong: int  # `CONVERGED` beyond what that promises
    passes: float
    gradient_passes: float
    error: float  # the largest gap, over what is promised


Trial = Callable[[], Score]
Suite = Iterator[tuple[str, Callable[[], Trial]]]  # a name, and what sets its trial up


def score(results: Sequence[sj.Result], errors: Sequence[float]) -> Score:
    claims = np.array([x.status == sj.Status.CONVERGED for x in results])
    within = np.array(errors) <= 1
    return Score(
        runs=len(results),
        right=int((claims & within).sum()),
        wrong=int((claims & ~within).sum()),
        passes=float(np.mean([x.passes for x in results])),
        gradient_passes=float(np.mean([x.gradient_passes for x in results])),
        error=float(np.max(errors)),
    )


def _trial(solve: Callable[..., sj.Result], error: Callable[..., float], seeds: int = 1) -> Trial:
    def run() -> Score:
        results = [solve(key=key) for key in (jax.random.split(KEY, seeds) if seeds > 1 else [KEY])]
        return score(results, [error(x) for x in results])

    return run


def _table(model: tables.Model, way: str, share: float | None = None, warm: bool = False) -> Trial:
    """With a `share`, that part of the minimum is requested as the gap."""
    solve = tables.solver(model, way)
    first = solve(key=KEY)
    if warm:
        loss, _, data = solve.args
        solve = functools.partial(sj.minimize, loss, first.params, data, **solve.keywords)
    end = tables.weights_of(first)
    least, top = min(model.minimum(end), model.value(end)), model.value(0 * end)
    allowed = PROMISE * max(top - least, 1e-6 * top)
    if share is not None:
        allowed = max(share * least, allowed)
        solve = functools.partial(solve, gap=allowed)

    def error(result: sj.Result) -> float:
        return (model.value(tables.weights_of(result)) - least) / allowed

    return _trial(solve, error, 1 if share is None else 3)


def on_tables(part: int) -> Suite:
    for turn, title, model in tables.models(part):
        yield title, functools.partial(_table, model, tables.WAYS[turn % 2])


def on_likelihoods(part: int) -> Suite:
    def make(name: str) -> Trial:
        model = LIKELIHOODS[name]()
        judge, solve = Judge(model), functools.partial(sj.minimize, *model)
        least = judge.minimum(solve(key=KEY).params)
        return _trial(solve, lambda x: (judge.value(x.params) - least) / PROMISE, 3)

    return ((name, functools.partial(make, name)) for name in LIKELIHOODS)


def on_gaps(part: int) -> Suite:
    def generated(case: gap.Case) -> Trial:
        solve, true_gap, request = gap.solver(case), gap.true_gap(case)[0], case.gaps[0]
        seeds = 2 if case.name.startswith("large") else 10
        return _trial(
            lambda key: solve(key, gap=request), lambda x: true_gap(x.params) / request, seeds
        )

    def random(name: str) -> Trial:
        model = RANDOM_LOSSES[name]()
        true_gap = model.gap_function()

        def solve(key: jax.Array) -> sj.Result:
            data = sj.with_keys(model.data, key)
            return sj.minimize(model.loss, model.start, data, key=key, gap=1e-3)

        return _trial(solve, lambda x: true_gap(x.params) / 1e-3, 3)

    yield from ((case.name, functools.partial(generated, case)) for case in gap.cases())
    yield from ((name, functools.partial(random, name)) for name in RANDOM_LOSSES)
    for turn, title, model in tables.models(part, gap_tables.LEAST_ROWS):
        yield title, functools.partial(_table, model, tables.WAYS[turn % 2], 1e-2)


def on_panels(part: int) -> Suite:
    def make(seed: int) -> Trial:
        own = panel(seed)
        least, top = own.value(best := own.minimum()), own.value(0 * best)

        def error(result: sj.Result) -> float:
            flat = np.concatenate([np.asarray(x, float) for x in jax.tree.leaves(result.params)])
            return (own.value(flat) - least) / (PROMISE * (top - least))

        given = own.loss, own.start, own.data
        return _trial(functools.partial(sj.minimize, *given, weights=own.weights), error)

    return ((f"seed {k}", functools.partial(make, k)) for k in range(70 * part, 70 * (part + 1)))


def on_nist(part: int) -> Suite:
    """From NIST's starts, and from one near each. A local minimum is right."""

    def make(curve: nist.Curve, bits: int) -> Trial:
        factors = np.random.default_rng(part).lognormal(0, 0.3, curve.starts.shape)
        starts = [*curve.starts, *(curve.starts * factors)]
        starts = [x for x in starts if np.isfinite(curve.squares(x))]

        def loss(b: Any, point: Any) -> Any:
            return (curve.model(jnp, b, point[0]) - point[1]) ** 2 / 2

        def run() -> Score:
            with jax.enable_x64(bits == 64):
                ends = [sj.minimize(loss, x, curve.data, key=KEY) for x in starts]
            return score(ends, [2.0 * curve.can_descend(x.params, bits) for x in ends])

        return run

    for curve in nist.curves():
        for bits in 32, 64:
            yield f"{curve.name}, float{bits}", functools.partial(make, curve, bits)


def on_races(part: int) -> Suite:
    def make(name: str) -> Trial:
        race = contest.Contest(name)
        true_gap = race.hindsight([race.ours(*race.arguments)])[1]
        solve = functools.partial(race.solve, *race.arguments)
        return _trial(lambda key: solve(), lambda x: true_gap(x.params) / PROMISE)

    return ((name, functools.partial(make, name)) for name in RACES)


def _large_table(rng: np.random.Generator, columns: str, kind: str) -> tables.Model:
    n, d = (20_000, 250) if kind == "softmax" else (12_000, 1100)
    X = rng.standard_normal((n, d), np.float32)
    if columns == "correlated":
        X = np.cumsum(X, axis=1) / 10 + X / 3
    elif columns == "rare":
        X = (rng.random((n, d)) < np.geomspace(0.3, 3e-4, d)).astype(np.float32)
    z = X @ rng.normal(size=(d, 5))
    z = 2 * (z - z.mean(axis=0)) / z.std(axis=0)
    if columns == "raw":
        X = (X + 3) * np.exp(2 * rng.normal(size=d)).astype(np.float32)
    elif columns == "long rows":
        X *= abs(rng.standard_t(2, (n, 1))).astype(np.float32)
    y = {
        "logistic": z[:, 0] + rng.logistic(size=n) > 0,
        "poisson": rng.poisson(np.exp(z[:, 0] / 2)),
        "softmax": (z + rng.gumbel(size=z.shape)).argmax(axis=1),
    }[kind]
    return tables.Model(kind, X, y.astype(np.float32))


def on_large_models(part: int) -> Suite:
    """Too large for a whole Hessian. f* is where the default run ends, before any rule is off."""

    def make(turn: int, columns: str, kind: str, way: str, penalty: str) -> Trial:
        model = _large_table(np.random.default_rng([part, turn]), columns, kind)
        model = model._replace(**{penalty: 1e-3})
        solve = tables.solver(model, way)
        end = tables.weights_of(solve(key=KEY))
        least, top = model.value(end), model.value(0 * end)
        allowed = (10 if turn % 2 else 1) * PROMISE * (top - least)
        return _trial(
            functools.partial(solve, gap=allowed if turn % 2 else None),
            lambda x: (model.value(tables.weights_of(x)) - least) / allowed,
        )

    shapes, ways = ("correlated", "rare", "raw", "long rows"), (*tables.WAYS, "in a loop")
    for turn, (columns, way, penalty) in enumerate(itertools.product(shapes, ways, ("l2", "l1"))):
        own = (
            columns,
            ("logistic", "softmax", "poisson", "softmax", "logistic")[turn % 5],
            way,
            penalty,
        )
        yield ", ".join(own), functools.partial(make, turn + turn // 2 + part, *own)


def on_mixtures(part: int) -> Suite:
    """From nearly equal parts. A part that ends without rows is wrong, if the truth fits better."""

    def loss(p: Any, z: jax.Array) -> jax.Array:
        parts = jax.scipy.stats.norm.logpdf(z, p[1], jnp.exp(p[2])) + jax.nn.log_softmax(p[0])
        return -jax.nn.logsumexp(parts)

    def make(seed: int) -> Trial:
        rng = np.random.default_rng([part, seed])
        count, n = 2 + seed % 2, (2000, 40_000, 200_000)[seed % 3]
        truth = rng.normal(size=(3, count)) / 3 + np.outer([0, 3.5, 0], np.arange(count) - 0.6)
        own = rng.choice(count, n, p=np.exp(truth[0]) / np.exp(truth[0]).sum())
        z = rng.normal(truth[1, own], np.exp(truth[2, own])).astype(np.float32)
        start = np.outer([0, 0.1, 0], np.linspace(-1, 1, count))
        value = jax.jit(lambda p, z: jax.vmap(loss, (None, 0))(p, z).mean())
        return _trial(
            functools.partial(sj.minimize, loss, start, z),
            lambda x: float(value(x.params, z) - value(truth, z)) / PROMISE,
            seeds=5,
        )

    return ((f"seed {k}", functools.partial(make, k)) for k in range(12))


def _beside_float64(loss: Any, start: Any, data: Any, **options: Any) -> Trial:
    """f* is where a run in float64 ends, before any rule is off."""

    def value(params: Any) -> float:
        with jax.enable_x64():
            wide = jax.tree.map(np.float64, params)
            return float(sj.evaluate(loss, wide, data))

    solve = functools.partial(sj.minimize, loss, start, data, **options)
    with jax.enable_x64():
        least = value(
            sj.minimize(loss, jax.tree.map(np.float64, start), data, key=KEY, **options).params
        )
    allowed = PROMISE * abs(value(start) - least)
    return _trial(solve, lambda x: (value(x.params) - least) / allowed)


def on_constraints(part: int) -> Suite:
    sets = {
        "box": (optax.projections.projection_box, -0.1, 0.1),
        "simplex": (optax.projections.projection_simplex,),
        "l1 ball": (optax.projections.projection_l1_ball,),
        "l2 ball": (optax.projections.projection_l2_ball, 0.5),
    }

    def make(name: str, n: int, d: int, spread: float) -> Trial:
        rng = np.random.default_rng([part, n, d])
        X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1))) * rng.lognormal(0, spread, d)
        y = X @ (rng.normal(size=d) / X.std(axis=0)) + rng.normal(size=n)
        start, penalty = (
            np.full(d, 1 / d) * (name == "simplex"),
            sj.penalties.constraint(*sets[name]),
        )
        data = X.astype(np.float32), y.astype(np.float32)
        return _beside_float64(lambda w, e: (e[0] @ w - e[1]) ** 2, start, data, penalty=penalty)

    shapes = (300, 5, 0.0), (50_000, 30, 1.0), (2000, 100, 2.0), (100, 700, 0.5)
    for name, shape in itertools.product(sets, shapes):
        yield f"{name}, {shape}", functools.partial(make, name, *shape)


def on_wages(part: int) -> Suite:
    def make(case: wages.Case) -> Trial:
        return _beside_float64(*wages.wage_model(wages.careers(30_000, 1000, case.reach), case))

    return ((name, functools.partial(make, case)) for name, case in wages.CASES.items())


def on_warm_starts(part: int) -> Suite:
    """Every third table again, from its own result."""
    for turn, title, model in itertools.islice(tables.models(part), 0, None, 3):
        yield title, functools.partial(_table, model, tables.WAYS[turn % 2], warm=True)


SUITES: dict[str, Callable[[int], Suite]] = {
    "tables": on_tables,
    "likelihoods": on_likelihoods,
    "gaps": on_gaps,
    "panels": on_panels,
    "nist": on_nist,
    "races": on_races,
    "wages": on_wages,
    "constraints": on_constraints,
    "warm": on_warm_starts,
    "large": on_large_models,
    "mixtures": on_mixtures,
}
