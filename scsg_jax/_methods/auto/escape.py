"""Leaving a point that only looks like an end: a saddle, or one whose derivatives are of no use.

A symmetric or round start often is such a point, though almost no other point is.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add_scale, norm_1, pick, select
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import random_signs
from scsg_jax._methods.auto.stopping import Evidence
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each, while_loop
from scsg_jax._sampling.batches import Batch, Examples
from scsg_jax._settings import SETTINGS

_FIRST_GAIN = 0.03  # of a typical loss, that the first try predicts
_SHRINK = 8  # between its length and the next
_TRIES = 6  # three lengths, each in both directions


def jittered(objective: FiniteSum, params: PyTree, size: float, key: jax.Array) -> PyTree:
    """Each entry moved by this share of itself, or by a hundredth of `size` if it is smaller."""
    signs = pick(random_signs(key, params, 1), 0)
    moves = jax.tree.map(lambda x, sign: sign * xp.maximum(abs(x), 0.01), params, signs)
    return objective.penalty.enter(add_scale(params, size, moves))


class Escape(NamedTuple):
    params: PyTree  # as the user stores them
    found: jax.Array
    tries: jax.Array  # each of which read the batch


def along(
    objective: FiniteSum, batch: Batch, evidence: Evidence, direction: PyTree, due: Scalar
) -> Escape:
    """A point that is clearly better than the stage end, along a `direction` of curvature −1."""
    here, penalty, typical = evidence.found.end.params, objective.penalty, evidence.anchor.magnitude
    roundoff = xp.eps(evidence.size.dtype) * evidence.size
    enough = 10 * xp.maximum(SETTINGS.aim * evidence.scale, roundoff)

    def attempt(last: Escape) -> Escape:
        length = xp.sqrt(2 * _FIRST_GAIN * xp.where(typical > 0, typical, 1))
        length *= xp.where(last.tries & 1, -1, 1) * _SHRINK ** -xp.real(last.tries >> 1)
        stored = objective.centre.to_stored(
            penalty.enter(add_scale(here, length, direction)), objective.dtypes
        )
        point = objective.centre.to_local(stored)
        both = jax.tree.map(lambda *x: xp.stack(x), point, here)

        def rise_in(chunk: Examples) -> jax.Array:
            values = each(lambda x: objective.values(x, chunk), both)
            return chunk.mean(values[0] - values[1])

        rise = objective.mean(rise_in, batch) + penalty.change(point, here)
        found = xp.isfinite(rise) & (rise < -enough - evidence.roundoff)
        return Escape(select(found, stored, last.params), found, last.tries + 1)

    due = due & (norm_1(direction) > 0)
    start = Escape(evidence.found.params, xp.bool_(False), xp.int32(0))
    return while_loop(lambda last: due & ~last.found & (last.tries < _TRIES), attempt, start)
