"""Directions that are orthonormal under the Hessian H, and that span H⁻¹aₖ for each entry's aₖ.

An entry is a function of the parameters, and aₖ is its gradient. These are the rows of `targets`.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel
from scsg_jax._basics.logic import negated
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._covariance import moments
from scsg_jax._curvature.at_minimum import Measured
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.products import batch_hessian
from scsg_jax._curvature.solvers import residuals
from scsg_jax._curvature.whole import Hessian
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import in_turn
from scsg_jax._sampling.batches import Batch

_LEAK = 100  # ε: how much of an entry's error rounding may put along a flat direction
_MOST_LEAK = 1e-2  # of its gradient
_AIM = 1e-7  # the squared relative error of a solve
_AT_ONCE = 8  # solves


class Basis(NamedTuple):
    directions: jax.Array  # rows, of which some may be zeros
    flat: jax.Array  # bool: the entries that change along a direction without curvature
    solved: jax.Array  # whether every solve has reached its aim


def from_hessian(metric: Hessian, targets: jax.Array) -> Basis:
    """All directions but the flat ones."""
    scale = ravel(metric.scale)[0]
    roots = xp.where(metric.flat, 0, xp.rsqrt(metric.values))
    parts = matmul(targets * scale, metric.vectors) ** 2
    leak = (_LEAK * xp.eps(scale.dtype)) ** 2 * metric.values.max() * matmul(parts, roots**2)
    leak = xp.minimum(leak, _MOST_LEAK**2 * parts.sum(axis=1))
    flat = (parts * metric.flat).sum(axis=1) > leak
    return Basis(
        (metric.vectors * roots).T * scale, flat | _absent(metric, targets), xp.bool_(True)
    )


def from_solves(
    objective: FiniteSum, batch: Batch, measured: Measured, targets: jax.Array
) -> Basis:
    """One linear solve for each entry."""
    params, metric = measured.seen.params, measured.metric
    solved, flat = objective.over(batch, _solve, params, metric, measured.bound, targets)
    flat, lengths = flat | _absent(metric, targets), abs((solved * targets).sum(axis=1))
    reached = (flat | xp.isfinite(lengths)).all() & negated(measured.ill_conditioned)
    solved = xp.where((flat | ~(lengths > 0))[:, None], 0, solved * xp.rsqrt(lengths)[:, None])
    values, vectors = xp.eigh(objective.over(batch, moments.measure, params, solved).hessian)
    distinct = abs(values) > 10 * objective.modes.product_error(values.dtype) * abs(values).max()
    turn = (vectors * xp.where(distinct, xp.rsqrt(abs(values)), 0)).T
    return Basis(matmul(turn, solved), flat, reached)


def _absent(metric: Metric, targets: jax.Array) -> jax.Array:
    """The entries that depend on a parameter that no example does."""
    return ((targets != 0) & (ravel(metric.scale)[0] == 0)).any(axis=1)


def _solve(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    metric: Metric,
    bound: Scalar,
    targets: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    hessian, unravel = batch_hessian(objective, params, batch), ravel(params)[1]
    effort = residuals.Effort(_AIM, 0, residuals.most_iterations(params), bound)

    def solve(target: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = residuals.attempt(hessian, metric, unravel(target), effort)
        return ravel(found.solution)[0], found.singular

    return in_turn(solve, targets, _AT_ONCE)
