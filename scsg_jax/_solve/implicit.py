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
from scsg_jax._basics.tree import PyTree, detached, is_traced, working_dtype
from scsg_jax._data.load import Access
from scsg_jax._implicit.derivative import Derivative, linear_map
from scsg_jax._implicit.higher import differentiable_map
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
    inputs: Inputs | None = None  # these two carry the tangents of a higher derivative
    params: PyTree = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Evaluator:
    """Evaluates the derivative where the run took place."""

    host: tuple[FiniteSum, Terms] | None
    reader: Any  # which a program holds weakly, though a backward pass outlasts the call
    counts: tuple[int, ...]  # of the weights on each device

    @relaxed
    def __call__(self, fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
        found = self._compute(fit, vector, transposed, lanes)
        warn_of_lost_derivative(fit.state.status, vector, found)
        return found

    def _compute(self, fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
        if self.host is None:
            return _compiled(fit, vector, transposed, lanes)
        if is_traced(vector):  # the run was on the host, but its derivative is under jit
            return _compiled(self._loaded(fit), vector, transposed, lanes)
        with xp.using_host():
            fit, vector = to_host((fit, vector))
            found = _evaluate(fit._replace(objective=self.host[0]), vector, transposed, lanes)
        return to_device(found)

    @relaxed
    def differentiable(self, fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
        if self.reader is not None:
            raise NotImplementedError(
                "a second derivative through a fit cannot read data from disk; load the rows."
            )
        # The lanes count the leaves of `fit`, so an objective from the host goes beside it.
        loaded = None if self.host is None else self._loaded(fit).objective
        return _higher(fit, vector, transposed, lanes, self.counts, loaded)

    def _loaded(self, fit: _Fit) -> _Fit:
        """With an objective for a program."""
        assert self.host is not None
        objective, terms = self.host
        dtype = working_dtype(fit.state.params)
        return fit._replace(objective=terms.objective(Access.TRACED, dtype, objective.has_tol))


def _evaluate(fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes) -> PyTree:
    def prepare(fit: Any) -> Callable[[PyTree], PyTree]:
        return linear_map(fit.objective, fit.state, fit.method, fit.moving, transposed)

    return over_lanes(prepare, fit, vector, lanes)


def _differentiable(
    fit: _Fit, vector: PyTree, transposed: bool, lanes: Lanes, counts: tuple, loaded: Any
) -> PyTree:
    def prepare(fit: Any) -> Callable[[PyTree], PyTree]:
        objective, inputs = detached(loaded or fit.objective), fit.inputs
        if not all(objective.modes):
            raise NotImplementedError(
                "a second derivative through a fit needs a loss that JAX can differentiate three "
                "times, in both modes; give it rules by jax.custom_jvp, and loops by scan."
            )
        if inputs.weights is not None:
            inputs = inputs._replace(weights=relative(inputs.weights, counts))
        derivative = Derivative.at(objective, *detached((fit.state, fit.method)))
        return differentiable_map(derivative, fit.params, inputs, fit.moving, transposed)

    return over_lanes(prepare, fit, vector, lanes)


_compiled = Compiled(_evaluate, "transposed", "lanes")
_higher = Compiled(_differentiable, "transposed", "lanes", "counts")


def with_derivative(problem: Problem, result: Result) -> Result:
    if problem.inputs is None or is_empty(problem.inputs):
        return result
    objective, terms = problem.objective, problem.terms
    host = (objective, terms) if objective.data.on_host else None
    counts = getattr(objective.data.weights, "counts", (objective.data.num_rows,))
    evaluate = _Evaluator(host, terms.intake.reader, counts)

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
        return apply_linear(evaluate, evaluate.differentiable, fit, tangents, fit.state.params)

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
        points = minimiser(*primals)
        fit = fit._replace(moving=those_of(changes, inputs), inputs=inputs, params=points[0])
        place = Placement.of(fit.state.params, fit)
        change = place.restore(place.call(tangent_of, fit, changes))
        return points, (change, change)

    fit = _Fit(None if evaluate.host else objective, result.state, problem.method)
    params, average = minimiser((result.params, result.average_params), fit, problem.inputs)
    state = result.state._replace(params=params)
    return dataclasses.replace(result, params=params, average_params=average, state=state)
