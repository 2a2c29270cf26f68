"""Preconditioners for large linear models, from the features and the curvature of the link.

With features centred at their weighted mean μ, the intercept separates from the coefficients. So
these work on `coef` and on intercept + coef · μ, in which a penalty keeps its form.
"""

from typing import NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add,
    sub,
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.factor import inverse_root
from scsg_jax._curvature.metric import (
    Fit,
    Metric,
    Site,
    Step,
    pooled,
    random_signs,
)
from scsg_jax._losses.expansion import Expansion, row_dots
from scsg_jax._objective.features import Dense
from scsg_jax._objective.finite_sum import TINY, FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import repeat
from scsg_jax._sampling.batches import Examples

_SHRINKAGE = 0.01  # the share of an example's mean curvature that every output gets
_CAUTION = 4  # outside the subspace, the largest curvature is taken as this times the mean


@pytree
class Centred(Metric):
    """A diagonal P in the centred coordinates u = x + S x. As S² = 0, x = u − S u."""

    centre: jax.Array  # μ, (d,)

    def _shear(self, change: PyTree) -> PyTree:
        """S change."""
        image = {"coef": xp.zeros_like(change["coef"])}
        if "intercept" in change:
            image["intercept"] = matmul(change["coef"], self.centre)
        return image

    def shear_transposed(self, grad: PyTree) -> PyTree:
        """Sᵀ grad."""
        image = zeros_like(grad)
        if "intercept" in grad:
            image["coef"] = grad["intercept"][..., None] * self.centre
        return image

    def _solve_sheared(self, grad: PyTree) -> PyTree:
        return super().solve(grad)

    def _correlate_sheared(self, noise: PyTree) -> PyTree:
        return self.scaled(noise)

    def _back(self, change: PyTree) -> PyTree:
        return sub(change, self._shear(change))

    def solve(self, grad: PyTree) -> PyTree:
        return self._back(self._solve_sheared(sub(grad, self.shear_transposed(grad))))

    def correlate(self, noise: PyTree) -> PyTree:
        return self._back(self._correlate_sheared(noise))

    def step(self, objective: FiniteSum, params: PyTree, grad: PyTree, size: Scalar) -> Step:
        if objective.penalty.nonsmooth() is None:
            return super().step(objective, params, grad, size)
        grad = sub(grad, self.shear_transposed(grad))
        change, point = Metric(self.scale).step(objective, params, grad, size)
        shear = self._shear(change)
        return Step(sub(change, shear), sub(point, shear))

    def norm_sq(self, change: PyTree) -> jax.Array:
        return super().norm_sq(add(change, self._shear(change)))


@pytree
class Subspace(Centred):
    """The Hessian of a subsample on the features' main directions, and a diagonal on the rest.

    With several outputs, curvature differs most between pairs of classes where the features vary
    most, so no product of a class matrix and a feature matrix comes close there.
    """

    basis: jax.Array | None  # (d, r), orthonormal in scaled coordinates; None if r = d
    root: jax.Array  # the inverse of that Hessian is rootᵀ root
    inverse: jax.Array
    rest: jax.Array  # (): the curvature outside the subspace

    def _apply(self, tree: PyTree, inside: jax.Array, outside: jax.Array) -> PyTree:
        """Multiplies by `inside` in the subspace and by `outside` elsewhere, then scales."""
        coef = xp.atleast_2d(tree["coef"])
        main = coef if self.basis is None else matmul(coef, self.basis)
        parts = [main, tree["intercept"].reshape(-1, 1)] if "intercept" in tree else [main]
        image = matmul(xp.hstack(parts).ravel(), inside).reshape(len(coef), -1)
        new = {"coef": image[:, : main.shape[1]], "intercept": image[:, -1]}
        if self.basis is not None:
            new["coef"] = coef * outside + matmul(new["coef"] - main * outside, self.basis.T)
        return self.scaled({k: new[k].reshape(x.shape) for k, x in tree.items()})

    def _solve_sheared(self, grad: PyTree) -> PyTree:
        return self._apply(self.scaled(grad), self.inverse, 1 / self.rest)

    def _correlate_sheared(self, noise: PyTree) -> PyTree:
        return self._apply(noise, self.root, xp.rsqrt(self.rest))


class _Curved(NamedTuple):
    link: Expansion
    secant: jax.Array  # (b,)
    weights: jax.Array  # (b,): their sum against a aᵀ is the Hessian of an average output


def _curved(objective: LinearSum, site: Site, examples: Examples) -> _Curved:
    link = objective.link_at(site.params, examples)
    secant = site.secant(link.values)
    traces = abs(link.traces()) + secant * row_dots(link.residuals, link.residuals)
    return _Curved(link, secant, examples.weigh(traces) / link.residuals.size)


class _Columns(NamedTuple):
    """The diagonal of P for one output."""

    centre: jax.Array
    scale: jax.Array
    added: jax.Array  # the share of it that is ridge or damping
    mass: jax.Array  # the intercept's entry
    overdamping: jax.Array

    def scales(self, params: PyTree) -> PyTree:
        scale = {"coef": self.scale, "intercept": xp.rsqrt(self.mass)}
        return {k: xp.broadcast_to(scale[k], x.shape).astype(x.dtype) for k, x in params.items()}


