"""A stage of `auto`, written in terms of the parts that the plan has picked."""

# The solver hands a method of this package the whole objective, and not just its public view.
# mypy: disable-error-code="override"

from typing import ClassVar, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import all_finite, select
from scsg_jax._basics.logic import both, either, negated
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._curvature import rarity
from scsg_jax._curvature.fit import Fit
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import (
    anchor,
    approach,
    causes,
    curvature,
    ending,
    escape,
    gap,
    inner,
    memory,
    plateau,
    renting,
    steps,
    stopping,
)
from scsg_jax._methods.auto.anchor import Measurement
from scsg_jax._methods.auto.plan import plan_for
from scsg_jax._methods.auto.state import AutoState, Cause
from scsg_jax._methods.auto.stepper import Stepper
from scsg_jax._methods.auto.stopping import Evidence, Remainder, Rounding
from scsg_jax._methods.auto.terms import terms_for
from scsg_jax._methods.interface import Cached, HostMethod, Method, Outcome, Stage, WarmStart
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.derivatives import TINY
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import choose, when
from scsg_jax._sampling.batches import Draws, Examples
from scsg_jax._sampling.prng import split, vary
from scsg_jax._state import State, Status

_GO_ON = Status.BUDGET_SPENT.value


class Notes(NamedTuple):
    """What the end of a stage needs from its beginning."""

    run: State  # without its memory
    old: AutoState  # of the last stage
    state: AutoState  # with this stage's batch, guide and settings
    centre: Centre
    start: anchor.Start
    fit: Fit
    proposal: steps.Proposal
    rare: rarity.Rarity | None
    sound: jax.Array  # whether the derivatives were finite
    approaching: Scalar  # whether Levenberg–Marquardt steps are to go on, in place of its own


