"""Whether the minimum has been found, or the run can do no more."""

import math
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar
from scsg_jax._methods.auto.line_search import Found
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._state import Status

# `CONVERGED` promises a relative gap of 1e-4. A run aims far below that, since the gap is only
# estimated. One that rounding stops short of the aim may still keep the promise.
_AIM = 1e-7
_ENOUGH = 2e-5
_SEEN = 5  # the aim is this much looser for a gap that was measured at the stage end itself
_TRUSTED_RATIO = 1.5  # of actual to predicted gain; an exponential tail gives 2, a line more
_IDLE_NEWTON_STEPS, _IDLE_STAGES = 2, 4  # in a row without a gain, after which a run ends


class Evidence(NamedTuple):
    """What a stage learnt at its anchor."""

    size: jax.Array  # the mean of |fᵢ|, plus the penalty
    variation: jax.Array  # the mean of ∇fᵢᵀ P⁻¹ ∇fᵢ, plus the penalty
    decrement: jax.Array
    sampling_error: jax.Array  # the same mean over 2n: what new data would change f* by
    rounding: jax.Array  # of the parameters in the working precision; see `Metric.rounding`
    stored_rounding: jax.Array  # the same in the user's dtypes
    explained: jax.Array  # Σ Pⱼⱼ xⱼ² without its largest term, which may be a constant offset
    newton: jax.Array  # whether the step minimises the quadratic model
    well_preconditioned: jax.Array  # whether the step all but minimises that model
    complete: jax.Array  # False if the iterations for that ran out
    can_lengthen: jax.Array  # whether the next stage can be given more of them
    blurred: jax.Array  # whether some column varies too little for this P to see it
    overdamping: jax.Array  # the most by which damping shortens a step
    least_share: jax.Array  # of the gap, that inner steps gain: their reach times a least curvature
    value: jax.Array  # f(anchor) over the batch
    first_value: jax.Array  # f(origin)
    batch_variance: jax.Array  # the mean of wᵢ² ∇fᵢᵀ P⁻¹ ∇fᵢ: the larger of two estimates
    excess: Scalar  # the part of the decrement that a Newton step does not take
    # The line search adds the rest.
    gain: Scalar = 0.0  # f(anchor) − f(stage end)
    left: Scalar = math.inf  # the decrement at the stage end, if the gradient there is known

    @property
    def progress(self) -> jax.Array:
        """f(origin) − f(stage end), less what rounding may add to it."""
        error = 100 * xp.eps(self.size.dtype) * self.size
        return xp.fmax(self.first_value - self.value + self.gain - error, 0)

    @property
    def exposure(self) -> jax.Array:
        """That share, allowing for the margin between what a run aims at and what it promises."""
        return xp.minimum(100 * self.least_share, 1)

    def can_show(self, change: jax.Array) -> jax.Array:
        """Whether a change in f of this size matters to the gap that a run aims at."""
        return change > _AIM * relative_to(self) / 10

    def noise(self, found: Found) -> jax.Array:
        """The change in f that rounding alone can make."""
        return found.slack + self.stored_rounding / 40


def relative_to(evidence: Evidence, least: Scalar = 1) -> jax.Array:
    """What a gap is measured against. No constant in the loss, or outlier, can raise it.

    It is the progress since the start. After a warm start there is none, and `least` sampling
    errors stand in: about the progress that a model of pure noise would make. From a distant start
    there is too much, and the objective's own size or its examples' disagreement caps it.
    """
    progress = xp.maximum(evidence.progress, least * evidence.sampling_error)
    return xp.minimum(progress, xp.minimum(evidence.size, evidence.variation))


def verdict(
    objective: FiniteSum, evidence: Evidence, found: Found, old: AutoMemory, has_gap: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For a batch of all the data: the status, and the stages in a row that have gained nothing."""
    scale, decrement, gain = relative_to(evidence), evidence.decrement, found.gain
    noise = evidence.noise(found)

    # A Newton step is believed if it gained about what it predicted. Inner steps are believed if
    # they changed so little that no slow direction can be hiding much.
    believed = evidence.complete & (gain <= _TRUSTED_RATIO * decrement + 40 * noise)
    left = xp.where(believed & (gain >= decrement / _TRUSTED_RATIO), evidence.left / _SEEN, xp.inf)
    by_newton = xp.fmin(xp.maximum(decrement, gain) * xp.where(believed, 1, 1e4), left)
    by_steps = xp.maximum(abs(found.whole_rise) - found.slack, 0) / evidence.exposure
    gap = xp.where(evidence.newton, by_newton, xp.maximum(by_steps, decrement) / 10)

    least_gain = scale * xp.where(evidence.newton, _AIM, 10 * _AIM * evidence.exposure)
    # Below what values can show, a falling decrement is the only sign of progress.
    may_gain = (decrement < old.decrement / 2) | (~evidence.complete & evidence.can_lengthen)
    failures = xp.where(gain > least_gain + noise, 0, old.failures + ~may_gain)
    stuck = failures >= xp.where(evidence.newton, _IDLE_NEWTON_STEPS, _IDLE_STAGES)

    vanished = _fits_exactly(evidence) | _has_faded(evidence)
    reached = (gap <= _AIM * scale) | vanished
    # The loss is itself evaluated with rounding, which hides a part of the gap.
    bound = xp.maximum(decrement, gain) * xp.where(evidence.newton, 1, 100 * evidence.overdamping)
    bound = xp.where(gap <= _AIM * scale, gap, bound) + evidence.stored_rounding / 800
    # A warm start at the limit of precision is judged against a hundredth of an example's variance.
    least = max(1, objective.size / optax.tree.size(old.origin) / 100)
    vouched = (vanished | (bound <= _ENOUGH * relative_to(evidence, least))) & ~evidence.blurred
    if objective.has_tol:  # then only `tol` can say CONVERGED
        reached, vouched = xp.bool_(False), xp.bool_(False)
    reached, vouched = reached & ~has_gap, vouched & ~has_gap  # and likewise `gap`
    ending = xp.where(vouched, Status.CONVERGED.value, Status.STALLED.value)
    return xp.where(reached | stuck, ending, Status.BUDGET_SPENT.value), failures


def _fits_exactly(evidence: Evidence) -> jax.Array:
    """Whether the loss has fallen to its own rounding, so that no relative gap makes sense."""
    size, rounding = evidence.size, evidence.rounding
    resolved = (rounding <= 1e-7 * evidence.explained) | (size <= rounding / 8)
    warm = (evidence.progress <= 100 * rounding) & (evidence.decrement <= rounding)
    fallen = size <= 1e-8 * evidence.progress
    return (size == 0) | ((size <= 100 * rounding) & resolved & (warm | fallen))


def _has_faded(evidence: Evidence) -> jax.Array:
    """On separable data there is no minimum: the loss and its curvature fade together."""
    unit, eps = xp.minimum(abs(evidence.first_value), 1), xp.eps(evidence.size.dtype)
    return (evidence.size <= 1e-9 * unit) & (evidence.rounding <= 0.01 * eps**2 * unit)
