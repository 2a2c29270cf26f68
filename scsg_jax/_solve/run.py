"""One run, from a posed problem to its result, wherever it takes place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import checks, internals, pairs, xp
from scsg_jax._basics.tree import PyTree, is_traced
from scsg_jax._methods.interface import HostMethod, Method
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import to_device, to_host
from scsg_jax._runtime.settings import as_the_user
from scsg_jax._sampling.prng import seed_of
from scsg_jax._solve import driver, loop
from scsg_jax._solve.history import Metrics
from scsg_jax._solve.implicit import with_derivative
from scsg_jax._solve.limits import Limits
from scsg_jax._solve.packing import Packing
from scsg_jax._solve.placement import Placement
from scsg_jax._solve.problem import Problem, check_memory
from scsg_jax._solve.result import Result
from scsg_jax._solve.trouble import account_of
from scsg_jax._state import State

Callback = Callable[[State], Any] | None


class Start(NamedTuple):
    params: PyTree
    key: jax.Array


def solve(
    problem: Problem,
    start: Start | State,
    progress: bool = False,
    callback: Callback = None,
    tell: Callable[[str], None] = checks.warn,
) -> Result:
    """`tell` gets the account of a run that did not end well."""
    driver.check_observers(problem.traced, progress, callback)
    if isinstance(start, State):
        start = problem.on_pairs(start)
        check_memory(problem, start)
    params = start.params if isinstance(start, State) else pairs.split(start.params)
    packing = _packing(problem, params)
    if packing is None:
        result = _solve(problem, start, progress, _for_the_user(problem, callback))
    else:
        result = _solve_packed(packing, problem, start, progress, callback)
    if account := account_of(problem, result):
        tell(account)
    return problem.for_the_user(with_derivative(problem, result))


def _for_the_user(problem: Problem, callback: Callback) -> Callback:
    return callback and (lambda state: callback(problem.for_the_user(state)))


def _solve(problem: Problem, start: Start | State, progress: bool, callback: Callback) -> Result:
    if problem.objective.data.on_host:
        return to_device(on_host(problem, start, progress, callback))
    return _as_a_program(problem, start, progress, callback)


def _packing(problem: Problem, params: PyTree) -> Packing | None:
    """Other methods do little to each array, and a mesh places each in its own way."""
    if not isinstance(problem.method, HostMethod):
        return None
    packing = Packing.of(problem.objective, params)
    return packing if packing and Placement.of(params, problem.objective).mesh is None else None


def _solve_packed(
    packing: Packing, problem: Problem, start: Start | State, progress: bool, callback: Callback
) -> Result:
    report, metrics = _for_the_user(problem, callback), problem.metrics
    if isinstance(start, State):
        start = packing.packed(start)
    else:
        start = start._replace(params=packing.packed(_with_jax_types(start.params)))
    problem = problem._replace(
        objective=packing.objective(problem.objective),
        metrics=metrics and packing.function(metrics, packing.types),
    )
    unpacking = report and (lambda state: report(packing.unpacked(state)))
    return packing.unpacked(_solve(problem, start, progress, unpacking))


def _with_jax_types(params: PyTree) -> PyTree:
    def convert(x: Any) -> Any:
        return (jnp if is_traced(x) else np).asarray(x, jax.typeof(x).dtype)

    return jax.tree.map(convert, pairs.split(params))


def first_state(problem: Problem, start: Start) -> State:
    if problem.objective.data.on_host:
        with xp.using_host():
            return to_device(_first_state_on_host(problem, start))
    params = pairs.split(start.params)
    place = Placement.of(params, problem.objective)
    state = place.call(
        loop.first_state, problem.objective, problem.method, params, seed_of(start.key)
    )
    return place.restore_state(state)


def _first_state_on_host(problem: Problem, start: Start) -> State:
    params = _with_jax_types(start.params)
    return loop.first_state(problem.objective, to_host(problem.method), params, seed_of(start.key))


def on_host(problem: Problem, start: Start | State, progress: bool, callback: Callback) -> Result:
    """The result, as NumPy arrays."""

    def report(state: State) -> None:
        if callback is not None:
            with (
                xp.using_host(False),
                np.errstate(**errors),
                as_the_user(),
                traced_again(),
            ):
                callback(to_device(state))

    errors: Any = np.geterr()
    # Nothing here is traced. Under `grad`, JAX would still take ten times as long to call a kernel.
    with internals.eagerly() as traced_again, xp.using_host():
        state = to_host(start) if isinstance(start, State) else _first_state_on_host(problem, start)
        method, limits = to_host((problem.method, problem.limits))
        return _run(
            problem, progress, report, problem.objective, method, state, limits, problem.metrics
        )


def _as_a_program(
    problem: Problem, start: Start | State, progress: bool, callback: Callback
) -> Result:
    state = start if isinstance(start, State) else first_state(problem, start)
    place = Placement.of(state.params, problem.objective)

    def report(state: State) -> None:
        if callback is not None:
            place.outside(callback, place.restore_state(state))

    def run(*arguments: Any) -> Result:
        return _run(problem, progress, report, *arguments)

    result = place.call(
        run, problem.objective, problem.method, state, problem.limits, problem.metrics
    )
    return place.restore_result(result)


def _run(
    problem: Problem,
    progress: bool,
    report: Callable[[State], None],
    objective: FiniteSum,
    method: Method,
    state: State,
    limits: Limits,
    metrics: Metrics,
) -> Result:
    def advance(run: loop.Run, quota: Any) -> tuple[loop.Run, jax.Array]:
        interleave = np.bool_(problem.traced)  # it may be under vmap
        return loop.advance(objective, method, run, limits, metrics, quota, interleave)

    reported, size = state.num_stages, int(problem.objective.data.num_rows)

    def observe(run: loop.Run) -> None:
        nonlocal reported
        show(run.state.examples, run.state.num_stages, run.gap)
        if int(run.state.num_stages) > int(reported):
            reported = run.state.num_stages
            report(run.state)

    run = loop.open_run(objective, method, state, limits, metrics)
    if problem.resumes:
        run = loop.unless_finished(objective, method, state, run)
    if problem.traced:
        run, _ = advance(run, driver.NO_QUOTA)
    else:
        with driver.progress_bar(progress, problem.options, size) as show:
            run = driver.drive(advance, run, observe)
    return loop.close_run(run.state, run.history, run.reported_gap, np.int32(size))
