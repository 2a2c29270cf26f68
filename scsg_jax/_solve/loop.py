"""The one outer loop, as a compiled function that can pause after any block of inner steps.

Pausing serves twice. Outside `jit` the host gets control back, for progress, callbacks and Ctrl-C.
Under `vmap` a lane whose stage has ended starts its next one while longer stages go on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from scsg_jax._core import counter
from scsg_jax._core.tree import (
    PyTree,
    all_finite,
    blend,
    choose,
    is_float,
    strong,
    when,
    widen,
    working_dtype,
    zeros,
)
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.base import Objective
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Draws
from scsg_jax._solve.limits import Limits
from scsg_jax._solve.result import History, Result
from scsg_jax._state import FORMAT_VERSION, State, Status

Metrics = Callable[[PyTree], PyTree] | None

_GO_ON = Status.BUDGET_SPENT.value  # the status of a run that has not been told to stop
_BETWEEN_STAGES = -1
_ROWS_PER_STEP = 16  # a quota counts inner steps, and this many rows of a batch as one more


class Run(NamedTuple):
    state: State  # as of the last stage end
    stage: Stage  # the stage under way, with its carry so far
    block: jax.Array  # int32 (): that stage's next block, or _BETWEEN_STAGES
    history: History | None


@jax.jit
def first_state(objective: Objective, method: Method, params: PyTree, seed: jax.Array) -> State:
    params = objective.penalty.enter(params)
    zero, no_count = jnp.int32(0), jnp.zeros(2, jnp.uint32)
    state = State(
        params=params,
        average=jax.tree.map(jnp.copy, widen(params)),
        memory=strong(method.init(objective, widen(params))),
        seed=seed,
        num_stages=zero,
        examples=no_count,
        gradients=no_count,
        status=jnp.int32(_GO_ON),
        mean_weight=jnp.zeros((), working_dtype(params)),
        heaviest_row=zero,
        version=jnp.int32(FORMAT_VERSION),
    )
    return _with_weighting(objective, state)


def _with_weighting(objective: Objective, state: State) -> State:
    weighting = objective.data.weighting
    if weighting is None:
        return state
    return state._replace(mean_weight=weighting.mean, heaviest_row=weighting.heaviest)


@jax.jit(static_argnames="metrics")
def open_run(
    objective: Objective, method: Method, state: State, limits: Limits, metrics: Metrics
) -> Run:
    state = strong(_with_weighting(objective, state)._replace(status=jnp.int32(_GO_ON)))
    history = None
    if limits.points is not None:

        def blank(like: Any) -> jax.Array:
            shape = len(limits.points), *like.shape
            return jnp.full(shape, jnp.nan if is_float(like) else 0, like.dtype)

        history = jax.tree.map(blank, measure.eval_shape(objective, state, metrics))
    stage = zeros(_begin.eval_shape(objective, method, state, limits.tol))
    return Run(state, stage, jnp.int32(_BETWEEN_STAGES), history)


@jax.jit(static_argnames="metrics")
def advance(
    objective: Objective,
    method: Method,
    run: Run,
    limits: Limits,
    metrics: Metrics,
    quota: jax.Array,
    interleave: jax.Array,
) -> tuple[Run, jax.Array]:
    """Works until the run stops or `quota` is used up, and says whether there is more to do.

    With `interleave`, a tick takes at most half a typical stage, which keeps mapped lanes busy.
    Neither argument changes a bit of the result.
    """

    def unfinished(run: Run) -> jax.Array:
        spent = counter.reached(run.state.examples, limits.examples)
        spent |= run.state.num_stages >= limits.stages
        return (run.block != _BETWEEN_STAGES) | ((run.state.status == _GO_ON) & ~spent)

    def due(run: Run) -> jax.Array:
        """The points that the last stage end is the first to reach."""
        if run.history is None:
            return jnp.zeros(1, bool)
        reached = counter.reached(run.state.examples, limits.points)
        return reached & jnp.isnan(run.history.passes) & (run.state.status != Status.DIVERGED)

    def may_work(loop: tuple[Run, jax.Array]) -> jax.Array:
        return unfinished(loop[0]) & (loop[1] > 0) & ~due(loop[0]).any()

    def tick(loop: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        # Under vmap this also runs for lanes that have nothing to do; `awake` keeps them idle.
        return _tick(objective, method, *loop, limits.tol, interleave, awake=may_work(loop))

    def record(run: Run) -> Run:
        assert run.history is not None
        now = measure(objective, run.state, metrics)
        return run._replace(history=fill(run.history, due(run), now))

    def work_then_record(loop: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, left = lax.while_loop(may_work, tick, loop)
        return when(due(run).any(), record, run), left

    if run.history is None:
        run, _ = lax.while_loop(may_work, tick, (run, quota))
    else:
        run, _ = lax.while_loop(
            lambda loop: may_work(loop) | due(loop[0]).any(), work_then_record, (run, quota)
        )
    return run, unfinished(run)


def _tick(
    objective: Objective,
    method: Method,
    run: Run,
    quota: jax.Array,
    tol: Any,
    interleave: jax.Array,
    awake: jax.Array,
) -> tuple[Run, jax.Array]:
    """Begins a stage if none is under way, takes some of its steps, and ends it if that is all."""
    state, data = run.state, objective.data
    begins = awake & (run.block == _BETWEEN_STAGES)
    _, stage = when(
        begins, lambda both: (both[0], _begin(objective, method, both[0], tol)), (state, run.stage)
    )
    quota -= begins * (1 + stage.extra_examples.astype(jnp.float32) / _ROWS_PER_STEP)

    draws = _draws(objective, method, state, stage)
    size = data.block_size(draws)
    cost = size * (1 + draws.minibatch_size / _ROWS_PER_STEP)
    most = jnp.where(interleave, max(1, draws.typical_length // (2 * size)), 2**30)
    start, last = jnp.maximum(run.block, 0), -(-stage.length // size)
    allowed = jnp.clip(quota / cost, 1, most.astype(jnp.float32)).astype(jnp.int32)
    stop = start + awake * jnp.minimum(allowed, last - start)
    carry = data.fold(
        functools.partial(method.inner_step, objective, stage),
        stage.carry,
        draws,
        stage.length,
        (start, stop),
        lambda block: objective.prepare(stage.anchor.params, block) if stage.anchor else block,
    )
    stage = stage._replace(carry=carry)

    def end(both: tuple[State, Stage]) -> tuple[State, Stage]:
        return _end(objective, method, *both, draws), both[1]

    ends = awake & ((stop == last) | ~all_finite(carry))
    state, stage = when(ends, end, (state, stage))
    run = Run(state, stage, jnp.where(ends, _BETWEEN_STAGES, stop), run.history)
    return run, quota - (stop - start).astype(jnp.float32) * cost


@jax.jit
def _begin(objective: Objective, method: Method, state: State, tol: Any) -> Stage:
    """The method's stage, with its status settled and its anchor counted among the extras."""
    params = widen(state.params)
    key, _ = prng.keys_of(state.seed, state.num_stages)
    stage = method.begin(objective, state._replace(params=params), key)
    anchor = stage.anchor
    if anchor is None and tol is not None:
        anchor = objective.anchor(params)
    status = jnp.int32(_GO_ON if stage.status is None else stage.status)
    if anchor is not None and stage.status is None:
        status = jnp.where(all_finite((anchor.value, anchor.grad)), status, Status.DIVERGED.value)
    if anchor is not None and tol is not None:
        norm = jnp.sqrt(objective.stationarity_sq(anchor.params, anchor.grad)) + anchor.error
        verdict = jnp.where(norm <= tol, Status.CONVERGED.value, _GO_ON)
        status = jnp.where(status == Status.DIVERGED, status, verdict)
    batch_size = counter.word(0 if anchor is None else anchor.size)
    stage = stage._replace(
        length=jnp.where(status == _GO_ON, stage.length, 0).astype(jnp.int32),
        extra_examples=batch_size + counter.word(stage.extra_examples),
        extra_gradients=batch_size + counter.word(stage.extra_gradients),
        status=status,
    )
    return strong(stage)