def _columns(objective: LinearSum, site: Site, sample: Examples, weights: jax.Array) -> _Columns:
    """Each column's weighted variance, with the ridge and the damping."""
    params, mass = site.params, weights.sum() + TINY
    features, ridge = (
        objective.features(sample, params),
        objective.penalty.ridges(params)["coef"],
    )
    extents = features.extents() if site.extents is None else site.extents
    units = xp.maximum(extents, xp.sqrt(ridge))  # in which squares stay within range
    units = xp.where(units > 0, units, 1)
    centre = xp.zeros_like(units)
    if isinstance(features, Dense):
        rows = features.matrix
        if objective.loss.intercept:  # taken about one row, it is exact for a constant column
            centre = rows[0] + matmul(weights, rows - rows[0]) / mass
        spread = matmul(weights, ((rows - centre) / units) ** 2)
    else:
        if objective.loss.intercept:
            centre = features.transpose_dot(weights[:, None])[0] / mass
        squares = features.squared(units).transpose_dot(weights[:, None])[0]
        spread = xp.maximum(squares - mass * (centre / units) ** 2, 1e-4 * squares)

    pull = abs(xp.atleast_2d(site.grad["coef"])).max(axis=0)
    ridge = ridge / units / units
    unseen = site.unseen_scale(pull / units) ** -2
    plain = xp.where(spread > 0, spread, unseen) + ridge + TINY
    damping = site.added_share * mass * (extents / units) ** 2
    total = plain + damping
    overdamping = xp.where(pull > 0, 1 + damping / plain, 1).max()
    return _Columns(centre, xp.rsqrt(total) / units, 1 - spread / total, mass, overdamping)


def _from_ridge(objective: LinearSum, scale: PyTree) -> jax.Array:
    """The least curvature that the ridge gives a scaled coefficient."""
    return (objective.penalty.ridges(scale)["coef"] * scale["coef"] * scale["coef"]).min()


def fit_variances(objective: LinearSum, site: Site, sample: Examples, key: jax.Array) -> Fit:
    """A diagonal, for sparse features or a penalty that is not smooth."""
    columns = _columns(objective, site, sample, _curved(objective, site, sample).weights)
    metric = Centred(pooled(objective, columns.scales(site.params)), columns.centre)
    least = _from_ridge(objective, metric.scale)
    return Fit(metric, len(sample.index), columns.overdamping, least)


def fit_subspace(
    objective: LinearSum, site: Site, sample: Examples, key: jax.Array, rank: int
) -> Fit:
    features, curved = (
        objective.features(sample, site.params),
        _curved(objective, site, sample),
    )
    assert isinstance(features, Dense)
    (size, width), weights = features.matrix.shape, curved.weights
    columns = _columns(objective, site, sample, weights)
    centre, scale, added, mass, overdamping = columns
    rows = features.matrix - centre

    basis, rest = None, xp.ones_like(mass)
    if rank < width:

        def refine(_: jax.Array, span: jax.Array) -> jax.Array:
            """A step of power iteration on the correlation matrix."""
            images = Dense(rows).dot(span * scale) * weights[:, None]
            span = Dense(rows).transpose_dot(images) * scale
            return matmul(inverse_root(matmul(span, span.T)), span)

        basis = repeat(2, refine, random_signs(key, centre, rank)).T
        main, ridge = matmul(rows, basis * scale[:, None]), matmul(basis.T * added, basis)
        explained = matmul(weights, main**2).sum() + xp.trace(ridge)
        rest = _CAUTION * xp.maximum((width - explained) / (width - rank), 1e-4)
    else:
        main, ridge = rows * scale, xp.diag(added)
    if objective.loss.intercept:
        main = xp.hstack([main, xp.full((size, 1), xp.rsqrt(mass))])
        ridge = xp.pad(ridge, (0, 1))

    root = inverse_root(_hessian(main, curved, sample, ridge))
    scales = columns.scales(site.params)
    metric = Subspace(scales, centre, basis, root, matmul(root.T, root), rest)
    return Fit(metric, size, overdamping, _from_ridge(objective, scales) / xp.maximum(rest, 1))


def _hessian(features: jax.Array, curved: _Curved, sample: Examples, ridge: jax.Array) -> jax.Array:
    """Σᵢ Dᵢ ⊗ aᵢaᵢᵀ + I ⊗ ridge, where Dᵢ is the weighted Hessian of example i's link."""
    (size, width), outputs = features.shape, curved.link.residuals.shape[1]
    k, j = np.triu_indices(outputs)  # Dᵢ is symmetric
    pair = np.zeros((outputs, outputs), np.int32)
    pair[k, j] = pair[j, k] = np.arange(len(k))
    if outputs == 1:
        links = curved.weights[:, None]
    else:
        residuals = curved.link.residuals
        outer = curved.secant[:, None] * residuals[:, k] * residuals[:, j]
        links = sample.weigh(curved.link.hessians()[:, k, j] + outer) / size
        links += _SHRINKAGE * curved.weights[:, None] * (k == j)
    columns = xp.barrier(features.T)  # as in `Dense.transpose_dot`
    blocks = matmul((links.T[:, None] * columns).reshape(-1, size), features)
    blocks = blocks.reshape(-1, width, width) + ridge * (k == j)[:, None, None]
    return blocks[pair].transpose(0, 2, 1, 3).reshape(outputs * width, -1)
