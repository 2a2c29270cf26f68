"""Whether a minimiser rests on kinks of the loss, as a median does. No Hessian shows them."""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import pick, ravel
from scsg_jax._curvature.metric import Metric, random_signs
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import while_loop
from scsg_jax._sampling.batches import Batch, spread_over

_ROWS = 1024
_RISE = 0.01  # of a typical loss, along the line that is searched
_HALVINGS = 20


class _Stretch(NamedTuple):
    """Of the line. Each array has a row for either end."""

    places: jax.Array
    points: jax.Array  # as they are rounded
    slopes: jax.Array
    bends: jax.Array  # H times the line

    @property
    def predicted(self) -> jax.Array:
        """The change of the slope, by the trapezoid rule."""
        return xp.matmul(self.bends.mean(axis=0), self.points[1] - self.points[0])

    @property
    def unexplained(self) -> jax.Array:
        return abs(self.slopes[1] - self.slopes[0] - self.predicted)

    def with_end(self, upper: jax.Array, new: "_Stretch") -> "_Stretch":
        chosen = xp.iota(2) == upper
        return _Stretch(
            *(xp.where(chosen, x[..., None], old.T).T for x, old in zip(new, self, strict=True))
        )


def rests_on_kinks(
    objective: FiniteSum, seen: Survey, batch: Batch, metric: Metric, key: jax.Array, share: float
) -> jax.Array:
    """Whether jumps of the slope along a short line exceed this `share` of the curvature's part.

    Bisection follows what the curvature leaves unexplained. For a smooth loss, however steep or
    narrow its bends, that soon vanishes.
    """
    count = min(_ROWS, objective.size)
    rows = objective.data.take(spread_over(batch, count))
    (centre, unravel), line = ravel(seen.params), _line(seen, metric, key)

    def halve(loop: tuple) -> tuple:
        """The first two rounds measure the ends."""
        old, least, rounds = loop
        place = xp.where(rounds < 2, old.places[rounds & 1], old.places.mean())
        point = centre + place * line
        slope = xp.matmul(line, ravel(objective.grad(unravel(point), rows))[0])
        bend = ravel(objective.hessian_times(unravel(point), unravel(line), rows)[0])[0]
        new = _Stretch(*map(xp.asarray, (place, point, slope, bend)))
        lower, upper = (old.with_end(x, new).unexplained for x in (True, False))
        now = old.with_end(xp.where(rounds < 2, rounds == 1, lower > upper), new)
        size = abs(now.predicted)
        jump = xp.where(
            now.unexplained > share * size, (size + now.unexplained) / (8 * count), xp.inf
        )
        return now, xp.where(rounds == 1, jump, least).astype(least.dtype), rounds + 1

    def undecided(loop: tuple) -> jax.Array:
        now, least, rounds = loop
        return (rounds < 2) | ((now.unexplained > least) & (rounds < _HALVINGS + 2))

    ends, none = xp.asarray([-1, 1], centre.dtype), xp.zeros((2, len(centre)), centre.dtype)
    first = _Stretch(ends, none, 0 * ends, none), 0 * ends[0], xp.int32(0)
    last, least, _ = while_loop(undecided, halve, first)
    return last.unexplained > least


def _line(seen: Survey, metric: Metric, key: jax.Array) -> jax.Array:
    """Long enough for rounding not to matter, and finite where there is no curvature at all."""
    x, scale = ravel(seen.params)[0], ravel(metric.scale)[0]
    length = xp.where(scale > 0, scale * xp.sqrt(_RISE * seen.magnitude / len(x)), xp.inf)
    length = xp.fmax(xp.fmin(length, xp.maximum(abs(x), 1)), 1e-4 * abs(x))
    return (length * ravel(pick(random_signs(key, seen.params, 1), 0))[0]).astype(x.dtype)
