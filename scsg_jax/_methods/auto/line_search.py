"""Choosing a stage's end along its step, by evaluating the objective there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from scsg_jax._core.tree import PyTree, add_scale, choose, pick
from scsg_jax._methods.auto.preconditioners.base import Metric, Step
from scsg_jax._objective import centring
from scsg_jax._objective.base import Anchor, Objective, Segments
from scsg_jax._sampling.batches import Batch, Examples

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
    slack: jax.Array  # the rise that rounding can cause
    origin_value: jax.Array  # f(origin) over the sample, unless it was known to be behind
    rounds: jax.Array


class _Means(NamedTuple):
    """Over the sample, for each candidate."""

    rise: jax.Array
    slope: jax.Array
    end_slope: jax.Array


class _AgainstOrigin(NamedTuple):
    """The same against the run's starting point, for the line's start and then each candidate."""

    excess: jax.Array
    variance: jax.Array  # of `excess`, plus its square over the sample's size
    magnitude: jax.Array  # of its terms
    value: jax.Array  # the origin's own loss
    size: jax.Array  # and the magnitude of that


def _rises(seen: Segments) -> jax.Array:
    """fᵢ(end) − fᵢ(start). Where subtracting would leave only rounding, the slopes give it."""
    plain, size = seen.ends - seen.start, jnp.abs(seen.ends) + jnp.abs(seen.start)
    error = 2 * jnp.finfo(plain.dtype).eps * size
    rise = jnp.clip((seen.start_slopes + seen.end_slopes) / 2, plain - error, plain + error)
    # A convex loss rises by something between its slopes. A little outside, the value has lost
    # digits within the loss; far outside, the loss is not convex.
    slopes = seen.start_slopes, seen.end_slopes
    convex = jnp.clip(rise, jnp.minimum(*slopes), jnp.maximum(*slopes))
    near = jnp.abs(convex - rise) <= 0.01 * (size + size.mean(axis=1, keepdims=True))
    return jnp.where(jnp.isfinite(plain), jnp.where(near, convex, rise), jnp.nan)


def _evaluate(
    objective: Objective,
    start: PyTree,
    ends: PyTree,
    origin: PyTree,
    compare: jax.Array,
    sample: Batch,
) -> tuple[_Means, _AgainstOrigin]:
    def means(chunk: Examples) -> tuple[_Means, _AgainstOrigin]:
        plain, chunk = centring.applied(objective, chunk)
        seen = plain.segments(start, ends, chunk)
        base = lax.cond(compare, lambda: plain.start_values(origin, chunk), lambda: seen.start)
        over = jnp.vstack([seen.start, seen.ends]) - base
        squares = jax.vmap(chunk.weigh)(over**2) / len(base)
        own = _rises(seen), seen.start_slopes, seen.end_slopes
        terms = *own, over, squares, jnp.abs(over), base[None], jnp.abs(base)[None]
        edges = np.cumsum([len(x) for x in terms[:-1]])
        found = jnp.split(jax.vmap(chunk.mean)(jnp.concatenate(terms)), edges)
        return _Means(*found[:3]), _AgainstOrigin(*found[3:])

    return objective.mean(means, sample)


def search(
    objective: Objective,
    anchor: Anchor,
    step: Step,
    *,
    stored: tuple[PyTree, PyTree, PyTree],
    sample: Batch,
    lengths: tuple[float, ...],
    origin_is_behind: jax.Array,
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
        due: False skips the search.
    """
    penalty, exact = objective.penalty, sample.size == objective.size
    here, _, stored_origin = stored
    fallback, origin = (centring.to_local(objective, x) for x in stored[1:])
    dtype, whole = anchor.value.dtype, lengths.index(1)
    # Where a penalty or a constraint holds the loss on a slope, rounding has a first-order cost.
    slack = jnp.zeros((), dtype)
    if not penalty.has_exact_change():
        leverage = optax.tree.norm(optax.tree.mul(anchor.grad, anchor.params), ord=1)
        slack = (4 * jnp.finfo(dtype).eps * (leverage + penalty.value(anchor.params))).astype(dtype)

    def candidate(line: Line, length: jax.Array) -> PyTree:
        point = add_scale(line.start, length, line.step.change)
        point = optax.tree.where(length > 1, penalty.enter(point), point)
        return centring.to_stored(objective, optax.tree.where(length == 1, line.step.point, point))

    def one_round(loop: tuple) -> tuple:
        found, line, shrink, retreating, _ = loop
        tried = shrink * jnp.asarray(lengths, dtype)
        options = jax.vmap(candidate, (None, 0))(line, tried)
        ends = jax.vmap(lambda x: centring.to_local(objective, x))(options)
        means, against = _evaluate(objective, line.start, ends, origin, ~origin_is_behind, sample)

        # On a sample, the batch gradient is the better estimate of the first-order term.
        moves = jax.vmap(optax.tree.sub, (0, None))(ends, line.start)
        slope = jax.vmap(optax.tree.vdot, (0, None))(moves, anchor.grad)
        slope = jnp.where(exact | retreating, means.slope, slope)
        change = jax.vmap(penalty.change, (0, None))(ends, line.start)
        rise = means.rise + (slope - means.slope) + change

        over = against.excess + penalty.change(line.start, origin) + jnp.pad(change, (1, 0))
        variance = jnp.maximum(against.variance - against.excess**2 / sample.size, 0)
        doubt = jnp.fmin(_STANDARD_ERRORS * jnp.sqrt(variance), against.magnitude / 2)
        rounding = 2 * jnp.finfo(dtype).eps * against.size + slack
        ahead = origin_is_behind | (over <= jnp.where(exact, rounding, -doubt))
        # A sample lacks the rare examples that would object to going further than the batch asked.
        sound = (rise <= slack - found.gain) & ahead[1:] & (exact | (tried <= 1))
        best = jnp.where(sound, rise, jnp.inf).argmin()
        # The whole step has the penalty's exact zeros, so it wins unless it is clearly worse.
        best = jnp.where(sound[whole] & (rise[whole] <= 0.95 * rise[best] + 2 * slack), whole, best)
        success, settled = sound.any(), found.length > 0
        retreat = ~success & ~settled & ~ahead[0] & ~retreating
        taken = success & ~retreating
        found = Found(
            params=choose(
                success, pick(options, best), choose(retreat, stored_origin, found.params)
            ),
            length=jnp.where(taken, tried[best], found.length),
            gain=jnp.where(taken, -rise[best], found.gain),
            whole_rise=jnp.where(found.rounds == 0, rise[whole], found.whole_rise),
            whole_slope=jnp.where(found.rounds == 0, (slope + change)[whole], found.whole_slope),
            slack=slack,
            origin_value=against.value[0] + penalty.value(origin),
            rounds=found.rounds + 1,
        )

        # The next round's lengths end at the minimum of a parabola, kept within bounds.
        descent = slope[0] + change[0]
        vertex = jnp.nan_to_num(descent / (2 * (descent - rise[0])), nan=0).clip(0.1, 0.6)
        hopeful = ~success & (descent < -slack) & ~(rise[0] <= slack)
        # Even the shortest length may have gained only a part of what lies before it.
        climbing = means.end_slope[0] + change[0] > 3 * (slack - rise[0])
        hopeful |= taken & exact & (best == 0) & climbing
        target = choose(jnp.isfinite(over[0]), line.start, fallback)
        line = choose(retreat, Line(origin, Step(optax.tree.sub(target, origin), target)), line)
        more = jnp.isfinite(against.size[0]) & ~settled & (retreat | hopeful)
        shrink = jnp.where(retreat, 0.5, shrink * vertex * lengths[0]) / lengths[-1]
        return found, line, shrink.astype(dtype), retreating | retreat, more

    zero, no = jnp.zeros((), dtype), jnp.bool_(False)
    nothing = Found(here, zero, zero, zero, zero, slack, zero, jnp.int32(0))
    return lax.while_loop(
        lambda loop: loop[-1] & (loop[0].rounds < _MOST_ROUNDS),
        one_round,
        (nothing, Line(anchor.params, step), zero + 1, no, due),
    )[0]


def best_rounding(objective: Objective, metric: Metric, start: PyTree, step: Step) -> Step:
    """`step`, ending at whichever nearby point the user's dtypes hold with the least loss.

    When a large intercept cancels a large feature, rounding each to its nearest value leaves a
    large error. Stretching all parameters by a few units in the last place tries other pairs.
    """
    eps = float(jnp.finfo(jax.tree.leaves(start)[0].dtype).eps)

    def stretched(units: jax.Array) -> tuple[PyTree, jax.Array]:
        moved = add_scale(step.point, units * eps, step.point)
        point = centring.to_local(objective, centring.to_stored(objective, moved))
        return point, metric.norm_sq(optax.tree.sub(optax.tree.sub(point, start), step.change))

    points, costs = jax.vmap(stretched)(jnp.arange(-_ROUNDINGS // 2, _ROUNDINGS // 2))
    best = jnp.where(costs.min() < costs[_ROUNDINGS // 2] / 4, costs.argmin(), _ROUNDINGS // 2)
    return step._replace(point=pick(points, best))
