"""The Newton step of a problem whose penalty is not smooth, which is a small problem of its own."""

from collections.abc import Callable

import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import pick
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.models import Whole
from scsg_jax._curvature.solvers import admm, iterative, working_set
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._curvature.survey import Layout, Survey
from scsg_jax._curvature.whole import Hessian
from scsg_jax._methods.auto.damping import newton_secant
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.finite_sum import FiniteSum

_FIRST_ITERATIONS = 32
_MOST_BYTES = 2**34  # of data, that the products of one stage may read: a few seconds

Solver = Callable[[FiniteSum, Survey, Metric, AutoState], Solution]


def by_admm(objective: FiniteSum, anchor: Survey, metric: Metric, state: AutoState) -> Solution:
    params, nonsmooth = anchor.params, objective.penalty.nonsmooth()
    assert isinstance(metric, Hessian) and nonsmooth is not None
    negligible = metric.rounding(params) / 100
    found = admm.solve(
        nonsmooth, metric, params, objective.with_ridge(params, anchor.grad), negligible
    )
    hidden = metric.unresolved
    return found._replace(decrement=found.decrement + hidden, excess=found.excess + hidden)


def by_own_hessian(
    objective: FiniteSum, anchor: Survey, metric: Metric, state: AutoState
) -> Solution:
    """ADMM, for a model whose whole Hessian costs so much that P is only a diagonal."""
    assert anchor.reservoir is not None
    layout = Layout(len(anchor.reservoir.total) - 1)
    key = xp.zeros(2, xp.uint32)  # it draws nothing
    secant = newton_secant(state, anchor)
    fit = Whole(layout).fit(objective, anchor, objective.everything(), key, secant)
    return by_admm(objective, anchor, fit.metric, state)._replace(gradients=fit.work.gradients)


def by_iterations(
    objective: FiniteSum, anchor: Survey, metric: Metric, state: AutoState
) -> Solution:
    """Each stage whose iterations run out doubles those of the next."""
    grad, secant = objective.with_ridge(anchor.params, anchor.grad), newton_secant(state, anchor)
    model = iterative.Model.of(objective, anchor.params, grad, metric, secant)
    work = objective.size * objective.data.row_bytes + 64 * optax.tree.size(grad)
    limit = max(256, min(4096, _MOST_BYTES // work))
    most = xp.minimum(_FIRST_ITERATIONS * state.steps.stretch, limit).astype(xp.int32)
    solution = working_set.solve(model, pick(state.curvature.guide.probes, 0), most, objective.size)
    return solution._replace(could_go_on=~solution.complete & (most < limit))
