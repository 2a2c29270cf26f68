"""Telling a minimum from a plateau, where the model has stopped depending on its parameters.

A flat direction alone shows nothing: a model may have parameters to spare, wherever it is. On a
plateau it has lost a direction that it has elsewhere, so a few other points are looked at.
"""

import functools
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, ravel, select
from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.gauss_newton import ROUNDS, Look, own_sizes
from scsg_jax._curvature.survey import Guide
from scsg_jax._methods.auto.stepper import Stepper
from scsg_jax._methods.auto.stopping import Evidence, has_faded
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import while_loop
from scsg_jax._sampling import prng
from scsg_jax._settings import SETTINGS
from scsg_jax._state import State
from scsg_jax._tracing.straight import is_straight

_MOST_BATCHES = 16  # first ones, that are read at each point
_END, _ORIGIN, _ONES = range(3)  # the first points
_PAIRS = 6  # of the others; the k-th scales each idle parameter of the end by e^k, and by e^−k


class _Loop(NamedTuple):
    readings: jax.Array  # int32
    basis: jax.Array
    idle: jax.Array  # each parameter's part in the flat directions of the end
    decrement: jax.Array  # there
    found: jax.Array  # a point with more directions


class Opinion(NamedTuple):
    gap: jax.Array  # infinite on a plateau, and 0 if there is nothing to say against the end
    examples: jax.Array  # that were read


def second_opinion(stepper: Stepper, run: State, evidence: Evidence, due: Scalar) -> Opinion:
    """Of the Gauss–Newton matrix, on the end of a stage. `run` is as it was before that."""
    objective, plan, anchor = stepper.objective, stepper.plan, evidence.anchor
    assert plan.gauss_newton is not None
    rows = xp.minimum(anchor.size, _MOST_BATCHES * plan.first_batch)
    batch = plan.batch(run.seed, objective.size, rows)
    look = functools.partial(plan.gauss_newton.measure, objective, batch)
    key, guide = prng.vary(run.seed, 2 * run.num_stages + 1), stepper.state.curvature.guide
    last = _look_around(objective, look, evidence, guide, key, due)
    unfinished = (rows == objective.size) & (
        last.decrement > SETTINGS.unfinished_valley * _unit(evidence)
    )
    gap = xp.where(last.found, xp.inf, xp.where(unfinished, last.decrement, 0))
    return Opinion(gap, xp.real(last.readings) * xp.real(rows))


def _unit(evidence: Evidence) -> jax.Array:
    """The size of the loss, or the examples' disagreement, which no constant in it can raise."""
    return evidence.relative_to(2.0 * evidence.n)


def _look_around(
    objective: FiniteSum, look: Look, evidence: Evidence, guide: Guide, key: jax.Array, due: Scalar
) -> _Loop:
    end, roundoff, unit = evidence.found.end, evidence.rounding.working, _unit(evidence)
    (point, unravel), origin = ravel(end.params), ravel(guide.origin)[0]
    own = own_sizes(origin)
    # A solver within the loss may not end at a wild point.
    num_points = 1 + (_ONES + 2 * _PAIRS if is_straight(objective.function) else _ORIGIN)

    def place(number: jax.Array, idle: jax.Array) -> jax.Array:
        pair, sign = (number - 1) >> 1, xp.real(2 * (number & 1) - 1)
        logs = prng.signs(key, point.shape, pair) * sign * xp.real(pair)
        other = xp.where(number == _ONES, 1, xp.where(point == 0, own, point) * xp.exp(logs))
        other = xp.where((number > _END) & (idle > 0.01), other, point)
        return xp.where(number == _ORIGIN, origin, other).astype(point.dtype)

    def one_round(loop: _Loop) -> _Loop:
        number, turn = xp.quotient(loop.readings, ROUNDS), xp.remainder(loop.readings, ROUNDS)
        sizes = xp.maximum(abs(here := place(number, loop.idle)), own)
        basis = xp.where(turn == 0, xp.diag(sizes), loop.basis)
        seen = look(unravel(here), basis)
        size = unit + abs(seen.survey.value - end.value) * (number != _END)
        least = xp.where(
            number == _END,
            SETTINGS.lost_direction + roundoff / size,
            SETTINGS.felt_direction + 100 * roundoff / size,
        )
        basis = seen.damped(size, least, sizes).basis
        flat, last = least * ((basis / sizes) ** 2).sum(axis=0), turn == ROUNDS - 1
        slopes = xp.matmul(basis, ravel(objective.with_ridge(*seen.survey[:2]))[0]) / (2 * size)
        known = flat, size * (slopes**2).sum()
        idle, left = select(last & (number == _END), known, (loop.idle, loop.decrement))
        return _Loop(loop.readings + 1, basis, idle, left, last & (flat.sum() < idle.sum() - 0.5))

    def goes_on(loop: _Loop) -> jax.Array:
        return (loop.readings < ROUNDS * num_points) & (loop.idle.sum() > 0.5) & ~loop.found

    # The probes have the covariance P⁻¹, so they are long along any weak direction. But where
    # rounding holds a point off the floor of a curved valley, the Hessian is not weak along that.
    reach = ((as_rows(guide.probes) / xp.maximum(abs(point), own)) ** 2).mean(axis=0).sum()
    suspect = ~(reach * SETTINGS.felt_direction * unit < 1) | (
        roundoff > SETTINGS.coarse_rounding * unit
    )
    suspect &= due & (unit > 100 * roundoff) & ~has_faded(evidence)  # or nothing is left
    idle, none = xp.ones_like(own) * suspect, xp.zeros((), own.dtype)
    first = _Loop(xp.int32(0), xp.diag(own), idle, none, xp.bool_(False))
    return while_loop(goes_on, one_round, first)
