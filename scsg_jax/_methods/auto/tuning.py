"""The settings of a stage of `auto`, from what it measured and how the last one fared."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._core.tree import Scalar
from scsg_jax._methods.auto.line_search import Found
from scsg_jax._methods.auto.memory import LEAST_DAMPING, MOST_DAMPING, AutoMemory
from scsg_jax._methods.auto.plan import FEW_ROWS, Plan
from scsg_jax._methods.auto.preconditioners.base import Spectrum
from scsg_jax._methods.auto.stopping import Evidence, relative_to
from scsg_jax._objective.base import Anchor, Objective

GROWTH = 4
LEAST_STEPS = 16
_NOISE_MARGIN = 0.6  # of b / (mean smoothness); steps are unstable from about 1 on
_SPIKE = 9  # a step may be three times as long as the recent ones
_SLOW = 0.4  # a stage that leaves this share of the decrement was too short


class Settings(NamedTuple):
    inner_steps: Scalar
    step_size: Scalar
    momentum: Scalar
    stretch: Scalar


def batch_size(memory: AutoMemory, first: int, n: int) -> jax.Array:
    """It grows in every stage, and goes straight to n once that is near."""
    last = jnp.minimum(memory.batch_size, n)
    return jnp.where(last == 0, first, jnp.where(last > n // (GROWTH + 1), n, last * GROWTH))


def check_size(batch_size: jax.Array, n: int) -> jax.Array:
    """The line search reads half a batch, or all the data if that is not much more."""
    return jnp.where((batch_size > n // GROWTH) | (n <= FEW_ROWS), n, batch_size // 2)


def settings(
    objective: Objective,
    plan: Plan,
    memory: AutoMemory,
    anchor: Anchor,
    spectrum: Spectrum,
    decrement: jax.Array,
) -> Settings:
    """Curvature bounds one step, and noise bounds the reach: the step with its momentum."""
    n, batch_size, minibatch_size = objective.size, anchor.size, plan.minibatch
    reach = memory.trust * _NOISE_MARGIN * minibatch_size / jnp.maximum(spectrum.trace, 1)
    step_size = jnp.minimum(memory.trust / jnp.maximum(spectrum.largest, 0.25), reach)

    # Draw as many examples as the batch has, but take enough steps to get somewhere, and no
    # more than solve the batch's problem many times over.
    steps = jnp.maximum(batch_size / minibatch_size, jnp.minimum(64, 8 / step_size))
    steps = jnp.maximum(jnp.minimum(steps, 30 / step_size), LEAST_STEPS)

    slow = (memory.batch_size == n) & (decrement > _SLOW * memory.decrement)
    most = max(2 * n, min(2**19, 2**28 // optax.tree.size(anchor.params))) / minibatch_size
    stretch = jnp.clip(memory.stretch * jnp.where(slow, 2, 1), 1, jnp.maximum(1, most / steps))
    steps = jnp.ceil(steps * stretch)

    momentum = jnp.minimum(1 - step_size / reach, 1 - 6 / steps)  # it must fade within the stage
    return Settings(steps.astype(jnp.int32), step_size, momentum, stretch)


def decay(step: jax.Array, length: Scalar) -> jax.Array:
    """Steps fall to 0 over the second half of a stage: as quiet as averaging, and zeros stay."""
    return jnp.minimum(1, 2 * (1 - step / length))


def clip(size: jax.Array, usual: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor that keeps a step of squared length `size` in its trust region, and the new usual.

    An example that was fitted well at the anchor has almost no curvature in P. If the fit moves
    against it, its gradient returns all at once, and the step would overshoot by far.
    """
    most = jnp.where(usual > 0, _SPIKE * usual, jnp.inf)
    factor = jnp.where(size > most, jnp.sqrt(most / size), 1)
    return factor, jnp.where(usual > 0, 0.95 * usual + 0.05 * jnp.minimum(size, most), size)


def adapt(
    memory: AutoMemory, plan: Plan, evidence: Evidence, found: Found, whole: jax.Array
) -> AutoMemory:
    """As in a trust-region method: bolder after a step that held, more careful after one cut."""
    length, noise = found.length, found.slack + evidence.stored_rounding / 40
    overshot = (length < 1) & ~(found.whole_rise <= noise)
    newton = jnp.where(length > 0.7, 1 / (8 * length), jnp.where(length > 0.4, 1, 8))
    # Inner steps that gained nearly what the slope promised were held back. And at the end damping
    # must go altogether, or it would pass for convergence.
    held_back = found.whole_rise < 0.9 * found.whole_slope
    finishing = whole & (found.gain <= 1e-5 * relative_to(evidence))
    relief = jnp.where(
        finishing, jnp.clip(evidence.overdamping, 1, 1e3), jnp.where(held_back, 8, 1)
    )
    steps = jnp.where(overshot, 2, 1 / relief)
    factor = jnp.where(evidence.newton, newton, 1 if plan.fit is None else steps)
    trust = jnp.where(overshot, jnp.where(length > 0.05, 1 / 2, 1 / 8), 1.5)
    stretch = jnp.where(~evidence.complete & evidence.can_lengthen, 2, 1)
    stretch = jnp.where(overshot & ~evidence.newton, 1 / 2, stretch)  # it was not too short
    return memory._replace(
        undone=memory.undone + overshot,
        trust=jnp.clip(memory.trust * trust, 1e-6, 1),
        stretch=jnp.maximum(memory.stretch * stretch, 1),
        unrest=jnp.clip(memory.damping * factor, LEAST_DAMPING, MOST_DAMPING),
    )