def _draws(objective: Objective, method: Method, state: State, stage: Stage) -> Draws:
    return method.draws(objective, stage, prng.keys_of(state.seed, state.num_stages)[1])


def _end(objective: Objective, method: Method, state: State, stage: Stage, draws: Draws) -> State:
    """The state after `stage`. One that diverged is paid for, and leaves no other trace."""
    outcome = method.conclude(objective, stage, stage.carry)
    verdict = jnp.asarray(stage.status)
    status = jnp.where(verdict == _GO_ON, outcome.status, verdict).astype(jnp.int32)
    tested = state.params if stage.anchor is None else stage.anchor.params
    params = choose(verdict == Status.CONVERGED, widen(tested), outcome.params)
    params = optax.tree.cast_like(params, state.params)
    number = state.num_stages + 1
    after = state._replace(
        params=params,
        average=blend(state.average, widen(params), 1 / number.astype(jnp.float32)),
        memory=strong(outcome.memory, like=state.memory),
        num_stages=number,
        status=status,
    )
    average = choose(number == 1, widen(params), after.average)  # with no rounding
    sound = all_finite(params) & (status != Status.DIVERGED)
    failed = state._replace(status=jnp.int32(Status.DIVERGED))
    per_step = draws.minibatch_size
    examples = counter.add(state.examples, stage.length, per_step)
    gradients = counter.add(state.gradients, stage.length, per_step * method.gradients_per_example)
    return choose(sound, after._replace(average=average), failed)._replace(
        examples=counter.add(counter.add(examples, stage.extra_examples), outcome.extra_examples),
        gradients=counter.add(
            counter.add(gradients, stage.extra_gradients), outcome.extra_gradients
        ),
    )


@jax.jit(static_argnames="metrics")
def measure(objective: Objective, state: State, metrics: Metrics) -> History:
    values = objective.report(widen(state.params)) if metrics is None else metrics(state.params)
    return History(_passes(state, state.examples, objective.size), strong(values))


def fill(history: History, where: jax.Array, entry: History) -> History:
    """`history` with `entry` at some of its points."""

    def enter(column: jax.Array, value: jax.Array) -> jax.Array:
        return jnp.where(where.reshape(-1, *[1] * value.ndim), value, column)

    return jax.tree.map(enter, history, entry)


@jax.jit(static_argnames="size")
def close_run(state: State, history: History | None, size: int) -> Result:
    return Result(
        params=state.params,
        average_params=optax.tree.cast_like(state.average, state.params),
        status=state.status,
        num_stages=state.num_stages,
        passes=_passes(state, state.examples, size),
        gradient_passes=_passes(state, state.gradients, size),
        history=history,
        state=state,
    )


def _passes(state: State, count: jax.Array, size: int) -> jax.Array:
    return counter.to_passes(count, size, working_dtype(state.params))
