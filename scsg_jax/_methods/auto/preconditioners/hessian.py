"""The whole Hessian of a small model, resolved down to the rounding of the data.

A Hessian formed in float32 loses eigenvalues below 1e-7 of the largest, which raw tables often
have. Formed again in its own eigenbasis it keeps them down to 1e-13, as a QR factorisation would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from scsg_jax._core.tree import PyTree, Scalar, pytree
from scsg_jax._methods.auto.preconditioners.base import TINY, Fit, Metric, Sheared, Site, pooled
from scsg_jax._methods.auto.preconditioners.factor import inverse_root
from scsg_jax._objective import centring
from scsg_jax._objective.base import Objective
from scsg_jax._objective.features import matmul
from scsg_jax._sampling.batches import Batch, Examples

_ABSENT = TINY**-0.5  # the scale of a parameter that nothing in the batch depends on
_PRODUCT_ENTRIES = 2**19  # rows times parameters, in the products that are held at once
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

    def to_eigen(self, grad: PyTree) -> jax.Array:
        """Qᵀ S grad, without the noise that would make undetermined directions drift."""
        flat = ravel_pytree(self.scaled(grad))[0]
        return jnp.where(self.determined, matmul(flat, self.vectors), 0)

    def solve(self, grad: PyTree) -> PyTree:
        scale, unravel = ravel_pytree(self.scale)
        image = matmul(self.vectors, self.to_eigen(grad) / self.values)
        return unravel(jnp.where(self.present, scale * image, 0))

    def correlate(self, noise: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(noise)
        return self.scaled(unravel(matmul(self.vectors, flat * lax.rsqrt(self.values))))

    def factor(self) -> jax.Array:
        """G such that GᵀG = S P S."""
        return jnp.sqrt(self.values)[:, None] * self.vectors.T

    def norm_sq(self, change: PyTree) -> jax.Array:
        return (matmul(self.factor(), ravel_pytree(self.unscaled(change))[0]) ** 2).sum()


class _Estimate(NamedTuple):
    scale: jax.Array
    seen: jax.Array  # bool: the parameters in which the sample has any curvature
    vectors: jax.Array
    values: jax.Array  # ascending
    # The rest is known after the second round.
    slopes: jax.Array  # the sample's mean slope along each vector
    squares: jax.Array  # the mean square of its examples' slopes
    rounds: jax.Array


def fit_hessian(objective: Objective, site: Site, sample: Batch, refine: Scalar = True) -> Fit:
    """Without `refine`, small eigenvalues are left inaccurate."""
    params, still = site.anchor.params, optax.tree.zeros_like(site.anchor.params)
    grad, unravel = ravel_pytree(objective.with_ridge(params, site.anchor.grad))
    ridge = ravel_pytree(objective.with_ridge(optax.tree.ones_like(params), still))[0]
    size, eps = len(grad), float(jnp.finfo(grad.dtype).eps)

    def measure(known: _Estimate) -> _Estimate:
        basis = known.vectors.T * known.scale

        def products(chunk: Examples) -> tuple[jax.Array, ...]:
            product = objective.hessian_product(params, chunk, site.secant)
            images = jax.vmap(lambda v: ravel_pytree(product(unravel(v)))[0])(basis)
            slopes = jax.vmap(lambda v: objective.slopes(params, unravel(v), chunk)[1])(basis)
            return images, chunk.mean(slopes.T), chunk.mean(slopes.T**2)

        most = max(64, _PRODUCT_ENTRIES // size)
        images, slopes, squares = objective.mean(products, sample, most=most)
        # Of the two products that give an entry, the one with the weaker vector rounds less.
        upper = jnp.triu(matmul(images + basis * ridge, basis.T))
        slopes += matmul(basis, ridge * ravel_pytree(params)[0])
        known = known._replace(slopes=slopes, squares=squares, rounds=known.rounds + 1)
        return lax.cond(known.rounds == 1, first, _refine, known, upper + jnp.triu(upper, 1).T)

    def first(known: _Estimate, matrix: jax.Array) -> _Estimate:
        diagonal = jnp.abs(jnp.diag(matrix))
        seen = ~(diagonal < 1e-30)
        unit = jnp.where(seen, lax.rsqrt(diagonal), 0)
        unseen = jnp.where(grad == 0, _ABSENT, jnp.minimum(site.unseen_scale(grad), 1e30))
        scale = jnp.where(seen, known.scale * unit, unseen)
        values, vectors = _eigh(matrix * unit * unit[:, None] + jnp.diag(~seen))
        return known._replace(scale=scale, seen=seen, vectors=vectors, values=values)

    def needs_a_round(known: _Estimate) -> jax.Array:
        relative = jnp.abs(known.values) / known.values[-1]
        weak = refine & (relative.min() < _WEAK * eps)
        doubtful = ((relative > _FLAT * eps**2 / 4) & (relative < eps)).any()
        return (known.rounds == 0) | jnp.where(
            known.rounds == 1, weak, (known.rounds == 2) & doubtful
        )

    # Any scale will do at first, if it keeps the products within range.
    guess = jnp.minimum(jnp.sqrt(site.typical_loss + TINY) / jnp.abs(grad), 1e8)
    guess = jnp.minimum(jnp.where(grad == 0, 1, guess), lax.rsqrt(ridge)).astype(grad.dtype)
    none, identity = jnp.zeros_like(grad), jnp.eye(size, dtype=grad.dtype)
    start = _Estimate(guess, none > 0, identity, none, none, none, jnp.int32(0))
    found = lax.while_loop(needs_a_round, measure, start)
    scale = unravel(found.scale)
    offsets = jnp.where(found.seen, ravel_pytree(centring.offsets(objective, scale))[0], 0)
    metric = Hessian(
        scale,
        found.seen | (grad != 0),
        found.vectors,
        *_judge(found, grad * found.scale, offsets, ridge * found.scale * found.scale),
    )
    return Fit(metric, found.rounds * size * sample.size)


def _eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """NaN for a matrix that is not finite, on which the routine itself might not end."""
    finite = jnp.isfinite(matrix).all()
    values, vectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0), symmetrize_input=False)
    return jnp.where(finite, values, jnp.nan), vectors


def _refine(known: _Estimate, matrix: jax.Array) -> _Estimate:
    """Decomposes a nearly diagonal `matrix` through its root, which loses half the digits."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    matrix += matmul(known.vectors.T * ~known.seen, known.vectors)
    # A weak vector has traces of the strong ones, which give it more curvature than its own.
    diagonal = jnp.abs(jnp.diag(matrix))
    stronger = (diagonal > 1e4 * diagonal[:, None]) & (diagonal > eps)
    traces = jnp.where(stronger, matrix / diagonal, 0)
    purify = jnp.eye(len(matrix), dtype=matrix.dtype) - traces + traces.T  # a small rotation
    matrix = matmul(matmul(purify, matrix), purify.T)

    unit = jnp.sqrt(jnp.abs(jnp.diag(matrix)) + eps**2 * known.values[-1])
    values, vectors = _eigh(matrix / unit / unit[:, None])
    root = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T * unit
    _, roots, turn = jnp.linalg.svd(jnp.nan_to_num(root))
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
    """The curvature along each eigenvector, whether to move along it, and what that leaves."""
    eps = float(jnp.finfo(grad.dtype).eps)
    values = jnp.abs(found.values)  # a loss that is not convex still gets a direction of descent
    dispersion = found.squares[-1] / values[-1]  # an example's squared slope at curvature 1
    # Rounding the products, or the features before they were centred, gives this much curvature.
    offset = jnp.sqrt(matmul(offsets**2, found.vectors**2))
    floor = eps**2 * (_FLAT * values.max() + offset**2)
    # Sums can make more of it, but not along a direction in which no example has a slope.
    from_ridge = matmul(ridge, found.vectors**2)
    shown, values = found.squares / dispersion + from_ridge, jnp.maximum(values, from_ridge)
    error = jnp.where((shown < values / 100) & (values < eps * values.max()), values, 0).max()
    still = (shown < jnp.maximum(floor, error / 10)) & (
        values <= jnp.maximum(2 * error, 100 * floor)
    )
    flat, values = ((values < floor) | still) & (found.rounds > 1), jnp.maximum(values, floor)

    # A flat direction that has a slope is real, but hidden by rounding.
    leak = 8 * jnp.sqrt(floor * jnp.where(flat, 0, found.slopes**2 / values).sum())
    hidden = jnp.abs(found.slopes) > eps * (1 + offset / 8) * jnp.sqrt(dispersion) + leak
    unresolved = jnp.where(flat & hidden, found.slopes**2 / (2 * values), 0).sum()
    gains = matmul(grad, found.vectors) ** 2 / values
    idle = (values < 10 * eps) & (gains < 0.1 * eps * dispersion) & (found.rounds > 1)
    return values, ~flat & ~idle, unresolved


