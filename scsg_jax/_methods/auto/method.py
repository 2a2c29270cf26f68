"""A stage of `auto`. It starts from the variant the paper recommends: fixed N, from the batch."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._core.tree import PyTree, add_scale, all_finite, choose, strong, working_dtype
from scsg_jax._methods.auto import line_search, proposal, stopping, tuning
from scsg_jax._methods.auto.importance import Pool, PoolDraws
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.plan import Plan, plan_for
from scsg_jax._methods.auto.preconditioners.base import Metric, Step
from scsg_jax._methods.interface import Method, Outcome, Stage
from scsg_jax._objective import centring
from scsg_jax._objective.base import Anchor, Objective
from scsg_jax._objective.linear import LinearObjective
from scsg_jax._sampling.batches import Draws, Everything, Examples, sample_subset
from scsg_jax._sampling.prng import split
from scsg_jax._state import State, Status


class Notes(NamedTuple):
    """What the inner steps and the end of a stage need. `anchor` is in centred coordinates."""

    old: AutoMemory
    memory: AutoMemory
    centre: jax.Array | None
    anchor: Anchor
    evidence: stopping.Evidence
    metric: Metric
    inner_metric: Metric | None
    pool: Pool | None
    check_key: jax.Array


class Carry(NamedTuple):
    step: Step  # from the anchor
    velocity: PyTree
    taken: jax.Array  # steps so far
    usual_size: jax.Array  # of recent steps, for `tuning.clip`


class Auto(Method):
    default_budget: ClassVar[dict[str, float]] = {"num_stages": 200}
    stops_by_itself: ClassVar[bool] = True

    def init(self, objective: Objective, params: PyTree) -> AutoMemory:
        plan, none = plan_for(objective, params), jnp.int32(0)
        zero, one = (jnp.full((), x, working_dtype(params)) for x in (0, 1))
        return AutoMemory(
            batch_size=none,
            minibatch_size=jnp.int32(plan.minibatch),
            inner_steps=none,
            step_size=zero,
            momentum=zero,
            decrement=zero,
            undone=none,
            failures=none,
            trust=one,
            stretch=one,
            value=zero,
            level=one,
            first_value=zero,
            noise=one,
            unrest=one,
            probes=jax.tree.map(lambda x: jnp.zeros((plan.probes, *x.shape), x.dtype), params),
            diagonal=optax.tree.zeros_like(params),
            previous=jax.tree.map(jnp.copy, params),
            origin=jax.tree.map(jnp.copy, params),
        )

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        old, n, plan = state.memory, objective.size, plan_for(objective, state.params)
        batch_key, measure_key, check_key = split(key, 3)
        centre, rows_for_centre = centring.find_centre(objective, state.params)
        centred = centring.centred(objective, centre)
        params = centring.to_local(centred, state.params)

        if plan.direct:
            new = proposal.newton_step(centred, plan, old, params, measure_key)
        else:
            batch = sample_subset(batch_key, n, tuning.batch_size(old, plan.first_batch, n))  # I_j
            new = proposal.inner_steps(centred, plan, old, params, batch, measure_key)

        anchor = new.anchor  # g_j
        finite = all_finite((anchor.value, anchor.grad))
        memory = _remember(objective, state, new, finite)
        notes = Notes(
            old=old,
            memory=memory,
            centre=centre,
            anchor=anchor,
            evidence=_evidence(centred, plan, new),
            metric=new.fit.metric,
            inner_metric=new.inner_metric,
            pool=new.pool,
            # An anchor that is not finite is checked on its own batch, which holds the cause.
            check_key=choose(finite, check_key, batch_key),
        )
        return Stage(
            Carry(new.solution.step, optax.tree.zeros_like(params), jnp.int32(0), 0 * memory.trust),
            memory.inner_steps,
            anchor._replace(params=state.params, grad=centring.stored_grad(centred, anchor.grad)),
            notes,
            new.examples + rows_for_centre,
            new.gradients,
            Status.BUDGET_SPENT.value,
        )

    def draws(self, objective: Objective, stage: Stage, key: jax.Array) -> Draws:
        if stage.notes.pool is None:
            return super().draws(objective, stage, key)
        width = plan_for(objective, stage.carry.velocity).minibatch
        typical_length = max(2 * tuning.LEAST_STEPS, objective.size // width)
        return PoolDraws(stage.notes.pool, key, width, typical_length)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: Carry, examples: Examples
    ) -> Carry:
        notes: Notes = stage.notes
        if notes.inner_metric is None:
            return carry
        objective, anchor = centring.centred(objective, notes.centre), notes.anchor
        coast = optax.tree.scale(notes.memory.momentum, carry.velocity)
        coast = optax.tree.cast_like(coast, carry.velocity)
        ahead = optax.tree.add(anchor.params, optax.tree.add(carry.step.change, coast))
        direction = objective.variance_reduced_grad(ahead, anchor, examples)  # ν_k
        direction = objective.with_ridge(ahead, direction)
        step_size = notes.memory.step_size * tuning.decay(carry.taken, stage.length)
        step = notes.inner_metric.step(objective, ahead, direction, step_size)
        size = notes.inner_metric.size_of(objective, step, direction, step_size)
        factor, usual_size = tuning.clip(size, carry.usual_size)
        velocity = add_scale(coast, factor, step.change)
        change = optax.tree.add(carry.step.change, velocity)
        # Only the last point is used, and the last step is too short for clipping to matter.
        return Carry(Step(change, step.point), velocity, carry.taken + 1, usual_size)

    def conclude(self, objective: Objective, stage: Stage, carry: Carry) -> Outcome:
        assert stage.anchor is not None
        notes: Notes = stage.notes
        old, memory, anchor, n = notes.old, notes.memory, notes.anchor, objective.size
        plan = plan_for(objective, anchor.params)
        objective = centring.centred(objective, notes.centre)
        step, finite = carry.step, all_finite((anchor.value, anchor.grad))
        cancels = plan.fit is None or (notes.centre is not None and notes.centre.size <= 2**14)
        if cancels and objective.penalty.has_exact_change():
            step = line_search.best_rounding(objective, notes.metric, anchor.params, step)

        size = jnp.maximum(tuning.check_size(anchor.size, n), ~finite * anchor.size)
        # From a point that all the data has shown to be no worse, every stage only descends.
        origin_is_behind = (tuning.check_size(old.batch_size, n) == n) & (old.batch_size > 0)
        origin_is_behind &= (anchor.size == n) & (memory.value <= memory.first_value)
        found = line_search.search(
            objective,
            anchor,
            step,
            stored=(stage.anchor.params, memory.previous, memory.origin),
            sample=Everything(n) if plan.direct else sample_subset(notes.check_key, n, size),
            lengths=plan.lengths,
            origin_is_behind=origin_is_behind,
            due=jnp.asarray(stage.status) == Status.BUDGET_SPENT,
        )
        measured = ~origin_is_behind & (found.rounds > 0)
        first_value = jnp.where(measured, found.origin_value, memory.first_value)
        memory = memory._replace(first_value=first_value)

        whole, evidence = anchor.size == n, notes.evidence.after(found, memory)
        status, failures = stopping.verdict(objective, evidence, found, old)
        status = jnp.where(whole, status, Status.BUDGET_SPENT)
        at_origin = _equal(stage.anchor.params, memory.origin)
        hopeless = ~jnp.isfinite(first_value) | (~finite & at_origin)
        memory = tuning.adapt(memory, plan, evidence, found, whole)
        reads = found.rounds.astype(jnp.uint32) * size.astype(jnp.uint32)
        return Outcome(
            found.params,
            memory._replace(failures=whole * failures),
            jnp.where(hopeless, Status.DIVERGED, status),
            reads,
            reads,
        )


def _equal(left: PyTree, right: PyTree) -> jax.Array:
    return jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, left, right))).all()


def _remember(
    objective: Objective, state: State, new: proposal.Proposal, finite: jax.Array
) -> AutoMemory:
    """The memory after a stage's measurements. Those at an anchor that overflowed are dropped."""
    old, anchor = state.memory, new.anchor
    value = anchor.value + objective.penalty.value(state.params)
    diagonal = jax.tree.map(lambda scale: scale**-2, new.fit.metric.scale)
    if new.moments.extents is not None and isinstance(objective, LinearObjective):
        diagonal["coef"] = jnp.broadcast_to(new.moments.extents, diagonal["coef"].shape)
    measured = old._replace(
        **new.settings._asdict(),
        decrement=new.solution.decrement,
        level=new.moments.bulk,
        noise=new.noise,
        probes=new.probes,
        diagonal=diagonal,
        previous=state.params,
    )
    sound = finite & all_finite((new.probes, new.noise))
    memory = choose(sound, strong(measured, old), strong(old._replace(inner_steps=0), old))
    first_value = jnp.where(old.batch_size == 0, value, old.first_value)
    return memory._replace(batch_size=anchor.size, value=value, first_value=first_value)


