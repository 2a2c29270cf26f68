"""Choosing a stage's end along its step, by evaluating the objective there."""

from typing import NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add_scale,
    mul,
    norm_1,
    pick,
    select,
    sub,
    vdot,
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._methods.auto.preconditioners.base import Metric, Step
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum, Segments
from scsg_jax._objective.view import Anchor
from scsg_jax._runtime.control import choose, cond, each, while_loop
from scsg_jax._sampling.batches import Batch, Examples

WHOLE_STEP = 0.7  # a search that goes this far has not cut the step short
_MOST_ROUNDS = 8
_STANDARD_ERRORS = 3  # by which a sample must show that a point is better than the start
_ROUNDINGS = 128  # that are compared, of a point whose last digits matter


class Line(NamedTuple):
    """Where to search, in the objective's coordinates."""

    start: PyTree
    step: Step


class Found(NamedTuple):
    """The point chosen, and what the search learnt."""

    params: PyTree  # as the user's dtypes store them
    length: jax.Array  # t, with 1 for the whole step, and 0 if the anchor or a fallback was chosen
    gain: jax.Array  # f(anchor) − f(params)
    whole_rise: jax.Array  # f − f(anchor) at t = 1
    whole_slope: jax.Array  # its first-order part
    whole_grad: PyTree  # the gradient of the loss at t = 1, if it was asked for
    slack: jax.Array  # the rise that rounding can cause
    origin_value: jax.Array  # f(origin) over the sample, unless it was known to be behind
    rounds: jax.Array


class _Means(NamedTuple):
    """Over the sample, for each candidate."""

    rise: jax.Array
    slope: jax.Array
    end_slope: jax.Array
    grad: PyTree  # for one of them


class _AgainstOrigin(NamedTuple):
    """The same against the run's starting point, for the line's start and then each candidate."""

    excess: jax.Array
    variance: jax.Array  # of `excess`, plus its square over the sample's size
    magnitude: jax.Array  # of its terms
    value: jax.Array  # the origin's own loss
    size: jax.Array  # and the magnitude of that


