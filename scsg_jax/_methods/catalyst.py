"""Catalyst: an accelerated proximal point method, whose steps another method takes inexactly."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import blend, select
from scsg_jax._basics.tree import PyTree, Scalar, static, working_dtype
from scsg_jax._methods.interface import Method, Outcome, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Draws, Examples
from scsg_jax._state import State


class Memory(NamedTuple):
    """Users checkpoint it, so its layout is fixed."""

    inner: PyTree  # the other method's
    last: PyTree  # x: where the last subproblem ended
    centre: PyTree  # y
    alpha: jax.Array  # 0 before the first subproblem has ended


class _Notes(NamedTuple):
    inner: PyTree
    memory: Memory
    kappa: jax.Array
    finishes: jax.Array  # whether this is the subproblem's last stage


class Catalyst(Method):
    method: Any
    kappa: Scalar | None
    strong_convexity: Scalar | None  # μ
    stages: int = static()

    @property
    def step_size(self) -> Scalar:
        return self.method.step_size

    @property
    def gradients_per_example(self) -> int:  # type: ignore[override]
        return self.method.gradients_per_example

    def with_step_size(self, step_size: Any) -> Method:
        return dataclasses.replace(self, method=self.method.with_step_size(step_size))

    def _traced(self, params: PyTree) -> Method:
        return dataclasses.replace(self, method=self.method._traced(params))

    def check_problem(self, objective: Objective, params: PyTree) -> None:
        self.method.check_problem(objective, params)

    def init(self, objective: Objective, params: PyTree) -> Memory:
        last, centre = (jax.tree.map(jnp.copy, params) for _ in range(2))
        alpha = jnp.zeros((), working_dtype(params))
        return Memory(self.method.init(objective, params), last, centre, alpha)

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        old, mu, kappa = state.memory, self._mu(objective, state.params), self.kappa
        if kappa is None:
            kappa = jnp.maximum((1 / self.step_size - mu) / (objective.size + 1) - mu, 0)
        turn = state.num_stages % self.stages
        feasible = objective.descend(old.centre, optax.tree.zeros_like(old.centre), 1e-20)
        state = state._replace(params=select(turn == 0, feasible, state.params), memory=old.inner)
        stage = self.method.begin(objective.pulled_to(old.centre, kappa), state, key)
        notes = _Notes(stage.notes, old._replace(inner=()), kappa, turn == self.stages - 1)
        return stage._replace(notes=notes)

    def draws(self, objective: Objective, stage: Stage, key: jax.Array) -> Draws:
        return self.method.draws(*_subproblem(objective, stage), key)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: PyTree, examples: Examples
    ) -> PyTree:
        return self.method.inner_step(*_subproblem(objective, stage), carry, examples)

    def conclude(self, objective: Objective, stage: Stage, carry: PyTree) -> Outcome:
        outcome = self.method.conclude(*_subproblem(objective, stage), carry)
        x, (_, old, kappa, finishes) = outcome.params, stage.notes
        mu = self._mu(objective, x)
        q = jnp.where(kappa > 0, mu / (mu + kappa), 1)
        alpha = jnp.where(old.alpha > 0, old.alpha, jnp.where(q > 0, jnp.sqrt(q), 1))
        following = (q - alpha**2 + jnp.sqrt((q - alpha**2) ** 2 + 4 * alpha**2)) / 2
        beta = alpha * (1 - alpha) / (alpha**2 + following)
        memory = select(finishes, Memory((), x, blend(x, old.last, -beta), following), old)
        gap = jnp.asarray(outcome.gap)  # even if it is NaN, since saved results have the field
        return outcome._replace(memory=memory._replace(inner=outcome.memory), gap=gap)

    def _mu(self, objective: Objective, params: PyTree) -> jax.Array:
        given = self.strong_convexity
        return objective.strong_convexity(params) if given is None else given


def _subproblem(objective: Objective, stage: Stage) -> tuple[Objective, Stage]:
    inner, memory, kappa, _ = stage.notes
    return objective.pulled_to(memory.centre, kappa), stage._replace(notes=inner)


def catalyst(
    method: Method,
    *,
    kappa: Scalar | None = None,
    strong_convexity: Scalar | None = None,
    stages: int = 1,
) -> Method:
    """Catalyst: `method` on f(x) + (κ/2) ‖x − y‖², from y, which then moves with momentum.

    Args:
        method: One that converges linearly, such as `svrg` or `saga`. `sweep` and `compare` vary
            its step size.
        kappa: κ. The default is (L − μ)/(n + 1) − μ with 1/step_size for L. Where that is not
            positive, the problem is too well conditioned to gain, and `method` runs as it is.
        strong_convexity: μ. The default is the penalty's l2 strength. With 0 this is the form for
            convex objectives.
        stages: Of `method`, for each y. A fixed budget is the rule (C3) of the second reference.
            Raise it, or lower the step size, if the run does not settle.

    References:
        Lin, Mairal and Harchaoui, A Universal Catalyst for First-Order Optimization,
        arXiv:1506.02186, and Catalyst Acceleration for First-order Convex Optimization,
        arXiv:1712.05654.
    """
    if not isinstance(method, Method) or method.stops_by_itself:
        raise TypeError(
            f"catalyst needs a method such as sj.svrg(0.1) or sj.saga(0.1), not {method!r}."
        )
    if kappa is None and not hasattr(method, "step_size"):
        raise ValueError("catalyst needs kappa for a method that has no step size.")
    kappa, strong_convexity = (
        None if x is None else checks.scalar(name, checks.positive(name, x, or_zero=True))
        for name, x in (("kappa", kappa), ("strong_convexity", strong_convexity))
    )
    return Catalyst(method, kappa, strong_convexity, checks.count("stages", stages))