def _evidence(objective: Objective, plan: Plan, new: proposal.Proposal) -> stopping.Evidence:
    params, metric, settings = new.anchor.params, new.fit.metric, new.settings
    penalty = objective.penalty.value(params)
    terms = jax.tree.map(jnp.square, metric.unscaled(params))
    # Along a direction that it could not finish, a stage gains the decrement times its total reach.
    reach = settings.inner_steps * settings.step_size / (1 - settings.momentum)
    exposure = 100 * plan.least_curvature * reach / new.fit.overdamping
    return stopping.Evidence(
        size=new.moments.magnitude + penalty,
        variation=new.slopes_sq + penalty,
        decrement=new.solution.decrement,
        sampling_error=new.slopes_sq / (2.0 * objective.size),
        rounding=metric.rounding(params),
        stored_rounding=metric.rounding(params, objective.dtypes),
        explained=optax.tree.sum(terms) - optax.tree.max(terms),
        newton=jnp.asarray(new.newton),
        complete=jnp.asarray(new.solution.complete),
        can_lengthen=jnp.asarray(new.can_lengthen),
        blurred=objective.blurred | (plan.fit is not None and centring.has_flat_column(objective)),
        overdamping=jnp.asarray(new.fit.overdamping),
        exposure=jnp.minimum(exposure, 1),
    )


def auto() -> Method:
    """SCSG with every setting taken from the data: the default method.

    A stage takes the gradient over a batch that grows from a few thousand examples to n, and then
    variance-reduced steps on minibatches from that batch, drawn by importance and preconditioned
    by an estimate of the Hessian. Once the batch is all the data, a small or a wide model takes
    Newton steps instead. A line search checks every stage end before it becomes the result.

    It reports `CONVERGED` only from all the data, and means a relative gap below 1e-4 by it; it
    aims at 1e-7. Where rounding keeps it from that, it reports `STALLED`. It is meant for smooth
    convex losses, which it differentiates twice. `result.state.memory` shows what it chose:
    `batch_size`, `minibatch_size`, `inner_steps`, `step_size`, `momentum`, `decrement` (its
    estimate of f − f*) and `undone`.
    """
    return Auto()
