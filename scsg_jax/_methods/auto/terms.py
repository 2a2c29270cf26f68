"""How long a stage iterates under its P, and how far that P is trusted."""

import math
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import norm_1, select
from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.fit import Fit
from scsg_jax._methods.auto.plan import ITERATIONS, Plan
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._settings import SETTINGS

_MOST_ITERATIONS = 512
_MOST_OPERATIONS = 2**33  # in a stage, since it cannot be interrupted: a few seconds


class Terms(NamedTuple):
    """What differs between the whole Hessian, a large model's P and a rented one.

    Attributes:
        rented: Whether the size of P is known only from the steps, and a better P is yet to come.
        exact: Whether a Newton step under P minimises the Hessian's own quadratic model.
        allowance: The evaluations after which the stage ends.
        grows: Whether a stage that uses over half of those doubles the next one's.
        patience: The evaluations before which a stale P is not worth fitting again.
        reach: The share of the scale that the stage may gain, if P is to vouch for its end.
        slack: As in `Plan`.
    """

    rented: Scalar
    exact: Scalar
    allowance: Scalar
    grows: Scalar
    patience: Scalar
    reach: Scalar
    slack: Scalar


def most_iterations(operations: float) -> float:
    """In one stage, if each takes so many `operations`."""
    return min(max(_MOST_OPERATIONS / operations, 32), _MOST_ITERATIONS)


def terms_for(
    objective: FiniteSum, plan: Plan, state: AutoState, fit: Fit, spent: jax.Array
) -> Terms:
    """`spent` is the run's gradient passes so far."""
    stretch, most = state.steps.stretch, most_iterations(objective.size * objective.cost.gradient)
    # Far from the minimum, a weak direction's slope is lost among others, and it seems flat.
    reach = (
        math.inf
        if plan.iterations == 1
        else xp.where(fit.quality.singular, SETTINGS.nearby, math.inf)
    )
    if plan.exact:
        allowance: Scalar = min(plan.iterations, most)
        if allowance > 1 and plan.rented is None and objective.may_have_saddles:
            allowance = xp.where(norm_1(fit.downhill) > 0, 1, allowance)  # damping limits that step
        bought = Terms(False, True, allowance, False, allowance / 2, reach, plan.slack)
    else:
        allowance = xp.minimum(xp.maximum(plan.iterations * stretch, 2 * fit.work.iterations), most)
        bought = Terms(
            False, False, allowance, allowance < most, fit.work.iterations, reach, plan.slack
        )
    if plan.rented is None:
        return bought

    slack = SETTINGS.slack if plan.exact else plan.slack
    rented = Terms(True, False, ITERATIONS, False, 0, SETTINGS.nearby, slack)
    if not plan.rented.whole:  # a new diagonal would be worth less than the pairs
        unspent = (plan.price - spent) * objective.size / xp.real(state.batch.size)
        allowance = xp.clip(unspent, ITERATIONS / 2, xp.minimum(2 * ITERATIONS * stretch, most))
        grows = allowance < most
        rented = rented._replace(allowance=allowance, grows=grows, patience=most, reach=math.inf)
    return select(plan.rents(state.curvature), rented, bought)
