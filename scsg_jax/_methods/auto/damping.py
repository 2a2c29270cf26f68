"""What P gets beside the Hessian, for each way in which it is used."""

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.sampled import Damping
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.derivatives import Secant
from scsg_jax._settings import SETTINGS


def newton_secant(state: AutoState, anchor: Survey) -> Secant:
    share = SETTINGS.newton_secant * state.curvature.damping
    return Secant(share.astype(anchor.power_mean.dtype), SETTINGS.secant_floor * anchor.power_mean)


def if_indefinite(state: AutoState, anchor: Survey) -> Scalar:
    """The damping of an indefinite Hessian. It fades, or it would hide a weak direction's gain."""
    decrement = state.progress.decrement
    unsettled = xp.where(decrement > 0, 10 * xp.sqrt(decrement / anchor.magnitude), 1)
    share = SETTINGS.cancelled_curvature * xp.minimum(unsettled, 1)
    return xp.asarray(share, anchor.magnitude.dtype)


def for_iterations(state: AutoState, anchor: Survey) -> Damping:
    mu = state.curvature.damping
    return Damping(
        Secant(SETTINGS.secant * xp.clip(mu, 0.1, 1), anchor.magnitude),
        added_share=mu / xp.real(anchor.size),
    )


def for_inner_steps(state: AutoState, anchor: Survey) -> Damping:
    mu = state.curvature.damping
    return Damping(
        Secant(xp.full_like(anchor.magnitude, SETTINGS.secant), anchor.magnitude),
        added_share=mu * SETTINGS.added_examples / xp.real(anchor.size),
    )


def for_fisher(state: AutoState, anchor: Survey) -> Secant:
    """Its P is the secant term alone, at the size that the last stage's steps have shown."""
    return Secant(1 / state.steps.step_size, anchor.power_mean)
