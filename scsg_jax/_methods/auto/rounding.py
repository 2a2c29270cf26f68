"""Ending a step at a point that the user's dtypes can hold.

When a large intercept cancels a large feature, rounding each to its nearest value leaves a large
error. Stretching all parameters by a few units in the last place tries other pairs.
"""

from collections.abc import Callable

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add_scale, norm_sq, pick, sub
from scsg_jax._basics.tree import PyTree
from scsg_jax._curvature.metric import Metric, Step
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.anchor import Start
from scsg_jax._methods.auto.descent import Found
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each, when
from scsg_jax._settings import SETTINGS

_MOST_FEATURES = 2**14  # of which to hold that many copies


def well_rounded(
    objective: FiniteSum, metric: Metric, start: Start, step: Step, decrement: jax.Array
) -> Step:
    """`step`, ending at the nearby point with the least loss, if its last digits matter."""
    centre, anchor = objective.centre, start.anchor
    if not centre.is_set or centre.rounds_coarsely:
        return step
    if optax.tree.size(centre) > _MOST_FEATURES or not objective.penalty.is_elastic_net():
        return step
    eps, middle = xp.eps(jax.tree.leaves(anchor.params)[0].dtype), SETTINGS.roundings // 2

    def best(step: Step) -> Step:
        def stretched(units: jax.Array) -> tuple[PyTree, jax.Array]:
            moved = add_scale(step.point, xp.real(units) * eps, step.point)
            point = objective.centre.to_local(objective.centre.to_stored(moved, objective.dtypes))
            return point, metric.norm_sq(sub(sub(point, anchor.params), step.change))

        points, costs = each(stretched, xp.iota(SETTINGS.roundings) - middle)
        chosen = xp.where(costs.min() < costs[middle] / 4, costs.argmin(), middle)
        return step._replace(point=pick(points, chosen))

    matters = metric.rounding(start.params) > xp.minimum(1e-8 * anchor.magnitude, decrement / 100)
    return when(matters, best, step)


def stored(
    objective: FiniteSum, metric: Metric, found: Found, look: Callable[..., Survey]
) -> Found:
    """The end of a descent that was not rounded on the way, as the user will get it.

    Effects beside a raw column are large, and their last digits would stop the descent early.
    """
    params = objective.centre.to_stored(found.end.params, objective.dtypes)
    point = objective.centre.to_local(params)
    cost = norm_sq(metric.unscaled(sub(point, found.end.params))) / 2
    end = when(cost > 0, lambda x: look(x.params), found.end._replace(params=point))
    return found._replace(params=params, end=end, spoilt=cost.astype(found.spoilt.dtype))
