"""Choosing a stage's end along its step, by evaluating the batch there."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add_scale, mul, norm_1, select, sub, vdot
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import Step
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import while_loop

SUM_ERROR = 100  # ε: the relative rounding error of a mean loss
_MOST_ROUNDS = 8
_STEEP = 1 / 3  # of the slope is left after a whole step; an exponential tail leaves 1/e
_LONGEST = 27


class Found(NamedTuple):
    """The point chosen, and what the search learnt."""

    params: PyTree  # as the user's dtypes store them
    end: Survey  # of the batch there
    numbers: jax.Array  # in one vector, which one kernel computes; the properties name them

    @property
    def length(self) -> jax.Array:
        """t, with 1 for the whole step and 0 for the anchor."""
        return self.numbers[0]

    @property
    def gain(self) -> jax.Array:
        """f(anchor) − f(params)."""
        return self.numbers[1]

    @property
    def whole_rise(self) -> jax.Array:
        """f − f(anchor) at t = 1."""
        return self.numbers[2]

    @property
    def whole_slope(self) -> jax.Array:
        """Its first-order part."""
        return self.numbers[3]

    @property
    def slack(self) -> jax.Array:
        """The rise that rounding can cause."""
        return self.numbers[4]

    @property
    def rounds(self) -> jax.Array:
        return self.numbers[5]

    @property
    def settled(self) -> jax.Array:
        """Until then, `length` is the next to try."""
        return self.numbers[6] > 0

    @property
    def may_extend(self) -> jax.Array:
        return self.numbers[7] > 0


def search(
    objective: FiniteSum,
    here: PyTree,
    anchor: Survey,
    step: Step,
    look: Callable[[PyTree], Survey],
    convinces: Callable[[Survey], jax.Array],
    may_extend: Scalar,
    due: jax.Array,
) -> Found:
    """The first of anchor + t · step, for t falling from 1, that is no worse than the anchor.

    Its last resort is t = 0, so that it always ends with a survey of the point that it returns.

    Args:
        objective: In whose coordinates `anchor` and `step` are.
        here: The anchor, as the user stores it.
        anchor: The batch there.
        step: What the stage proposes.
        look: Surveys the batch at a point.
        convinces: Whether a point that is better on the batch may be taken.
        may_extend: Whether t may grow beyond 1 while the objective goes on falling steeply.
        due: False skips the search.
    """
    penalty, dtype = objective.penalty, anchor.value.dtype
    # Where a penalty or a constraint holds the loss on a slope, rounding has a first-order cost.
    slack = xp.zeros((), dtype)
    if not penalty.is_elastic_net():
        leverage = norm_1(mul(anchor.grad, anchor.params))
        slack = (4 * xp.eps(dtype) * (leverage + penalty.value(anchor.params))).astype(dtype)

    def one_round(old: Found) -> Found:
        length, first = old.length, old.rounds == 0
        point = select(length == 1, step.point, add_scale(anchor.params, length, step.change))
        params = select(length == 0, here, centring.to_stored(objective, point))
        end = look(centring.to_local(objective, params))
        move, change = sub(end.params, anchor.params), penalty.change(end.params, anchor.params)
        slope, end_slope = vdot(move, anchor.grad), vdot(move, end.grad)
        size = xp.maximum(anchor.magnitude, end.magnitude)
        rise = rise_between(end.value - anchor.value, size, slope, end_slope) + change
        descent = slope + change
        good, more = (rise <= slack) & convinces(end), old.rounds < _MOST_ROUNDS - 1

        # A shorter length is the minimum of a parabola, kept within bounds.
        shrink = xp.fmin(xp.fmax(descent / (2 * (descent - rise)), 0.1), 0.5)
        shrink = xp.where(~(rise <= slack) & (descent < -slack) & more, shrink, 0)
        too_far = old.may_extend & ~first & ~(-rise > old.gain)
        steep = end_slope + change < xp.where(first, _STEEP * descent, 0)
        extend = old.may_extend & good & ~too_far & steep & (length < _LONGEST)
        factor = xp.where(extend, 3, xp.where(too_far, 1 / 3, xp.where(good, 1, shrink)))
        numbers = [
            xp.where(too_far, xp.round(length * factor), length * factor),
            xp.where(length > 0, -rise, 0),
            xp.where(first, rise, old.whole_rise),
            xp.where(first, descent, old.whole_slope),
            slack,
            old.rounds + 1,
            (factor == 1) | (length == 0),
            extend,
        ]
        return Found(params, end, xp.pack(numbers, dtype))

    start = Found(here, anchor, xp.pack([due, 0, 0, 0, 0, 0, ~due, may_extend], dtype))
    return while_loop(lambda found: ~found.settled, one_round, start)


def rise_between(plain: jax.Array, size: jax.Array, first: jax.Array, last: jax.Array) -> jax.Array:
    """A `plain` difference of values of some `size`, or else what the slopes at both ends give."""
    error = SUM_ERROR * xp.eps(plain.dtype) * size
    rise = _within((first + last) / 2, plain - error, plain + error)
    # A convex loss rises by something between its slopes. A little outside, the value has lost
    # digits within the loss; far outside, the loss is not convex.
    convex = _within(rise, xp.minimum(first, last), xp.maximum(first, last))
    rise = xp.where(abs(convex - rise) <= 0.01 * size, convex, rise)
    return xp.where(xp.isfinite(plain + last), rise, xp.nan)


def _within(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return xp.minimum(xp.maximum(x, low), high)
