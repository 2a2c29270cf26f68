"""The whole Hessian of a small model, resolved down to the rounding of the data.

A Hessian formed in float32 loses eigenvalues below 1e-7 of the largest, which raw tables often
have. Formed again in its own eigenbasis it keeps them down to 1e-13, as a QR factorisation would.
"""

from typing import NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    as_rows,
    as_stack,
    ravel,
    sub,
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._basics.xp import matmul
from scsg_jax._methods.auto.preconditioners.base import (
    Fit,
    Metric,
    Product,
    Sheared,
    Site,
    Step,
    pooled,
)
from scsg_jax._methods.auto.preconditioners.factor import inverse_root
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import TINY, FiniteSum, Secant, rows_for_products
from scsg_jax._runtime.control import cond, while_loop
from scsg_jax._sampling.batches import Batch, Examples

ABSENT = TINY**-0.5  # the scale of a parameter that nothing in the batch depends on
_WEAK = 100  # an eigenvalue below this many ε of the largest is measured again
_FLAT = 16  # below this many ε² of the largest it counts as 0


@pytree
class Hessian(Metric):
    """P = S⁻¹ Q Λ Qᵀ S⁻¹, with S = diag(scale)."""

    present: jax.Array  # bool: the parameters that the batch depends on
    vectors: jax.Array  # Q
    values: jax.Array  # Λ
    determined: jax.Array  # bool: the eigenvectors along which the gradient is more than noise
    unresolved: jax.Array  # the gain that the others may hide
    flat: jax.Array  # bool: those of the others that have no curvature

    def to_eigen(self, grad: PyTree) -> jax.Array:
        """Qᵀ S grad, without the noise that would make undetermined directions drift."""
        flat = ravel(self.scaled(grad))[0]
        return xp.where(self.determined, matmul(flat, self.vectors), 0)

    def solve(self, grad: PyTree) -> PyTree:
        scale, unravel = ravel(self.scale)
        image = matmul(self.vectors, self.to_eigen(grad) / self.values)
        return unravel(xp.where(self.present, scale * image, 0))

    def correlate(self, noise: PyTree) -> PyTree:
        flat, unravel = ravel(noise)
        along = matmul(flat, self.vectors) * xp.rsqrt(self.values)  # the same for any choice of Q
        return self.scaled(unravel(matmul(self.vectors, along)))

    def factor(self) -> jax.Array:
        """G such that GᵀG = S P S."""
        return xp.sqrt(self.values)[:, None] * self.vectors.T

    def left_after(self, step: Step, grad: PyTree, end_grad: PyTree) -> jax.Array:
        """A bound on what a second Newton step would gain: ½ eᵀP⁻¹e, for the model's error e."""
        along = matmul(ravel(self.unscaled(step.change))[0], self.vectors)
        error = self.to_eigen(sub(end_grad, grad)) - xp.where(
            self.determined, self.values * along, 0
        )
        return (error**2 / self.values).sum() / 2

    def norm_sq(self, change: PyTree) -> jax.Array:
        return (matmul(self.factor(), ravel(self.unscaled(change))[0]) ** 2).sum()


class _Estimate(NamedTuple):
    scale: jax.Array
    seen: jax.Array  # bool: the parameters in which the sample has any curvature
    vectors: jax.Array
    values: jax.Array  # ascending
    # The rest is known after the second round.
    slopes: jax.Array  # the sample's mean slope along each vector
    squares: jax.Array  # the mean square of its examples' slopes
    rounds: jax.Array


