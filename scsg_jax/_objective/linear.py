"""The objective of a linear model: matrix products, with autodiff only through the link."""

import dataclasses
import functools
from typing import Any

import chex
import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import largest, pick
from scsg_jax._basics.rows import row_dots, row_sums
from scsg_jax._basics.tree import PyTree, Scalar, pytree, working_dtype
from scsg_jax._data.sparse import is_sparse
from scsg_jax._losses.expansion import Expansion
from scsg_jax._losses.linear import PairwiseLoss
from scsg_jax._objective.centre import Centre, LinearCentre, pilot_rows, typical
from scsg_jax._objective.derivatives import Inspection, Products, Secant, Structure
from scsg_jax._objective.dual import Dual
from scsg_jax._objective.features import Compressed, Dense, Features, Sparse, differences
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import cond
from scsg_jax._sampling.batches import Examples
from scsg_jax._tracing.cost import IN_A_PRODUCT, LOOKUP, Cost, cost_of
from scsg_jax._tracing.derivatives import Modes, modes_of
from scsg_jax._tracing.views import View

_FEW, _MANY = 2**12, 2**15  # predictions in one call of the link from the host


@pytree
class LinearSum(FiniteSum):
    """An example's gradient is its residual ∂ρ/∂z, shape (K,), times its feature vector."""

    @property
    def loss(self) -> Any:
        return self.function.form

    @functools.cached_property
    def structure(self) -> Structure:
        entries = None if self.data.entries is None else self.data.entries.width
        outputs = self.loss.num_outputs or 1
        return Structure(
            outputs,
            row_entries=2 if isinstance(self.loss, PairwiseLoss) else entries,
            weights=View(0).then("reshape", (outputs, -1)),
            bias=View(1).then("reshape", (-1,)) if self.loss.intercept else None,
        )

    @property
    def cost(self) -> Cost:
        (outputs, entries, *_), link = self.structure, cost_of(self.function.link)
        read = self.data.row_bytes / 4
        both = 2 * outputs * (read * IN_A_PRODUCT if entries is None else entries * LOOKUP)
        return link.plus(Cost(read + both, both * (1 if entries is None else 2)))

    @property
    def has_indicators(self) -> bool:
        return isinstance(self.loss, PairwiseLoss)

    @property
    def is_ready_made(self) -> bool:
        return self.loss.name != "linear"

    @property
    def modes(self) -> Modes:
        return modes_of(self.function.link)

    def find_centre(self, params: PyTree) -> tuple[Centre, Scalar]:
        if not (self.structure.dense_linear and self.loss.intercept):
            return Centre(), 0
        rows = pilot_rows(self.data).rows[0]
        return LinearCentre(typical(rows.astype(working_dtype(params)))), len(rows)

    def dual(self, params: PyTree) -> Dual:
        return Dual(self, params)

    def features(self, examples: Examples, params: PyTree) -> Features:
        """The examples' feature vectors, in the working dtype of `params`."""
        features, _ = self.loss.split(examples.rows)
        dtype, entries = working_dtype(params), self.data.entries
        if isinstance(self.loss, PairwiseLoss):
            return differences(features[0], features[1], self.loss.num_items, dtype)
        if is_sparse(features):
            return Compressed(features.astype(dtype, copy=False))
        if entries is not None:
            shape = len(examples.index), entries.num_columns
            return Sparse(functools.partial(entries.fold, features), shape, dtype)
        return Dense(xp.asarray(self.loss.split(self._applied(examples)[1].rows)[0], dtype))

    def _applied(self, examples: Examples) -> tuple["LinearSum", Examples]:
        """`examples` with centred features, and the objective for them, so that it is done once."""
        centre = self.centre.simplified()
        if not isinstance(centre, LinearCentre):
            return self, examples
        features, *others = examples.rows
        rows = features.astype(centre.features.dtype) - centre.features, *others
        return self.centred(Centre()), examples._replace(rows=rows)

    def on_features(self, columns: jax.Array, examples: Examples) -> tuple["LinearSum", Examples]:
        """The objective and its dense `examples` with only these `columns`."""
        plain, examples = self._applied(examples)
        features, *others = examples.rows
        rows = xp.take(features, columns, axis=1), *others
        narrow = dataclasses.replace(plain, penalty=self.penalty.on_features(columns))
        return narrow.centred(Centre()), examples._replace(rows=rows)

    def predict(self, params: PyTree, examples: Examples) -> jax.Array:
        """z for each example, shape (b, K)."""
        product = self.features(examples, params).dot(xp.atleast_2d(params["coef"]))
        if self.loss.intercept:
            product += params["intercept"].reshape(1, -1)
        return product

    def link(self, z: jax.Array, examples: Examples) -> Expansion:
        """The examples' losses and their derivatives, given z without the offset."""
        return self._expand(self.with_offset(z, examples), self.loss.split(examples.rows)[1])

    def with_offset(self, z: jax.Array, examples: Examples) -> jax.Array:
        offset = self.loss.offset(examples.rows)
        return z if offset is None else z + xp.asarray(offset, z.dtype).reshape(len(z), -1)

    def _expand(self, z: jax.Array, targets: PyTree) -> Expansion:
        entries = _FEW if xp.known(self.size * z.shape[1] <= 2 * _FEW) else _MANY
        return self.function.expand(z, targets, max(64, entries // z.shape[1]))

    def link_at(self, params: PyTree, examples: Examples) -> Expansion:
        return self.link(self.predict(params, examples), examples)

    def feature_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        """‖aᵢ‖², with the intercept as a column of ones."""
        return self.features(examples, params).row_norms_sq() + self.loss.intercept

    def _predict_many(self, stack: PyTree, examples: Examples) -> jax.Array:
        """z for T stacked parameters, in one product. Shape (T, b, K)."""
        merged = stack | {"coef": stack["coef"].reshape(-1, stack["coef"].shape[-1])}
        z = self.predict(merged, examples)
        return z.reshape(len(z), len(stack["coef"]), -1).swapaxes(0, 1)

    def _predict_with(self, params: PyTree, stack: PyTree, examples: Examples) -> jax.Array:
        """The same with `params` in front of `stack`."""
        both = {name: xp.concatenate([x[None], stack[name]]) for name, x in params.items()}
        return self._predict_many(both, examples)

    def example_grads(self, params: PyTree, examples: Examples) -> PyTree:
        return examples.weigh(self.link_at(params, examples).residuals)

    def expand(self, compact: PyTree, examples: Examples, params: PyTree) -> PyTree:
        chex.assert_shape(compact, (len(examples.index), self.structure.outputs))
        return self._sum(compact / len(compact), examples, params)

    def _sum(self, terms: jax.Array, examples: Examples, like: PyTree) -> PyTree:
        """Σᵢ termsᵢ aᵢᵀ, for terms of shape (b, K), or (b, T K) if `like` is stacked."""
        return self._over(self.features(examples, like), terms, like)

    def _over(self, features: Features, terms: jax.Array, like: PyTree) -> PyTree:
        grad = {"coef": features.transpose_dot(terms)}
        if self.loss.intercept:
            grad["intercept"] = xp.column_sums(terms)
        return {name: grad[name].reshape(x.shape).astype(x.dtype) for name, x in like.items()}

    def example_grad_shapes(self, params: PyTree) -> PyTree:
        return jax.ShapeDtypeStruct((self.structure.outputs,), working_dtype(params))

    def evaluate(self, params: PyTree, examples: Examples) -> tuple[jax.Array, PyTree]:
        plain, examples = self._applied(examples)
        link = plain.link_at(params, examples)
        return link.values, plain.expand(examples.weigh(link.residuals), examples, params)

    def losses(self, params: PyTree, examples: Examples) -> jax.Array:
        return self.link_at(params, examples).values

    def values(self, params: PyTree, examples: Examples) -> jax.Array:
        shape = len(examples.index), self.structure.outputs
        z = cond(
            largest(jax.tree.map(abs, params)) == 0,
            lambda: xp.zeros(shape, working_dtype(params)),
            lambda: self.predict(params, examples),
        )
        return self.link(z, examples).values

    def inspect(self, params: PyTree, examples: Examples, probes: PyTree) -> Inspection:
        plain, examples = self._applied(examples)
        outputs, both = self.structure.outputs, plain._predict_with(params, probes, examples)
        link, moves = self.link(both[0], examples), both[1:]
        if outputs == 1:
            squares = row_dots(moves[..., 0].T, moves[..., 0].T) / len(moves)
            curvatures, slopes_sq = link.traces() * squares, link.residuals[:, 0] ** 2 * squares
        else:
            moves = moves / len(moves) ** 0.5
            curvatures = row_sums(row_dots(moves, link.product(moves)).T)
            slopes_sq = row_sums(row_dots(link.residuals, moves).T ** 2)
            if outputs > 2:  # an estimate that treats all outputs alike, with far less noise
                centred = moves - row_sums(moves)[..., None] / outputs
                variance = row_sums(row_dots(centred, centred).T) / outputs
                curvatures = (curvatures + link.traces() * variance) / 2
        grad = plain.expand(examples.weigh(link.residuals), examples, params)
        return Inspection(link.values, grad, slopes_sq, abs(curvatures), link.residuals)

    def along(self, params: PyTree, examples: Examples, stack: PyTree) -> tuple[jax.Array, ...]:
        both = self._predict_with(params, stack, examples)
        link, moves = self.link(both[0], examples), both[1:]
        return row_dots(link.residuals, moves).T, row_dots(moves, link.product(moves)).T

    def products(self, params: PyTree, examples: Examples, secant: Secant, width: int) -> Products:
        plain, examples = self._applied(examples)
        return plain.products_for(plain.link_at(params, examples), examples, secant)

    def products_for(self, link: Expansion, examples: Examples, secant: Secant) -> Products:
        """`products`, given the link at the point. `examples` may then lack some features."""
        size, outputs = link.residuals.shape
        share = examples.weigh(xp.full(size, 1 / size, link.values.dtype))[:, None]
        pull = secant(link.values)[:, None] * link.residuals
        curvature = (
            None if outputs > 1 else (link.traces()[:, None] + pull * link.residuals) * share
        )

        def products(stack: PyTree) -> tuple[PyTree, jax.Array]:
            moves = self._predict_many(stack, examples)
            slopes = row_dots(link.residuals, moves)
            if curvature is None:
                images = (link.product(moves) + slopes[..., None] * pull) * share
            else:
                images = curvature * moves
            return self._sum(images.swapaxes(0, 1).reshape(size, -1), examples, stack), slopes

        return products

    def hessian_times(
        self, params: PyTree, direction: PyTree, examples: Examples, link: Expansion | None = None
    ) -> tuple[PyTree, Expansion]:
        if link is None:
            z = self._predict_with(params, pick(direction, None), examples)
            link, moves = self.link(z[0], examples), z[1:]
        else:
            moves = self.predict(direction, examples)[None]
        return self.expand(examples.weigh(link.product(moves)[0]), examples, params), link

    def grad_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        residuals = self.link_at(params, examples).residuals
        return (residuals**2).sum(axis=1) * self.feature_norms_sq(params, examples)

    def smoothness(self, params: PyTree, examples: Examples) -> jax.Array:
        curvature = self.loss.smoothness
        if curvature is None:
            curvature = abs(xp.linalg.eigvalsh(self.link_at(params, examples).hessians())).max(
                axis=1
            )
        return curvature * self.feature_norms_sq(params, examples)

    def grad_squares(self, params: PyTree, examples: Examples, secant: Secant) -> list[PyTree]:
        link, units = self.link_at(params, examples), xp.ones(params["coef"].shape[-1], xp.float32)
        terms = examples.weigh(link.residuals**2) / len(link.values)
        squares = self.features(examples, params).squared(units)
        both = secant(link.values)[:, None] * terms, terms
        return [self._over(squares, x, params) for x in both]

    def grad_difference(self, params: PyTree, anchor: PyTree, examples: Examples) -> PyTree:
        plain, examples = self._applied(examples)
        change = plain.link_at(params, examples).residuals - plain.prepare(anchor, examples).kept
        return plain.expand(examples.weigh(change), examples, params)

    def prepare(self, anchor: PyTree, examples: Examples) -> Examples:
        if examples.kept is not None:
            return examples
        return examples._replace(kept=self.link_at(anchor, examples).residuals)
