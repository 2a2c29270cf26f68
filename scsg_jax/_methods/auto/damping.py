"""What P gets beside the Hessian, for each way in which it is used."""

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.metric import SECANT_SHARE
from scsg_jax._curvature.sampled import Damping
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.derivatives import Secant

_WARINESS = 0.3  # the share of `saddle.cancelled` that damps a step on an indefinite Hessian
_FOR_ITERATIONS = 30  # examples that are added for μ = 1, if P rests on a sample
_FOR_INNER_STEPS = 300  # likewise. On MNIST, 20 lets stages overshoot and 2,000 slows them.


def newton_secant(state: AutoState, anchor: Survey) -> Secant:
    share = 0.05 * xp.maximum(state.curvature.damping, 1e-6)
    return Secant(share.astype(anchor.typical.dtype), 0.01 * anchor.typical)


def wariness(state: AutoState, anchor: Survey) -> Scalar:
    """For an indefinite Hessian. It fades as the run settles, or it would hide the gain along a weak direction."""
    decrement = state.progress.decrement
    unsettled = xp.where(decrement > 0, 10 * xp.sqrt(decrement / anchor.bulk), 1)
    share = _WARINESS * xp.minimum(xp.minimum(unsettled, 1), 1e9 * state.curvature.damping)
    return share.astype(anchor.bulk.dtype)


def for_iterations(state: AutoState, anchor: Survey, pooled: bool) -> Damping:
    mu = state.curvature.damping
    return Damping(
        Secant(SECANT_SHARE * xp.clip(mu, 0.1, 1), anchor.bulk),
        added_share=mu * (_FOR_ITERATIONS if pooled else 1) / xp.real(anchor.size),
    )


def for_inner_steps(state: AutoState, anchor: Survey) -> Damping:
    mu = state.curvature.damping
    return Damping(
        Secant(xp.full_like(anchor.bulk, SECANT_SHARE), anchor.bulk),
        added_share=mu * _FOR_INNER_STEPS / xp.real(anchor.size),
    )


def for_fisher(state: AutoState, anchor: Survey) -> Secant:
    """Its P is the secant term alone, at the size that the last stage's steps have shown."""
    return Secant(1 / state.steps.step_size, anchor.typical)