def fit_hessian(objective: FiniteSum, site: Site, sample: Batch, refine: Scalar = True) -> Fit:
    """Without `refine`, small eigenvalues are left inaccurate."""
    params, still = site.anchor.params, zeros_like(site.anchor.params)
    grad, unravel = ravel(objective.with_ridge(params, site.anchor.grad))
    ridge = ravel(objective.with_ridge(jax.tree.map(xp.ones_like, params), still))[0]
    size, eps, error = len(grad), xp.eps(grad.dtype), objective.product_error(grad.dtype)

    def measure(known: _Estimate) -> _Estimate:
        basis = known.vectors.T * known.scale

        def products(chunk: Examples) -> tuple[jax.Array, ...]:
            plain, chunk = centring.applied(objective, chunk)
            images, slopes = plain.products(params, chunk, site.secant, size)(stack)
            return as_rows(images), chunk.mean(slopes.T), chunk.mean(slopes.T**2)

        stack, most = as_stack(basis, params), rows_for_products(size)
        images, slopes, squares = objective.mean(products, sample, most=most)
        # Of the two products that give an entry, the one with the weaker vector rounds less.
        upper = xp.triu(matmul(images + basis * ridge, basis.T))
        slopes = slopes + matmul(basis, ridge * ravel(params)[0])
        known = known._replace(slopes=slopes, squares=squares, rounds=known.rounds + 1)
        matrix = upper + xp.triu(upper, 1).T
        return cond(known.rounds == 1, lambda: first(known, matrix), lambda: _refine(known, matrix))

    def first(known: _Estimate, matrix: jax.Array) -> _Estimate:
        diagonal = abs(xp.diag(matrix))
        seen = ~(diagonal < 1e-30)
        unit = xp.where(seen, xp.rsqrt(diagonal), 0)
        unseen = xp.where(grad == 0, ABSENT, xp.minimum(site.unseen_scale(grad), 1e30))
        scale = xp.where(seen, known.scale * unit, unseen)
        values, vectors = xp.eigh(matrix * unit * unit[:, None] + xp.diag(~seen))
        return known._replace(scale=scale, seen=seen, vectors=vectors, values=values)

    def needs_a_round(known: _Estimate) -> jax.Array:
        relative = abs(known.values) / known.values[-1]
        weak = refine & (relative.min() < _WEAK * error)
        doubtful = ((relative > _FLAT * eps**2 / 4) & (relative < error)).any()
        return (known.rounds == 0) | xp.where(
            known.rounds == 1, weak, (known.rounds == 2) & doubtful
        )

    # Any scale will do at first, if it keeps the products within range.
    guess = xp.minimum(xp.sqrt(site.typical_loss + TINY) / abs(grad), 1e8)
    guess = xp.minimum(xp.where(grad == 0, 1, guess), xp.rsqrt(ridge)).astype(grad.dtype)
    none, identity = xp.zeros_like(grad), xp.eye(size, dtype=grad.dtype)
    start = _Estimate(guess, none > 0, identity, none, none, none, xp.int32(0))
    found = while_loop(needs_a_round, measure, start)
    scale = unravel(found.scale)
    offsets = xp.where(found.seen, ravel(centring.offsets(objective, scale))[0], 0)
    metric = Hessian(
        scale,
        found.seen | (grad != 0),
        found.vectors,
        *_judge(found, grad * found.scale, offsets, ridge * found.scale * found.scale),
    )
    return Fit(metric, found.rounds * size * sample.size)


def explicit_product(
    objective: FiniteSum, params: PyTree, hessian: Hessian, examples: Examples
) -> Product:
    """Multiplication by the Hessian of a few `examples`, formed by the kernel that formed P.

    It is formed in P's eigenbasis, where rounding does not swamp the weak directions.
    """
    scale, unravel = ravel(hessian.scale)
    plain = Secant(0 * scale[0], 1 + 0 * scale[0])
    products = objective.products(params, examples, plain, len(scale))
    images = as_rows(products(as_stack(hessian.vectors.T * scale, params))[0])
    return lambda direction: unravel(
        matmul(matmul(ravel(hessian.unscaled(direction))[0], hessian.vectors), images)
    )


def _refine(known: _Estimate, matrix: jax.Array) -> _Estimate:
    """Decomposes a nearly diagonal `matrix` through its root, which loses half the digits."""
    eps = xp.eps(matrix.dtype)
    matrix = matrix + matmul(known.vectors.T * ~known.seen, known.vectors)
    # A weak vector has traces of the strong ones, which give it more curvature than its own.
    diagonal = abs(xp.diag(matrix))
    stronger = (diagonal > 1e4 * diagonal[:, None]) & (diagonal > eps)
    traces = xp.where(stronger, matrix / diagonal, 0)
    purify = xp.eye(len(matrix), dtype=matrix.dtype) - traces + traces.T  # a small rotation
    matrix = matmul(matmul(purify, matrix), purify.T)

    unit = xp.sqrt(abs(xp.diag(matrix)) + eps**2 * known.values[-1])
    values, vectors = xp.eigh(matrix / unit / unit[:, None])
    root = xp.sqrt(abs(values))[:, None] * vectors.T * unit
    _, roots, turn = xp.linalg.svd(xp.nan_to_num(root))
    turn, values = matmul(turn[::-1], purify), roots[::-1] ** 2 + 0 * values  # which keeps a NaN
    return known._replace(
        vectors=matmul(known.vectors, turn.T),
        values=values,
        slopes=matmul(turn, known.slopes),
        squares=matmul(turn**2, known.squares),
    )


