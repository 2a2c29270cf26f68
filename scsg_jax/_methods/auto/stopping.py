"""Whether the minimum has been found, or the run can do no more."""

from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import largest, sub, total, vdot
from scsg_jax._basics.logic import negated
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.descent import Found
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._settings import SETTINGS
from scsg_jax._state import Status


class Rounding(NamedTuple):
    """What the last digits of the anchor are worth; see `Metric.rounding`."""

    working: jax.Array
    stored: jax.Array  # in the user's dtypes
    explained: jax.Array  # Σ Pⱼⱼ xⱼ² without its largest term, which may be a constant offset
    travelled: jax.Array  # Σ Pⱼⱼ dⱼ², for the way d from the run's start

    @property
    def floor(self) -> jax.Array:
        """A decrement below this is only rounding."""
        return self.working * (SETTINGS.rounding_cost / 10)

    @staticmethod
    def of(objective: FiniteSum, metric: Metric, anchor: Survey, origin: PyTree) -> "Rounding":
        terms = jax.tree.map(xp.square, metric.unscaled(anchor.params))
        top = largest(terms)  # a difference would lose the others beside it
        return Rounding(
            working=metric.rounding(anchor.params),
            stored=metric.rounding(anchor.params, objective.dtypes),
            explained=total(jax.tree.map(lambda x: xp.where(x < top, x, 0), terms)),
            travelled=metric.rounding(sub(anchor.params, origin)) / xp.eps(anchor.value.dtype) ** 2,
        )


class Evidence(NamedTuple):
    """What a stage has learnt, whichever way it stepped."""

    old: AutoState  # of the stage before
    anchor: Survey
    found: Found
    penalty: jax.Array  # at the anchor
    slope: jax.Array  # the first-order change from there to the stage end
    spurious: jax.Array  # whether most of the gain is rounding
    origin_value: jax.Array
    variation: jax.Array  # V, or NaN if it has not been measured
    rounding: Rounding
    n: int
    may_be_unbounded: bool  # whether the loss may fall without end

    @staticmethod
    def of(
        objective: FiniteSum,
        old: AutoState,
        anchor: Survey,
        found: Found,
        origin_value: jax.Array,
        fitted: Scalar,
        rounding: Rounding,
    ) -> "Evidence":
        """`fitted` is V as the fit of P has it, or NaN."""
        surveyed = xp.where(found.end.variation > 0, found.end.variation, anchor.variation)
        variation = xp.where(surveyed > 0, surveyed, xp.nan)
        variation = xp.where(xp.isnan(fitted), variation, fitted)
        penalty, n = objective.penalty.value(anchor.params), objective.size
        slope = vdot(sub(found.end.params, anchor.params), anchor.grad)
        slope += (change := objective.penalty.change(found.end.params, anchor.params))
        # Steps are taken if they seem to gain, so where rounding blurs the gradient their gains add
        # up without end. A convex loss cannot fall by more than its slope says.
        shown = -slope
        if objective.may_have_saddles:
            shown = xp.fmax(shown, anchor.value - found.end.value - change)
        spurious = found.tally.gain > SETTINGS.spurious_gain * xp.maximum(shown, 0)
        measured = penalty, slope, spurious, origin_value, variation, rounding
        unbounded = objective.may_have_saddles and objective.tail is None
        return Evidence(old, anchor, found, *measured, n, unbounded)

    @property
    def size(self) -> jax.Array:
        return self.found.end.magnitude + self.penalty

    @property
    def progress(self) -> jax.Array:
        """f(origin) − f(stage end), less what rounding may add to it."""
        fallen = self.origin_value - self.anchor.value - self.penalty + self.found.tally.gain
        return xp.fmax(fallen - SETTINGS.sum_error * xp.eps(self.size.dtype) * self.size, 0)

    @property
    def roundoff(self) -> jax.Array:
        """The change in f that rounding alone can make."""
        return self.found.spoilt + self.rounding.stored * SETTINGS.rounding_cost

    @property
    def overshot(self) -> jax.Array:
        return (self.found.tally.length < 1) & ~(self.found.tally.whole_rise <= self.roundoff)

    @property
    def held_back(self) -> jax.Array:
        """Whether the stage gained nearly what the slope at its anchor promised."""
        now = self.found.tally
        return (now.length >= 1) & (now.gain > -SETTINGS.held_back * self.slope)

    @property
    def scale(self) -> jax.Array:
        return self.relative_to(1)

    def relative_to(self, least: Scalar) -> jax.Array:
        """What a gap is measured against. No constant in the loss, or outlier, can raise it.

        It is the progress since the start. After a warm start there is none, and `least` sampling
        errors stand in: about the progress that a model of pure noise would make. From a distant
        start there is too much, and the objective's size or its examples' disagreement caps it.
        """
        # Examples that agree to within rounding, as a single one does, give no scale.
        none = xp.minimum(100 * self.rounding.working, SETTINGS.agreement * self.size)
        agree = (self.variation <= none) | (self.n == 1)
        variation = xp.where(agree, self.size, self.variation)
        progress = xp.fmax(self.progress, variation * (least / (2.0 * self.n)))
        return xp.minimum(progress, xp.fmin(self.size, variation + self.penalty))


