"""Levenberg and Marquardt's steps, for a loss with a convex tail.

A step d minimises the Gauss–Newton model plus λ F Σ (dⱼ / sⱼ)², for the size F of the objective and
the size sⱼ of each parameter. So the trust region bounds relative changes. It knows nothing of
units, and unlike one that is scaled by the Jacobian, it holds a parameter that the model ignores.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.gauss_newton import Look, Seen, first_basis, own_sizes
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.descent import rise_along
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import choose, while_loop
from scsg_jax._sampling import prng
from scsg_jax._settings import SETTINGS


class Tally(NamedTuple):
    """How the steps have gone so far."""

    going: jax.Array
    unfinished: jax.Array  # whether only the allowance has ended the steps
    evaluations: jax.Array
    first_value: jax.Array  # of the objective
    gain: jax.Array  # since then
    damping: jax.Array  # λ
    growth: jax.Array  # of λ at the next refusal
    predicted: jax.Array  # the gain of the step that is tried next


class _Loop(NamedTuple):
    best: Seen
    point: jax.Array  # to try next
    basis: jax.Array  # to measure it in
    tally: Tally


def descend(
    objective: FiniteSum,
    look: Look,
    params: PyTree,
    allowance: Scalar,
    kick: jax.Array | None,
    due: Scalar,
) -> tuple[Survey, Tally]:
    """The best point of at most `allowance`. With the key `kick`, the steps leave any symmetry."""
    (start, unravel), penalty = ravel(params), objective.penalty
    dtype, eps = start.dtype, xp.eps(start.dtype)
    least_sizes = own_sizes(start)

    def one_round(loop: _Loop) -> _Loop:
        was, old = loop.tally, loop.best.survey
        stored = objective.centre.to_stored(unravel(loop.point), objective.dtypes)
        new = look(stored, loop.basis)
        move = ravel(stored)[0] - ravel(old.params)[0]
        gain, first = -rise_along(objective, old, new.survey, move)[0], was.evaluations == 0
        good = first | ((gain > 0) & xp.isfinite(new.matrix.sum()))
        eased = xp.fmax(1 - (2 * gain / was.predicted - 1) ** 3, 1 / 3)  # Nielsen's rule
        damping = was.damping * xp.where(first, 1, xp.where(good, eased, was.growth))
        damping = xp.maximum(damping, eps**2)

        best = choose(good, new, loop.best)
        here, charge = best.survey.params, penalty.value(best.survey.params)
        point, grad = ravel(here)[0], ravel(objective.with_ridge(here, best.survey.grad))[0]
        size = best.survey.magnitude + charge
        damped = best.damped(size, damping, xp.maximum(abs(point), least_sizes))

        slopes = aim = matmul(damped.basis, grad) / (2 * size)
        if kick is not None:
            signs = prng.signs(kick, slopes.shape, 0).astype(dtype)
            aim = slopes + first * SETTINGS.kick * xp.sqrt((slopes**2).mean()) * signs
        step = -matmul(aim, damped.basis)
        predicted = size * matmul(slopes, slopes + matmul(damped.share, slopes))

        free = (damped.num_held < 0.5) | (damping <= eps**2)
        idle = (predicted <= SETTINGS.marquardt_aim * size) | (abs(step) <= eps * abs(point)).all()
        done = (idle & (free | ~good)) | ~xp.isfinite(predicted)
        now = Tally(
            going=~done & (was.evaluations + 1 < allowance),
            unfinished=~done,
            evaluations=was.evaluations + 1,
            first_value=xp.where(first, best.survey.value + charge, was.first_value),
            gain=was.gain + xp.where(good & ~first, gain, 0),
            damping=damping,
            growth=xp.where(good, 2, 2 * was.growth),
            predicted=predicted,
        )
        return _Loop(best, point + step, damped.basis, strong(now, was))

    basis, zero = first_basis(start), xp.zeros((), dtype)
    nothing = Survey.blank(params)._replace(params=params)
    tally = Tally(xp.asarray(due), xp.bool_(False), *[zero] * 6)._replace(damping=zero + 1)
    loop = _Loop(Seen(nothing, basis, basis), start, basis, tally)
    loop = while_loop(lambda loop: loop.tally.going, one_round, loop)
    return loop.best.survey, loop.tally