def _judge(
    found: _Estimate, grad: jax.Array, offsets: jax.Array, ridge: jax.Array
) -> tuple[jax.Array, ...]:
    """The last four fields of `Hessian`."""
    eps = xp.eps(grad.dtype)
    values = abs(found.values)  # a loss that is not convex still gets a direction of descent
    dispersion = found.squares[-1] / values[-1]  # an example's squared slope at curvature 1
    # Rounding the products, or the features before they were centred, gives this much curvature.
    offset = xp.sqrt(matmul(offsets**2, found.vectors**2))
    floor = eps**2 * (_FLAT * values.max() + offset**2)
    # Sums can make more of it, but not along a direction in which no example has a slope.
    from_ridge = matmul(ridge, found.vectors**2)
    shown, values = found.squares / dispersion + from_ridge, xp.maximum(values, from_ridge)
    error = xp.where((shown < values / 100) & (values < eps * values.max()), values, 0).max()
    still = (shown < xp.maximum(floor, error / 10)) & (values <= xp.maximum(2 * error, 100 * floor))
    flat, values = ((values < floor) | still) & (found.rounds > 1), xp.maximum(values, floor)

    # A flat direction that has a slope is real, but hidden by rounding.
    leak = 8 * xp.sqrt(floor * xp.where(flat, 0, found.slopes**2 / values).sum())
    hidden = abs(found.slopes) > eps * (1 + offset / 8) * xp.sqrt(dispersion) + leak
    unresolved = xp.where(flat & hidden, found.slopes**2 / (2 * values), 0).sum()
    gains = matmul(grad, found.vectors) ** 2 / values
    idle = (values < 10 * eps) & (gains < 0.1 * eps * dispersion) & (found.rounds > 1)
    return values, ~flat & ~idle, unresolved, flat


@pytree
class Decoupled(Sheared):
    """A diagonal for the inner steps of a small model with a penalty that is not smooth.

    The parameters that are not penalised, such as an intercept, follow the others as the Hessian
    says they should. That does for any loss what centring the features does for a linear model.
    """

    follow: jax.Array  # (p, p): zero but for rows that are not penalised and columns that are

    def _shear(self, change: PyTree) -> PyTree:
        flat, unravel = ravel(change)
        return unravel(matmul(self.follow, flat))

    def shear_transposed(self, grad: PyTree) -> PyTree:
        flat, unravel = ravel(grad)
        return unravel(matmul(flat, self.follow))

    def _correlate_sheared(self, noise: PyTree) -> PyTree:
        """A parameter that is held still is probed hard, so that its examples will stand out."""
        return jax.tree.map(lambda x, s: x * xp.where(s > 0, s, ABSENT), noise, self.scale)


def decouple(objective: FiniteSum, hessian: Hessian) -> Decoupled:
    scale, unravel = ravel(hessian.scale)
    sizes = [x.size for x in jax.tree.leaves(hessian.scale)]
    penalised = np.repeat(objective.penalty.flags(hessian.scale), sizes)
    free = np.flatnonzero(~penalised)
    factor, follow = hessian.factor(), xp.zeros((len(scale), len(scale)), scale.dtype)
    if len(free):
        own = factor[:, free]
        root = inverse_root(matmul(own.T, own))
        coupling = xp.where(penalised, matmul(matmul(root.T, root), matmul(own.T, factor)), 0)
        rows = coupling * (scale * hessian.present)[free, None] / scale
        follow = xp.scatter(follow, free, rows, "set")
        left = ((factor - matmul(own, coupling)) ** 2).sum(axis=0)  # the Schur complement
        scale = scale * xp.rsqrt(xp.maximum(left, 64 * xp.eps(scale.dtype)))
    coarse = ravel(pooled(objective, unravel(scale)))[0]
    return Decoupled(unravel(xp.where(hessian.present | (coarse < ABSENT / 2), coarse, 0)), follow)