class Remainder(NamedTuple):
    """A stepper's account of f − f* on the batch, at the stage end."""

    gap: jax.Array  # to hold against the aim
    bound: jax.Array  # that it can vouch for if stages gain no more
    unfinished: jax.Array  # for `Result.gap`
    quadratic: jax.Array  # whether the loss behaved as its quadratic model
    least_gain: Scalar  # as a share of the scale: a stage that gains less has failed
    patience: int  # failures in a row that end a run
    promising: Scalar = False  # whether the next stage will try harder
    rented: Scalar = False  # whether a better P is yet to be tried
    futile: Scalar = False  # whether no more stages under this P could prove a minimum
    wants_new_batch: bool = False  # even if this one has more to give


class Verdict(NamedTuple):
    status: jax.Array
    failures: jax.Array  # the stages in a row that have gained nothing
    gap: jax.Array  # for the user
    is_large: jax.Array  # whether that is


def verdict(
    evidence: Evidence,
    left: Remainder,
    decrement: jax.Array,
    gap: jax.Array,
    doubt: Scalar,
    may_stop: Scalar,
) -> Verdict:
    """For a batch of all the data, with the estimate `gap`. A large one rules `CONVERGED` out.

    With `doubt` a run ends as `STALLED`. Without `may_stop` it also goes on until it is stuck.
    """
    old, scale = evidence.old.progress, evidence.scale
    # Below what values can show, a falling decrement is the only sign of progress.
    may_gain = (decrement < old.decrement / 2) | left.promising
    gained = evidence.found.tally.gain > left.least_gain * scale + evidence.roundoff
    gained &= ~evidence.spurious
    failures = xp.where(gained | left.rented, 0, old.failures + ~may_gain)

    vanished = _fits_exactly(evidence, decrement, left.rented) | has_faded(evidence)
    # A rented P may come this far in one stage, and says nothing of the curvature there.
    settled = evidence.found.tally.gain <= SETTINGS.last_gain * evidence.progress
    vanished &= negated(left.rented) | settled
    rows_each = evidence.n / optax.tree.size(evidence.anchor.params)
    unit = evidence.relative_to(max(1, rows_each / SETTINGS.warm_variance))
    small, spent = gap <= SETTINGS.large_gap * unit, vanished | has_faded(evidence)
    near = (left.gap <= SETTINGS.aim * scale) & (small | spent | doubt)
    # The loss is itself evaluated with rounding, which hides a part of the gap.
    hidden = evidence.rounding.stored * (SETTINGS.rounding_cost / 20)
    bound = xp.where(near, left.gap, left.bound) + hidden
    bound += evidence.found.spoilt / 3
    vouched = (spent | (small & (bound <= SETTINGS.promise * unit))) & ~doubt & may_stop
    ends = ((near | vanished) & may_stop) | (failures >= left.patience)
    ends &= vouched | negated(left.rented)
    ending = xp.where(vouched, Status.CONVERGED.value, Status.STALLED.value)
    gap = xp.fmin(gap, xp.where(ends & vouched, evidence.size, xp.inf))  # it may be the only bound
    return Verdict(xp.where(ends, ending, Status.BUDGET_SPENT.value), failures, gap, ~small)


def _fits_exactly(evidence: Evidence, decrement: jax.Array, rented: Scalar) -> jax.Array:
    """Whether the loss has fallen to its own rounding, so that no relative gap makes sense."""
    size, rounding = evidence.size, evidence.rounding.working
    explained = evidence.rounding.explained
    resolved = (rounding <= SETTINGS.resolved * explained) | (size <= rounding / 8)
    warm = (evidence.progress <= 100 * rounding) & (decrement <= rounding) & negated(rented)
    warm &= not evidence.may_be_unbounded  # whose own fall can raise the rounding to its size
    warm &= (size <= SETTINGS.warm_misfit * explained) | (explained <= rounding)
    fallen = size <= 1e-8 * evidence.progress
    return (size == 0) | ((size <= 100 * rounding) & resolved & (warm | fallen))


def has_faded(evidence: Evidence) -> jax.Array:
    """On separable data there is no minimum: the loss and its curvature fade together."""
    unit, eps = xp.minimum(abs(evidence.origin_value), 1), xp.eps(evidence.size.dtype)
    flat = evidence.rounding.working <= 0.01 * eps**2 * unit
    return flat & (evidence.size <= SETTINGS.aim * unit)
