"""Many seeds and step sizes at once."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from scsg_jax._basics import checks, pairs
from scsg_jax._basics.algebra import cast_like
from scsg_jax._basics.tree import Loss, PyTree, Scalar, flatten, pytree, widen, working_dtype
from scsg_jax._methods.interface import Method
from scsg_jax._objective.build import checked_terms
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.control import program, when
from scsg_jax._runtime.settings import as_the_user, relaxed
from scsg_jax._sampling.prng import seeds_of
from scsg_jax._solve import driver, loop
from scsg_jax._solve.history import fill, measure
from scsg_jax._solve.limits import Options
from scsg_jax._solve.placement import Placement
from scsg_jax._solve.problem import pose
from scsg_jax._solve.result import History, Result
from scsg_jax._solve.trouble import warn_of_flawed_data
from scsg_jax._state import State, Status
from scsg_jax._sweep.lanes import (
    Choice,
    Layout,
    Shared,
    advance_lanes,
    drive_lanes,
    interleave,
    open_lanes,
    plan_layout,
    varying,
)


@pytree
class Sweep:
    """The runs of a sweep, and their summary over seeds.

    Attributes:
        results: A `Result` whose leading axes are the penalty and the step size, if given, and
            the seed.
        history: `results.history`, except that a run that converged or stalled keeps its last value
            for the points that it did not reach. None without `record_at`, like the next two.
        mean: The mean of `history` over seeds. It is NaN from where any seed diverged.
        stderr: The standard error of that mean.
        step_sizes: As given. None without them, like `best_step_size`.
        final_loss: The objective at the end of each run, as `evaluate` gives it. None unless there
            are `step_sizes`, `starts` or `penalties`.
        best_step_size: For each penalty, the one with the least mean `final_loss`, among those at
            which no seed diverged. NaN if there is none.
    """

    results: Result
    history: History | None
    mean: History | None
    stderr: History | None
    step_sizes: jax.Array | None
    final_loss: jax.Array | None
    best_step_size: jax.Array | None

    def __repr__(self) -> str:
        best = "" if self.best_step_size is None else f", best_step_size={self.best_step_size}"
        return f"Sweep({self.results!r}{best})"


@relaxed
def sweep(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    method: Method,
    *,
    key: jax.Array,
    num_seeds: int,
    step_sizes: Any = None,
    max_passes: Scalar | None = None,
    num_stages: Scalar | None = None,
    tol: Scalar | None = None,
    gap: Scalar | None = None,
    record_at: Any = None,
    metrics: Callable[[PyTree], PyTree] | None = None,
    weights: Any = None,
    penalty: Penalty | None = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
    vectorize: bool | None = None,
    starts: Callable[[jax.Array, PyTree], PyTree] | None = None,
    penalties: Sequence[Penalty] | None = None,
) -> Sweep:
    """Runs `minimize` for many seeds, and for each of `step_sizes` and `penalties`.

    Seed i runs with `jax.random.split(key, num_seeds)[i]`, and equals that single run up to
    rounding. Runs, or lanes, share one copy of the data on each device, and are spread over the
    local devices unless the data is sharded. Other arguments are those of `minimize`.

    Args:
        key: The source of the seeds.
        num_seeds: How many.
        step_sizes: Values to try in place of the method's own.
        callback: Gets a `State` with the leading axes of `results`. `StopIteration` ends all runs.
        vectorize: True maps the lanes with `vmap`. A lane whose stage ends then starts its next
            one, and lanes wait for each other only at the points of `record_at`. False runs them
            one after another, on all CPU cores. The default is True, except on a CPU outside
            `jit`, where False is faster. Lanes that read from disk always take turns.
        starts: `starts(key, params)` gives the starting point for a seed, from that seed's key.
        penalties: In place of `penalty`: a list of one kind, which differ only in their numbers.

    Example:
        ```python
        import jax, jax.numpy as jnp, scsg_jax as sj

        loss, data = lambda m, x: (m - x) ** 2 / 2, jnp.linspace(0, 2, 1000)
        runs = sj.sweep(loss, 0.0, data, sj.scsg(1.0, 100), key=jax.random.key(0), num_seeds=8,
                        step_sizes=[1e-5, 1e-2, 3.0], max_passes=2, record_at=[1, 2])
        assert runs.best_step_size == 1e-2 and runs.mean.metrics["loss"].shape == (3, 2)
        ```
    """
    params, key = checks.params(params), checks.key(key)
    checks.trainable(params)
    shape: tuple[int, ...] = (checks.count("num_seeds", num_seeds),)
    points = None if starts is None else _starting_points(starts, key, params, shape[0])
    if penalties is not None:
        if penalty is not None:
            raise ValueError("pass penalty or penalties, not both; penalties add up with +.")
        if not isinstance(penalties, Sequence) or not penalties:
            raise TypeError("penalties must be a list, such as [sj.penalties.l2(x) for x in grid].")
        penalty = penalties[0]
    problem = pose(
        loss,
        params,
        data,
        method,
        Options(max_passes, num_stages, tol, record_at, gap),
        metrics=metrics,
        weights=weights,
        penalty=penalty,
        others=(key, step_sizes, points, penalties),
    )
    driver.check_observers(problem.traced, progress, callback)
    if step_sizes is not None:
        step_sizes = jnp.asarray(checks.positive("step_sizes", step_sizes), working_dtype(params))
        if step_sizes.ndim != 1 or not step_sizes.size:
            raise ValueError(f"step_sizes must be a list of numbers, not shape {step_sizes.shape}.")
        problem.method.with_step_size(1.0)  # raises if it has none
        shape = (len(step_sizes), *shape)
    objective, choices = problem.objective, Choice(None, step_sizes)
    if penalties is not None:
        others = [checked_terms(loss, params, data, weights, x) for x in penalties[1:]]
        choices = choices._replace(penalty=varying([problem.terms, *others]))
        shape = (len(penalties), *shape)
        if not all(x.is_convex for x in others):  # a negative number may bend a smooth one down
            objective = dataclasses.replace(objective, may_have_saddles=True)
    params = pairs.split(params)
    seeds = seeds_of(key, shape[-1])
    place = Placement.of(params, (objective, seeds, step_sizes))
    layout = plan_layout(problem, shape, vectorize, on_mesh=place.mesh is not None)

    def report(state: State) -> None:
        assert callback is not None
        place.outside(lambda x: callback(problem.for_the_user(x)), state)

    def run(shared: Shared, seeds: jax.Array, points: PyTree, choices: Choice) -> Sweep:
        if layout.mesh is not None:
            everywhere = NamedSharding(layout.mesh, PartitionSpec())
            everything = jax.device_put((shared, seeds, points, choices), everywhere)
            shared, seeds, points, choices = everything
        groups = open_lanes(layout, shared, seeds, points, choices)
        if problem.traced:
            groups = [advance_lanes(layout, shared, groups[0], driver.NO_QUOTA)[0]]
        else:
            groups = drive_lanes(
                layout, shared, groups, problem.options, progress, callback and report
            )
        ends = [(x.choice, x.run.state, x.run.history, x.run.reported_gap) for x in groups]
        ranks = len(shape) > 1 or starts is not None
        return _summarise(layout, ranks, shared, ends, choices.step_size)

    shared = Shared(objective, problem.method, params, problem.limits, problem.metrics)
    runs = place.call(run, shared, seeds, points, choices)
    warn_of_flawed_data(problem, runs.results.status)
    return dataclasses.replace(runs, results=problem.for_the_user(runs.results))


def _starting_points(starts: Any, key: jax.Array, params: PyTree, count: int) -> PyTree:
    """Stacked, with pairs for complex numbers."""
    if not callable(starts):
        raise TypeError(f"starts must be a function starts(key, params), but it is {starts!r}.")
    params = jax.tree.map(jnp.asarray, params)

    def one(key: jax.Array) -> PyTree:
        with as_the_user():
            point = jax.tree.map(jnp.asarray, starts(key, params))
        got, wanted = (jax.tree.map(jnp.shape, x) for x in (point, params))
        if flatten(got) != flatten(wanted):
            raise ValueError(
                f"starts must return a point like params, {wanted}, but it gave {got}."
            )
        return pairs.split(cast_like(point, params))

    return jax.vmap(one)(jax.random.split(jax.random.clone(key), count))


@program("layout", "ranks")
def _summarise(layout: Layout, ranks: bool, shared: Shared, ends: PyTree, step_sizes: Any) -> Sweep:
    """If it `ranks` the runs, it gives each one's objective."""

    def close_lane(shared: Shared, end: tuple[Choice, State, History | None, Any]) -> PyTree:
        choice, state, history, gap = end
        objective = shared.with_choice(choice).objective

        def hold(history: History) -> History:
            last = measure(objective, state, shared.metrics)
            return fill(history, jnp.isnan(history.passes), last)

        settled = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
        held = history and when(settled, hold, history)
        final = objective.report(widen(state.params))["loss"] if ranks else None
        return loop.close_run(state, history, gap, objective.data.num_rows), held, final

    results, history, final = layout.unpad(layout.map(close_lane, shared, interleave(ends)))
    axis, seeds = len(layout.shape) - 1, layout.shape[-1]
    mean = jax.tree.map(lambda x: x.mean(axis), history)
    stderr = jax.tree.map(lambda x: x.std(axis, ddof=1) / math.sqrt(seeds), history)
    best = None
    if step_sizes is not None:
        sound = (results.status != Status.DIVERGED) & jnp.isfinite(final)
        score = jnp.where(sound, final, jnp.inf).mean(axis=-1)
        best = jnp.where(jnp.isfinite(score.min(-1)), step_sizes[score.argmin(-1)], jnp.nan)
    return Sweep(results, history, mean, stderr, step_sizes, final, best)
