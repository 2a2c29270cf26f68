"""The one outer loop, compiled or on the host. It can pause after any block of inner steps.

Pausing serves twice. Outside `jit` the host gets control back, for progress, callbacks and Ctrl-C.
Under `vmap` a lane whose stage has ended starts its next one while longer stages go on.
"""

import math
from typing import Any, NamedTuple

import chex
import jax
from jax.tree_util import Partial

from scsg_jax._basics import counter, xp
from scsg_jax._basics.algebra import all_finite, blend, cast_like
from scsg_jax._basics.tree import Constant, PyTree, strong, widen, working_dtype
from scsg_jax._methods.interface import Cached, Method, Stage
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.view import Anchor
from scsg_jax._runtime.control import choose, placeholder, program, when, while_loop, while_noted
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Draws, Examples
from scsg_jax._solve.history import Metrics, as_passes, blank, fill, measure
from scsg_jax._solve.limits import Limits
from scsg_jax._solve.result import LARGEST_GAP, NO_GAP, History, Result
from scsg_jax._state import FORMAT_VERSION, State, Status

_GO_ON = Status.BUDGET_SPENT.value  # the status of a run that has not been told to stop
_BETWEEN_STAGES = -1
_ROWS_PER_STEP = 16  # a quota counts inner steps, and this many rows of a batch as one more


class Run(NamedTuple):
    state: State  # as of the last stage end
    stage: Stage  # the one under way, with its carry so far; None without steps or shapes
    block: jax.Array  # int32 (): that stage's next block, or _BETWEEN_STAGES
    history: History | None
    gap: jax.Array  # the method's estimate at the last stage end
    has_gap: Constant  # whether it ever has one
    cache: PyTree  # of a method whose memory is `Cached`, in a tuple; else None

    @property
    def reported_gap(self) -> jax.Array | None:
        return self.gap if self.has_gap.value else None


@program()
def first_state(objective: FiniteSum, method: Method, params: PyTree, seed: jax.Array) -> State:
    params = objective.penalty.enter(params)
    zero, no_count = xp.int32(0), xp.zeros(2, xp.uint32)
    state = State(
        params=params,
        average=jax.tree.map(xp.copy, widen(params)),
        memory=strong(_apart(method.init(objective, widen(params)))[0]),
        seed=seed,
        num_stages=zero,
        examples=no_count,
        gradients=no_count,
        status=xp.int32(_GO_ON),
        mean_weight=xp.zeros((), working_dtype(params)),
        heaviest_row=zero,
        version=xp.int32(FORMAT_VERSION),
    )
    return _with_weighting(objective, state)


def _apart(memory: PyTree) -> tuple[PyTree, tuple | None]:
    """What a state holds of a method's memory, and the `cache` of a run."""
    return (memory.memory, (memory.cache,)) if isinstance(memory, Cached) else (memory, None)


def _with_weighting(objective: FiniteSum, state: State) -> State:
    weighting = objective.data.weighting
    if weighting is None:
        return state
    return state._replace(mean_weight=weighting.mean, heaviest_row=weighting.heaviest)


@program()
def open_run(
    objective: FiniteSum, method: Method, state: State, limits: Limits, metrics: Metrics
) -> Run:
    state = strong(_with_weighting(objective, state)._replace(status=xp.int32(_GO_ON)))
    history = None if limits.points is None else blank(state, metrics, len(limits.points))
    cache = strong(_apart(method.init(objective, widen(state.params)))[1])
    stage: Any = placeholder(_begin.compiled, objective, method, state, limits.tol, cache)
    has_gap = Constant(method.stops_by_itself or _gives_a_gap(objective, method, stage))
    stage = None if stage is None or stage.length is None else stage
    unknown = xp.full((), xp.nan, working_dtype(state.params))
    return Run(state, stage, xp.int32(_BETWEEN_STAGES), history, unknown, has_gap, cache)


def _gives_a_gap(objective: FiniteSum, method: Method, stage: Stage) -> bool:
    def gap() -> Any:
        found = method.conclude(objective, stage, stage.carry).gap
        return None if isinstance(found, float) and math.isnan(found) else found

    return jax.eval_shape(gap) is not None


