"""An upper estimate of f − f* at a stage end, from a batch that need not be all the data.

It has two parts. The batch's minimum is not that of all the data, and the stage did not quite
reach the batch's minimum. The constants are set by `benchmarks/gap.py`, to cover 95% of seeds.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._methods.auto.line_search import WHOLE_STEP, Found
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.stopping import Evidence
from scsg_jax._objective.finite_sum import TINY

_QUANTILE = 2.7  # the 95% point of χ²ₖ / k is about 1 + this / √k
_UNSEEN = 3 * 3  # B draws may miss a share of 3/B, which may lose 3 times what the rest has gained
_QUADRATIC = 1.3  # up to this ratio between gain and decrement, the quadratic model held
_LEAST_RATE, _MOST_RATE = 1 / 3, 0.95  # allowed for the share of the gap that a stage leaves
_SOLVED = 0.1  # that share if the model held and P was the whole Hessian
_MARGIN = 1.5  # on a geometric series, whose rate worsens as the easy directions finish
_HIDDEN = 10  # gains that slow directions may still hold; on MNIST with a plain loss, over 4
_FADING = 4  # on the decrement at the stage end, for curvature that fell along the step


class Gap(NamedTuple):
    total: jax.Array
    to_close: jax.Array  # what the next stage goes by; see `AutoMemory.gap_to_close`


def estimate(evidence: Evidence, found: Found, old: AutoMemory, new: AutoMemory, n: int) -> Gap:
    quadratic = (found.length >= WHOLE_STEP) & (found.gain <= _QUADRATIC * evidence.decrement)
    sampling = _sampling(evidence, new, n, quadratic)
    total = sampling + _unfinished(evidence, found, old, n, quadratic)
    # Until the model holds, V is not yet what it will be, and the batch should grow in full.
    to_close = xp.fmin(xp.where(quadratic, sampling, xp.inf), xp.finfo(sampling.dtype).max)
    return Gap(
        xp.where(evidence.blurred, xp.inf, total),
        xp.where(new.batch_size < n, to_close, found.gain),
    )


def _sampling(evidence: Evidence, memory: AutoMemory, n: int, quadratic: jax.Array) -> jax.Array:
    """The batch's minimum lies above f* by V/2B times χ²ₖ / k, for V = mean ∇fᵢᵀH⁻¹∇fᵢ.

    k is taken as half the effective number of parameters, since they share V unequally. Where the
    loss fades along the step, the batch may lack a class, and V says nothing of that.
    """
    size, degrees = xp.real(memory.batch_size), xp.maximum(memory.noise / 2, 1)
    noise = evidence.batch_variance / 2 * (1 + _QUANTILE * xp.rsqrt(degrees))
    unseen = xp.where(quadratic, 0, _UNSEEN * evidence.progress)
    return xp.where(memory.batch_size < n, (noise + unseen) * (1 / size - 1 / n), 0)


def _unfinished(
    evidence: Evidence, found: Found, old: AutoMemory, n: int, quadratic: jax.Array
) -> jax.Array:
    """What all further stages would gain, if their gains fall as they have so far."""
    gain, decrement = xp.maximum(found.gain, 0), evidence.decrement
    rate = xp.where(old.batch_size > 0, decrement / (old.decrement + TINY), 0.5)
    rate = xp.fmax(rate, xp.where(old.batch_size == n, gain / (old.gap_to_close + TINY), 0))
    rate = xp.clip(rate, _LEAST_RATE, _MOST_RATE)
    # A step that was cut short shows only that there is something to gain.
    scale = xp.where(found.length >= WHOLE_STEP, gain, xp.maximum(gain, decrement))
    hidden = xp.minimum(_HIDDEN, 1 / (2 * evidence.least_share))
    series = scale * xp.maximum(_MARGIN * rate / (1 - rate), hidden)
    solved = quadratic & evidence.well_preconditioned & (decrement <= _QUADRATIC * gain)
    left = xp.where(solved, _SOLVED * gain, series)
    left = xp.where(xp.isfinite(evidence.left), _FADING * evidence.left, left)
    return left + evidence.excess + evidence.noise(found)
