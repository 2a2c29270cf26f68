"""A stage of `auto`. It starts from the variant the paper recommends: fixed N, from the batch."""

# The solver hands a method of this package the whole objective, and not just its public view.
# mypy: disable-error-code="override"

import functools
from typing import ClassVar, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add,
    add_scale,
    all_finite,
    cast_like,
    equal,
    zeros_like,
)
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._methods.auto import gap, line_search, proposal, records, stopping, tuning
from scsg_jax._methods.auto.importance import Pool, PoolDraws
from scsg_jax._methods.auto.memory import AutoMemory, first_memory
from scsg_jax._methods.auto.plan import Plan, plan_for
from scsg_jax._methods.auto.preconditioners.base import Metric, Step
from scsg_jax._methods.auto.preconditioners.hessian import Hessian
from scsg_jax._methods.interface import HostMethod, Method, Outcome, Stage
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.view import Anchor
from scsg_jax._runtime.control import choose, when
from scsg_jax._sampling.batches import Draws, Examples, Stratified
from scsg_jax._sampling.prng import keys_of, split
from scsg_jax._state import State, Status


class Steps(NamedTuple):
    """What inner steps need. `anchor` is in centred coordinates."""

    centre: jax.Array | None
    anchor: Anchor
    metric: Metric | None  # None if the plan has no inner steps
    step_size: jax.Array
    momentum: jax.Array


class Notes(NamedTuple):
    """What the end of a stage needs besides."""

    steps: Steps
    old: AutoMemory
    memory: AutoMemory
    evidence: stopping.Evidence
    metric: Metric
    pool: Pool | None
    check_key: jax.Array


class Carry(NamedTuple):
    step: Step  # from the anchor
    velocity: PyTree
    taken: jax.Array  # steps so far
    usual_size: jax.Array  # of recent steps, for `tuning.clip`


