"""The front door: every entry point turns its arguments into a `Problem` here."""

import dataclasses
from collections.abc import Callable, Set
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from scsg_jax._basics import checks, pairs
from scsg_jax._basics.tree import (
    Loss,
    PyTree,
    detached,
    is_float,
    is_traced,
    types_of,
    under_jit,
    working_dtype,
)
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data.base import Weighting
from scsg_jax._data.intake import Intake
from scsg_jax._data.load import Access, is_local
from scsg_jax._data.resolution import blurred_column
from scsg_jax._implicit.inputs import Inputs, is_empty
from scsg_jax._methods.auto import auto
from scsg_jax._methods.interface import HostMethod, Method
from scsg_jax._objective.build import CHECKED_ROWS, Terms, as_arrays, checked_terms
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._penalties.base import Penalty
from scsg_jax._solve import loop
from scsg_jax._solve.history import Metrics
from scsg_jax._solve.limits import Limits, Options
from scsg_jax._solve.placement import Placement
from scsg_jax._state import FORMAT_VERSION, State
from scsg_jax._tracing.functions import trace

T = TypeVar("T")


class Problem(NamedTuple):
    objective: FiniteSum
    method: Method
    options: Options
    limits: Limits
    metrics: Metrics
    traced: bool  # whether the call is inside jit, vmap or the like
    terms: Terms
    default_budget: bool
    inputs: Inputs | None  # if the run is held constant: what its minimiser depends on
    like: PyTree  # the types of the user's parameters, if some are complex
    resumes: bool = False  # whether a state that ended a run is to be left as it is

    def on_pairs(self, state: State) -> State:
        """`state` as a run has it."""
        return state if self.like is None else _with_points(pairs.split, state)

    def for_the_user(self, found: T) -> T:
        """A `State` or a `Result`, with complex parameters as they were given."""
        if self.like is None:
            return found
        return _with_points(lambda x: pairs.join(x, self.like), found)

    @property
    def intake(self) -> Intake:
        return self.terms.intake


def _with_points(function: Callable[[PyTree], PyTree], found: Any) -> Any:
    if isinstance(found, State):
        return found._replace(params=function(found.params), average=function(found.average))
    state, average = _with_points(function, found.state), function(found.average_params)
    return dataclasses.replace(found, params=state.params, average_params=average, state=state)


def pose(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    method: Method | None,
    options: Options,
    *,
    metrics: Callable[[PyTree], PyTree] | None = None,
    weights: Any = None,
    penalty: Penalty | None = None,
    weighting: Weighting | None = None,
    others: PyTree = (),
    offers: Set[Access] = frozenset(),
    implicit: bool | None = False,
    as_written: bool = False,
) -> Problem:
    """Checks everything but `params`. `others` holds the call's remaining arrays.

    `offers` is what the caller can work with, beside a program that is compiled for this n.
    """
    method = auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be sj.auto(), sj.scsg(step_size, batch_size) or the like, not {method!r}."
        )
    if metrics is not None and not callable(metrics):
        raise TypeError(f"metrics must be a function of the parameters, but it is {metrics!r}.")
    if metrics is not None and options.record_at is None:
        raise ValueError("metrics needs record_at, the points in passes at which to evaluate it.")
    checks.scalar("step_size", getattr(method, "step_size", 1))
    default_budget = options.max_passes is None and options.num_stages is None
    options = options.with_defaults(method)
    if options.gap is not None:
        method = method.with_gap(checks.scalar("gap", checks.positive("gap", options.gap)))
    terms, dtype = (
        checked_terms(loss, params, data, weights, penalty, as_written),
        working_dtype(params),
    )
    reads_all = isinstance(method, HostMethod) and options.gap is None
    terms.intake.check_codes(None if reads_all else CHECKED_ROWS)
    like = types_of(params) if pairs.is_complex(params) else None
    params = pairs.split(params)
    method = method._traced(params)
    held = None if metrics is None else trace(pairs.taking_pairs(metrics, like), params)
    if implicit not in (None, False, True):
        raise TypeError(f"implicit must be True, False or None, but it is {implicit!r}.")
    inputs = None
    if method.implicit_by_default if implicit is None else implicit:
        inputs, terms = Inputs.of(terms), terms.detached()
        params, method, options, penalty, held = detached((params, method, options, penalty, held))
        offers = offers if is_empty(inputs) else offers - {Access.ANY_SIZE}  # it needs a fixed n
    arguments = params, method, options, terms.loss, terms.penalty, held, others
    # What only the user's functions hold leaves a run free to read from disk, and to pause.
    traced = is_traced((params, terms.intake.values, method, options, penalty, others))
    traced = traced or under_jit()
    access = Access.TRACED if traced else _access(method, options, terms.intake, arguments, offers)
    objective = terms.objective(access, dtype, options.tol is not None, weighting)
    method.check_problem(objective, params)
    if isinstance(method, HostMethod):
        blurred = np.bool_(blurred_column(terms.intake, dtype) is not None)
        has_gap = options.gap is not None or objective.data.is_unlimited
        objective = dataclasses.replace(objective, blurred=blurred, has_gap=has_gap)
        if default_budget and options.gap is None and options.tol is None and has_gap:
            raise ValueError(
                "auto would go on through all the copies that with_keys has made; pass a gap, "
                "such as gap=1e-3, or max_passes, or give with_keys a number of copies."
            )
    limits = options.limits(int(objective.data.num_rows), dtype)
    method = as_arrays(method, dtype)
    return Problem(
        objective, method, options, limits, held, traced, terms, default_budget, inputs, like
    )


def _access(
    method: Method, options: Options, intake: Intake, arguments: PyTree, offers: Set[Access]
) -> Access:
    """The way to read the data that compiles least, as far as the call allows.

    An accelerator would wait for the host at every chunk. That is worth it only to avoid copying
    data of which little will be read.
    """
    if not offers or is_traced(arguments):
        return Access.PROGRAM
    if not all(map(is_local, intake.values)) or Placement.of(arguments, ()).mesh is not None:
        return Access.PROGRAM
    if isinstance(method, HostMethod):
        arrays = (x for x in jax.tree.leaves(arguments) if is_float(x))
        local = all(map(is_local, arrays)) if on_cpu() else options.gap is not None
        return Access.HOST if local else Access.PROGRAM
    any_size = (
        Access.ANY_SIZE in offers and not intake.copies and method.takes_any_size(intake.size)
    )
    return Access.ANY_SIZE if any_size else Access.PROGRAM


def check_state(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"state must be a State, but it is a {type(state).__name__}; pass result.state or what "
            "init returned, and restore a checkpoint with one of those as its target."
        )
    if not is_traced(state.version) and int(state.version) > FORMAT_VERSION:
        raise ValueError(
            f"state has format {int(state.version)}, but this release reads up to format "
            f"{FORMAT_VERSION}; upgrade scsg_jax."
        )
    return state


def check_memory(problem: Problem, state: State) -> None:
    """Raises if `state` comes from a method that remembers other things."""
    arguments = problem.objective, problem.method, state.params, state.seed
    wanted = problem.objective.data.shapes_from(loop.first_state, *arguments)

    def layout(memory: PyTree) -> Any:
        return jax.tree.structure(memory), [x.shape for x in jax.tree.leaves(memory)]

    if layout(wanted.memory) != layout(state.memory):
        raise ValueError(
            "state was made for another method or another problem; pass the ones it was made "
            "with, or start again with minimize from state.params."
        )
