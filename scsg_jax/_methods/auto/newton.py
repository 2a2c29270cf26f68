"""Steps to the minimum of a quadratic model of the batch's objective.

Where the whole Hessian is affordable, one such step does the work of many inner steps. So it does
for a wide model with a penalty that is not smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import pick
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import Fit, Metric, Step
from scsg_jax._curvature.models import Damping, Whole
from scsg_jax._curvature.solvers import admm, iterative
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._curvature.survey import Layout, Survey
from scsg_jax._curvature.whole import Hessian
from scsg_jax._methods.auto import gap
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.stepper import Proposal
from scsg_jax._methods.auto.stopping import AIM, Evidence, Remainder
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._sampling.batches import Batch

_FIRST_ITERATIONS = 32
_MOST_BYTES = 2**34  # of data, that the products of one stage may read: a few seconds
_BELIEVED = 1.5  # the ratio between gain and decrement, up to which the model is believed
_QUADRATIC = 1.15  # and up to which the loss does not fade; an exponential tail gives 1.26
_SEEN = 5  # the aim is this much looser for a gap that was measured at the stage end itself
_SEEN_IF_SMALL = 5e-6  # on small data a stage costs little, and gives the parameters six digits
_FADING = 4  # on that gap, for curvature that fell along the step
_FAR = 200  # and more, by the share of its decrement that the step left: P may no longer hold
_UNDAMPED = 1e-3  # below this μ, a step that falls short shows a loss whose curvature fades
_WARINESS = 0.3  # the share of `saddle.cancelled` that damps a step on an indefinite Hessian
_SLOW_SKIMS = 3  # that are put up with, since they cost about as much as one survey
_CALM = 0.15  # a step that leaves less of its decrement had a good enough sample for its Hessian


@dataclass(frozen=True)
class Newton:
    """`solve(objective, anchor, metric, memory)` minimises the model."""

    solve: Callable[[FiniteSum, Survey, Metric, AutoMemory], Solution]
    takes_steps: ClassVar[bool] = False

    def damping(self, memory: AutoMemory, anchor: Survey) -> Damping:
        """Wariness fades as the run settles, or it would hide the gain along a weak direction."""
        unsettled = xp.where(memory.decrement > 0, 10 * xp.sqrt(memory.decrement / anchor.bulk), 1)
        wariness = _WARINESS * xp.minimum(xp.minimum(unsettled, 1), 1e9 * memory.damping)
        return Damping(_secant(memory, anchor), wariness=wariness.astype(anchor.bulk.dtype))

    def propose(
        self,
        objective: FiniteSum,
        anchor: Survey,
        batch: Batch,
        fit: Fit,
        memory: AutoMemory,
        key: jax.Array,
        request: Scalar,
    ) -> Proposal:
        solution = self.solve(objective, anchor, fit.metric, memory)
        settings: Any = {"inner_steps": 0, "step_size": 1, "momentum": 0}
        memory = memory._replace(
            **settings, decrement=solution.decrement, noise=optax.tree.size(anchor.params)
        )
        reads = word(solution.products) * word(objective.size)
        return Proposal(
            memory, solution, examples=reads, gradients=reads + word(solution.gradients)
        )

    def step(self, own: Solution, carry: PyTree) -> Step:
        return own.step

    def may_extend(self, objective: FiniteSum, anchor: Survey, memory: AutoMemory) -> Scalar:
        """Not if that could leave a constraint, or fit a sample too well."""
        smooth = objective.penalty.nonsmooth() is None
        return smooth and (anchor.size == objective.size) & (memory.damping < _UNDAMPED)

    def review(
        self, objective: FiniteSum, own: Solution, fit: Fit, evidence: Evidence, memory: AutoMemory
    ) -> tuple[Remainder, AutoMemory]:
        anchor, found, decrement = evidence.anchor, evidence.found, own.decrement
        gain, whole_step = found.gain, found.length == 1
        believed = own.complete & (gain <= _BELIEVED * decrement + 40 * evidence.noise)
        held = believed & whole_step & (gain >= decrement / _BELIEVED)
        grads = (objective.with_ridge(x.params, x.grad) for x in (anchor, found.end))
        left = fit.metric.left_after(objective, own.step, *grads) + own.excess
        left = xp.where(held, left, xp.inf)

        most = xp.maximum(decrement, gain)
        series = gap.series(objective, evidence, memory)
        measured = left * (_FADING + _FAR * xp.fmin(left / decrement, 0.1))
        unfinished = xp.where(xp.isfinite(left), measured, xp.where(held, gain / 10, series))
        seen = left / (_SEEN if anchor.pool else _SEEN_IF_SMALL)
        remainder = Remainder(
            gap=xp.fmin(most * xp.where(believed, 1, 1e4), seen),
            bound=most,
            unfinished=unfinished + own.excess,
            quadratic=whole_step & (gain <= _QUADRATIC * decrement),
            least_gain=AIM,
            patience=2,
            promising=own.could_go_on,
        )
        # As in a trust-region method: bolder after a step that held, more careful after one cut.
        bolder = xp.fmax(xp.fmin(left / decrement, 1 / 8), 1e-3)
        careful = xp.where(evidence.overshot & (found.length < 0.4), 8, 1)
        slow = ~(left <= xp.maximum(_CALM * decrement, AIM * evidence.scale))
        skims = xp.where(anchor.size < objective.size, _SLOW_SKIMS, memory.skims_left - slow)
        return remainder, memory._replace(
            unrest=memory.damping * xp.where(found.length >= 1, bolder, careful),
            stretch=memory.stretch * xp.where(own.could_go_on, 2, 1),
            trust=xp.where(fit.full_rank & (skims > 0), -skims, 1),
        )


def _secant(memory: AutoMemory, anchor: Survey) -> Secant:
    share = 0.05 * xp.maximum(memory.damping, 1e-6)
    return Secant(share.astype(anchor.typical.dtype), 0.01 * anchor.typical)


def directly(objective: FiniteSum, anchor: Survey, metric: Metric, memory: AutoMemory) -> Solution:
    assert isinstance(metric, Hessian)
    grad = objective.with_ridge(anchor.params, anchor.grad)
    decrement = metric.decrement(objective, anchor.params, grad) + metric.unresolved
    step = metric.step(objective, anchor.params, grad, 1)
    return Solution(step, decrement, excess=metric.unresolved)


def by_admm(objective: FiniteSum, anchor: Survey, metric: Metric, memory: AutoMemory) -> Solution:
    params, nonsmooth = anchor.params, objective.penalty.nonsmooth()
    assert isinstance(metric, Hessian) and nonsmooth is not None
    negligible = metric.rounding(params) / 100 + 1e-8 * memory.decrement
    found = admm.solve(
        nonsmooth, metric, params, objective.with_ridge(params, anchor.grad), negligible
    )
    hidden = metric.unresolved
    return found._replace(decrement=found.decrement + hidden, excess=found.excess + hidden)


def by_own_hessian(
    objective: FiniteSum, anchor: Survey, metric: Metric, memory: AutoMemory
) -> Solution:
    """ADMM, for a model whose whole Hessian costs so much that P is only a diagonal."""
    assert anchor.pool is not None
    layout, key = Layout(len(anchor.pool.total) - 1), xp.zeros(2, xp.uint32)  # it draws nothing
    damping, guide = Damping(_secant(memory, anchor)), memory.guide(objective)
    fit = Whole(layout).fit(objective, anchor, objective.everything(), damping, guide, key)
    return by_admm(objective, anchor, fit.metric, memory)._replace(gradients=fit.gradients)


def by_iterations(
    objective: FiniteSum, anchor: Survey, metric: Metric, memory: AutoMemory
) -> Solution:
    """Each stage whose iterations run out doubles those of the next."""
    grad = objective.with_ridge(anchor.params, anchor.grad)
    model = iterative.Model.of(objective, anchor.params, grad, metric, _secant(memory, anchor))
    work = objective.size * objective.data.row_bytes + 64 * optax.tree.size(grad)
    limit = max(256, min(4096, _MOST_BYTES // work))
    most = xp.minimum(_FIRST_ITERATIONS * memory.stretch, limit).astype(xp.int32)
    solution = iterative.solve(model, pick(memory.probes, 0), most, objective.size)
    return solution._replace(could_go_on=~solution.complete & (most < limit))