class Auto(HostMethod):
    default_budget: ClassVar[dict[str, float]] = {"num_stages": 200}
    stops_by_itself: ClassVar[bool] = True
    implicit_by_default: ClassVar[bool] = True

    gap: Scalar = 0.0  # the one requested, or 0

    def with_gap(self, gap: Scalar) -> Method:
        return Auto(gap)

    def init(self, objective: FiniteSum, params: PyTree) -> AutoMemory:
        plan = plan_for(objective, params)
        return first_memory(params, plan.minibatch, plan.probes)

    def begin(self, objective: FiniteSum, state: State, key: jax.Array) -> Stage:
        old, n, plan = state.memory, objective.size, plan_for(objective, state.params)
        batch_key, measure_key, check_key = split(key, 3)
        centre, rows_for_centre = centring.find_centre(objective, state.params)
        objective = centring.centred(objective, centre)
        params = centring.to_local(objective, state.params)

        if plan.direct:
            new = proposal.newton_step(objective, plan, old, params, measure_key)
        else:
            size = tuning.batch_size(old, plan.first_batch, n, self.gap)  # B
            batch = Stratified(batch_key, n, size)  # I_j
            new = proposal.inner_steps(objective, plan, old, params, batch, measure_key)

        anchor = new.anchor  # g_j
        memory, evidence = records.after_measuring(objective, plan, state, new)
        steps = Steps(centre, anchor, new.inner_metric, memory.step_size, memory.momentum)
        # An anchor that is not finite is checked on its own batch, which holds the cause.
        check_key = choose(_is_finite(anchor), check_key, batch_key)
        return Stage(
            Carry(new.solution.step, zeros_like(params), xp.int32(0), 0 * memory.trust),
            memory.inner_steps,
            anchor._replace(params=state.params, grad=centring.stored_grad(objective, anchor.grad)),
            Notes(steps, old, memory, evidence, new.fit.metric, new.pool, check_key),
            new.examples + rows_for_centre,
            new.gradients,
            Status.BUDGET_SPENT.value,
        )

    def draws(self, objective: FiniteSum, stage: Stage, key: jax.Array) -> Draws:
        if stage.notes.pool is None:
            return super().draws(objective, stage, key)
        width = plan_for(objective, stage.carry.velocity).minibatch
        typical_length = max(2 * tuning.LEAST_STEPS, objective.size // width)
        return PoolDraws(stage.notes.pool, key, width, typical_length)

    def for_steps(self, stage: Stage) -> Stage:
        steps = stage.notes.steps
        if steps.centre is not None and xp.known_zero(steps.centre):
            steps = steps._replace(centre=None)
        return Stage(None, stage.length, notes=steps)

    def inner_step(
        self, objective: FiniteSum, stage: Stage, carry: Carry, examples: Examples
    ) -> Carry:
        centre, anchor, metric, step_size, momentum = stage.notes
        if metric is None:
            return carry
        objective, examples = centring.applied(centring.centred(objective, centre), examples)
        coast = cast_like(optax.tree.scale(momentum, carry.velocity), carry.velocity)
        ahead = add(anchor.params, add(carry.step.change, coast))
        direction = objective.variance_reduced_grad(ahead, anchor, examples)  # ν_k
        direction = objective.with_ridge(ahead, direction)
        step_size *= tuning.decay(carry.taken, stage.length)
        step = metric.step(objective, ahead, direction, step_size)
        size = metric.size_of(objective, step, direction, step_size)
        factor, usual_size = tuning.clip(size, carry.usual_size)
        velocity = add_scale(coast, factor, step.change)
        # Only the last point is used, and the last step is too short for clipping to matter.
        step = Step(add(carry.step.change, velocity), step.point)
        return Carry(step, velocity, carry.taken + 1, usual_size)

    def conclude(self, objective: FiniteSum, stage: Stage, carry: Carry) -> Outcome:
        assert stage.anchor is not None
        notes: Notes = stage.notes
        old, anchor, n = notes.old, notes.steps.anchor, objective.size
        objective = centring.centred(objective, notes.steps.centre)
        plan, whole = plan_for(objective, anchor.params), anchor.size == n

        found, evidence, reads = _search(objective, plan, stage, carry.step, self.gap)
        estimate = gap.estimate(evidence, found, old, notes.memory, n)
        memory = tuning.adapt(notes.memory, plan, evidence, found, whole)

        status, failures = stopping.verdict(objective, evidence, found, old, self.gap > 0)
        status = xp.where(whole, status, Status.BUDGET_SPENT.value)
        status = xp.where(estimate.total < self.gap, Status.CONVERGED.value, status)
        stuck = ~_is_finite(anchor) & equal(stage.anchor.params, memory.origin)
        status = xp.where(stuck | ~xp.isfinite(evidence.first_value), Status.DIVERGED.value, status)
        memory = memory._replace(
            failures=whole * failures,
            value=estimate.to_close,
            first_value=evidence.first_value,
        )
        return Outcome(found.params, memory, status, reads, reads, estimate.total)


def last_batch(state: State, n: int) -> Stratified:
    """The batch of the stage that ended in `state`."""
    batch_key = split(keys_of(state.seed, state.num_stages - 1)[0], 3)[0]
    return Stratified(batch_key, n, state.memory.batch_size)


def _is_finite(anchor: Anchor) -> jax.Array:
    return all_finite((anchor.value, anchor.grad))


def _search(
    objective: FiniteSum, plan: Plan, stage: Stage, step: Step, wanted: Scalar
) -> tuple[line_search.Found, stopping.Evidence, jax.Array]:
    """The line search, the evidence with what it adds, and the examples that it read."""
    assert stage.anchor is not None
    steps, old, memory, evidence, metric, _, check_key = stage.notes
    anchor, n = steps.anchor, objective.size
    cancels = plan.fit is None or (steps.centre is not None and steps.centre.size <= 2**14)
    if cancels and objective.penalty.is_elastic_net():
        rounded = functools.partial(line_search.best_rounding, objective, metric, anchor.params)
        step = when(evidence.can_show(metric.rounding(stage.anchor.params)), rounded, step)

    size = xp.where(_is_finite(anchor), tuning.check_size(anchor.size, n, wanted), anchor.size)
    # From a point that all the data has shown to be no worse, every stage only descends.
    origin_is_behind = (tuning.check_size(old.batch_size, n, wanted) == n) & (old.batch_size > 0)
    origin_is_behind &= (anchor.size == n) & (evidence.value <= evidence.first_value)
    looks_ahead = evidence.newton & (not plan.direct)  # which may save two passes
    found = line_search.search(
        objective,
        anchor,
        step,
        stored=(stage.anchor.params, memory.previous, memory.origin),
        sample=objective.everything() if plan.direct else Stratified(check_key, n, size),
        lengths=plan.lengths,
        origin_is_behind=origin_is_behind,
        with_grad=looks_ahead,
        due=xp.asarray(stage.status) == Status.BUDGET_SPENT.value,
    )
    measured = ~origin_is_behind & (found.rounds > 0)
    first_value = xp.where(measured, found.origin_value, evidence.first_value)
    evidence = evidence._replace(first_value=first_value, gain=found.gain)
    if isinstance(metric, Hessian) and not plan.direct:
        grads = map(
            objective.with_ridge, (anchor.params, step.point), (anchor.grad, found.whole_grad)
        )
        left = metric.left_after(step, *grads) + evidence.excess
        evidence = evidence._replace(left=xp.where(looks_ahead & (found.length == 1), left, xp.inf))
    return found, evidence, word(found.rounds) * word(size)


def auto() -> Method:
    """SCSG with every setting taken from the data: the default method.

    A stage takes the gradient over a batch that grows from a few thousand examples to n, and then
    variance-reduced steps on minibatches from that batch, drawn by importance and preconditioned
    by an estimate of the Hessian. Once the batch is all the data, a small or a wide model takes
    Newton steps instead. A line search checks every stage end before it becomes the result.

    With `gap`, it reads only as much as that accuracy needs. Otherwise it reports `CONVERGED` only
    from all the data, and means a relative gap below 1e-4 by it; it aims below 1e-6. Where rounding
    keeps it from that, it reports `STALLED`. It is meant for smooth convex losses.
    `result.state.memory` shows what it chose: `batch_size`, `minibatch_size`, `inner_steps`,
    `step_size`, `momentum`, `decrement` and `undone`.
    """
    return Auto()
