"""The front door: every entry point turns its arguments into a `Problem` here."""

from typing import Any, NamedTuple

import jax

from scsg_jax._core import checks
from scsg_jax._core.tree import Loss, PyTree, is_traced, under_jit, working_dtype
from scsg_jax._data.base import Weighting
from scsg_jax._methods.auto import auto
from scsg_jax._methods.interface import Method
from scsg_jax._objective.base import Objective
from scsg_jax._objective.build import as_arrays, build, hashable
from scsg_jax._penalties.base import Penalty
from scsg_jax._solve import loop
from scsg_jax._solve.limits import Limits, Options
from scsg_jax._state import FORMAT_VERSION, State


class Problem(NamedTuple):
    objective: Objective
    method: Method
    options: Options
    limits: Limits
    metrics: loop.Metrics
    traced: bool  # whether the call is inside jit, vmap or the like
    data: PyTree  # as the user gave it
    default_budget: bool


def pose(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    method: Method | None,
    options: Options,
    *,
    metrics: loop.Metrics = None,
    weights: Any = None,
    penalty: Penalty | None = None,
    weighting: Weighting | None = None,
    others: PyTree = (),
) -> Problem:
    """Checks everything but `params`. `others` holds the call's remaining arrays."""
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
    traced = is_traced((params, data, method, options, weights, penalty, others)) or under_jit()
    objective = build(
        loss,
        params,
        data,
        weights=weights,
        penalty=penalty,
        has_tol=options.tol is not None,
        weighting=weighting,
        traced=traced,
    )
    dtype = working_dtype(params)
    limits = options.limits(objective.size, dtype)
    method = as_arrays(method, dtype)
    return Problem(
        objective, method, options, limits, hashable(metrics), traced, data, default_budget
    )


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
    wanted = loop.first_state.eval_shape(
        problem.objective, problem.method, state.params, state.seed
    )

    def layout(memory: PyTree) -> Any:
        return jax.tree.structure(memory), [x.shape for x in jax.tree.leaves(memory)]

    if layout(wanted.memory) != layout(state.memory):
        raise ValueError(
            "state was made for another method or another problem; pass the ones it was made "
            "with, or start again with minimize from state.params."
        )