@pytree
class Decoupled(Sheared):
    """A diagonal for the inner steps of a small model with a penalty that is not smooth.

    The parameters that are not penalised, such as an intercept, follow the others as the Hessian
    says they should. That does for any loss what centring the features does for a linear model.
    """

    follow: jax.Array  # (p, p): zero but for rows that are not penalised and columns that are

    def _shear(self, change: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(change)
        return unravel(matmul(self.follow, flat))

    def _shear_transposed(self, grad: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(grad)
        return unravel(matmul(flat, self.follow))

    def _correlate_sheared(self, noise: PyTree) -> PyTree:
        """A parameter that is held still is probed hard, so that its examples will stand out."""
        return jax.tree.map(lambda x, s: x * jnp.where(s > 0, s, _ABSENT), noise, self.scale)


def decouple(objective: Objective, hessian: Hessian) -> Decoupled:
    scale, unravel = ravel_pytree(hessian.scale)
    sizes = [x.size for x in jax.tree.leaves(hessian.scale)]
    free = np.flatnonzero(~np.repeat(objective.penalty.flags(hessian.scale), sizes))
    factor, follow = hessian.factor(), jnp.zeros((len(scale), len(scale)), scale.dtype)
    if len(free):
        own = factor[:, free]
        root = inverse_root(matmul(own.T, own))
        coupling = matmul(matmul(root.T, root), matmul(own.T, factor)).at[:, free].set(0)
        follow = follow.at[free].set(coupling * (scale * hessian.present)[free, None] / scale)
        left = ((factor - matmul(own, coupling)) ** 2).sum(axis=0)  # the Schur complement
        scale *= lax.rsqrt(jnp.maximum(left, 64 * jnp.finfo(scale.dtype).eps))
    coarse = ravel_pytree(pooled(objective, unravel(scale)))[0]
    return Decoupled(
        unravel(jnp.where(hessian.present | (coarse < _ABSENT / 2), coarse, 0)), follow
    )
