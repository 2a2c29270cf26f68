"""When a run leaves its cheap P for the better one.

It buys once its iterations have cost as much as that would, so it never spends much over twice what
the better choice would have. It also buys when the cheap P cannot vouch for the result.
"""

import jax

from scsg_jax._basics import counter, xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.tree import strong
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._methods.auto.stepper import Stepper
from scsg_jax._methods.auto.stopping import Evidence, Remainder
from scsg_jax._settings import SETTINGS
from scsg_jax._state import State


def spent(run: State, n: int) -> jax.Array:
    """The gradient passes so far."""
    return counter.to_passes(run.gradients, n, xp.float32)


def after_a_stage(
    stepper: Stepper,
    evidence: Evidence,
    left: Remainder,
    run: State,
    goes_on: jax.Array,
    adapted: AutoState,
) -> AutoState:
    """The state for the next stage. `run` is as it was before this one."""
    objective, plan, terms, anchor, _, old, _ = stepper
    if plan.rented is None:
        return adapted
    now = evidence.found.tally
    passes = spent(run, evidence.n) + (now.evaluations + 2) * xp.real(anchor.size) / evidence.n
    dear = (passes >= plan.price) & (now.evaluations >= terms.allowance)
    stuck = (now.gain <= evidence.roundoff + evidence.rounding.floor) | evidence.spurious
    at_an_end = (anchor.size == objective.size) & (stuck | left.futile)
    buys = goes_on & (dear | at_an_end)

    # What the better P keeps for itself stays as it was at the start.
    factor = xp.clip(now.factor, 1 / SETTINGS.most_change, SETTINGS.most_change)
    steps = adapted.steps._replace(
        step_size=xp.where(buys, 1, xp.clip(old.steps.step_size * factor, 1e-12, 1e12)),
        stretch=xp.where(buys, 1, adapted.steps.stretch),
    )
    renting = adapted._replace(curvature=old.curvature._replace(bought=buys), steps=steps)
    return select(terms.rented, strong(renting, old), strong(adapted, old))
