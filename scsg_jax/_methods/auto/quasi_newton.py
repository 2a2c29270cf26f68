"""L-BFGS on the whole batch, preconditioned by P, for a large model with a smooth penalty.

An iteration costs one plain gradient of the batch, read in order. Its pairs learn the curvature
that P has missed, which inner steps would have to wait out.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import SECANT_SHARE, Fit, Metric, Step
from scsg_jax._curvature.models import Damping, is_wide
from scsg_jax._curvature.solvers import lbfgs
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.line_search import rise_between
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.stepper import Proposal
from scsg_jax._methods.auto.stopping import AIM, Evidence, Remainder
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._sampling.batches import Batch, Examples

_FIRST_ITERATIONS, _MOST_ITERATIONS = 8, 512
_MOST_BYTES = 2**35  # that a stage reads, since it cannot be interrupted: a few seconds
_ADDED_EXAMPLES = 30  # for μ = 1, if P rests on a sample
_STALE = 1e-3  # once a stage has cut its decrement to this share, P is worth fitting again
_SURE = 500  # AIMs, below which the gap must lie even if it is all in the flattest direction
_LIKELY, _LIKELY_IF_WIDE = 50, 5e-3  # and below which the recent gains must lie


class Own(NamedTuple):
    step: Step
    first: jax.Array  # the decrement at the anchor
    decrement: jax.Array  # and at the step's end
    recent: jax.Array  # as in `lbfgs.Descent`
    evaluations: jax.Array
    rough: jax.Array  # whether many steps were refused


@dataclass(frozen=True)
class QuasiNewton:
    takes_steps: ClassVar[bool] = False

    def damping(self, memory: AutoMemory, anchor: Survey) -> Damping:
        """A better P may cost as much as the iterations."""
        examples = memory.damping * (1 if anchor.pool is None else _ADDED_EXAMPLES)
        return Damping(
            Secant(SECANT_SHARE * xp.clip(memory.damping, 0.1, 1), anchor.bulk),
            added_share=examples / xp.real(anchor.size),
            new_batch=False,
            spare_passes=_FIRST_ITERATIONS * memory.stretch,
        )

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
        size = optax.tree.size(anchor.params)
        iterations = _iterations(objective, memory)
        limits = _Limits(memory.first_value, fit.least_curvature, iterations, request)
        own = objective.over(batch, _descend, anchor._replace(pool=None), fit.metric, limits)
        settings: Any = {"inner_steps": 0, "step_size": 1, "momentum": 0, "decrement": own.first}
        memory = memory._replace(**settings, noise=xp.minimum(size, xp.real(anchor.size)))
        reads = word(own.evaluations) * word(anchor.size)
        return Proposal(memory, own, examples=reads, gradients=reads)

    def step(self, own: Own, carry: PyTree) -> Step:
        return own.step

    def may_extend(self, objective: FiniteSum, anchor: Survey, memory: AutoMemory) -> Scalar:
        return False

    def review(
        self, objective: FiniteSum, own: Own, fit: Fit, evidence: Evidence, memory: AutoMemory
    ) -> tuple[Remainder, AutoMemory]:
        found, most = evidence.found, _iterations(objective, memory)
        may_grow = (most >= _FIRST_ITERATIONS * memory.stretch - 1) & (2 * own.evaluations > most)
        # If the line search did not take the step's end, only the anchor's decrement is known.
        arrived = found.length == 1
        decrement = xp.where(arrived, own.decrement, own.first)
        recent = xp.where(arrived, own.recent, xp.maximum(own.first, found.gain))
        remainder = Remainder(
            gap=_gap(decrement, recent, fit.least_curvature, is_wide(objective, own.step.point)),
            bound=100 * fit.overdamping * xp.maximum(own.first, found.gain),
            unfinished=_unfinished(decrement, recent, fit.least_curvature),
            quadratic=arrived & (found.gain <= 2 * memory.decrement),
            least_gain=AIM,
            patience=2,
            promising=may_grow & (own.evaluations >= most),
        )
        return remainder, memory._replace(
            unrest=memory.damping * xp.where(own.rough, 8, 1 / 8),
            stretch=memory.stretch * xp.where(may_grow, 2, 1),
            trust=memory.boldness,
        )


def _iterations(objective: FiniteSum, memory: AutoMemory) -> jax.Array:
    """Each stage that uses over half of them doubles those of the next."""
    affordable = _MOST_BYTES // (objective.size * objective.data.row_bytes)
    most = min(max(affordable, 32), _MOST_ITERATIONS)
    return xp.minimum(_FIRST_ITERATIONS * memory.stretch, most).astype(xp.int32)


def _gap(decrement: jax.Array, recent: jax.Array, least_curvature: Scalar, wide: bool) -> jax.Array:
    """To hold against the aim. A wide model needs a smaller gap for as many digits."""
    certain, likely = decrement / least_curvature, _LIKELY_IF_WIDE if wide else _LIKELY
    return xp.maximum(certain / _SURE, xp.fmin(certain, recent) / likely)


def _unfinished(decrement: jax.Array, recent: jax.Array, least_curvature: Scalar) -> jax.Array:
    return xp.fmin(decrement / least_curvature, 10 * recent)


class _Limits(NamedTuple):
    first_value: jax.Array  # f(origin)
    least_curvature: Scalar
    iterations: jax.Array
    request: Scalar


def _descend(
    objective: FiniteSum, batch: Batch, anchor: Survey, metric: Metric, limits: _Limits
) -> Own:
    params, (x, unravel) = anchor.params, ravel(anchor.params)

    def solve(grad: jax.Array) -> jax.Array:
        return ravel(metric.solve(unravel(grad)))[0]

    def evaluate(x: jax.Array, old: lbfgs.Point) -> tuple[jax.Array, jax.Array, jax.Array]:
        point = unravel(x)
        numbers, grad = _gradient(objective, point, batch)
        grad, move = ravel(objective.with_ridge(point, grad))[0], x - old.x
        plain = numbers[0] - old.numbers[0] + objective.penalty.change(point, unravel(old.x))
        slopes = xp.matmul(move, old.grad), xp.matmul(move, grad)
        return rise_between(plain, xp.maximum(numbers[1], old.numbers[1]), *slopes), grad, numbers

    grad = ravel(objective.with_ridge(params, anchor.grad))[0]
    start = lbfgs.Point(x, grad, solve(grad), anchor.means[:2])
    first, floor = abs(xp.matmul(grad, start.solved)) / 2, metric.rounding(params) / 400
    penalty = objective.penalty.value(params)
    # V is 0 in the first stage, which has no P to measure it by.
    variation = xp.where(anchor.variation > 0, anchor.variation, xp.inf)
    fallen = limits.first_value - anchor.value - penalty
    cap = xp.minimum(anchor.magnitude, variation) + penalty
    wide, may_stop = is_wide(objective, params), not (objective.has_gap or objective.has_tol)

    def enough(now: lbfgs.Descent) -> jax.Array:
        """The scale is a guess at that of `Evidence`, which the stage's end will have."""
        scale = xp.minimum(fallen + now.gain, cap - xp.minimum(now.gain, cap / 2))
        arrived = _gap(now.decrement, now.recent, limits.least_curvature, wide) <= AIM / 2 * scale
        stale = (now.decrement <= _STALE * first) & (now.gain > _STALE * scale)
        # With a `gap` or a `tol`, a run goes on beyond its aim, so each stage must get somewhere.
        tried = (now.decrement <= first / 4) | ((now.evaluations >= 4) & may_stop)
        met = _unfinished(now.decrement, now.recent, limits.least_curvature) < limits.request / 4
        return tried & (arrived | stale | (now.decrement <= floor) | (met & (now.evaluations > 2)))

    room = 2 * (anchor.magnitude + penalty)
    end = lbfgs.descend(evaluate, solve, start, enough, limits.iterations, room)
    step = Step(unravel(end.point.x - x), unravel(end.point.x))
    rough = 4 * end.refusals > end.evaluations
    return Own(step, first, end.decrement, end.recent, end.evaluations, rough)


def _gradient(objective: FiniteSum, params: PyTree, batch: Batch) -> tuple[jax.Array, PyTree]:
    """With the means of fᵢ and of |fᵢ|."""

    def of_chunk(chunk: Examples) -> tuple[jax.Array, PyTree]:
        plain, chunk = centring.applied(objective, chunk)
        values, grad = plain.evaluate(params, chunk)
        return chunk.means([values, abs(values)]), grad

    return objective.mean(of_chunk, batch)
