"""When a stage begins with Levenberg–Marquardt steps, and takes their end for its anchor.

They are the better guide far from a minimum. The stage's own step then has the Hessian.
"""

import functools
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import marquardt, renting
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._methods.auto.terms import most_iterations
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import choose
from scsg_jax._sampling.batches import Batch
from scsg_jax._settings import SETTINGS
from scsg_jax._state import State, Status


class Approach(NamedTuple):
    """What the stage goes on with, and what it has cost beyond the stage's own readings."""

    params: PyTree
    old: AutoState  # which in a first stage now has the value at the run's origin
    cached: Survey
    readings: Scalar = 0
    directions: Scalar = 0  # of derivatives, over all those, beyond the gradient's
    unfinished: Scalar = False


def before_a_stage(
    objective: FiniteSum,
    plan: Plan,
    run: State,
    old: AutoState,
    cached: Survey,
    batch: Batch,
    key: jax.Array,
) -> Approach:
    if plan.gauss_newton is None:
        return Approach(run.params, old, cached)
    n, size = objective.size, xp.asarray(batch.size, xp.int32)
    most = most_iterations(plan.gauss_newton.cost(plan.first_batch, optax.tree.size(run.params)))
    allowance = xp.clip(renting.spent(run, n), SETTINGS.marquardt_steps, most)
    due = (run.status == Status.BUDGET_SPENT.value) & ~old.steps.near
    kick = None if plan.rented is None else key  # no Hessian may come to look for a saddle
    look = functools.partial(plan.gauss_newton.measure, objective, batch)
    end, tally = marquardt.descend(objective, look, run.params, allowance, kick, due)
    params = end.params
    if plan.first_batch < n:  # a sample must not pull a warm start away
        error = end.variation / 2 * (1 / xp.real(size) - 1 / n)
        params = choose(tally.gain < SETTINGS.convincing * error, run.params, params)

    first = strong(old.batch._replace(size=size, origin_value=tally.first_value), old.batch)
    evaluations = xp.real(tally.evaluations)
    return Approach(
        params,
        old._replace(batch=select(old.batch.size == 0, first, old.batch)),
        cached._replace(size=cached.size * ~due),
        readings=evaluations + (due & (size == old.batch.size)),
        directions=evaluations * (plan.gauss_newton.directions - 1),
        unfinished=tally.unfinished,
    )


def paused(old: AutoState, state: AutoState) -> AutoState:
    """After a stage whose steps were unfinished, and which so has taken none of its own."""
    batch = state.batch._replace(sampling_gap=0 * state.batch.sampling_gap)
    curvature = old.curvature._replace(guide=state.curvature.guide)
    return strong(old._replace(batch=batch, curvature=curvature), state)
