"""The steps of a stage on its whole batch, and the one rule by which they have done enough.

The first step is Newton's under P. For a smooth problem, L-BFGS goes on from there for as long as a
new P would cost more. Its pairs learn the curvature that P has missed, and end with the stage.
"""

from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, add_scale, pick, vdot
from scsg_jax._basics.logic import both, negated
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.fit import Fit
from scsg_jax._curvature.metric import Step, random_signs
from scsg_jax._curvature.models import Whole
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.descent import Iterations, Tally
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._methods.auto.stopping import Evidence, Remainder, Rounding
from scsg_jax._methods.auto.terms import Terms
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._settings import SETTINGS

_UNDAMPED = 1e-3  # below this μ, a step that falls short shows a loss whose curvature fades


class Left(NamedTuple):
    """What is left to gain on the batch, at some point of a stage."""

    believed: jax.Array  # whether the stage has gained no more than the Hessian predicted
    held: jax.Array  # and no less
    least: jax.Array  # λ: no eigenvalue of P⁻¹H is below this; 0 if nothing bounds them
    certain: jax.Array  # the decrement over λ
    likely: jax.Array  # if the recent gains are a guide

    def gap(self, slack: Scalar) -> jax.Array:
        """The stopping rule: a run has arrived once this is at most its aim."""
        return xp.maximum(self.certain / SETTINGS.certainty, self.likely / slack)

    def is_futile(self, scale: jax.Array, rounding: Rounding) -> jax.Array:
        """Whether it is probably there, yet no decrement that rounding allows would prove that."""
        return (self.likely <= SETTINGS.aim * scale) & (
            self.least * SETTINGS.certainty * SETTINGS.aim * scale <= rounding.floor
        )


