"""A stage's way from its anchor to its end: by inner steps, or by the stepper.

A plan may have either or both. With both, inner steps hand over to the stepper for good.
"""

from typing import Any, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select, zeros_like
from scsg_jax._basics.logic import both, either, negated
from scsg_jax._basics.tree import Scalar, strong
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._methods.auto import gap, inner
from scsg_jax._methods.auto.anchor import Measurement, Start
from scsg_jax._methods.auto.descent import Found, descend
from scsg_jax._methods.auto.rounding import stored, well_rounded
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._methods.auto.stepper import Stepper
from scsg_jax._methods.auto.stopping import Evidence, Remainder, Rounding
from scsg_jax._runtime.control import choose, only_if, when
from scsg_jax._settings import SETTINGS


class Proposal(NamedTuple):
    newton: Solution | None  # the stepper's first step
    inner: inner.Proposal | None

    def cost(self, n: int, minibatch: int) -> tuple[Scalar, Scalar]:
        """The examples and the gradients that it took."""
        drawn = 0 if self.inner is None else minibatch
        if self.newton is None:
            return drawn, drawn * inner.PRODUCTS
        read = xp.real(self.newton.products) * n
        return read + drawn, read + drawn * inner.PRODUCTS + self.newton.gradients


def propose(stepper: Stepper, key: jax.Array) -> tuple[Proposal, AutoState]:
    """With the state, which now has this stage's decrement and its settings."""
    objective, plan, _, anchor, fit, state, _ = stepper
    newton = steps = None
    if plan.inner_until is None:
        newton = stepper.propose(key)
    else:
        sizes = plan.minibatch, plan.curvature.layout.slots
        steps = inner.propose(objective, anchor, fit.metric, state, *sizes, key)
    if plan.hands_over:
        late = state.steps.handed_over
        newton = only_if(late, lambda at: stepper._replace(anchor=at).propose(key), anchor)
    own = newton and state._replace(
        steps=state.steps._replace(inner_steps=0, momentum=0),
        progress=state.progress._replace(decrement=newton.decrement),
    )
    states = (x and strong(x, state) for x in (own, steps and steps.state))
    return Proposal(newton, steps), _either(state, *states)


def take(
    stepper: Stepper,
    proposal: Proposal,
    carry: inner.Carry | None,
    start: Start,
    measure: Measurement,
    rounding: Rounding,
    due: jax.Array,
) -> tuple[Found, Measurement, jax.Array]:
    """The stage end, how it was measured, and the readings of the batch."""
    objective, plan, _, anchor, fit, state, _ = stepper
    newton, n = proposal.newton, objective.size
    step = _either(state, newton and newton.step, carry and carry.step)
    step = well_rounded(objective, fit.metric, start, step, state.progress.decrement)
    iterates = both(plan.iterations > 1, plan.inner_until is None or state.steps.handed_over)
    iterations = None if newton is None else stepper.iterations(newton, rounding, iterates)
    # A single step's end is surveyed at once, for the next stage. Iterations take plain gradients.
    used = measure._replace(surveys=both(measure.surveys, negated(iterates)))
    extends = stepper.may_extend()
    found = descend(objective, start.params, anchor, step, used.at, iterations, extends, due)
    if objective.centre.rounds_coarsely:
        found = stored(objective, fit.metric, found, used.at)
    readings = found.tally.evaluations + (found.spoilt > 0)
    if plan.first_batch == n:
        return found, used, readings

    on_a_sample = iterates is True or (iterates is not False and objective.data.is_unlimited)
    if on_a_sample and not plan.exact:  # only a survey shows its error
        late = both(iterates, measure.surveys & (anchor.size < n) & due)
        used, survey = (
            used._replace(surveys=either(used.surveys, late)),
            measure._replace(surveys=True),
        )
        found = found._replace(end=when(late, lambda x: survey.at(x.params), found.end))
        readings = readings + late
    return _if_convincing(stepper, start, found), used, readings


def _if_convincing(stepper: Stepper, start: Start, found: Found) -> Found:
    """A sample flatters a point that was fitted to it by about two sampling errors."""
    objective, state, end = stepper.objective, stepper.state, found.end
    progress = start.origin_value - end.value - objective.penalty.value(end.params)
    smoothness, variation = state.curvature.guide.smoothness, stepper.variation(found.tally)
    error = gap.sampling_error(end, variation, smoothness, objective.size)
    none = zeros_like(found.tally.gain)
    first = state.progress.decrement.astype(none.dtype)
    tally = found.tally._replace(gain=none, length=none, taken=none, decrement=first, recent=first)
    convinces = (end.size == objective.size) | (progress > SETTINGS.convincing * error)
    return choose(convinces, found, Found(start.params, start.anchor, tally, none))


def review(stepper: Stepper, proposal: Proposal, evidence: Evidence) -> tuple[Remainder, AutoState]:
    state, late, early = stepper.state, None, None
    if proposal.newton is not None:
        left, adapted = stepper.review(proposal.newton, evidence)
        late = left, strong(adapted, state)
    if proposal.inner is not None:
        left, adapted = inner.review(stepper.fit, evidence, state)
        early = left, strong(adapted, state)
    left, state = _either(state, late, early)
    return left._replace(wants_new_batch=proposal.inner is not None), state


def _either(state: AutoState, late: Any, early: Any) -> Any:
    """What belongs to the stepper or to inner steps, whichever this stage takes."""
    if late is None or early is None:
        return early if late is None else late
    return select(state.steps.handed_over, late, early)
