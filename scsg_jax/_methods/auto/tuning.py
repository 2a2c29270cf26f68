"""The settings of a stage of `auto`, from what it measured and how the last one fared."""

from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar
from scsg_jax._methods.auto.line_search import WHOLE_STEP, Found
from scsg_jax._methods.auto.memory import LEAST_DAMPING, MOST_DAMPING, AutoMemory
from scsg_jax._methods.auto.plan import FEW_ROWS, Plan
from scsg_jax._methods.auto.preconditioners.base import Spectrum
from scsg_jax._methods.auto.stopping import Evidence, relative_to
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.view import Anchor

GROWTH = 4
LEAST_STEPS = 16
_LEAST_GROWTH = 1.5
_AHEAD = 1.6  # the margin by which a batch aims below a requested gap
_NOISE_MARGIN = 0.6  # of b / (mean smoothness); steps are unstable from about 1 on
_UNDAMPED_MARGIN = 0.2  # for a small model's diagonal, under which rare features overshoot at 0.3
_SPIKE = 9  # a step may be three times as long as the recent ones
_SLOW = 0.4  # a stage that leaves this share of the decrement was too short


class Settings(NamedTuple):
    inner_steps: Scalar
    step_size: Scalar
    momentum: Scalar
    stretch: Scalar


def batch_size(memory: AutoMemory, first: int, n: int, gap: Scalar) -> jax.Array:
    """It grows in every stage, and goes straight to n once that is near.

    The gap falls like 1/B, so the last stage before a requested `gap` need not grow it fully.
    """
    last = xp.minimum(memory.batch_size, n)
    enough = xp.real(last) * xp.fmax(_AHEAD * memory.gap_to_close / gap, _LEAST_GROWTH)
    short = enough < xp.minimum(GROWTH * xp.real(last), n / 2)
    grown = xp.where(last > n // (GROWTH + 1), n, last * GROWTH)
    return xp.where(last == 0, first, xp.where(short, enough.astype(xp.int32), grown))


def check_size(batch_size: jax.Array, n: int, gap: Scalar) -> jax.Array:
    """The line search reads half a batch, or all the data if that is not much more.

    A requested `gap` says that examples are to be spared.
    """
    near = xp.where(gap > 0, batch_size == n, batch_size > n // GROWTH)
    return xp.where(near | (n <= FEW_ROWS), n, batch_size // 2)


def settings(
    objective: FiniteSum,
    plan: Plan,
    memory: AutoMemory,
    anchor: Anchor,
    spectrum: Spectrum,
    decrement: jax.Array,
) -> Settings:
    """Curvature bounds one step, and noise bounds the reach: the step with its momentum."""
    n, batch_size, minibatch_size = objective.size, xp.real(anchor.size), plan.minibatch
    margin = _NOISE_MARGIN if plan.fit or plan.well_preconditioned else _UNDAMPED_MARGIN
    reach = memory.trust * margin * minibatch_size / xp.maximum(spectrum.trace, 1)
    if plan.well_preconditioned:  # then momentum has nothing to add but noise
        reach = xp.minimum(reach, memory.trust)
    step_size = xp.minimum(memory.trust / xp.maximum(spectrum.largest, 0.25), reach)

    # Draw as many examples as the batch has, but take enough steps to get somewhere, and no
    # more than solve the batch's problem many times over.
    steps = xp.maximum(batch_size / minibatch_size, xp.minimum(64, 8 / step_size))
    steps = xp.maximum(xp.minimum(steps, 30 / step_size), LEAST_STEPS)

    slow = (memory.batch_size == n) & (decrement > _SLOW * memory.decrement)
    most = max(2 * n, min(2**19, 2**28 // optax.tree.size(anchor.params))) / minibatch_size
    stretch = xp.clip(memory.stretch * xp.where(slow, 2, 1), 1, xp.maximum(1, most / steps))
    steps = xp.ceil(steps * stretch)

    momentum = xp.minimum(1 - step_size / reach, 1 - 6 / steps)  # it must fade within the stage
    return Settings(steps.astype(xp.int32), step_size, momentum, stretch)


def decay(step: jax.Array, length: Scalar) -> jax.Array:
    """Steps fall to 0 over the second half of a stage: as quiet as averaging, and zeros stay."""
    return xp.minimum(1, 2 * (1 - step / length))


def clip(size: jax.Array, usual: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor that keeps a step of squared length `size` in its trust region, and the new usual.

    An example that was fitted well at the anchor has almost no curvature in P. If the fit moves
    against it, its gradient returns all at once, and the step would overshoot by far.
    """
    most = xp.where(usual > 0, _SPIKE * usual, xp.inf)
    factor = xp.where(size > most, xp.sqrt(most / size), 1)
    return factor, xp.where(usual > 0, 0.95 * usual + 0.05 * xp.minimum(size, most), size)


def adapt(
    memory: AutoMemory, plan: Plan, evidence: Evidence, found: Found, whole: jax.Array
) -> AutoMemory:
    """As in a trust-region method: bolder after a step that held, more careful after one cut."""
    length, noise = found.length, evidence.noise(found)
    overshot = (length < 1) & ~(found.whole_rise <= noise)
    newton = xp.where(length > WHOLE_STEP, 1 / (8 * length), xp.where(length > 0.4, 1, 8))
    # Inner steps that gained nearly what the slope promised were held back. And at the end damping
    # must go altogether, or it would pass for convergence.
    held_back = found.whole_rise < 0.9 * found.whole_slope
    finishing = whole & (found.gain <= 1e-5 * relative_to(evidence))
    relief = xp.where(finishing, xp.clip(evidence.overdamping, 1, 1e3), xp.where(held_back, 8, 1))
    steps = xp.where(overshot, 2, 1 / relief)
    # A small model is damped only in its Newton steps. Inner steps that hold prepare it for them.
    ready = xp.where(overshot, 1 / memory.damping, xp.where(memory.damping > 1 / 64, 1 / 4, 1))
    factor = xp.where(evidence.newton, newton, ready if plan.fit is None else steps)
    trust = xp.where(overshot, xp.where(length > 0.05, 1 / 2, 1 / 8), 1.5)
    stretch = xp.where(~evidence.complete & evidence.can_lengthen, 2, 1)
    stretch = xp.where(overshot & ~evidence.newton, 1 / 2, stretch)  # it was not too short
    return memory._replace(
        undone=memory.undone + overshot,
        trust=xp.clip(memory.trust * trust, 1e-6, 1),
        stretch=xp.maximum(memory.stretch * stretch, 1),
        unrest=xp.clip(memory.damping * factor, LEAST_DAMPING, MOST_DAMPING),
    )