class Stepper(NamedTuple):
    """For one stage, from its anchor."""

    objective: FiniteSum
    plan: Plan
    terms: Terms
    anchor: Survey
    fit: Fit
    state: AutoState  # with this stage's batch and guide, and otherwise that of the last
    request: Scalar  # the gap that was asked for, or 0

    def propose(self, key: jax.Array) -> Solution:
        """The first step."""
        objective, anchor, metric = self.objective, self.anchor, self.fit.metric
        if self.plan.solver is not None:
            return self.plan.solver(objective, anchor, metric, self.state)
        params, hidden = anchor.params, metric.hidden_gain
        grad = objective.with_ridge(params, anchor.grad)
        change = metric.step(objective, params, grad, 1).change
        decrement = abs(vdot(grad, change)) / 2
        if self.kicks:
            change = add_scale(change, self.terms.rented, self._kick(decrement, key))
        return Solution(Step(change, add(params, change)), decrement + hidden, excess=hidden)

    @property
    def kicks(self) -> bool:
        return self.plan.rented is not None and self.objective.may_have_saddles

    def _kick(self, decrement: jax.Array, key: jax.Array) -> PyTree:
        """Steps that start symmetric stay so, and can end on a saddle that no gradient shows.

        A random part gives them a share of every direction, which grows where the loss bends down.
        """
        params = self.anchor.params
        size = SETTINGS.kick * xp.sqrt(
            xp.fmin(2 * decrement, self.anchor.magnitude) / optax.tree.size(params)
        )
        moves = self.fit.metric.scaled(pick(random_signs(key, params, 1), 0))
        return jax.tree.map(lambda x, g: xp.where(g == 0, 0, size * x), moves, self.anchor.grad)

    def may_extend(self) -> Scalar:
        """Whether the first step may grow. Not if it could leave a set, or overfit a sample."""
        undamped = self.state.curvature.damping < _UNDAMPED
        newton = both(self.plan.exact and self.plan.solver is None, self.terms.exact)
        return both(newton, undamped & (self.anchor.size == self.objective.size))

    def variation(self, now: Tally) -> Scalar:
        """V from the fit. The steps may show that a rented P has made too much of it."""
        if self.plan.rented is None:
            return self.fit.variation
        return self.fit.variation * xp.where(self.terms.rented, xp.minimum(now.factor, 1), 1)

    def least_curvature(self, scale: jax.Array, rounding: Rounding) -> Scalar:
        """If the plan is strict: the bound, or else what makes a decrement of mere rounding do."""
        fit, anchor = self.fit, self.anchor
        if not self.plan.strict:
            return fit.quality.least
        roundoff = (rounding.working + xp.eps(scale.dtype) ** 2 * anchor.magnitude) / 10
        least = xp.fmin(
            roundoff / (SETTINGS.certainty * SETTINGS.aim * scale),
            self._seen_curvature(rounding) / 100,
        )
        return xp.fmax(fit.quality.bound, xp.fmin(least, fit.quality.least))

    def _seen_curvature(self, rounding: Rounding) -> jax.Array:
        """That of the run's way so far. It is small if the parameters have come to cancel."""
        params, fallen = self.anchor.params, self.state.batch.origin_value - self.anchor.value
        fallen -= self.objective.penalty.value(params)
        return xp.where(fallen > 0, 2 * fallen / rounding.travelled, xp.inf)

    def left(self, first: Solution, now: Tally, roundoff: Scalar, least: Scalar) -> Left:
        """`roundoff` is the gain that proves nothing, and `least` the least curvature under P."""
        terms, gain = self.terms, now.gain
        believed = (
            terms.exact & first.complete & (gain <= SETTINGS.believed * first.decrement + roundoff)
        )
        held = believed & (now.length == 1) & (gain >= first.decrement / SETTINGS.believed)
        least = xp.where(held, 1, least * negated(terms.exact))
        decrement = now.decrement + first.excess
        if self.plan.rented is not None:
            decrement *= xp.where(terms.rented, xp.maximum(now.factor, 1), 1)
        certain = xp.where(least > 0, decrement / least, xp.inf)
        likely = xp.where(held, certain, xp.fmin(certain, now.recent))
        return Left(believed, held, least, certain, likely)

    def _unfinished(self, left: Left, now: Tally) -> jax.Array:
        """For `Result.gap`. Recent gains stand in for a bound only if no better P is to be had."""
        guess = xp.where(self.terms.rented | self.terms.exact, xp.inf, 10 * now.recent)
        return xp.fmin(xp.where(left.held, SETTINGS.second_step, 1) * left.certain, guess)

    def iterations(self, first: Solution, rounding: Rounding, due: Scalar) -> Iterations | None:
        """Unless they are `due`, the stage ends after its first step."""
        objective, plan, terms, anchor, fit, state, request = self
        if plan.iterations == 1:
            return None
        penalty = objective.penalty.value(anchor.params)
        fallen = state.batch.origin_value - anchor.value - penalty
        variation = xp.where(anchor.variation > 0, anchor.variation, fit.variation)
        cap = xp.fmin(anchor.magnitude, variation) + penalty
        sampling = variation / 2 * (1 / xp.real(anchor.size) - 1 / objective.size)
        may_stop = not (objective.has_gap or objective.has_tol)

        def enough(now: Tally) -> jax.Array:
            """The scale is a guess at that of `Evidence`, which the stage's end will have."""
            scale = xp.minimum(fallen + now.gain, cap - xp.minimum(now.gain, cap / 2))
            left = self.left(first, now, rounding.stored, self.least_curvature(scale, rounding))
            done = left.gap(terms.slack) <= SETTINGS.aim / 2 * scale
            done |= left.is_futile(scale, rounding)
            done |= now.decrement <= rounding.floor
            done |= (self._unfinished(left, now) < request / 4) & (now.evaluations > 2)
            done |= terms.rented & (now.recent < sampling * now.factor / 4)
            stale = now.decrement <= SETTINGS.stale * first.decrement
            stale &= now.gain > SETTINGS.stale * scale
            stale |= terms.exact & (now.in_a_row > 0)
            done |= stale & (now.evaluations >= terms.patience)
            # With a `gap` or a `tol`, a run goes on beyond its aim, so a stage must get somewhere.
            tried = (now.decrement <= first.decrement / 4) | ((now.evaluations >= 4) & may_stop)
            # A faded gradient can return, and the old Hessian then makes a wild step of it.
            spent = (now.evaluations >= terms.allowance) | (terms.exact & (now.in_a_row > 1))
            return negated(due) | spent | (done & (tried | terms.exact))

        few = plan.exact and plan.rented is None
        share = xp.real(terms.rented) * SETTINGS.sufficient_gain
        return Iterations(fit.metric.solve, enough, plan.iterations if few else None, share)

    def review(self, first: Solution, evidence: Evidence) -> tuple[Remainder, AutoState]:
        """What the stage has left to gain, and the state adapted to how it fared."""
        objective, plan, terms, anchor, fit, *_ = self
        now, scale, decrement = evidence.found.tally, evidence.scale, first.decrement
        if plan.iterations == 1:
            grads = (objective.with_ridge(x.params, x.grad) for x in (anchor, evidence.found.end))
            after = fit.metric.left_after(objective, first.step, *grads)
            now = now._replace(decrement=after, recent=xp.inf)
        least = self.least_curvature(scale, evidence.rounding)
        left = self.left(first, now, 40 * evidence.roundoff, least)
        most = xp.maximum(decrement, now.gain)
        rate = xp.where(left.held, left.certain / decrement, xp.inf)

        near, unfinished = left.gap(terms.slack), self._unfinished(left, now)
        if plan.exact:  # the Hessian's own decrement shows what its stage had to gain
            had = xp.where(left.believed, most, xp.inf)
            own = unfinished + SETTINGS.far_step * xp.fmin(rate, 0.1) * left.certain
            own = xp.where(own < xp.inf, own, SETTINGS.astray * most) + first.excess
            near, unfinished = xp.fmin(near, had), xp.where(terms.exact, own, unfinished)
        # A run that has not moved has had no kick either.
        unkicked = both(both(self.kicks, terms.rented), evidence.progress < scale / 10)
        if plan.iterations > 1:
            unsure = unkicked | (now.gain > terms.reach * scale)
            near, unfinished = (xp.where(unsure, xp.inf, x) for x in (near, unfinished))

        grows, promising = first.could_go_on, first.could_go_on
        if plan.iterations > 1:
            grows = terms.grows & (2 * now.evaluations > terms.allowance) & ~evidence.spurious
            promising = grows & (now.evaluations >= terms.allowance)
        limit = xp.where(terms.exact, SETTINGS.quadratic, 2)
        margin = 100 * fit.quality.overdamping
        if plan.strict:  # iterations that were only cut short have shown nothing
            margin = xp.fmax(margin, 5 / self._seen_curvature(evidence.rounding))
            margin = xp.where(now.evaluations < terms.allowance, margin, xp.inf)
            margin = xp.fmin(margin, 1 / least)
        remainder = Remainder(
            gap=near,
            bound=most * xp.where(terms.exact, 1, margin),
            unfinished=unfinished,
            quadratic=(now.length == 1) & (now.gain <= limit * decrement),
            least_gain=SETTINGS.aim,
            patience=2,
            promising=promising,
            rented=terms.rented,
            futile=left.is_futile(scale, evidence.rounding) | unkicked,
        )
        return remainder, self._adapted(evidence, rate, left.held, grows)

    def _adapted(self, evidence: Evidence, rate: Scalar, held: Scalar, grows: Scalar) -> AutoState:
        """As in a trust-region method: bolder after steps that held, more careful after cuts."""
        now, exact, (_, curvature, steps, _) = evidence.found.tally, self.terms.exact, self.state
        cut, rough = evidence.overshot, 4 * now.refusals > now.evaluations
        bolder = xp.fmax(xp.fmin(rate, 1 / SETTINGS.damping_factor), 1e-3)
        bolder = xp.where(exact & (now.length < 1), 1, bolder)
        factor = xp.where(xp.where(exact, cut, rough), SETTINGS.damping_factor, bolder)
        damping = curvature.damping * factor
        fits = xp.maximum(curvature.uniform_fits - ~held, 0)
        sound = isinstance(self.plan.curvature, Whole) and negated(self.fit.quality.singular)
        fits = sound * xp.where(self.anchor.size < evidence.n, SETTINGS.uniform_fits, fits)
        stretch = steps.stretch * xp.where(grows, 2, 1)
        return self.state._replace(
            curvature=curvature._replace(damping=damping, uniform_fits=fits),
            steps=steps._replace(step_size=xp.ones_like(stretch), stretch=stretch),
        )
