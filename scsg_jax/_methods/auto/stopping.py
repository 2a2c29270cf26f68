"""Whether the minimum has been found, or the run can do no more."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._core.tree import Scalar
from scsg_jax._methods.auto.line_search import Found
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._objective.base import Objective
from scsg_jax._state import Status

# `CONVERGED` promises a relative gap of 1e-4. A run aims far below that, since the gap is only
# estimated. One that rounding stops short of the aim may still keep the promise.
_AIM = 1e-7
_ENOUGH = 2e-5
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
    complete: jax.Array  # False if the iterations for that ran out
    can_lengthen: jax.Array  # whether the next stage can be given more of them
    blurred: jax.Array  # whether some column varies too little for this P to see it
    overdamping: jax.Array  # the most by which damping shortens a step
    exposure: jax.Array  # for inner steps: the least share of the gap that they should gain
    first_value: Scalar = 0.0  # f(origin)
    progress: Scalar = 0.0  # f(origin) − f(stage end), less what rounding may add to it

    def after(self, found: Found, memory: AutoMemory) -> "Evidence":
        """With what the line search adds."""
        error = 100 * jnp.finfo(self.size.dtype).eps * self.size
        progress = jnp.fmax(memory.first_value - memory.value + found.gain - error, 0)
        return self._replace(first_value=memory.first_value, progress=progress)


def relative_to(evidence: Evidence, least: Scalar = 1) -> jax.Array:
    """What a gap is measured against. No constant in the loss, or outlier, can raise it.

    It is the progress since the start. After a warm start there is none, and `least` sampling
    errors stand in: about the progress that a model of pure noise would make. From a distant start
    there is too much, and the objective's own size or its examples' disagreement caps it.
    """
    progress = jnp.maximum(evidence.progress, least * evidence.sampling_error)
    return jnp.minimum(progress, jnp.minimum(evidence.size, evidence.variation))


def verdict(
    objective: Objective, evidence: Evidence, found: Found, old: AutoMemory
) -> tuple[jax.Array, jax.Array]:
    """For a batch of all the data: the status, and the stages in a row that have gained nothing."""
    scale, decrement, gain = relative_to(evidence), evidence.decrement, found.gain
    noise = found.slack + evidence.stored_rounding / 40

    # A Newton step is believed if it gained about what it predicted. Inner steps are believed if
    # they changed so little that no slow direction can be hiding much.
    believed = evidence.complete & (gain <= _TRUSTED_RATIO * decrement + 40 * noise)
    by_newton = jnp.maximum(decrement, gain) * jnp.where(believed, 1, 1e4)
    by_steps = jnp.maximum(jnp.abs(found.whole_rise) - found.slack, 0) / evidence.exposure
    gap = jnp.where(evidence.newton, by_newton, jnp.maximum(by_steps, decrement) / 10)

    least_gain = scale * jnp.where(evidence.newton, _AIM, 10 * _AIM * evidence.exposure)
    # Below what values can show, a falling decrement is the only sign of progress.
    may_gain = (decrement < old.decrement / 2) | (~evidence.complete & evidence.can_lengthen)
    failures = jnp.where(gain > least_gain + noise, 0, old.failures + ~may_gain)
    stuck = failures >= jnp.where(evidence.newton, _IDLE_NEWTON_STEPS, _IDLE_STAGES)

    vanished = _fits_exactly(evidence) | _has_faded(evidence)
    reached = (gap <= _AIM * scale) | vanished
    # The loss is itself evaluated with rounding, which hides a part of the gap.
    bound = jnp.maximum(decrement, gain) * jnp.where(evidence.newton, 1, 100 * evidence.overdamping)
    bound = jnp.where(gap <= _AIM * scale, gap, bound) + evidence.stored_rounding / 800
    # A warm start at the limit of precision is judged against a hundredth of an example's variance.
    least = max(1, objective.size / optax.tree.size(old.origin) / 100)
    vouched = (vanished | (bound <= _ENOUGH * relative_to(evidence, least))) & ~evidence.blurred
    if objective.has_tol:  # then only `tol` can say CONVERGED
        reached, vouched = jnp.bool_(False), jnp.bool_(False)
    ending = jnp.where(vouched, Status.CONVERGED, Status.STALLED)
    return jnp.where(reached | stuck, ending, Status.BUDGET_SPENT), failures


def _fits_exactly(evidence: Evidence) -> jax.Array:
    """Whether the loss has fallen to its own rounding, so that no relative gap makes sense."""
    size, rounding = evidence.size, evidence.rounding
    resolved = (rounding <= 1e-7 * evidence.explained) | (size <= rounding / 8)
    warm = (evidence.progress <= 100 * rounding) & (evidence.decrement <= rounding)
    fallen = size <= 1e-8 * evidence.progress
    return (size == 0) | ((size <= 100 * rounding) & resolved & (warm | fallen))


def _has_faded(evidence: Evidence) -> jax.Array:
    """On separable data there is no minimum: the loss and its curvature fade together."""
    unit, eps = jnp.minimum(jnp.abs(evidence.first_value), 1), jnp.finfo(evidence.size.dtype).eps
    return (evidence.size <= 1e-9 * unit) & (evidence.rounding <= 0.01 * eps**2 * unit)
