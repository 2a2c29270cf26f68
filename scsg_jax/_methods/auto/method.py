"""A stage of `auto`, written in terms of the parts that the plan has picked."""

# The solver hands a method of this package the whole objective, and not just its public view.
# mypy: disable-error-code="override"

from typing import Any, ClassVar, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import all_finite, select
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._curvature import rarity
from scsg_jax._curvature.metric import Fit, Step
from scsg_jax._curvature.survey import Survey, num_probes
from scsg_jax._methods.auto import anchor, escape, gap, inner, line_search, stopping
from scsg_jax._methods.auto.memory import AutoMemory, first_memory
from scsg_jax._methods.auto.plan import plan_for
from scsg_jax._methods.auto.rounding import well_rounded
from scsg_jax._methods.interface import HostMethod, Lessons, Method, Outcome, Stage
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import TINY, FiniteSum
from scsg_jax._runtime.control import choose, when
from scsg_jax._sampling.batches import Draws, Examples
from scsg_jax._sampling.prng import split, vary
from scsg_jax._state import State, Status

_GO_ON = Status.BUDGET_SPENT.value
_CONVINCING = 3  # sampling errors, by which a batch must show that a point beats the origin


class Notes(NamedTuple):
    """What the end of a stage needs from its beginning."""

    state: State
    centre: jax.Array | None
    start: anchor.Start
    fit: Fit
    memory: AutoMemory
    own: Any  # the stepper's
    rare: rarity.Rarity | None
    sound: jax.Array  # whether the derivatives were finite


