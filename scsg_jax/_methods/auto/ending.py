"""Telling whether a state is that of a finished run, which resuming is then to leave alone."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar, widen
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import memory
from scsg_jax._methods.auto.anchor import Measurement
from scsg_jax._methods.auto.plan import plan_for
from scsg_jax._methods.auto.state import Ending
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import when
from scsg_jax._settings import SETTINGS
from scsg_jax._state import State, Status


def at(
    objective: FiniteSum, end: Survey, ended: Scalar, cause: Scalar, gap: jax.Array, request: Scalar
) -> Ending:
    value = end.value + objective.penalty.value(end.params)
    stationarity_sq = objective.stationarity_sq(end.params, end.grad)
    at_its_aim = ~(request > 0) & (not objective.has_tol)
    return Ending(ended, at_its_aim, cause, gap, value, stationarity_sq)


def still_holds(objective: FiniteSum, run: State, request: Scalar) -> tuple[Scalar, jax.Array]:
    """Whether the run ended on this very problem, and has what is now asked for; and its gap."""
    was, state = memory.ending_of(run.memory), memory.unpack(run.memory, objective.size)
    params = widen(run.params)
    objective = objective.centred(objective.find_centre(params)[0])
    measure = Measurement.of(objective, plan_for(objective, params), state, run)
    met, converged = was.gap < request, run.status == Status.CONVERGED.value
    as_before = xp.where(converged, met, ~met & ~was.at_its_aim)
    served = xp.where(request > 0, as_before, was.at_its_aim)
    due = was.ended & served & (state.batch.size <= objective.size) & (not objective.has_tol)

    def is_the_same(both: tuple) -> tuple:
        seen = measure._replace(surveys=False).at(objective.centre.to_local(both[0]))
        now = at(objective, seen, True, was.cause, was.gap, request)
        error = SETTINGS.sum_error * xp.eps(now.value.dtype) * (seen.magnitude + abs(now.value))
        same = abs(now.value - was.value) <= error
        return both[0], same & (now.stationarity_sq <= 4 * was.stationarity_sq)

    return when(due, is_the_same, (params, due))[1], was.gap