class Auto(HostMethod):
    default_budget: ClassVar[dict[str, float]] = {"num_stages": 200}
    stops_by_itself: ClassVar[bool] = True
    implicit_by_default: ClassVar[bool] = True

    gap: Scalar = 0.0  # the one requested, or 0

    def with_gap(self, gap: Scalar) -> Method:
        return Auto(gap)

    def init(self, objective: FiniteSum, params: PyTree) -> Cached:
        plan = plan_for(objective, params)
        state = memory.first_state(objective, params, plan.first_uniform_fits)
        nothing = Survey.blank(params, plan.curvature.layout.empty(objective, params))
        return Cached(memory.pack(state, objective.size, plan.minibatch), nothing)

    def begin(self, objective: FiniteSum, run: State, key: jax.Array) -> Stage:
        (stored, cached), n, plan = run.memory, objective.size, plan_for(objective, run.params)
        old, run = memory.unpack(stored, n), run._replace(memory=None)
        fit_key, step_key = split(key, 2)
        centre, rows_for_centre = objective.find_centre(run.params)
        objective = objective.centred(centre)

        size = gap.batch_size(run, old, plan.first_batch, n, self.gap)  # B
        batch = plan.batch(run.seed, n, size)  # I_j
        sized = old._replace(batch=old.batch._replace(size=size))
        measure = Measurement.of(objective, plan, sized, run)
        way = approach.before_a_stage(objective, plan, run, old, cached, batch, step_key)
        start = anchor.find(measure, way.params, way.old, way.cached, run.status == _GO_ON)
        seen = start.anchor  # g_j
        state = inner.handed_over(old, seen, plan.inner_until, plan.minibatch, n)
        probe_key = vary(run.seed, 2 * run.num_stages + 1)
        fit, state = curvature.fit(objective, plan, start, batch, state, fit_key, probe_key)
        proposal, state = steps.propose(self._stepper(objective, run, start, fit, state), step_key)

        sound = all_finite((state.progress.decrement, state.curvature.guide.smoothness))
        idle = old._replace(batch=state.batch, steps=old.steps._replace(inner_steps=0))
        state = choose(sound, strong(state, old), strong(idle, old))
        # A measurement that the last stage took is paid for, also if this one had to take it again.
        readings, rare = xp.real(size != old.batch.size) + (start.readings > 1) + way.readings, None
        if rarity.is_measured(objective, batch):
            rare = rarity.measure(objective, seen.params, batch, fit_key)
            readings += size < n
        examples, gradients = (
            readings * xp.real(size) + x for x in proposal.cost(n, plan.minibatch)
        )

        grad = objective.centre.transposed(seen.grad, 1)
        public = objective.make_anchor(seen.params, seen.grad, seen.value, batch)
        excused = run.num_stages == 0  # a gradient may be NaN at the very start alone
        finite = all_finite((seen.value, start.origin_value)) & (all_finite(seen.grad) | excused)
        return Stage(
            carry=None if proposal.inner is None else inner.first_carry(seen),
            length=None if proposal.inner is None else state.steps.inner_steps,
            anchor=public._replace(params=start.params, grad=grad, size=xp.int32(0)),
            notes=Notes(run, old, state, centre, start, fit, proposal, rare, sound, way.unfinished),
            extra_examples=examples + fit.work.examples + rows_for_centre,
            extra_gradients=gradients + fit.work.gradients + way.directions * xp.real(size),
            status=xp.where(finite, _GO_ON, Status.DIVERGED.value),
        )

    def conclude(self, objective: FiniteSum, stage: Stage, carry: PyTree) -> Outcome:
        run, old, state, centre, start, fit, proposal, *_ = stage.notes
        objective, seen = objective.centred(centre), start.anchor
        stepper = self._stepper(objective, run, start, fit, state)
        n, plan, after = objective.size, stepper.plan, run._replace(num_stages=run.num_stages + 1)

        measure = Measurement.of(objective, plan, state, after)
        origin = objective.centre.to_local(state.curvature.guide.origin)
        rounding = Rounding.of(objective, fit.metric, seen, origin)
        due = (xp.asarray(stage.status) == _GO_ON) & (run.status == _GO_ON)
        due = both(due, negated(waits := stage.notes.approaching))
        found, used, readings = steps.take(stepper, proposal, carry, start, measure, rounding, due)
        variation = stepper.variation(found.tally)
        evidence = Evidence.of(objective, old, seen, found, start.origin_value, variation, rounding)
        left, state = steps.review(stepper, proposal, evidence)
        status, total, cause, whole, state = self._judge(
            stepper, stage.notes, evidence, left, state
        )
        state = renting.after_a_stage(stepper, evidence, left, run, status == _GO_ON, state)

        params, moved, tries = _escape(stepper, stage, evidence, status)
        status, total = xp.where(moved, _GO_ON, status), xp.where(moved, xp.inf, total)
        looks: Scalar = 0
        if plan.gauss_newton is not None:
            state = choose(waits, approach.paused(old, state), state)
            state = state._replace(steps=state.steps._replace(near=~(moved | waits)))
            second = plateau.second_opinion(stepper, run, evidence, due & (status != _GO_ON))
            overruled = xp.where(whole, Status.STALLED.value, _GO_ON)
            status, looks = xp.where(second.gap > self.gap, overruled, status), second.examples
            total = xp.maximum(total, second.gap)
            cause = xp.where(xp.isinf(second.gap), Cause.PLATEAU.value, cause)
        # The last measurement is the next anchor, if it is the one that the next stage would take.
        outdated = (found.tally.taken == 0) & measure.surveys  # it has the last stage's guide
        retaken = moved | outdated | ~used.is_like(Measurement.of(objective, plan, state, after))
        cached = found.end._replace(size=xp.where(retaken, xp.int32(0), seen.size))
        reads = (readings + xp.real(tries) + (retaken & (status == _GO_ON))) * xp.real(seen.size)
        reads += looks
        end = ending.at(objective, found.end, status != _GO_ON, cause, total, self.gap)
        stored = memory.pack(state, n, plan.minibatch, end)
        if objective.has_tol:  # which ends a run without asking for an estimate
            met = xp.asarray(stage.status) == Status.CONVERGED.value
            total = xp.where(met & xp.isinf(total), xp.nan, total)
        return Outcome(params, Cached(stored, cached), status, reads, reads, total)

    def _stepper(
        self, objective: FiniteSum, run: State, start: anchor.Start, fit: Fit, state: AutoState
    ) -> Stepper:
        plan = plan_for(objective, start.params)
        terms = terms_for(objective, plan, state, fit, renting.spent(run, objective.size))
        return Stepper(objective, plan, terms, start.anchor, fit, state, self.gap)

    def _judge(
        self, stepper: Stepper, notes: Notes, evidence: Evidence, left: Remainder, state: AutoState
    ) -> tuple[jax.Array, jax.Array, jax.Array, Scalar, AutoState]:
        """The status, the gap, a stall's `Cause`, whether one can be declared, and the state."""
        objective, plan, terms, seen, fit, *_ = stepper
        n, cause = objective.size, causes.of(objective, fit.metric, evidence)
        doubt = objective.blurred | fit.quality.ill_conditioned | (cause != Cause.NONE.value)
        may_stop = ~(self.gap > 0) & (not objective.has_tol)  # else only they can say CONVERGED
        estimate = gap.Gap(gap.of_all(evidence, left), state.batch.sampling_gap)
        if plan.first_batch < n:
            smoothness = state.curvature.guide.smoothness
            unlimited = objective.data.is_unlimited
            estimate = gap.estimate(evidence, left, smoothness, notes.rare, self.gap, unlimited)
        whole = either(seen.size == n, estimate.ample)
        status, failures, total, is_large = stopping.verdict(
            evidence, left, state.progress.decrement, estimate.total, doubt, may_stop & whole
        )
        if evidence.may_be_unbounded:
            cause = xp.where(is_large & (cause == Cause.NONE.value), Cause.NO_MINIMUM.value, cause)
        total = xp.where(either(doubt, notes.approaching), xp.inf, total)
        status = xp.where(total < self.gap, Status.CONVERGED.value, xp.where(whole, status, _GO_ON))
        # A uniform sample may have missed the rows of a direction that its Hessian leaves open.
        uniform = both(terms.exact, plan.is_uniform(notes.old.curvature, seen.size, n))
        unsure = either(both(uniform, fit.quality.singular), notes.approaching)
        status = xp.where(unsure, _GO_ON, status)
        progress = state.progress._replace(
            on_all=either(seen.size == n, estimate.final),
            gain=evidence.found.tally.gain,
            failures=whole * failures,
            overshoots=state.progress.overshoots + evidence.overshot,
        )
        batch = state.batch._replace(sampling_gap=estimate.sampling)
        return status, total, cause, whole, state._replace(batch=batch, progress=progress)

    def draws(self, objective: FiniteSum, stage: Stage, key: jax.Array) -> Draws:
        minibatch = plan_for(objective, stage.notes.start.params).minibatch
        return inner.draws(objective, stage.notes.proposal.inner.sampler, minibatch, key)

    def _for_steps(self, stage: Stage) -> Stage:
        return Stage(None, stage.length, notes=stage.notes.proposal.inner.steps)

    def inner_step(
        self, objective: FiniteSum, stage: Stage, carry: inner.Carry, examples: Examples
    ) -> inner.Carry:
        return inner.take_step(objective, stage.notes, stage.length, carry, examples)

    def _ending(self, objective: FiniteSum, run: State) -> tuple[Scalar, Scalar]:
        return ending.still_holds(objective, run, self.gap)

    def _warm_start(self, objective: FiniteSum, run: State) -> WarmStart:
        """With a `gap`, the fit rests on its last batch and not on all the data."""
        state, n = memory.unpack(run.memory, objective.size), objective.size
        guide, last = state.curvature.guide, state.batch.size
        sampled = (self.gap > 0) | objective.data.is_unlimited
        size = xp.where(sampled & (last > 0), last, xp.int32(n))
        sampling = xp.where(size < n, guide.smoothness / xp.real(size), 0)
        return WarmStart(
            plan_for(objective, run.params).batch(run.seed, n, size),
            guide,
            xp.maximum(self.gap / (guide.typical_loss + TINY), sampling),
        )


