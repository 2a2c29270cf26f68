"""The Schur complement of the few parameters that stand beside fixed effects.

Each gets a direction in which the levels respond so as to undo as much of its move as they can.
The Hessian between those directions is the Schur complement, with an error of second order in
that of the responses.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature import conjugate
from scsg_jax._runtime.control import while_loop

_SETTLED = 3e-3  # of a direction's curvature: a response whose decrement is less is good enough
_ROUNDS, _ITERATIONS = 12, 50


class Border(NamedTuple):
    directions: jax.Array  # orthonormal under the Hessian, but for those that are flat
    diagonal: jax.Array  # of the Hessian, for all parameters
    downhill: jax.Array  # a direction of curvature −1, or zeros
    flat: jax.Array  # bool: the directions without curvature
    rounds: jax.Array
    passes: jax.Array
    unfinished: jax.Array


Hessian = Callable[[jax.Array], jax.Array]  # its product with each row
Solve = Callable[[jax.Array], jax.Array]  # the levels' P⁻¹ for each row. It ignores the border.


def fit_border(hessian: Hessian, solve: Solve, entries: np.ndarray, diagonal: jax.Array) -> Border:
    """`entries` are the border's places among all parameters."""

    def one_round(known: Border) -> Border:
        images = hessian(known.directions)
        measured = abs(_dots(known.directions, images))
        own = xp.where(known.rounds == 0, measured, known.diagonal[entries])
        diagonal = xp.scatter(xp.copy(known.diagonal), entries, own, "set")
        was_flat = conjugate.is_flat(measured, conjugate.sizes_of(known.directions, diagonal))

        end = _respond(hessian, solve, known.directions, images, diagonal)
        schur = matmul(end.directions, end.images.T)
        sizes = conjugate.sizes_of(end.directions, diagonal)
        turn = conjugate.turn(schur, sizes)
        turned = matmul(turn.matrix, end.directions)
        kept = abs(xp.diagonal_of(schur)) / measured
        trusted = xp.clip(100 * _error(measured, sizes) / measured, conjugate.RESOLVED, 0.5)
        stale = (~was_flat & (kept < trusted)).any()
        # Columns that are nearly collinear show that only once their responses are exact.
        decrements = _dots(*(matmul(turn.matrix, x) for x in (end.solved, end.images)))
        doubtful = (kept * abs(turn.pivots) < trusted) | (decrements > 3 * _SETTLED)
        unfinished = (~was_flat & (doubtful | turn.flat)).any()
        steepest = xp.entry(turned, turn.pivots.argmin())
        return Border(
            directions=xp.where(stale & (known.rounds + 1 < _ROUNDS), end.directions, turned),
            diagonal=diagonal,
            downhill=xp.where(~unfinished & (turn.pivots.min() < 0), steepest, 0),
            flat=turn.flat,
            rounds=known.rounds + 1,
            passes=known.passes + 1 + end.count,
            unfinished=unfinished,
        )

    units = (xp.iota(len(diagonal)) == entries[:, None]).astype(diagonal.dtype)
    yes, none = xp.bool_(True), xp.int32(0)
    start = Border(units, diagonal, 0 * units[0], xp.zeros(len(entries), bool), none, none, yes)
    return while_loop(lambda x: x.unfinished & (x.rounds < _ROUNDS), one_round, start)


def _dots(left: jax.Array, right: jax.Array) -> jax.Array:
    return (left * right).sum(axis=1)


def _error(curvatures: jax.Array, sizes: jax.Array) -> jax.Array:
    """That of a measurement, which stays however far the responses then lower the curvature."""
    return xp.eps(sizes.dtype) * xp.sqrt(curvatures) * xp.sqrt(sizes)


class _Search(NamedTuple):
    directions: jax.Array
    images: jax.Array
    solved: jax.Array
    moves: jax.Array
    decrements: jax.Array  # 0 for a direction that is settled
    count: jax.Array  # type: ignore[assignment]


def _respond(
    hessian: Hessian, solve: Solve, directions: jax.Array, images: jax.Array, diagonal: jax.Array
) -> _Search:
    """Conjugate gradients lower each direction's curvature by moving its levels.

    Those that are settled go on with the others, which costs nothing.
    """
    measured = abs(_dots(directions, images))
    least = 10 * _error(measured, conjugate.sizes_of(directions, diagonal))
    least = xp.minimum(least, measured)

    def aimed(now: _Search) -> _Search:
        solved = solve(now.images)
        decrements, left = _dots(solved, now.images), abs(_dots(now.directions, now.images))
        excess = decrements / xp.maximum(left, least)
        able = ~conjugate.is_flat(4 * left, conjugate.sizes_of(now.directions, diagonal))
        able &= (now.decrements > 0) & (excess > _SETTLED**2)
        able &= decrements > xp.eps(left.dtype) * measured  # or it would drift along flat levels
        able &= (able & (excess > _SETTLED)).any()
        carried = xp.where(able, decrements / now.decrements, 0)
        moves = xp.where(able[:, None], carried[:, None] * now.moves - solved, 0)
        return now._replace(solved=solved, moves=moves, decrements=xp.where(able, decrements, 0))

    def step(now: _Search) -> _Search:
        bent = hessian(now.moves)
        curvatures = _dots(now.moves, bent)
        lengths = xp.where(curvatures > 0, now.decrements / curvatures, 0)[:, None]
        moved = now.directions + lengths * now.moves, now.images + lengths * bent
        going = now.decrements * (curvatures > 0)
        return aimed(_Search(*moved, now.solved, now.moves, going, now.count + 1))

    none = xp.zeros_like(images)
    start = aimed(_Search(directions, images, none, none, least + 1, xp.int32(0)))
    return while_loop(lambda x: (x.decrements > 0).any() & (x.count < _ITERATIONS), step, start)
