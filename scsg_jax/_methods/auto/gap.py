"""An upper estimate of f − f* at a stage end, and the batch that it calls for next.

It has two parts. The batch's minimum is not that of all the data, and the stage did not quite
reach the batch's minimum. The constants are set by the gap benchmark, to cover 95% of seeds.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import counter, xp
from scsg_jax._basics.algebra import mul, sub, vdot
from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.rarity import Rarity
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._methods.auto.stopping import Evidence, Remainder
from scsg_jax._objective.derivatives import TINY
from scsg_jax._settings import SETTINGS
from scsg_jax._state import State

_LEAST_RATE, _MOST_RATE = 1 / 3, 0.95  # allowed for the share of the gap that a stage leaves
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 32  # that a requested gap may call for


class Gap(NamedTuple):
    total: jax.Array
    sampling: jax.Array  # what the next stage goes by; see `BatchState.sampling_gap`
    final: Scalar = False  # whether the batch stands for all of unlimited copies
    ample: Scalar = False  # and whether it does so even if stages fail on it


def of_all(evidence: Evidence, left: Remainder) -> jax.Array:
    """On the batch itself. A step that damping held back shows no end to the gains."""
    gain, roundoff = evidence.found.tally.gain, evidence.roundoff
    endless = evidence.held_back & (gain > 40 * roundoff + SETTINGS.promise * evidence.scale)
    return xp.where(endless, xp.inf, left.unfinished + roundoff)


def estimate(
    evidence: Evidence,
    left: Remainder,
    smoothness: jax.Array,
    rarity: Rarity | None,
    request: Scalar,
    unlimited: bool,
) -> Gap:
    """V says nothing of what the batch lacks.

    Where the loss fades along the step, that may be a class. Where a few rows decide a direction,
    it may be rows that are more extreme. And as Good and Turing found, the levels that it lacks
    weigh about as much as the lone ones, of which it has one example.
    """
    unfinished, gain = of_all(evidence, left), evidence.found.tally.gain
    end, n = evidence.found.end, evidence.n
    unseen = xp.where(left.quadratic, 0, SETTINGS.unseen_class * evidence.progress)
    error = sampling_error(end, evidence.variation, smoothness, n)
    if rarity is not None:
        moved = sub(end.params, evidence.old.curvature.guide.origin)
        lone = vdot(mul(rarity.lone, moved), moved) / 2
        margin = SETTINGS.rare_levels
        error = error * (1 + margin * (rarity.inflation - 1)) + margin * lone
    sampling = xp.where(end.size < n, error + unseen / xp.real(end.size), 0)
    risk = _per_example(end, smoothness, n) * end.at_risk(smoothness)
    # The risk may fall faster than 1/B, so it calls for no more than the usual growth. So does a
    # stage that was far from the batch's minimum, where V is not yet what it will be.
    usual = SETTINGS.growth / SETTINGS.ahead * request
    settled = left.quadratic & (unfinished < request if left.wants_new_batch else True)
    to_close = xp.where(settled, xp.maximum(sampling, xp.fmin(sampling + risk, usual)), usual)
    to_close = xp.fmin(to_close + TINY, xp.finfo(sampling.dtype).max)
    if unlimited or not left.wants_new_batch:
        to_close = xp.where(xp.minimum(unfinished, gain) > sampling, 0, to_close)
    found = Gap(sampling + risk + unfinished, to_close)
    return _with_an_end(found, sampling + risk, evidence, request) if unlimited else found


def _with_an_end(gap: Gap, error: jax.Array, evidence: Evidence, request: Scalar) -> Gap:
    """Unlimited copies have no n at which B would stop growing, so the request sets one."""
    ample = (SETTINGS.ample * error < request) | ((request > 0) & (evidence.roundoff > request))
    final = ample | ((SETTINGS.ahead * error < request) & (evidence.found.tally.gain > 0))
    return Gap(gap.total, xp.where(final, 0, gap.sampling), final, ample)


def sampling_error(seen: Survey, variation: Scalar, smoothness: jax.Array, n: int) -> jax.Array:
    """The batch's minimum lies above f* by V/2B times χ²ₖ / k, for V = mean ∇fᵢᵀH⁻¹∇fᵢ."""
    return seen.variance(variation) * _per_example(seen, smoothness, n)


def _per_example(seen: Survey, smoothness: jax.Array, n: int) -> jax.Array:
    """`smoothness` is the effective number of parameters."""
    quantile = 1 + SETTINGS.quantile * xp.rsqrt(xp.maximum(smoothness, 1))
    return quantile / 2 * (1 / xp.real(seen.size) - 1 / n)


def series(evidence: Evidence, decrement: jax.Array, reach: Scalar, hidden: Scalar) -> jax.Array:
    """What all further stages would gain, if their gains fall as they have so far."""
    old, gain = evidence.old.progress, xp.maximum(evidence.found.tally.gain, 0)
    rate = xp.where(evidence.old.batch.size > 0, decrement / (old.decrement + TINY), 0.5)
    rate = xp.fmax(rate, xp.where(old.on_all, gain / (old.gain + TINY), 0))
    rate = xp.clip(rate, _LEAST_RATE, _MOST_RATE)
    # Steps that were cut, or that `reach` less far than a Newton step, show too little gain.
    whole = (evidence.found.tally.length >= 1) & (reach >= 1)
    scale = xp.where(whole, gain, xp.maximum(gain, decrement))
    return scale * xp.maximum(rate / (1 - rate), xp.minimum(hidden, SETTINGS.hidden_gains))


def batch_size(run: State, old: AutoState, first: int, n: int, request: Scalar) -> jax.Array:
    """B grows once the batch has given what it can, and goes straight to n once that is near.

    The gap falls like 1/B, which says what size a `request` needs. Without one, the stage that
    completes a pass is judged on all the data.
    """
    if first == n:
        return xp.int32(n)
    last = xp.minimum(old.batch.size, n)
    growth = xp.fmax(SETTINGS.ahead * old.batch.sampling_gap / request, _LEAST_GROWTH)
    growth = xp.where(growth < _MOST_GROWTH, growth, SETTINGS.growth)
    wanted = xp.real(last) * growth
    size = xp.where(wanted < n / 2, xp.round(wanted).astype(xp.int32), n)
    size = xp.where(old.batch.sampling_gap == 0, last, size)
    passes = counter.to_passes(run.examples, n, xp.float32) + xp.real(size) * (3 / n)
    near = (passes > 1) | ((old.curvature.uniform_fits > 0) & (size > n // SETTINGS.scattered_cost))
    size = xp.where(near & ~(request > 0), n, size)
    return xp.where(last == 0, first, size).astype(xp.int32)