@program()
def unless_finished(objective: FiniteSum, method: Method, state: State, run: Run) -> Run:
    """`run` has been opened from `state`. If that was a run's end, there is no more to do."""
    ended, gap = method._ending(objective, run.state._replace(status=state.status))
    ended &= state.status != _GO_ON
    state = run.state._replace(status=xp.where(ended, state.status, run.state.status))
    return run._replace(state=state, gap=xp.where(ended, gap, run.gap).astype(run.gap.dtype))


@program()
def advance(
    objective: FiniteSum,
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
            return xp.zeros(1, bool)
        reached = counter.reached(run.state.examples, limits.points)
        return reached & xp.isnan(run.history.passes) & (run.state.status != Status.DIVERGED)

    def may_work(loop: tuple[Run, jax.Array]) -> jax.Array:
        return unfinished(loop[0]) & (loop[1] > 0) & ~due(loop[0]).any()

    def tick(loop: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, left = loop
        if run.stage is None:
            stage = _begin(objective, method, run.state, limits.tol, run.cache)
            if stage.length is None:
                return _without_steps(objective, method, run, stage, left)
            return run._replace(stage=stage, block=xp.int32(0)), left  # only the host gets here
        # Under vmap this also runs for lanes that have nothing to do; `awake` keeps them idle.
        return _tick(objective, method, *loop, limits.tol, interleave, awake=may_work(loop))

    def record(run: Run) -> Run:
        assert run.history is not None
        now = measure(objective, run.state, metrics)
        return run._replace(history=fill(run.history, due(run), now))

    def work_then_record(loop: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, left = while_loop(may_work, tick, loop)
        return when(due(run).any(), record, run), left

    if run.history is None:
        run, _ = while_noted(may_work, tick, (run, quota))
    else:
        run, _ = while_loop(
            lambda loop: may_work(loop) | due(loop[0]).any(), work_then_record, (run, quota)
        )
    return run, unfinished(run)


def _without_steps(
    objective: FiniteSum, method: Method, run: Run, stage: Stage, quota: jax.Array
) -> tuple[Run, jax.Array]:
    state, gap, cache = _end(objective, method, run.state, stage, 0)
    before, after = (counter.to_passes(x.examples, 1, xp.float32) for x in (run.state, state))
    cost = 1 + (after - before) / _ROWS_PER_STEP
    return run._replace(state=state, gap=gap, cache=cache), quota - cost


def _tick(
    objective: FiniteSum,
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

    def begin(now: tuple[State, Stage]) -> tuple[State, Stage]:
        return now[0], _begin(objective, method, now[0], tol, run.cache)

    _, stage = when(begins, begin, (state, run.stage))
    quota = quota - begins * (1 + xp.real(stage.extra_examples) / _ROWS_PER_STEP)

    draws = _draws(objective, method, state, stage)
    size = data.block_size(draws)
    cost = size * (1 + draws.minibatch_size / _ROWS_PER_STEP)
    most = xp.where(interleave, max(1, draws.typical_length // (2 * size)), 2**30)
    start, last = xp.maximum(run.block, 0), -(-stage.length // size)
    allowed = xp.clip(quota / cost, 1, xp.real(most)).astype(xp.int32)
    stop = start + awake * xp.minimum(allowed, last - start)
    bare = objective.for_kernels()
    needed = method._for_steps(stage)
    carry = data.fold(
        Partial(type(method).inner_step, method, bare, needed),
        stage.carry,
        draws,
        stage.length,
        (start, stop),
        Partial(_prepare, bare, needed.anchor),
    )
    stage = stage._replace(carry=carry)

    def end(now: tuple[Stage, tuple]) -> tuple[Stage, tuple]:
        return now[0], _end(objective, method, now[1][0], now[0], draws.minibatch_size)

    ends = awake & ((stop == last) | ~all_finite(carry))
    stage, (state, gap, cache) = when(ends, end, (stage, (state, run.gap, run.cache)))
    block = xp.where(ends, _BETWEEN_STAGES, stop)
    run = run._replace(state=state, stage=stage, block=block, gap=gap, cache=cache)
    return run, quota - xp.real(stop - start) * cost


def _prepare(objective: FiniteSum, anchor: Anchor | None, block: Examples) -> Examples:
    return block if anchor is None else objective.prepare(anchor.params, block)


@program()
def _begin(objective: FiniteSum, method: Method, state: State, tol: Any, cache: PyTree) -> Stage:
    """The method's stage, with its status settled and its anchor counted among the extras."""
    params = widen(state.params)
    key, _ = prng.keys_of(state.seed, state.num_stages)
    memory = state.memory if cache is None else Cached(state.memory, *cache)
    stage = method.begin(objective, state._replace(params=params, memory=memory), key)
    anchor = stage.anchor
    if anchor is None and tol is not None:
        anchor = objective.anchor(params)
    status = xp.int32(_GO_ON if stage.status is None else stage.status)
    if anchor is not None and stage.status is None:
        status = xp.where(all_finite((anchor.value, anchor.grad)), status, Status.DIVERGED.value)
    if anchor is not None and tol is not None:
        norm = xp.sqrt(objective.stationarity_sq(anchor.params, anchor.grad)) + anchor.error
        verdict = xp.where(norm <= tol, Status.CONVERGED.value, _GO_ON)
        status = xp.where(status == Status.DIVERGED.value, status, verdict)
    if stage.length is not None:
        length = xp.where(status == _GO_ON, stage.length, 0)
        stage = stage._replace(length=xp.asarray(length, xp.int32))
    examples, gradients = (
        counter.plus(x, 0 if anchor is None else anchor.size)
        for x in (stage.extra_examples, stage.extra_gradients)
    )
    return strong(stage._replace(extra_examples=examples, extra_gradients=gradients, status=status))


def _draws(objective: FiniteSum, method: Method, state: State, stage: Stage) -> Draws:
    return method.draws(objective, stage, prng.keys_of(state.seed, state.num_stages)[1])


def _end(
    objective: FiniteSum, method: Method, state: State, stage: Stage, per_step: int
) -> tuple[State, jax.Array, PyTree]:
    """The state, the gap and the cache. A stage that diverged leaves only its cost."""
    outcome = method.conclude(objective, stage, stage.carry)
    memory, cache = _apart(outcome.memory)
    chex.assert_trees_all_equal_shapes(outcome.params, state.params)
    verdict = xp.asarray(stage.status)
    status = xp.where(verdict == _GO_ON, outcome.status, verdict).astype(xp.int32)
    tested = state.params if stage.anchor is None else stage.anchor.params
    params = choose(verdict == Status.CONVERGED, widen(tested), outcome.params)
    params = cast_like(params, state.params)
    number = state.num_stages + 1
    after = state._replace(
        params=params,
        average=blend(state.average, widen(params), 1 / number.astype(xp.float32)),
        memory=strong(memory, like=state.memory),
        num_stages=number,
        status=status,
    )
    average = choose(number == 1, widen(params), after.average)  # with no rounding
    sound = all_finite(params) & (status != Status.DIVERGED)
    failed = state._replace(status=xp.int32(Status.DIVERGED))
    examples = counter.add(state.examples, stage.length, per_step)
    gradients = counter.add(state.gradients, stage.length, per_step * method.gradients_per_example)
    gap = xp.asarray(xp.where(sound, outcome.gap, xp.nan), working_dtype(params))
    state = choose(sound, after._replace(average=average), failed)._replace(
        examples=counter.add(counter.add(examples, stage.extra_examples), outcome.extra_examples),
        gradients=counter.add(
            counter.add(gradients, stage.extra_gradients), outcome.extra_gradients
        ),
    )
    return state, gap, strong(cache)


@program()
def close_run(state: State, history: History | None, gap: jax.Array | None, size: Any) -> Result:
    """`gap` is None for a method that never has one."""
    if gap is not None:
        gap = xp.where(xp.isnan(gap), NO_GAP, xp.clip(gap, 0, LARGEST_GAP))
    return Result(
        params=state.params,
        average_params=cast_like(state.average, state.params),
        status=state.status,
        num_stages=state.num_stages,
        passes=as_passes(state, state.examples, size),
        gradient_passes=as_passes(state, state.gradients, size),
        history=history,
        state=state,
        _gap=gap,
    )
