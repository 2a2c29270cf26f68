"""The objective of a linear model: matrix products, with autodiff only through the link."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from scsg_jax._core.tree import PyTree, pytree, working_dtype
from scsg_jax._data.sparse import SparseData
from scsg_jax._losses.linear import PairwiseLoss
from scsg_jax._losses.links import Expansion, row_dots, row_sums
from scsg_jax._objective.base import Inspection, Objective, SecantWeight, Segments
from scsg_jax._objective.features import Dense, Sparse, differences
from scsg_jax._sampling.batches import Examples


@pytree
class LinearObjective(Objective):
    """An example's gradient is its residual ∂ρ/∂z, shape (K,), times its feature vector."""

    def example_grads(self, params: PyTree, examples: Examples) -> PyTree:
        return examples.weigh(self._residuals(params, examples))

    def expand(self, compact: PyTree, examples: Examples, params: PyTree) -> PyTree:
        compact = compact / len(compact)
        grad = {"coef": self.features(examples, params).transpose_dot(compact)}
        if self.loss.intercept:
            grad["intercept"] = compact.sum(axis=0)
        return {name: grad[name].reshape(x.shape).astype(x.dtype) for name, x in params.items()}

    def example_grad_shapes(self, params: PyTree) -> PyTree:
        return jax.ShapeDtypeStruct((self.loss.num_outputs or 1,), working_dtype(params))

    @property
    def is_dense(self) -> bool:
        return not isinstance(self.data, SparseData) and not isinstance(self.loss, PairwiseLoss)

    def features(self, examples: Examples, params: PyTree) -> Dense | Sparse:
        features, _ = self.loss.split(examples.rows)
        dtype = working_dtype(params)
        if isinstance(self.loss, PairwiseLoss):
            return differences(features[0], features[1], self.loss.num_items, dtype)
        if isinstance(self.data, SparseData):
            entries = self.data.entries
            shape = len(examples.index), entries.num_columns
            return Sparse(functools.partial(entries.fold, features), shape, dtype)
        features = features.astype(dtype)
        return Dense(features if self.centre is None else features - self.centre)

    def start_values(self, params: PyTree, examples: Examples) -> jax.Array:
        shape = len(examples.index), self.loss.num_outputs or 1
        z = jax.lax.cond(
            optax.tree.norm(params, ord="inf") == 0,
            lambda: jnp.zeros(shape, working_dtype(params)),
            lambda: self.predict(params, examples),
        )
        return self.link(z, examples).values

    def predict(self, params: PyTree, examples: Examples) -> jax.Array:
        """z for each example, shape (b, K)."""
        product = self.features(examples, params).dot(jnp.atleast_2d(params["coef"]))
        return product + params["intercept"].reshape(1, -1) if self.loss.intercept else product

    def link(self, z: jax.Array, examples: Examples) -> Expansion:
        return self.loss.expand(z, self.loss.split(examples.rows)[1])

    def _residuals(self, params: PyTree, examples: Examples) -> jax.Array:
        return self.link(self.predict(params, examples), examples).residuals

    def values(self, params: PyTree, examples: Examples) -> jax.Array:
        return self.link(self.predict(params, examples), examples).values

    def evaluate(self, params: PyTree, examples: Examples) -> tuple[jax.Array, PyTree]:
        link = self.link(self.predict(params, examples), examples)
        return link.values, self.expand(examples.weigh(link.residuals), examples, params)

    def _predict_many(self, params: PyTree, stack: PyTree, examples: Examples) -> jax.Array:
        """z at `params` and at each of `stack`, in one product. Shape (b, 1 + T, K)."""
        stacked = {
            name: jnp.concatenate([x[None], stack[name]]).reshape(-1, *x.shape[x.ndim - ndim :])
            for (name, x), ndim in zip(sorted(params.items()), (1, 0), strict=False)
        }
        outputs = self.loss.num_outputs or 1
        return self.predict(stacked, examples).reshape(len(examples.index), -1, outputs)

    def segments(self, start: PyTree, ends: PyTree, examples: Examples) -> Segments:
        stack = jax.vmap(optax.tree.sub, (0, None))(ends, start)
        z = self._predict_many(start, stack, examples).swapaxes(0, 1)
        moves = z[1:]

        def expand(z: jax.Array) -> tuple[jax.Array, jax.Array]:
            return self.link(z, examples)[:2]

        values, residuals = jax.vmap(expand)(z.at[1:].add(z[0]))
        slopes = (row_dots(r, moves) for r in (residuals[0], residuals[1:]))
        return Segments(values[0], values[1:], *slopes)

    def inspect(self, params: PyTree, examples: Examples, probes: PyTree) -> Inspection:
        outputs, both = self.loss.num_outputs or 1, self._predict_many(params, probes, examples)
        link, moves = self.link(both[:, 0], examples), both[:, 1:]
        if outputs == 1:
            squares = row_sums(moves[..., 0] ** 2) / moves.shape[1]
            curvatures, slopes_sq = link.traces() * squares, link.residuals[:, 0] ** 2 * squares
        else:
            curvatures = slopes_sq = jnp.zeros_like(link.values)
            for move in jnp.unstack(moves / moves.shape[1] ** 0.5, axis=1):
                curvature = row_dots(move, link.product(move))
                if outputs > 2:  # an estimate that treats all outputs alike, with far less noise
                    variance = row_sums((move - row_sums(move)[:, None] / outputs) ** 2) / outputs
                    curvature = (curvature + link.traces() * variance) / 2
                curvatures += curvature
                slopes_sq += row_dots(link.residuals, move) ** 2
        grad = self.expand(examples.weigh(link.residuals), examples, params)
        return Inspection(link.values, grad, slopes_sq, jnp.abs(curvatures), link.residuals)

    def prepare(self, anchor: PyTree, examples: Examples) -> Examples:
        if examples.kept is not None:
            return examples
        return examples._replace(kept=self._residuals(anchor, examples))

    def _grad_difference(self, params: PyTree, anchor: PyTree, examples: Examples) -> PyTree:
        change = self._residuals(params, examples) - self.prepare(anchor, examples).kept
        return self.expand(examples.weigh(change), examples, params)

    def hessian_product(
        self,
        params: PyTree,
        examples: Examples,
        secant: SecantWeight | None = None,
        columns: jax.Array | None = None,
    ) -> Callable[[PyTree], PyTree]:
        """With `columns`, the product is restricted to those dense features and the intercept."""
        link = self.link(self.predict(params, examples), examples)
        objective = self
        if columns is not None:
            features = self.features(examples, params)
            assert isinstance(features, Dense)
            examples = examples._replace(rows=(features.matrix[:, columns], None))
            objective = dataclasses.replace(self, centre=None)

        def product(direction: PyTree) -> PyTree:
            moves = objective.predict(direction, examples)
            image = link.product(moves)
            if secant is not None:
                slopes = secant(link.values) * row_dots(link.residuals, moves)
                image += slopes[:, None] * link.residuals
            return objective.expand(examples.weigh(image), examples, direction)

        return product

    def feature_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        """‖aᵢ‖², with the intercept as a column of ones."""
        return self.features(examples, params).row_norms_sq() + self.loss.intercept

    def grad_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        squares = (self._residuals(params, examples) ** 2).sum(axis=1)
        return squares * self.feature_norms_sq(params, examples)
