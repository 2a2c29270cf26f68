"""P at a point that is already fitted, for solving linear systems with the Hessian there."""

import dataclasses
import math
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Constant, PyTree, Scalar, strong
from scsg_jax._curvature.fit import Fit
from scsg_jax._curvature.metric import ABSENT, Metric
from scsg_jax._curvature.models import Model, Whole, model_for
from scsg_jax._curvature.sampled import Damping
from scsg_jax._curvature.survey import Guide, Survey, num_probes, plain_pass, survey
from scsg_jax._curvature.whole import Hessian
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Everything

_PER_LEVEL = 0.1  # typical examples that are added to each looked-up level


class Measured(NamedTuple):
    seen: Survey
    metric: Metric
    bound: Scalar  # as in `residuals.Effort`
    ill_conditioned: (
        Scalar  # whether the Hessian may have a direction that rounding hides from a solve
    )


def measure(
    objective: FiniteSum,
    params: PyTree,
    batch: Batch,
    guide: Guide | None,
    key: jax.Array,
    model: Model | None = None,
) -> Measured:
    """The batch's survey, and a P that has only the damping that keeps it definite.

    The guide says which examples matter. Without one, P is fitted twice if it rests on a sample.
    """
    model = model or model_for(objective, params)
    survey_key, fit_key, probe_key = prng.split(key, 3)

    def fit(guide: Guide) -> tuple[Survey, Fit]:
        seen = objective.over(batch, _survey, params, guide, Constant(model.layout), survey_key)
        secant = Secant(0 * seen.magnitude, seen.magnitude)
        if isinstance(model, Whole):
            return seen, model.fit(objective, seen, batch, fit_key, secant)
        # One example at each parameter's `max_abs` keeps a sample's P definite.
        damping = Damping(secant, 1 / model.sample, _PER_LEVEL / xp.real(seen.size))
        return seen, model.fit(objective, seen, batch, fit_key, damping, guide)

    if guide is None:
        guide = Guide.blank(objective, params)
        if model.layout.slots:
            seen, found = fit(guide)
            learnt = guide._replace(
                probes=found.metric.probes(probe_key, num_probes(objective, params)),
                smoothness=optax.tree.size(params),
                typical_loss=seen.magnitude,
            )
            guide = strong(learnt, guide)
    seen, found = fit(guide)

    def unless_absent(scale: jax.Array, grad: jax.Array) -> jax.Array:
        return xp.where((grad == 0) & (scale > ABSENT / 2), 0, scale)

    scale = jax.tree.map(unless_absent, found.metric.scale, seen.grad)
    bound = math.inf if isinstance(model, Whole) else found.quality.bound
    metric = dataclasses.replace(found.metric, scale=scale)
    return Measured(seen, metric, bound, found.quality.ill_conditioned)


def _survey(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    guide: Guide,
    layout: Constant,
    key: jax.Array,
) -> Survey:
    if isinstance(batch, Everything) and not layout.value.slots:  # the gradient is all it needs
        return plain_pass(objective, batch, params, guide.origin, False, False)
    return survey(objective, params, batch, guide, layout.value, key)


def definite(metric: Metric) -> Metric:
    """A direction that is flat in the sample need not be flat in the batch, so it stays in P."""
    if not isinstance(metric, Hessian):
        return metric
    values = xp.where(metric.flat, 1, metric.values)
    return dataclasses.replace(metric, values=values, determined=metric.flat | True)
