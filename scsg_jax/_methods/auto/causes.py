"""Ends that pass every test of a minimum, and yet may be none."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import mul, norm_1
from scsg_jax._basics.logic import both
from scsg_jax._curvature import underflow
from scsg_jax._curvature.metric import Metric
from scsg_jax._methods.auto.state import Cause
from scsg_jax._methods.auto.stopping import Evidence
from scsg_jax._objective.finite_sum import FiniteSum


def of(objective: FiniteSum, metric: Metric, evidence: Evidence) -> jax.Array:
    """The `Cause` that a stage can see at no cost."""
    cause = xp.where(_underflows(objective, evidence), Cause.UNDERFLOW.value, Cause.NONE.value)
    if objective.may_have_saddles and objective.penalty.nonsmooth() is None:
        flat = _is_flat(metric, evidence) & (cause == Cause.NONE.value)
        cause = xp.where(flat, Cause.PLATEAU.value, cause)
    return xp.asarray(cause, xp.int32)


def _underflows(objective: FiniteSum, evidence: Evidence) -> jax.Array:
    """A loss that is exactly 0 may be a hinge, or that of zeros. A curve's never is."""
    size, (params, grad, *_) = evidence.size + abs(evidence.origin_value), evidence.anchor
    felt = (size > 0) | (norm_1(grad) > 0) | both(objective.tail is not None, norm_1(params) > 0)
    return felt & underflow.is_too_small(params, size, evidence.rounding.working)


def _is_flat(metric: Metric, evidence: Evidence) -> jax.Array:
    """Whether no parameter could change the loss by more than its rounding."""
    sizes = jax.tree.map(lambda x: xp.maximum(abs(x), 1), evidence.anchor.params)
    seen, progress = evidence.anchor, evidence.progress
    spread = abs(seen.magnitude - seen.power_mean)  # no constant adds to it
    unit = xp.where(progress > 0, xp.minimum(spread, progress), spread)
    slope, eps = norm_1(mul(sizes, seen.grad)), xp.eps(unit.dtype)
    return slope + metric.rounding(sizes) / eps**2 < eps * unit