class Auto(HostMethod):
    default_budget: ClassVar[dict[str, float]] = {"num_stages": 200}
    stops_by_itself: ClassVar[bool] = True
    implicit_by_default: ClassVar[bool] = True

    gap: Scalar = 0.0  # the one requested, or 0

    def with_gap(self, gap: Scalar) -> Method:
        return Auto(gap)

    def init(self, objective: FiniteSum, params: PyTree) -> AutoMemory:
        return first_memory(objective, params, plan_for(objective, params).minibatch)

    def begin(self, objective: FiniteSum, state: State, key: jax.Array) -> Stage:
        return self._open(objective, state, key, self._nothing_handed(objective, state.params))

    def conclude(self, objective: FiniteSum, stage: Stage, carry: PyTree) -> Outcome:
        return self._close(objective, stage, carry)[0]

    def _open(self, objective: FiniteSum, state: State, key: jax.Array, handed: Survey) -> Stage:
        old, n, plan = state.memory, objective.size, plan_for(objective, state.params)
        (fit_key, step_key), probe_key = split(key, 2), vary(state.seed, 2 * state.num_stages + 1)
        centre, rows_for_centre = centring.find_centre(objective, state.params)
        objective = centring.centred(objective, centre)

        size = gap.batch_size(state, plan.first_batch, n, self.gap)  # B
        batch = plan.batch(state.seed, n, size)  # I_j
        start = anchor.find(objective, state, size, handed, state.status == _GO_ON)
        seen = start.anchor  # g_j
        damping = plan.stepper.damping(old, seen)
        fit = plan.curvature.fit(objective, seen, batch, damping, old.guide(objective), fit_key)
        memory = old._replace(
            probes=fit.metric.probes(probe_key, num_probes(objective, state.params)),
            level=seen.bulk,
            first_value=start.first_value,
            diagonal=old.diagonal if fit.diagonal is None else fit.diagonal,
        )
        new = plan.stepper.propose(objective, seen, batch, fit, memory, step_key, self.gap)

        sound = all_finite((new.memory.decrement, new.memory.noise))
        memory = choose(sound, strong(new.memory, old), strong(old._replace(inner_steps=0), old))
        memory = memory._replace(batch_size=size, first_value=start.first_value)
        # A survey that the last stage took is paid for, also if this one had to take it again.
        surveys = word(size != old.batch_size) + word(start.surveys > 1)
        rare = None
        if rarity.is_measured(objective, batch):
            rare = rarity.measure(objective, seen.params, batch, fit_key)
            surveys += word(size < n)
        grad = centring.stored_grad(objective, seen.grad)
        public = objective.make_anchor(seen.params, seen.grad, seen.value, batch)
        excused = state.num_stages == 0  # a gradient may be NaN at the very start alone
        diverged = ~all_finite((seen.value, start.first_value)) | ~(all_finite(seen.grad) | excused)
        return Stage(
            new.carry,
            memory.inner_steps,
            public._replace(params=start.params, grad=grad, size=xp.int32(0)),
            Notes(state, centre, start, fit, memory, new.own, rare, sound),
            surveys * word(size) + word(fit.examples) + word(new.examples) + word(rows_for_centre),
            surveys * word(size) + word(fit.gradients) + word(new.gradients),
            xp.where(diverged, Status.DIVERGED.value, _GO_ON),
        )

    def _close(self, objective: FiniteSum, stage: Stage, carry: PyTree) -> tuple[Outcome, Survey]:
        state, centre, start, fit, memory, own, rare, _ = stage.notes
        objective = centring.centred(objective, centre)
        n, plan, seen = objective.size, plan_for(objective, start.params), start.anchor

        found = self._search(objective, stage, plan.stepper.step(own, carry))
        rounding = stopping.Rounding.of(objective, fit.metric, seen)
        penalty = objective.penalty.value(seen.params)
        variation = found.end.variation if fit.variation is None else fit.variation
        evidence = stopping.Evidence(
            state.memory, seen, found, penalty, start.first_value, variation, rounding, n
        )
        left, adapted = plan.stepper.review(objective, own, fit, evidence, memory)
        status, total, adapted = self._judge(objective, fit, rare, evidence, left, adapted)

        # A skim that has proved too little is not handed on, and the survey in its place is due.
        skimmed = plan.skims(memory, n)
        retaken = skimmed > plan.skims(adapted, n)
        if plan.curvature.layout.slots:  # its sample may have missed the rows of an open direction
            status = xp.where(skimmed > fit.full_rank, _GO_ON, status)
        params, moved, tries = self._escape(objective, stage, evidence, status)
        status, total = xp.where(moved, _GO_ON, status), xp.where(moved, xp.inf, total)
        retaken |= moved
        reads = (word(found.rounds) + tries + word(retaken & (status == _GO_ON))) * word(seen.size)
        handed = found.end._replace(size=xp.where(retaken, xp.int32(0), seen.size))
        return Outcome(params, adapted, status, reads, reads, total), handed

    def _escape(
        self, objective: FiniteSum, stage: Stage, evidence: stopping.Evidence, status: jax.Array
    ) -> tuple[PyTree, jax.Array, jax.Array]:
        """The stage end, whether it is not that of the line search, and the readings for that."""
        state, _, start, fit, *_, sound = stage.notes
        found, plan = evidence.found, plan_for(objective, start.params)
        key, alive = vary(state.seed, 2 * state.num_stages + 1), stage.status == _GO_ON
        misled = evidence.overshot & (found.length == 0) & (evidence.progress == 0)
        stuck = alive & (status == _GO_ON) & (~sound | misled)
        size = 8 * xp.eps(found.end.value.dtype)
        params = when(stuck, lambda x: escape.jittered(objective, x, size, key), found.params)
        if not objective.may_have_saddles:
            return params, stuck, word(0)
        batch = plan.batch(state.seed, objective.size, found.end.size)
        ends = alive & (status != _GO_ON) & (state.status == _GO_ON)
        direction, reads = plan.curvature.downhill(objective, found.end, batch, fit, ends, key)
        way = escape.along(objective, batch, evidence, direction, ends)
        return select(stuck, params, way.params), stuck | way.found, word(reads) + word(way.tries)

    def _judge(
        self,
        objective: FiniteSum,
        fit: Fit,
        rare: rarity.Rarity | None,
        evidence: stopping.Evidence,
        left: stopping.Remainder,
        memory: AutoMemory,
    ) -> tuple[jax.Array, jax.Array, AutoMemory]:
        """The status, the estimate of the gap, and the memory for the next stage."""
        doubt, whole = objective.blurred | fit.blind, evidence.anchor.size == objective.size
        may_stop = ~(self.gap > 0) & (not objective.has_tol)  # else only they can say CONVERGED
        status, failures = stopping.verdict(evidence, left, memory.decrement, doubt, may_stop)
        sampled = plan_for(objective, memory.origin).first_batch < objective.size
        estimate = gap.of_all(evidence, left)
        if sampled:
            estimate = gap.estimate(evidence, left, memory, rare, self.gap)
        total = xp.where(doubt, xp.inf, estimate.total)
        status = xp.where(total < self.gap, Status.CONVERGED.value, xp.where(whole, status, _GO_ON))
        changes: dict[str, Any] = {
            "failures": whole * failures,
            "undone": memory.undone + evidence.overshot,
            "value": estimate.to_close,
            "unrest": memory.unrest,
            "trust": memory.trust,
        }
        status, total, *values = xp.once(status, total, *changes.values())
        return status, total, memory._replace(**dict(zip(changes, values, strict=True)))

    def _search(self, objective: FiniteSum, stage: Stage, step: Step) -> line_search.Found:
        state, _, start, fit, memory, *_ = stage.notes
        n, seen, plan = objective.size, start.anchor, plan_for(objective, start.params)
        step = well_rounded(objective, fit.metric, start, step, memory.decrement)

        def look(params: PyTree) -> Survey:
            after = state.num_stages + 1
            return anchor.look(objective, params, memory, state.seed, after, xp.bool_(False))

        def convinces(end: Survey) -> Scalar:
            """A batch flatters a point that was fitted to it by about two sampling errors."""
            if plan.first_batch == n:
                return True
            progress = start.first_value - end.value - objective.penalty.value(end.params)
            return (end.size == n) | (progress > _CONVINCING * gap.sampling_error(end, memory, n))

        due = (xp.asarray(stage.status) == _GO_ON) & (state.status == _GO_ON)
        extend = plan.stepper.may_extend(objective, seen, memory)
        return line_search.search(objective, start.params, seen, step, look, convinces, extend, due)

    def _nothing_handed(self, objective: FiniteSum, params: PyTree) -> Survey:
        return Survey.blank(objective, params, plan_for(objective, params).curvature.layout)

    def _takes_steps(self, objective: FiniteSum, params: PyTree) -> bool:
        return plan_for(objective, params).stepper.takes_steps

    def draws(self, objective: FiniteSum, stage: Stage, key: jax.Array) -> Draws:
        minibatch = plan_for(objective, stage.notes.start.params).minibatch
        return inner.draws(objective, stage.notes.own.urn, minibatch, key)

    def _for_steps(self, stage: Stage) -> Stage:
        steps = stage.notes.own.steps
        if steps.centre is not None and xp.known_zero(steps.centre):
            steps = steps._replace(centre=None)
        return Stage(None, stage.length, notes=steps)

    def inner_step(
        self, objective: FiniteSum, stage: Stage, carry: inner.Carry, examples: Examples
    ) -> inner.Carry:
        return inner.take_step(objective, stage.notes, stage.length, carry, examples)

    def _lessons(self, objective: FiniteSum, state: State) -> Lessons:
        """With a `gap`, the fit rests on its last batch and not on all the data."""
        memory, n, asked = state.memory, objective.size, self.gap > 0
        size = xp.where(asked & (memory.batch_size > 0), memory.batch_size, xp.int32(n))
        sampling = xp.where(size < n, memory.noise / xp.real(size), 0)
        return Lessons(
            plan_for(objective, state.params).batch(state.seed, n, size),
            memory.guide(objective),
            xp.maximum(self.gap / (memory.level + TINY), sampling),
        )


def auto() -> Method:
    """SCSG with every setting taken from the data: the default method.

    A stage takes the gradient over a batch that grows from a few thousand examples to n, and
    estimates the Hessian from a sample of that batch. A large model then takes variance-reduced
    steps on minibatches, drawn by importance and preconditioned by that estimate. Once those gain
    little, or if the model looks up most of its parameters, it takes L-BFGS steps from that
    estimate. A small model takes a Newton step instead. A line search checks every stage end.

    With `gap`, it reads only as much as that accuracy needs. Otherwise it reports `CONVERGED` only
    from all the data, and means a relative gap below 1e-4 by it; it aims below 1e-6. Where rounding
    keeps it from that, it reports `STALLED`. It is meant for smooth losses. If one is not convex,
    `CONVERGED` means a local minimum. `result.state.memory` shows what it chose: `batch_size`,
    `minibatch_size`, `inner_steps`, `step_size`, `momentum`, `decrement` and `undone`.
    """
    return Auto()
