"""Giving a run's result the derivative of the minimiser.

The run itself sees only constants. Its result then passes through a function that does nothing
but has a derivative, so a call that is not differentiated has no more to compile or to run.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, is_traced, working_dtype
from scsg_jax._data.load import Access
from scsg_jax._implicit.derivative import linear_map
from scsg_jax._implicit.inputs import Inputs, is_empty, relative, those_of
from scsg_jax._methods.interface import Method
from scsg_jax._objective.build import Terms
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import to_device, to_host
from scsg_jax._runtime.linear_maps import Lanes, apply_linear, over_lanes
from scsg_jax._runtime.programs import Compiled
from scsg_jax._runtime.settings import relaxed
from scsg_jax._solve.placement import Placement
from scsg_jax._solve.problem import Problem
from scsg_jax._solve.result import Result
from scsg_jax._solve.trouble import warn_of_lost_derivative
from scsg_jax._state import State


class _Fit(NamedTuple):
    objective: Any  # None if it is on the host
    state: State
    method: Method
    moving: Inputs | None = None
    others: Inputs | None = None  # only so that a second derivative is refused, and not taken as 0


@dataclasses.dataclass(frozen=True, eq=False)
class _Evaluator:
    """Evaluates the derivative where the run took place."""

    host: tuple[FiniteSum, Terms] | None
    reader: Any  # which a program holds weakly, though a backward pass outlasts the call

    @relaxed
    def __call__(self, fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
        found = self._compute(fit, vector, transposed, lanes)
        warn_of_lost_derivative(fit.state.status, vector, found)
        return found

    def _compute(self, fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
        if self.host is None:
            return _compiled(fit, vector, transposed, lanes)
        objective, terms = self.host
        if is_traced(vector):  # the run was on the host, but its derivative is under jit
            loaded = terms.objective(
                Access.TRACED, working_dtype(fit.state.params), objective.has_tol
            )
            return _compiled(fit._replace(objective=loaded), vector, transposed, lanes)
        with xp.using_host():
            fit, vector = to_host((fit, vector))
            found = _evaluate(fit._replace(objective=objective), vector, transposed, lanes)
        return to_device(found)


def _evaluate(fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
    def prepare(fit: Any) -> Callable[[PyTree], PyTree]:
        return linear_map(fit.objective, fit.state, fit.method, fit.moving, transposed)

    return over_lanes(prepare, fit, vector, lanes)


_compiled = Compiled(_evaluate, "transposed", "lanes")


def with_derivative(problem: Problem, result: Result) -> Result:
    if problem.inputs is None or is_empty(problem.inputs):
        return result
    objective, terms = problem.objective, problem.terms
    host = (objective, terms) if objective.data.on_host else None
    evaluate = _Evaluator(host, terms.intake.reader)
    counts = getattr(objective.data.weights, "counts", (objective.size,))

    def tangent_of(fit: _Fit, tangents: Inputs) -> PyTree:
        assert fit.moving is not None
        if tangents.weights is not None:
            weights, change = jax.jvp(
                functools.partial(relative, counts=counts),
                (fit.moving.weights,),
                (tangents.weights,),
            )
            fit = fit._replace(moving=fit.moving._replace(weights=weights))
            tangents = tangents._replace(weights=change)
        return apply_linear(evaluate, fit, tangents, fit.state.params)

    @jax.custom_jvp
    def minimiser(points: PyTree, fit: _Fit, inputs: Inputs) -> PyTree:
        return points

    @functools.partial(minimiser.defjvp, symbolic_zeros=True)
    @relaxed
    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        _, fit, inputs = primals
        changes = jax.tree.map(lambda x: None if type(x) is SymbolicZero else x, tangents[2])
        if is_empty(changes):
            return minimiser(*primals), tangents[0]
        fit = fit._replace(moving=those_of(changes, inputs), others=inputs)
        place = Placement.of(fit.state.params, fit)
        change = place.restore(place.call(tangent_of, fit, changes))
        return minimiser(*primals), (change, change)

    fit = _Fit(None if evaluate.host else objective, result.state, problem.method)
    params, average = minimiser((result.params, result.average_params), fit, problem.inputs)
    state = result.state._replace(params=params)
    return dataclasses.replace(result, params=params, average_params=average, state=state)
