"""A diagonal P, with a block for each layer whose weights multiply features of an example.

With features centred at their weighted mean μ, a layer's bias separates from its weights. So a
block works on the weights and on bias + weights · μ, in which a penalty on weights keeps its form.
"""

import dataclasses

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, sub, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, pytree, static
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.metric import Metric, Step
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._tracing.views import View


@pytree
class Subspace:
    """The Hessian of a sample on the features' main directions, and one number on the rest.

    With several outputs, curvature differs most between pairs of classes where the features vary
    most, so no product of a class matrix and a feature matrix comes close there. Only a layer with
    very many outputs, or inside a network, has to do with such a product.
    """

    whitening: jax.Array | None  # (d, d): removes the correlations of the scaled features
    basis: jax.Array | None  # (d, r), orthonormal after that; None if r = d
    root: jax.Array  # the inverse of that Hessian is rootᵀ root, for all outputs or for each
    inverse: jax.Array
    rest: jax.Array  # the curvature outside the subspace

    def apply(self, weights: jax.Array, bias: jax.Array | None, twice: bool) -> tuple:
        """Multiplies by a square root of the block's inverse, or `twice` by the inverse."""
        inside, outside = self.inverse, 1 / self.rest
        if not twice:
            inside, outside = self.root, xp.sqrt(outside)
        elif self.whitening is not None:
            weights = matmul(weights, self.whitening.T)
        main = weights if self.basis is None else matmul(weights, self.basis)
        both = main if bias is None else xp.hstack([main, bias[:, None]])
        image = matmul(both.reshape(-1, len(inside)), inside).reshape(both.shape)
        new = image[:, : main.shape[1]]
        if self.basis is not None:
            new = weights * outside + matmul(new - main * outside, self.basis.T)
        return new if self.whitening is None else matmul(new, self.whitening), image[:, -1]


@pytree
class Block:
    weights: View = static()  # (K, d)
    bias: View | None = static()  # (K,)
    centre: jax.Array  # μ, (d,)
    moves: jax.Array  # (d,), bool: False for a feature with weights of 0 that no sampled row has
    subspace: Subspace | None = None


@pytree
class Layered(Metric):
    """P in the centred coordinates u = x + S x. As S² = 0, x = u − S u."""

    blocks: tuple[Block, ...]

    def _shear(self, change: PyTree) -> PyTree:
        """S change."""
        image = zeros_like(change)
        for x in self.blocks:
            if x.bias is not None:
                image = x.bias.replaced(image, matmul(x.weights.of(change), x.centre))
        return image

    def centred(self, grad: PyTree) -> PyTree:
        """grad − Sᵀ grad: the gradient in u."""
        for x in self.blocks:
            if x.bias is not None:
                shift = x.bias.of(grad)[:, None] * x.centre
                grad = x.weights.replaced(grad, x.weights.of(grad) - shift)
        return grad

    def _through(self, tree: PyTree, twice: bool) -> PyTree:
        """From scaled coordinates, through the subspaces and back to x."""
        for x in self.blocks:
            if x.subspace is not None:
                weights, bias = x.subspace.apply(
                    x.weights.of(tree), x.bias and x.bias.of(tree), twice
                )
                tree = x.weights.replaced(tree, weights)
                tree = tree if x.bias is None else x.bias.replaced(tree, bias)
        change = self.scaled(tree)
        return sub(change, self._shear(change))

    def solve(self, grad: PyTree) -> PyTree:
        return self._through(self.scaled(self.centred(grad)), twice=True)

    def correlate(self, signs: PyTree) -> PyTree:
        return self._through(signs, twice=False)

    def step(self, objective: FiniteSum, params: PyTree, grad: PyTree, size: Scalar) -> Step:
        if objective.penalty.nonsmooth() is None:
            return super().step(objective, params, grad, size)
        change, point = Metric(self.scale).step(objective, params, self.centred(grad), size)
        shear = self._shear(change)
        return Step(sub(change, shear), sub(point, shear))

    def norm_sq(self, change: PyTree) -> jax.Array:
        return super().norm_sq(add(change, self._shear(change)))

    def for_minibatches(self) -> "Layered":
        """P knows no curvature for a feature that it has not met, so such steps leave that at 0."""
        scale, blocks = self.scale, []
        for x in self.blocks:
            weights, subspace = x.weights.unsigned(), x.subspace
            scale = weights.replaced(scale, xp.where(x.moves, weights.of(scale), 0))
            plain = subspace and dataclasses.replace(subspace, whitening=None)
            blocks.append(dataclasses.replace(x, subspace=plain))
        return Layered(scale, tuple(blocks))
