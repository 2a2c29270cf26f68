"""Preconditioners for a large model with any loss, from Hessian-vector products."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import lax

from scsg_jax._core.tree import PyTree, Scalar, add_scale, pytree
from scsg_jax._methods.auto.preconditioners.base import (
    SECANT_SHARE,
    TINY,
    Fit,
    Metric,
    Site,
    hessian_product,
    pooled,
    random_signs,
)
from scsg_jax._methods.auto.preconditioners.factor import inverse_root
from scsg_jax._objective.base import Objective
from scsg_jax._objective.features import matmul
from scsg_jax._sampling.batches import Examples

_RANK, _TURNS = 16, 3  # of deflation
_PRODUCTS = 4  # random directions in a turn of equilibration


def equilibrate(objective: Objective, site: Site, sample: Examples, key: jax.Array) -> Fit:
    """The diagonal P under which every row of the scaled Hessian has length 1.

    Products with random signs measure those lengths. Unlike estimates of the Hessian's own
    diagonal, they are positive and accurate after a few products, however correlated the
    parameters are. Each stage refines the last one's diagonal.
    """
    params, grad = site.anchor.params, site.anchor.grad
    product = jax.vmap(
        hessian_product(objective, objective.hessian_product(params, sample, site.secant))
    )
    first = optax.tree.max(site.previous) == 0
    unit = jnp.sqrt((site.typical_loss + TINY) / SECANT_SHARE)

    def bound(grad: jax.Array) -> jax.Array:
        """No parameter alone may predict a gain far beyond the loss itself."""
        return jnp.where(grad == 0, TINY**-0.5, jnp.minimum(unit / jnp.abs(grad), 1e18))

    most = optax.tree.cast_like(jax.tree.map(bound, grad), grad)

    def refine(turn: jax.Array, scale: PyTree) -> PyTree:
        images = product(Metric(scale).scaled(random_signs(key, params, _PRODUCTS, turn)))
        settled = ~first | (turn >= 6)

        def rescale(scale: jax.Array, image: jax.Array, most: jax.Array) -> jax.Array:
            length = jnp.sqrt(((image * scale) ** 2).mean(axis=0)).clip(max=1e15)
            # Once the scales are known, damp the noise, and above all distrust a short row.
            change = jnp.where(settled & (length < 1), jnp.sqrt(length.clip(0.25)), length)
            return jnp.minimum(scale * jnp.where(length > 0, lax.rsqrt(change), 1), most)

        return jax.tree.map(rescale, scale, images, most)

    def resume(diagonal: jax.Array, most: jax.Array) -> jax.Array:
        known = (diagonal > 0) & jnp.isfinite(diagonal)
        return jnp.where(known, lax.rsqrt(diagonal), jnp.minimum(most, 1))

    turns = jnp.where(first, 8, 2)
    scale = lax.fori_loop(0, turns, refine, jax.tree.map(resume, site.previous, most))
    overdamping: Scalar = 1.0
    if site.extents is not None:
        factors = jax.tree.map(
            lambda s, e: 1 + site.added_share * (s * e) ** 2, scale, site.extents
        )
        scale = jax.tree.map(lambda s, f: (s * lax.rsqrt(f)).astype(s.dtype), scale, factors)
        overdamping = optax.tree.max(
            jax.tree.map(lambda f, g: jnp.where(g == 0, 1, f), factors, grad)
        )
    return Fit(Metric(pooled(objective, scale)), turns * _PRODUCTS * len(sample.index), overdamping)


@pytree
class Deflated(Metric):
    """A diagonal, corrected along the few directions in which the scaled Hessian is largest.

    Uncentred or strongly correlated features make such directions.
    """

    basis: PyTree  # stacked and orthonormal, in scaled coordinates
    values: jax.Array  # the eigenvalues there. The least stands for all other directions.

    def _apply(self, tree: PyTree, factors: jax.Array) -> PyTree:
        along = _inner(self.basis, jax.tree.map(lambda x: x[None], tree))[:, 0]
        correction = _combine(along * (factors - factors[0]), self.basis)
        return self.scaled(add_scale(correction, factors[0], tree))

    def solve(self, grad: PyTree) -> PyTree:
        return self._apply(self.scaled(grad), 1 / self.values)

    def correlate(self, noise: PyTree) -> PyTree:
        return self._apply(noise, lax.rsqrt(self.values))


def _inner(rows: PyTree, columns: PyTree) -> jax.Array:
    """All inner products between two stacks of trees."""
    pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(columns), strict=True)
    products = (matmul(a.reshape(len(a), -1), b.reshape(len(b), -1).T) for a, b in pairs)
    return functools.reduce(jnp.add, products)


def _combine(coefficients: jax.Array, stack: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jnp.tensordot(coefficients.astype(x.dtype), x, 1, precision="highest"), stack
    )


def deflate(objective: Objective, site: Site, sample: Examples, key: jax.Array) -> Fit:
    """`equilibrate`, then subspace iteration on the scaled Hessian."""
    scaling, cost, overdamping = equilibrate(objective, site, sample, key)
    hessian = hessian_product(
        objective, objective.hessian_product(site.anchor.params, sample, site.secant)
    )
    product = jax.vmap(lambda v: scaling.scaled(hessian(scaling.scaled(v))))

    def refine(_: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        def orthonormalise(_: jax.Array, span: PyTree) -> PyTree:
            return _combine(inverse_root(_inner(span, span)), span)

        basis = lax.fori_loop(0, 2, orthonormalise, carry[1])  # once is too rough in float32
        return basis, product(basis)

    start = random_signs(key, site.anchor.params, _RANK, 99)
    basis, images = lax.fori_loop(0, _TURNS, refine, (start, start))
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(_inner(basis, images)))
    values = jnp.maximum(values, 1e-5 * jnp.maximum(values[-1], 1))
    metric = Deflated(scaling.scale, _combine(vectors.T, basis), values)
    return Fit(metric, cost + _TURNS * _RANK * len(sample.index), overdamping)
