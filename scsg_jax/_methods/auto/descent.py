"""Descending from a stage's anchor: a line search along its step, and then L-BFGS from P.

Each round evaluates the batch once. A point that is worse is not taken, and the next round tries a
shorter step. With one iteration this is a damped Newton step, or the check of some inner steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel, select
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._curvature.metric import Step
from scsg_jax._curvature.solvers.lbfgs import Pairs
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import choose, while_loop
from scsg_jax._settings import SETTINGS

_LONGEST = 27


class Tally(NamedTuple):
    """How a descent has gone so far."""

    gain: jax.Array  # f(anchor) − f(point)
    length: jax.Array  # of the first step: 1 for the whole, 0 for none
    whole_rise: jax.Array  # f − f(anchor) at the end of the whole first step
    evaluations: jax.Array
    refusals: jax.Array
    taken: jax.Array  # steps
    in_a_row: jax.Array  # refusals
    trying: jax.Array  # the length that is tried next, or 0 once the first step is settled
    going: jax.Array  # bool
    decrement: jax.Array  # at the point, if there are iterations; likewise the next two
    recent: jax.Array  # the gain of the last quarter of the steps, and that expected of the next
    factor: jax.Array  # by which the steps show that P⁻¹ is too small


class Found(NamedTuple):
    params: PyTree  # as the user's dtypes store them
    end: Survey  # of the batch there
    tally: Tally
    spoilt: jax.Array  # the rise that rounding has caused, after the tally was taken


class Iterations(NamedTuple):
    """How to go on after the first step, if the penalty is smooth."""

    solve: Callable[[PyTree], PyTree]  # P⁻¹
    enough: Callable[[Tally], jax.Array]
    most: int | None  # a bound on their number
    least_share: Scalar  # of what its slope promises, that a step must gain: Armijo's constant


class _Loop(NamedTuple):
    params: PyTree
    end: Survey
    point: jax.Array  # to try next
    direction: jax.Array  # to there
    tally: Tally
    pairs: Pairs | None
    solved: jax.Array | None  # P⁻¹ times the gradient at `end`


def descend(
    objective: FiniteSum,
    here: PyTree,
    anchor: Survey,
    step: Step,
    look: Callable[[PyTree], Survey],
    iterations: Iterations | None,
    may_extend: Scalar,
    due: jax.Array,
) -> Found:
    """A point that is no worse than the anchor on its batch. The last resort is the anchor itself.

    Args:
        objective: In whose coordinates `anchor` and `step` are.
        here: The anchor, as the user stores it.
        anchor: The batch there.
        step: What the stage proposes.
        look: Evaluates the batch at a point.
        iterations: None ends the descent after that step.
        may_extend: Whether the step may grow while the objective goes on falling steeply.
        due: False skips it all.
    """
    dtype, (change, unravel) = anchor.value.dtype, ravel(step.change)
    centre = Centre() if objective.centre.rounds_coarsely else objective.centre

    def gradient(seen: Survey) -> jax.Array:
        return ravel(objective.with_ridge(seen.params, seen.grad))[0]

    def solve(vector: jax.Array) -> jax.Array:
        assert iterations is not None
        return ravel(iterations.solve(unravel(vector)))[0]

    def one_round(loop: _Loop) -> _Loop:
        was, old = loop.tally, loop.end
        params = centre.to_stored(unravel(loop.point), objective.dtypes)
        new = look(centre.to_local(params))
        move = ravel(new.params)[0] - ravel(old.params)[0]
        rise, slope, end_slope = rise_along(objective, old, new, move)
        wanted = 0 if iterations is None else iterations.least_share * xp.fmin(slope, 0)
        good, first = rise <= wanted, was.evaluations == 0
        params, end = choose(good, (params, new), (loop.params, old))

        # A shorter length is the minimum of a parabola, kept within bounds.
        extending, shrink = was.trying > 1, xp.fmin(xp.fmax(slope / (2 * (slope - rise)), 0.1), 0.5)
        shortens = ~good & ~extending & (slope < 0) & (was.in_a_row < SETTINGS.most_refusals)
        steep = end_slope < xp.where(first, SETTINGS.steep * slope, 0)
        extends = may_extend & good & steep & (first | extending) & (was.trying < _LONGEST)
        now = was._replace(
            gain=was.gain - xp.where(good, rise, 0),
            length=xp.where(good & (was.trying > 0), was.trying, was.length),
            whole_rise=xp.where(first, rise, was.whole_rise),
            evaluations=was.evaluations + 1,
            refusals=was.refusals + (~good & ~extending),
            taken=was.taken + good,
            in_a_row=xp.where(good, 0, was.in_a_row + 1),
            trying=was.trying * xp.where(shortens, shrink, xp.where(extends, 3, 0)),
            going=shortens | extends,
        )
        direction = xp.where(shortens, shrink, xp.where(first, 2, 3)).astype(dtype) * loop.direction
        pairs, solved = loop.pairs, loop.solved
        if iterations is not None and pairs is not None and solved is not None:
            before, solved = solved, solve(grad := gradient(end))
            pairs = pairs.learn(move, grad - gradient(old), solved - before, -rise, good)
            ahead = pairs.direction(grad, solve)
            expected, plain = (abs(xp.matmul(grad, x)) / 2 for x in (ahead, solved))
            now = now._replace(
                decrement=plain, recent=pairs.recent_gain() + expected, factor=pairs.factor
            )
            gains, more = (rise < 0) | extending, ~iterations.enough(now)
            searching = now.going & ((now.trying > 0) | more)
            now = now._replace(going=searching | (gains & (plain > 0) & more))
            direction = select(shortens | extends, direction, ahead)
        point = ravel(end.params)[0] + direction
        return _Loop(params, end, point, direction, strong(now, was), pairs, solved)

    pairs = solved = None
    decrement: Scalar = 0.0
    if iterations is not None:
        pairs, solved = Pairs.none(len(change), iterations.most, dtype), solve(gradient(anchor))
        decrement = abs(xp.matmul(gradient(anchor), solved)) / 2
    none = Tally(*[xp.zeros((), dtype)] * len(Tally._fields))._replace(going=xp.bool_(False))
    one = xp.ones((), dtype)
    tally = none._replace(trying=one, going=due, decrement=decrement, recent=decrement, factor=one)
    loop = _Loop(here, anchor, ravel(step.point)[0], change, strong(tally, none), pairs, solved)
    loop = while_loop(lambda loop: loop.tally.going, one_round, loop)
    return Found(loop.params, loop.end, loop.tally, 0 * one)


def rise_along(
    objective: FiniteSum, old: Survey, new: Survey, move: jax.Array
) -> tuple[jax.Array, ...]:
    """Of the objective along a `move`, and its first-order part at either end."""
    change = objective.penalty.change(new.params, old.params)
    first, last = (xp.matmul(move, ravel(x.grad)[0]) for x in (old, new))
    size = xp.maximum(old.magnitude, new.magnitude)
    found = _rise_between(new.value - old.value, size, first, last), first, last
    return tuple(x + change for x in found)


def _rise_between(
    plain: jax.Array, size: jax.Array, first: jax.Array, last: jax.Array
) -> jax.Array:
    """A `plain` difference of values of some `size`, or else what the slopes at both ends give."""
    error = SETTINGS.sum_error * xp.eps(plain.dtype) * size
    rise = _within((first + last) / 2, plain - error, plain + error)
    # A convex loss rises by something between its slopes. A little outside, the value has lost
    # digits within the loss; far outside, the loss is not convex.
    convex = _within(rise, xp.minimum(first, last), xp.maximum(first, last))
    rise = xp.where(abs(convex - rise) <= SETTINGS.lost_digits * size, convex, rise)
    return xp.where(xp.isfinite(plain + last), rise, xp.nan)


def _within(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return xp.minimum(xp.maximum(x, low), high)
