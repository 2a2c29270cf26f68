"""Whether a minimiser rests on kinks of the loss, as a median does. No Hessian shows them."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add_scale, pick, ravel, vdot
from scsg_jax._basics.tree import PyTree
from scsg_jax._curvature.metric import Metric, random_signs
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import while_loop
from scsg_jax._sampling.batches import Batch, spread_over

_ROWS = 1024
_RISE = 0.01  # of a typical loss, along the line that is searched
_HALVINGS = 20


def rests_on_kinks(
    objective: FiniteSum, seen: Survey, batch: Batch, metric: Metric, key: jax.Array
) -> jax.Array:
    """Along a short line, the slope changes over twice as much as the curvature says, by jumps.

    Bisection tells a jump from a narrow bend, such as that of a smoothed |r|.
    """
    rows = objective.data.take(spread_over(batch, min(_ROWS, objective.size)))
    plain, rows = centring.applied(objective, rows)
    line = _line(seen, metric, key)
    expected = 2 * vdot(line, plain.hessian_times(seen.params, line, rows)[0])

    def halve(loop: tuple) -> tuple:
        """The first two rounds measure the ends."""
        places, slopes, whole, count = loop
        place = xp.where(count < 2, places[count & 1], places.mean())
        slope = vdot(line, plain.grad(add_scale(seen.params, place, line), rows))
        upper = xp.where(count < 2, count == 1, abs(slope - slopes[0]) > abs(slope - slopes[1]))
        replaced = xp.iota(2) == upper
        places, slopes = xp.where(replaced, place, places), xp.where(replaced, slope, slopes)
        return places, slopes, xp.where(count == 1, slopes[1] - slopes[0], whole), count + 1

    def jumps(loop: tuple) -> jax.Array:
        _, slopes, whole, _ = loop
        return (whole > 2 * abs(expected)) & (abs(slopes[1] - slopes[0]) > whole / (8 * _ROWS))

    def undecided(loop: tuple) -> jax.Array:
        return (loop[-1] < 2) | (jumps(loop) & (loop[-1] < _HALVINGS + 2))

    ends = xp.asarray([-1, 1], expected.dtype)
    return jumps(while_loop(undecided, halve, (ends, 0 * ends, 0 * expected, xp.int32(0))))


def _line(seen: Survey, metric: Metric, key: jax.Array) -> PyTree:
    """Long enough for rounding not to matter, and finite where there is no curvature at all."""
    (x, unravel), scale = ravel(seen.params), ravel(metric.scale)[0]
    length = xp.where(scale > 0, scale * xp.sqrt(_RISE * seen.bulk / len(x)), xp.inf)
    length = xp.fmax(xp.fmin(length, xp.maximum(abs(x), 1)), 1e-4 * abs(x))
    return unravel(length * ravel(pick(random_signs(key, seen.params, 1), 0))[0])