def _within(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return xp.minimum(xp.maximum(x, low), high)


def _rises(seen: Segments) -> jax.Array:
    """fᵢ(end) − fᵢ(start). Where subtracting would leave only rounding, the slopes give it."""
    plain, size = seen.ends - seen.start, abs(seen.ends) + abs(seen.start)
    error = 2 * xp.eps(plain.dtype) * size
    rise = _within((seen.start_slopes + seen.end_slopes) / 2, plain - error, plain + error)
    # A convex loss rises by something between its slopes. A little outside, the value has lost
    # digits within the loss; far outside, the loss is not convex.
    slopes = seen.start_slopes, seen.end_slopes
    convex = _within(rise, xp.minimum(*slopes), xp.maximum(*slopes))
    near = abs(convex - rise) <= 0.01 * (size + size.mean(axis=1, keepdims=True))
    return xp.where(xp.isfinite(plain), xp.where(near, convex, rise), xp.nan)


def _means(chunk: Examples, *tables: jax.Array) -> list[jax.Array]:
    """The mean of each row of each table. A program does it in one kernel."""
    if xp.on_host():
        return [chunk.mean(table.T) for table in tables]
    edges = np.cumsum([len(table) for table in tables[:-1]])
    return xp.split(chunk.mean(xp.concatenate(tables).T), edges)


def _evaluate(
    objective: FiniteSum,
    start: PyTree,
    ends: PyTree,
    origin: PyTree,
    compare: jax.Array,
    sample: Batch,
    grad_at: tuple[int, Scalar],
) -> tuple[_Means, _AgainstOrigin]:
    def means(chunk: Examples) -> tuple[_Means, _AgainstOrigin]:
        plain, chunk = centring.applied(objective, chunk)
        seen = plain.segments(start, ends, chunk)

        def against_origin() -> _AgainstOrigin:
            base = plain.values(origin, chunk)[None]
            over = xp.vstack([seen.start, seen.ends]) - base
            squares = chunk.weigh(over.T**2).T / len(seen.start)
            return _AgainstOrigin(*_means(chunk, over, squares, abs(over), base, abs(base)))

        rise, slope, end_slope, size = _means(
            chunk, _rises(seen), seen.start_slopes, seen.end_slopes, abs(seen.start)[None]
        )
        none = xp.zeros(1 + len(seen.ends), size.dtype)
        even = _AgainstOrigin(none, none, none, size, size)
        grad = cond(grad_at[1], lambda: seen.end_grad(grad_at[0]), lambda: zeros_like(start))
        return _Means(rise, slope, end_slope, grad), cond(compare, against_origin, lambda: even)

    return objective.mean(means, sample)


def search(
    objective: FiniteSum,
    anchor: Anchor,
    step: Step,
    *,
    stored: tuple[PyTree, PyTree, PyTree],
    sample: Batch,
    lengths: tuple[float, ...],
    origin_is_behind: jax.Array,
    with_grad: Scalar,
    due: jax.Array,
) -> Found:
    """The best of anchor + t · step that is no worse than the anchor or the run's starting point.

    A round reads `sample` once and tries all `lengths`. If none will do, the next tries shorter
    ones. If the anchor itself is worse than the origin, the search moves to the line between them.

    Args:
        objective: In whose coordinates `anchor` and `step` are.
        anchor: The stage's.
        step: What the stage proposes.
        stored: As the user stores them: the anchor, the last one that was finite, and the origin.
        sample: All the data, or examples drawn independently of the batch.
        lengths: The values of t, one of which is 1.
        origin_is_behind: Whether all the data has already shown the anchor to be no worse.
        with_grad: Whether to take the gradient at t = 1 too.
        due: False skips the search.
    """
    penalty, exact = objective.penalty, xp.asarray(sample.size == objective.size)
    here, _, stored_origin = stored
    fallback, origin = (centring.to_local(objective, x) for x in stored[1:])
    dtype, whole = anchor.value.dtype, lengths.index(1)
    # Where a penalty or a constraint holds the loss on a slope, rounding has a first-order cost.
    slack = xp.zeros((), dtype)
    if not penalty.is_elastic_net():
        leverage = norm_1(mul(anchor.grad, anchor.params))
        slack = (4 * xp.eps(dtype) * (leverage + penalty.value(anchor.params))).astype(dtype)

    def candidate(line: Line, length: jax.Array) -> PyTree:
        point = add_scale(line.start, length, line.step.change)
        point = cond(length > 1, lambda: penalty.enter(point), lambda: point)
        return centring.to_stored(objective, select(length == 1, line.step.point, point))

    def one_round(loop: tuple) -> tuple:
        found, line, shrink, retreating, _ = loop
        tried = shrink * xp.asarray(lengths, dtype)
        options = each(lambda length: candidate(line, length), tried)
        ends = each(lambda x: centring.to_local(objective, x), options)
        means, against = _evaluate(
            objective, line.start, ends, origin, ~origin_is_behind, sample, (whole, with_grad)
        )

        # On a sample, the batch gradient is the better estimate of the first-order term.
        slope = each(lambda end: vdot(sub(end, line.start), anchor.grad), ends)
        slope = xp.where(exact | retreating, means.slope, slope)
        change = each(lambda end: penalty.change(end, line.start), ends)
        rise = means.rise + (slope - means.slope) + change

        over = against.excess + penalty.change(line.start, origin) + xp.append(0 * slack, change)
        variance = xp.maximum(against.variance - against.excess**2 / xp.real(sample.size), 0)
        doubt = xp.fmin(_STANDARD_ERRORS * xp.sqrt(variance), against.magnitude / 2)
        rounding = 2 * xp.eps(dtype) * against.size + slack
        ahead = origin_is_behind | (over <= xp.where(exact, rounding, -doubt))
        # A sample lacks the rare examples that would object to going further than the batch asked.
        sound = (rise <= slack - found.gain) & ahead[1:] & (exact | (tried <= 1))
        best = xp.where(sound, rise, xp.inf).argmin()
        # The whole step has the penalty's exact zeros, so it wins unless it is clearly worse.
        best = xp.where(sound[whole] & (rise[whole] <= 0.95 * rise[best] + 2 * slack), whole, best)
        success, settled = sound.any(), found.length > 0
        retreat = ~success & ~settled & ~ahead[0] & ~retreating
        taken = success & ~retreating
        found = Found(
            params=choose(
                success, pick(options, best), choose(retreat, stored_origin, found.params)
            ),
            length=xp.where(taken, tried[best], found.length),
            gain=xp.where(taken, -rise[best], found.gain),
            whole_rise=xp.where(found.rounds == 0, rise[whole], found.whole_rise),
            whole_slope=xp.where(found.rounds == 0, (slope + change)[whole], found.whole_slope),
            whole_grad=choose(found.rounds == 0, means.grad, found.whole_grad),
            slack=slack,
            origin_value=against.value[0] + penalty.value(origin),
            rounds=found.rounds + 1,
        )

        # The next round's lengths end at the minimum of a parabola, kept within bounds.
        descent = slope[0] + change[0]
        vertex = xp.nan_to_num(descent / (2 * (descent - rise[0])), nan=0).clip(0.1, 0.6)
        hopeful = ~success & (descent < -slack) & ~(rise[0] <= slack)
        # Even the shortest length may have gained only a part of what lies before it.
        climbing = means.end_slope[0] + change[0] > 3 * (slack - rise[0])
        hopeful |= taken & exact & (best == 0) & climbing
        target = choose(xp.isfinite(over[0]), line.start, fallback)
        line = choose(retreat, Line(origin, Step(sub(target, origin), target)), line)
        more = xp.isfinite(against.size[0]) & ~settled & (retreat | hopeful)
        shrink = xp.where(retreat, 0.5, shrink * vertex * lengths[0]) / lengths[-1]
        return found, line, shrink.astype(dtype), retreating | retreat, more

    zero, no = xp.zeros((), dtype), xp.bool_(False)
    nothing = Found(here, zero, zero, zero, zero, zeros_like(here), slack, zero, xp.int32(0))
    return while_loop(
        lambda loop: loop[-1] & (loop[0].rounds < _MOST_ROUNDS),
        one_round,
        (nothing, Line(anchor.params, step), zero + 1, no, due),
    )[0]


def best_rounding(objective: FiniteSum, metric: Metric, start: PyTree, step: Step) -> Step:
    """`step`, ending at whichever nearby point the user's dtypes hold with the least loss.

    When a large intercept cancels a large feature, rounding each to its nearest value leaves a
    large error. Stretching all parameters by a few units in the last place tries other pairs.
    """
    eps = xp.eps(jax.tree.leaves(start)[0].dtype)

    def stretched(units: jax.Array) -> tuple[PyTree, jax.Array]:
        moved = add_scale(step.point, xp.real(units) * eps, step.point)
        point = centring.to_local(objective, centring.to_stored(objective, moved))
        return point, metric.norm_sq(sub(sub(point, start), step.change))

    points, costs = each(stretched, xp.iota(_ROUNDINGS) - _ROUNDINGS // 2)
    best = xp.where(costs.min() < costs[_ROUNDINGS // 2] / 4, costs.argmin(), _ROUNDINGS // 2)
    return step._replace(point=pick(points, best))
