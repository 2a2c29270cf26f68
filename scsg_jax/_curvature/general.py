"""Preconditioners for a large model with any loss, from Hessian-vector products."""

import functools

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add_scale,
    cast_like,
    largest,
)
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.factor import inverse_root
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.metric import Metric, Product, pooled, random_signs
from scsg_jax._curvature.sampled import Damping, Sample
from scsg_jax._objective.derivatives import TINY, Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import repeat
from scsg_jax._settings import SETTINGS

_RANK, _TURNS = 16, 3  # of deflation
WIDTH = 4  # random directions in a turn of equilibration, and in one call of a kernel


def _with_ridge(objective: FiniteSum, sample: Sample, secant: Secant) -> Product:
    """Multiplies stacked directions by the sample's Hessian and the ridge."""
    products = objective.products(sample.survey.params, sample.rows, secant, WIDTH)
    return lambda stack: objective.with_ridge(stack, products(stack)[0])


def equilibrate(
    objective: FiniteSum, sample: Sample, damping: Damping, key: jax.Array, previous: PyTree
) -> tuple[Fit, float]:
    """The diagonal P under which every row of the scaled Hessian has length 1.

    Products with random signs measure those lengths. Unlike estimates of the Hessian's own
    diagonal, they are positive and accurate after a few products, however correlated the
    parameters are. Each stage refines the `previous` diagonal.
    """
    params, grad = sample.survey.params, sample.survey.grad
    product = _with_ridge(objective, sample, damping.secant)
    first = largest(previous) == 0
    unit = xp.sqrt((sample.survey.magnitude + TINY) / SETTINGS.secant)

    def bound(grad: jax.Array) -> jax.Array:
        """No parameter alone may predict a gain far beyond the loss itself."""
        return xp.where(grad == 0, TINY**-0.5, xp.minimum(unit / abs(grad), 1e18))

    most = cast_like(jax.tree.map(bound, grad), grad)

    def refine(turn: jax.Array, scale: PyTree) -> PyTree:
        images = product(Metric(scale).scaled(random_signs(key, params, WIDTH, turn)))
        settled = ~first | (turn >= 6)

        def rescale(scale: jax.Array, image: jax.Array, most: jax.Array) -> jax.Array:
            length = xp.sqrt(((image * scale) ** 2).mean(axis=0)).clip(max=1e15)
            # Once the scales are known, damp the noise, and above all distrust a short row.
            change = xp.where(settled & (length < 1), xp.sqrt(length.clip(0.25)), length)
            return xp.minimum(scale * xp.where(length > 0, xp.rsqrt(change), 1), most)

        return jax.tree.map(rescale, scale, images, most)

    def resume(diagonal: jax.Array, most: jax.Array) -> jax.Array:
        known = (diagonal > 0) & xp.isfinite(diagonal)
        return xp.where(known, xp.rsqrt(diagonal), xp.minimum(most, 1))

    turns = xp.where(first, 8, 2)
    scale = repeat(turns, refine, jax.tree.map(resume, previous, most))
    overdamping: Scalar = 1.0
    if damping.max_abs is not None:
        factors = jax.tree.map(
            lambda s, e: 1 + damping.added_share * (s * e) ** 2, scale, damping.max_abs
        )
        scale = jax.tree.map(lambda s, f: (s * xp.rsqrt(f)).astype(s.dtype), scale, factors)
        overdamping = largest(jax.tree.map(lambda f, g: xp.where(g == 0, 1, f), factors, grad))
    work = Work(xp.real(turns * WIDTH * len(sample.rows.index)))
    fit = Fit(Metric(pooled(objective, scale)), work, Quality(overdamping=overdamping))
    return fit, SETTINGS.rough_column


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

    def correlate(self, signs: PyTree) -> PyTree:
        return self._apply(signs, xp.rsqrt(self.values))


def _inner(rows: PyTree, columns: PyTree) -> jax.Array:
    """All inner products between two stacks of trees."""
    pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(columns), strict=True)
    products = (matmul(a.reshape(len(a), -1), b.reshape(len(b), -1).T) for a, b in pairs)
    return functools.reduce(xp.add, products)


def _combine(coefficients: jax.Array, stack: PyTree) -> PyTree:
    def combine(x: jax.Array) -> jax.Array:
        flat = matmul(coefficients.astype(x.dtype), x.reshape(len(x), -1))
        return flat.reshape((*coefficients.shape[:-1], *x.shape[1:]))

    return jax.tree.map(combine, stack)


def deflate(
    objective: FiniteSum, sample: Sample, damping: Damping, key: jax.Array, previous: PyTree
) -> tuple[Fit, float]:
    """`equilibrate`, then subspace iteration on the scaled Hessian."""
    first, resolution = equilibrate(objective, sample, damping, key, previous)
    scaling, hessian = first.metric, _with_ridge(objective, sample, damping.secant)

    def product(stack: PyTree) -> PyTree:
        return scaling.scaled(hessian(scaling.scaled(stack)))

    def refine(_: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        def orthonormalise(_: jax.Array, span: PyTree) -> PyTree:
            return _combine(inverse_root(_inner(span, span)), span)

        basis = repeat(2, orthonormalise, carry[1])  # once is too rough in float32
        return basis, product(basis)

    start = random_signs(key, scaling.scale, _RANK, 99)
    basis, images = repeat(_TURNS, refine, (start, start))
    values, vectors = xp.eigh(xp.nan_to_num(_inner(basis, images)))
    values = xp.maximum(values, 1e-5 * xp.maximum(values[-1], 1))
    metric = Deflated(scaling.scale, _combine(vectors.T, basis), values)
    work = Work(first.work.gradients + _TURNS * _RANK * len(sample.rows.index))
    return Fit(metric, work, first.quality), resolution
