"""The proximal Newton step of a small model, by ADMM (Boyd and others, 2011).

It needs only the penalty's proximal map. One value of the parameter ρ suits curvatures near ρ, so ρ
sweeps down the Hessian's eigenvalues and up again, as multigrid does with its meshes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from scsg_jax._core.tree import PyTree, choose
from scsg_jax._methods.auto.newton.solution import Solution
from scsg_jax._methods.auto.preconditioners.base import Step
from scsg_jax._methods.auto.preconditioners.hessian import Hessian
from scsg_jax._objective.features import matmul
from scsg_jax._penalties.base import Penalty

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


def solve(
    penalty: Penalty,
    hessian: Hessian,
    params: PyTree,
    grad: PyTree,
    negligible: jax.Array,
    due: jax.Array,
) -> Solution:
    """Minimises grad · d + ½ dᵀ P d + h(params + d), if `due`, to within a `negligible` amount."""
    (start, unravel), fine = ravel_pytree(params), ravel_pytree(hessian.scale)[0]
    scale, eps = ravel_pytree(penalty.pooled(hessian.scale))[0], float(jnp.finfo(start.dtype).eps)
    ratio, present = scale / fine, hessian.present
    slopes = hessian.to_eigen(grad)
    gradient = matmul(hessian.vectors, slopes) * ratio
    vectors, values, own_slopes = hessian.vectors, hessian.values, slopes
    if not penalty.takes_any_steps(params):  # decompose again, in the scale that the prox allows
        _, roots, turn = jnp.linalg.svd(jnp.nan_to_num(hessian.factor() * ratio))
        vectors, values, own_slopes = turn.T, roots**2, matmul(turn, gradient)
    noise = 4 * eps * (penalty.value(params) + jnp.abs(gradient * start / scale).sum())

    def iterate(old: _Iterate, rho: jax.Array) -> _Iterate:
        along, pull = matmul(jnp.stack([old.change, old.subgradient]), vectors)
        newton = matmul(vectors, (own_slopes + values * along + pull) / (values + rho))
        smooth = old.change - jnp.where(present, newton, old.subgradient / rho)
        target = smooth + old.subgradient / rho
        steps = unravel(scale * scale / rho)
        point, shrinkage = (
            ravel_pytree(x)[0]
            for x in penalty.prox_and_shrinkage(unravel(start + scale * target), steps)
        )
        change = jnp.where(point == 0, -start / scale, target - shrinkage / scale)
        held = jnp.where(point == 0, target - change, shrinkage / scale)
        return _Iterate(change, rho * held, point)

    def assess(now: _Iterate) -> _Best:
        along = matmul(now.change * ratio, hessian.vectors)
        model = (along * (slopes + hessian.values * along / 2)).sum()
        reached = (now.point - start) / scale  # what `change` is once it has been rounded
        model += penalty.change(unravel(now.point), params)
        model += (now.subgradient * (now.change - reached)).sum()
        # By duality. Along a flat direction, the answer is no further off than it is long.
        residual = (
            slopes + hessian.values * along + matmul(now.subgradient / ratio, hessian.vectors)
        )
        radius = jnp.linalg.norm(now.point / fine)
        flat = jnp.where(hessian.determined, jnp.inf, jnp.abs(residual) * radius)
        excess = jnp.minimum(residual**2 / (2 * hessian.values), flat).sum()
        return _Best(now, -model, excess)

    def solved(best: _Best) -> jax.Array:
        return best.excess <= jnp.maximum(_FORCING * best.decrease, negligible)

    def sweep(loop: tuple) -> tuple:
        now, best, rho, factor, count = loop
        now = lax.fori_loop(0, _ITERATIONS, lambda _, old: iterate(old, rho), now)
        new = assess(now)
        lead = new.decrease - best.decrease
        better = (lead > noise) | ((lead > -noise) & (new.excess < best.excess))
        # Below this ρ, the prox would lose the point among the digits of its own shrinkage.
        least = 1e4 * eps * jnp.linalg.norm(now.subgradient) / jnp.linalg.norm(now.point / scale)
        least = jnp.fmax(jnp.minimum(least, values.max() / 100), values.min())
        factor = jnp.where(
            rho >= values.max() / _FACTOR, 1 / _FACTOR, jnp.where(rho <= least, _FACTOR, factor)
        )
        return now, choose(better, new, best), rho * factor, factor, count + 1

    most = min(400, max(100, 2**24 // len(start) ** 2))
    first = _Iterate(jnp.zeros_like(start), -gradient, start)
    zero = jnp.zeros((), start.dtype)
    best = lax.while_loop(
        lambda loop: due & ~solved(loop[1]) & (loop[-1] < most),
        sweep,
        (first, _Best(first, zero, zero + jnp.inf), values.max() / _FACTOR, zero + 1 / _FACTOR, 0),
    )[1]
    step = Step(unravel(best.iterate.change * scale), unravel(best.iterate.point))
    return Solution(step, jnp.maximum(best.decrease, 0) + best.excess)
