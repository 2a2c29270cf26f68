"""What is kept of a stage's measurements: the next memory, and the evidence for stopping."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import all_finite, largest, total
from scsg_jax._basics.tree import strong
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.proposal import Proposal
from scsg_jax._methods.auto.stopping import Evidence
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import choose
from scsg_jax._state import State

_LEAST_EFFECTIVE = 256  # Kish's effective sample size, below which a variance is not trusted


def after_measuring(
    objective: FiniteSum, plan: Plan, state: State, new: Proposal
) -> tuple[AutoMemory, Evidence]:
    return _memory(objective, state, new), _evidence(objective, plan, state.memory, new)


def _memory(objective: FiniteSum, state: State, new: Proposal) -> AutoMemory:
    """Measurements at an anchor that overflowed are dropped."""
    old, anchor = state.memory, new.anchor
    diagonal = jax.tree.map(lambda scale: scale**-2, new.fit.metric.scale)
    if new.moments.extents is not None and objective.structure.linear:
        diagonal["coef"] = xp.broadcast_to(new.moments.extents, diagonal["coef"].shape)
    measured = old._replace(
        **new.settings._asdict(),
        decrement=new.solution.decrement,
        level=new.moments.bulk,
        noise=new.noise,
        probes=new.probes,
        diagonal=diagonal,
        previous=state.params,
    )
    sound = all_finite((anchor.value, anchor.grad, new.probes, new.noise))
    memory = choose(sound, strong(measured, old), strong(old._replace(inner_steps=0), old))
    return memory._replace(batch_size=anchor.size)


def _variance(new: Proposal) -> jax.Array:
    """Infinite if the example weights leave the batch too few examples to stand for the data.

    Over all the data their mean square is at least 1, so a batch with less has missed heavy rows.
    """
    weight_sq = new.moments.weight_sq
    enough = (weight_sq > 0.98) & (xp.real(new.anchor.size) > _LEAST_EFFECTIVE * weight_sq)
    return xp.where(enough, xp.fmax(new.slopes_sq * weight_sq, new.moments.variance), xp.inf)


def _evidence(objective: FiniteSum, plan: Plan, old: AutoMemory, new: Proposal) -> Evidence:
    params, metric, settings = new.anchor.params, new.fit.metric, new.settings
    penalty = objective.penalty.value(params)
    value = new.anchor.value + penalty
    terms = jax.tree.map(xp.square, metric.unscaled(params))
    # Along a direction that it could not finish, a stage gains the decrement times its total reach.
    reach = xp.real(settings.inner_steps) * settings.step_size / (1 - settings.momentum)
    least = xp.maximum(plan.least_curvature / new.fit.overdamping, new.fit.least_curvature)
    return Evidence(
        size=new.moments.magnitude + penalty,
        variation=new.slopes_sq + penalty,
        decrement=new.solution.decrement,
        sampling_error=new.slopes_sq / (2.0 * objective.size),
        rounding=metric.rounding(params),
        stored_rounding=metric.rounding(params, objective.dtypes),
        explained=total(terms) - largest(terms),
        newton=xp.asarray(new.newton),
        well_preconditioned=xp.asarray(new.newton | plan.well_preconditioned)
        & new.solution.complete,
        complete=xp.asarray(new.solution.complete),
        can_lengthen=xp.asarray(new.can_lengthen),
        blurred=objective.blurred | (plan.fit is not None and centring.has_flat_column(objective)),
        overdamping=xp.asarray(new.fit.overdamping, value.dtype),
        least_share=least * reach,
        value=value,
        batch_variance=_variance(new),
        excess=new.solution.excess,
        first_value=xp.where(old.batch_size == 0, value, old.first_value),
    )