def _escape(
    stepper: Stepper, stage: Stage, evidence: Evidence, status: jax.Array
) -> tuple[PyTree, jax.Array, jax.Array]:
    """The stage end, whether it is not that of the descent, and the readings for that."""
    (objective, plan, terms, _, fit, *_), run, found = stepper, stage.notes.run, evidence.found
    key, alive = vary(run.seed, 2 * run.num_stages + 1), stage.status == _GO_ON
    misled = evidence.overshot & (found.tally.length == 0) & (evidence.progress == 0)
    stuck = alive & (status == _GO_ON) & (~stage.notes.sound | misled)
    size = 8 * xp.eps(found.end.value.dtype)
    params = when(stuck, lambda x: escape.jittered(objective, x, size, key), found.params)
    if not objective.may_have_saddles:
        return params, stuck, xp.int32(0)
    batch = plan.batch(run.seed, objective.size, found.end.size)
    ends = alive & (status != _GO_ON) & (run.status == _GO_ON) & negated(terms.rented)
    rows = found.end.size
    if objective.data.is_unlimited:  # a few copies of each row show a saddle as well as many
        rows = xp.minimum(rows, max(4 * plan.first_batch, objective.reported().size))
    sample = plan.batch(run.seed, objective.size, rows)
    direction, reads = plan.curvature.downhill(objective, found.end, sample, fit, ends, key)
    reads = xp.real(reads) * (xp.real(rows) / xp.real(found.end.size))
    way = escape.along(objective, batch, evidence, direction, ends)
    return select(stuck, params, way.params), stuck | way.found, reads + xp.real(way.tries)


def auto() -> Method:
    """SCSG with every setting taken from the data: the default method.

    A stage takes the gradient over a batch that grows from a few thousand examples to n, and fits
    a model of the Hessian on a sample of that batch. It then takes Newton and L-BFGS steps under
    that model, or in a large model, variance-reduced steps on minibatches. A costly model is bought
    only once iterations under a cheap one have cost as much. A line search checks every step.
    If the loss is a convex function of a small nonlinear model's outputs, as in fitting a curve,
    Levenberg–Marquardt steps come first.

    With `gap`, it reads only as much as that accuracy needs. Otherwise it reports `CONVERGED` only
    from all the data, and means a relative gap below 1e-4 by it; it aims below 1e-6. Where rounding
    keeps it from that, it reports `STALLED`. It is meant for smooth losses. If one is not convex,
    `CONVERGED` means a local minimum. `result.state.memory` shows what it chose: `batch_size`,
    `minibatch_size`, `inner_steps`, `step_size`, `momentum`, `decrement` and `undone`.
    """
    return Auto()
