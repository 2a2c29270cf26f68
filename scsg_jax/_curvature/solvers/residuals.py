"""Conjugate residuals (Stiefel, 1955), for a symmetric system that may be singular.

Conjugate gradients diverge if the right-hand side has a part in the null space. This method leaves
that part in the residual, and solves for the rest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add_scale, largest, sub, vdot, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, working_dtype
from scsg_jax._curvature.metric import Metric
from scsg_jax._runtime.control import while_loop

_FLAT = 4  # a residual whose curvature under the preconditioner is below this many ε is left
_NEARLY_FLAT = 16
_TRACE = 1e-9  # the squared share of the target that rounding may put into the null space
_FINEST = 4  # ε: the least relative error that is asked for
_USELESS = 1e-2  # a squared relative error above which the answer is NaN


class Effort(NamedTuple):
    aim: Scalar  # the squared relative error, in the norm of the system
    free: Scalar  # iterations that cost so little that they go on beyond the aim
    most: Scalar
    bound: Scalar = math.inf  # on P⁻¹A's eigenvalues; 0 for none, or ∞ to go by those it has met


class Attempt(NamedTuple):
    solution: PyTree
    singular: jax.Array  # whether a part of the target lies in the null space, or next to it


class _Iterate(NamedTuple):
    solution: PyTree
    residual: PyTree
    solved: PyTree  # P⁻¹ residual
    direction: PyTree
    image: PyTree  # of `direction`
    curvature: jax.Array  # along the last `solved`
    longest: jax.Array  # of the steps so far: about 1 / (the least eigenvalue of P⁻¹A)
    error: jax.Array  # estimated, in the units of `Effort.aim`
    count: jax.Array  # type: ignore[assignment]


def most_iterations(params: PyTree) -> int:
    return min(200 + 20 * optax.tree.size(params), 10_000)


def solve(
    product: Callable[[PyTree], PyTree], metric: Metric, target: PyTree, effort: Effort
) -> PyTree:
    """x such that `product(x)` is `target`, as far as any x can make it so."""
    return attempt(product, metric, target, effort).solution


def attempt(
    product: Callable[[PyTree], PyTree], metric: Metric, target: PyTree, effort: Effort
) -> Attempt:
    dtype = working_dtype(target)
    eps, zero = xp.eps(dtype), xp.zeros((), dtype)
    unit = largest(jax.tree.map(abs, metric.scaled(target)))  # in which squares stay within range
    nothing, unit = unit == 0, xp.where(unit == 0, 1, unit)
    target = jax.tree.map(lambda x: (x / unit).astype(x.dtype), target)

    def iterate(old: _Iterate) -> _Iterate:
        bent = product(old.solved)
        curvature = vdot(old.solved, bent)
        carried = xp.where(old.count == 0, zero, curvature / old.curvature)
        direction = add_scale(old.solved, carried, old.direction)
        image = add_scale(bent, carried, old.image)
        correction = metric.solve(image)
        flat = abs(curvature) <= _FLAT * eps * abs(vdot(old.residual, old.solved))
        length = xp.where(flat, zero, curvature / vdot(image, correction))
        solution = add_scale(old.solution, length, direction)
        residual = add_scale(old.residual, -length, image)
        solved = add_scale(old.solved, -length, correction)
        longest = xp.maximum(old.longest, abs(length))
        inverse = xp.maximum(longest, 1 / xp.maximum(zero + effort.bound, _FLAT * eps))
        error = abs(inverse * vdot(residual, solved) / vdot(solution, sub(target, residual)))
        error = xp.where(flat, zero, error)
        return _Iterate(
            solution, residual, solved, direction, image, curvature, longest, error, old.count + 1
        )

    def unfinished(now: _Iterate) -> jax.Array:
        aim = xp.maximum(effort.aim * (now.count >= effort.free), (_FINEST * eps) ** 2)
        return (now.error > aim) & (now.count < effort.most)

    none, error = zeros_like(target), xp.where(nothing, zero, zero + 1)
    start = _Iterate(none, target, metric.solve(target), none, none, zero, zero, error, xp.int32(0))
    end = while_loop(unfinished, iterate, start)
    unit = xp.where(end.error <= _USELESS, unit, xp.nan)
    left = vdot(end.residual, end.solved) > _TRACE * vdot(target, start.solved)
    singular = (left & (end.error == 0)) | (end.longest * _NEARLY_FLAT * eps > 1)
    return Attempt(jax.tree.map(lambda x: (x * unit).astype(x.dtype), end.solution), singular)
