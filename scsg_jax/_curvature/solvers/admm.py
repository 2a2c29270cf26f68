"""The proximal Newton step of a small model, by ADMM (Boyd and others, 2011).

It needs only the penalty's proximal map. One value of the parameter ρ suits curvatures near ρ, so ρ
sweeps down the Hessian's eigenvalues and up again, as multigrid does with its meshes.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel
from scsg_jax._basics.tree import PyTree
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.metric import Step
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._curvature.whole import Hessian
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.control import choose, kernel, repeat, while_loop

_ITERATIONS = 12  # at one ρ
_FACTOR = 4.0  # between one ρ and the next
_FORCING = 1e-4  # the share of the decrease that may be left


class _Iterate(NamedTuple):
    change: jax.Array  # in scaled coordinates, like the next
    subgradient: jax.Array  # of the penalty, at `point`
    point: jax.Array


class _Best(NamedTuple):
    iterate: _Iterate
    decrease: jax.Array
    excess: jax.Array  # a bound on what more the model can give


class _Model(NamedTuple):
    """In the scale that the prox allows."""

    vectors: jax.Array
    values: jax.Array
    slopes: jax.Array
    present: jax.Array
    scale: jax.Array


@kernel
def _iterate(
    penalty: Penalty, model: _Model, params: PyTree, first: _Iterate, rho: jax.Array
) -> _Iterate:
    (start, unravel), (vectors, values, slopes, present, scale) = ravel(params), model

    def iterate(_: jax.Array, old: _Iterate) -> _Iterate:
        along, pull = matmul(xp.stack([old.change, old.subgradient]), vectors)
        newton = matmul(vectors, (slopes + values * along + pull) / (values + rho))
        smooth = old.change - xp.where(present, newton, old.subgradient / rho)
        target = smooth + old.subgradient / rho
        landing = unravel(start + scale * target), unravel(scale * scale / rho)
        point, shrinkage = (ravel(x)[0] for x in penalty.prox_and_shrinkage(*landing))
        change = xp.where(point == 0, -start / scale, target - shrinkage / scale)
        held = xp.where(point == 0, target - change, shrinkage / scale)
        return _Iterate(change, rho * held, point)

    return repeat(_ITERATIONS, iterate, first)


def solve(
    penalty: Penalty,
    hessian: Hessian,
    params: PyTree,
    grad: PyTree,
    negligible: jax.Array,
) -> Solution:
    """Minimises grad · d + ½ dᵀ P d + h(params + d), to within a `negligible` amount."""
    (start, unravel), fine = ravel(params), ravel(hessian.scale)[0]
    scale, eps = ravel(penalty.pooled(hessian.scale))[0], xp.eps(start.dtype)
    ratio, present = scale / fine, hessian.present
    slopes = hessian.to_eigen(grad)
    gradient = matmul(hessian.vectors, slopes) * ratio
    vectors, values, own_slopes = hessian.vectors, hessian.values, slopes
    if not (penalty.is_elastic_net() or xp.known_zero(ratio - 1)):  # decompose it in that scale
        roots, turn = xp.right_singular(hessian.factor() * ratio)
        vectors, values, own_slopes = turn.T, roots**2, matmul(turn, gradient)
    roundoff = 4 * eps * (penalty.value(params) + abs(gradient * start / scale).sum())

    model = _Model(vectors, values, own_slopes, present, scale)

    def assess(now: _Iterate) -> _Best:
        along = matmul(now.change * ratio, hessian.vectors)
        rise = (along * (slopes + hessian.values * along / 2)).sum()
        reached = (now.point - start) / scale  # what `change` is once it has been rounded
        rise += penalty.change(unravel(now.point), params)
        rise += (now.subgradient * (now.change - reached)).sum()
        # By duality. Along a flat direction, the answer is no further off than it is long.
        residual = (
            slopes + hessian.values * along + matmul(now.subgradient / ratio, hessian.vectors)
        )
        radius = xp.linalg.norm(now.point / fine)
        flat = xp.where(hessian.determined, xp.inf, abs(residual) * radius)
        excess = xp.minimum(residual**2 / (2 * hessian.values), flat).sum()
        return _Best(now, -rise, excess)

    def solved(best: _Best) -> jax.Array:
        return best.excess <= xp.maximum(_FORCING * best.decrease, negligible)

    def sweep(loop: tuple) -> tuple:
        now, best, rho, factor, count = loop
        now = _iterate(penalty, model, params, now, rho)
        new = assess(now)
        lead = new.decrease - best.decrease
        better = (lead > roundoff) | ((lead > -roundoff) & (new.excess < best.excess))
        # Below this ρ, the prox would lose the point among the digits of its own shrinkage.
        least = 1e4 * eps * xp.linalg.norm(now.subgradient) / xp.linalg.norm(now.point / scale)
        least = xp.fmax(xp.minimum(least, values.max() / 100), values.min())
        factor = xp.where(
            rho >= values.max() / _FACTOR, 1 / _FACTOR, xp.where(rho <= least, _FACTOR, factor)
        )
        return now, choose(better, new, best), rho * factor, factor, count + 1

    most = min(400, max(100, 2**24 // len(start) ** 2))
    first = _Iterate(xp.zeros_like(start), -gradient, start)
    zero = xp.zeros((), start.dtype)
    # Any iterate beats staying: rounding may have left the start outside a set, and so below it.
    none = _Best(first, zero - xp.inf, zero + xp.inf)
    best = while_loop(
        lambda loop: ~solved(loop[1]) & (loop[-1] < most),
        sweep,
        (first, none, values.max() / _FACTOR, zero + 1 / _FACTOR, 0),
    )[1]
    step = Step(unravel(best.iterate.change * scale), unravel(best.iterate.point))
    return Solution(step, xp.maximum(best.decrease, 0) + best.excess, excess=best.excess)
