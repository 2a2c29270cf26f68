"""The objective of any loss, by automatic differentiation."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._core.tree import (
    PyTree,
    Scalar,
    add_scale,
    norm_sq,
    pytree,
    static,
    working_dtype,
    zeros,
)
from scsg_jax._data.base import Data, Visit
from scsg_jax._data.sparse import SparseData, map_spans
from scsg_jax._penalties.base import Penalty
from scsg_jax._sampling.batches import Batch, Everything, Examples

_GRADIENT_BYTES = 2**23  # the most that per-example gradients take at once


class Anchor(NamedTuple):
    """The point that a stage starts from, with the batch gradient there.

    Attributes:
        params: The point.
        grad: The mean gradient of the loss over the batch, without the penalty.
        value: The mean loss over the batch, without the penalty.
        size: The number of examples in the batch.
        error: A bound on the sampling error of `grad`. It is measured only if there is a `tol`.
    """

    params: PyTree
    grad: PyTree
    value: jax.Array
    size: jax.Array
    error: jax.Array


class Inspection(NamedTuple):
    """Some examples at one point, with their derivatives averaged over random directions v."""

    values: jax.Array  # fᵢ
    grad: PyTree  # their mean gradient
    slopes_sq: jax.Array  # (∇fᵢ · v)²
    curvatures: jax.Array  # vᵀ ∇²fᵢ v
    kept: PyTree = None  # what saves inner steps from evaluating this point again


class Segments(NamedTuple):
    """The losses of b examples at both ends of T moves from one point, with their slopes."""

    start: jax.Array  # (b,)
    ends: jax.Array  # (T, b)
    start_slopes: jax.Array  # (T, b): ∇fᵢ · move
    end_slopes: jax.Array  # (T, b)


SecantWeight = Callable[[jax.Array], jax.Array]  # from the losses fᵢ to cᵢ, as in `hessian_product`


def variance_reduced(change: PyTree, anchor_grad: PyTree) -> PyTree:
    """ν = (∇fᵢ(x) − ∇fᵢ(x₀)) + g, given the difference in brackets. Line 8 of Algorithm 2."""
    return optax.tree.add(change, anchor_grad)


@pytree
class Objective:
    """The mean loss plus the penalty, as a method sees it.

    Parameters come in at least float32. `examples` is what the solver hands to an inner step.
    """

    data: Data
    penalty: Penalty
    loss: Any = static()
    has_tol: bool = static(default=False)
    dtypes: tuple[Any, ...] = static(default=())  # in which the parameters are stored
    blurred: Any = False  # whether that precision loses how some column of the data varies
    centre: jax.Array | None = None  # subtracted from a linear model's features; see `centring`

    @property
    def size(self) -> int:
        """The number of examples, n."""
        return self.data.size

    def anchor(self, params: PyTree, batch: Batch | None = None, *, keep: bool = False) -> Anchor:
        """The loss and its gradient over a batch, in chunks.

        Args:
            params: Where to evaluate.
            batch: From `sample_subset`. The default is all the data.
            keep: Say True if inner steps will draw from this batch, so that data on disk is read
                only once.
        """
        batch = Everything(self.size) if batch is None else batch
        value, grad = self.mean(lambda chunk: self._value_and_grad(params, chunk), batch, keep)
        return self.make_anchor(params, grad, value, batch)

    def grad(self, params: PyTree, examples: Examples) -> PyTree:
        """The mean gradient of the loss over `examples`."""
        return self._value_and_grad(params, examples)[1]

    def variance_reduced_grad(self, params: PyTree, anchor: Anchor, examples: Examples) -> PyTree:
        """∇fᵢ(params) − ∇fᵢ(anchor) + anchor.grad over `examples`, for the stage's own anchor."""
        return variance_reduced(self._grad_difference(params, anchor.params, examples), anchor.grad)

    def descend(self, params: PyTree, direction: PyTree, step_size: Scalar) -> PyTree:
        """params − step_size · direction, followed by the penalty's proximal map."""
        return self.penalty.prox(add_scale(params, -step_size, direction), step_size)

    def example_grads(self, params: PyTree, examples: Examples) -> PyTree:
        """Each example's gradient in its most compact form: for a linear model, the residual."""
        grads = jax.vmap(jax.grad(self.one_loss), (None, 0))(params, self.dense_rows(examples))
        return jax.tree.map(examples.weigh, grads)

    def expand(self, compact: PyTree, examples: Examples, params: PyTree) -> PyTree:
        """The mean of such compact gradients, shaped like `params`."""
        return jax.tree.map(lambda x: x.mean(axis=0), compact)

    def example_grad_shapes(self, params: PyTree) -> PyTree:
        """The shapes and dtypes of one example's compact gradient."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), params)

    def scan(self, params: PyTree, visit: Visit, carry: Any) -> Any:
        """Calls `visit(carry, examples, rows)` on all the data, in chunks.

        Chunks are small enough for `example_grads`. `rows` holds the row numbers, with n for
        padding, and `examples` are weighted as in an inner step.
        """

        def unscaled(carry: Any, examples: Examples, positions: jax.Array) -> Any:
            examples = examples.reweighted(jnp.asarray(self.size / len(positions)))
            return visit(carry, examples, jnp.where(positions < 0, self.size, positions))

        return self.data.scan(Everything(self.size), unscaled, carry, most=self.most_rows(params))

    # What follows serves the solver, the curvature models and the theory.

    def dense_rows(self, examples: Examples) -> PyTree:
        if isinstance(self.data, SparseData):
            return map_spans(self.data.entries.densify, examples.rows)
        return examples.rows

    def one_loss(self, params: PyTree, row: PyTree) -> jax.Array:
        # GPUs and TPUs multiply in less than float32 by default, and a difference of two gradients
        # magnifies that. A precision that the user has chosen stands.
        chosen = jax.config.jax_default_matmul_precision is not None  # type: ignore[attr-defined]
        with contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest"):
            return jnp.asarray(self.loss(params, row)).astype(working_dtype(params))

    def values(self, params: PyTree, examples: Examples) -> jax.Array:
        """Each example's loss, unweighted."""
        rows = self.dense_rows(examples)
        if len(examples.index) == 1:  # matrix-vector products are faster than batches of one
            return self.one_loss(params, jax.tree.map(lambda x: x[0], rows))[None]
        return jax.vmap(self.one_loss, (None, 0))(params, rows)

    def evaluate(self, params: PyTree, examples: Examples) -> tuple[jax.Array, PyTree]:
        """Each example's loss, and their mean gradient."""
        values, pullback = jax.vjp(lambda p: self.values(p, examples), params)
        return values, pullback(examples.weigh(jnp.full_like(values, 1 / len(values))))[0]

    def _value_and_grad(self, params: PyTree, examples: Examples) -> tuple[jax.Array, PyTree]:
        values, grad = self.evaluate(params, examples)
        return examples.mean(values), grad

    def inspect(self, params: PyTree, examples: Examples, probes: PyTree) -> Inspection:
        """`evaluate`, with derivatives along `probes`, which are stacked directions."""

        def along(probe: PyTree) -> tuple[jax.Array, jax.Array]:
            def slopes(x: PyTree) -> jax.Array:
                return self.slopes(x, probe, examples)[1]

            slope, curvature = jax.jvp(slopes, (params,), (probe,))
            return slope**2, jnp.abs(curvature)

        slopes_sq, curvatures = (x.mean(axis=0) for x in jax.vmap(along)(probes))
        return Inspection(*self.evaluate(params, examples), slopes_sq, curvatures)

    def slopes(self, params: PyTree, direction: PyTree, examples: Examples) -> PyTree:
        """Each example's loss, and its derivative along `direction`."""
        return jax.jvp(lambda x: self.values(x, examples), (params,), (direction,))

    def segments(self, start: PyTree, ends: PyTree, examples: Examples) -> Segments:
        """For `ends` that are stacked."""

        def along(end: PyTree) -> tuple[jax.Array, ...]:
            move = optax.tree.sub(end, start)
            return *self.slopes(start, move, examples), *self.slopes(end, move, examples)

        before, first, after, last = jax.vmap(along)(ends)
        return Segments(before[0], after, first, last)

    def _grad_difference(self, params: PyTree, anchor: PyTree, examples: Examples) -> PyTree:
        return optax.tree.sub(self.grad(params, examples), self.grad(anchor, examples))

    def prepare(self, anchor: PyTree, examples: Examples) -> Examples:
        """Adds to a block of examples what is cheaper to compute for all of them at once."""
        return examples

    def hessian_product(
        self, params: PyTree, examples: Examples, secant: SecantWeight | None = None
    ) -> Callable[[PyTree], PyTree]:
        """Multiplication by the mean over `examples` of ∇²fᵢ, plus cᵢ ∇fᵢ∇fᵢᵀ with `secant`."""

        def mean(params: PyTree) -> jax.Array:
            values = self.values(params, examples)
            if secant is not None:
                here = jax.lax.stop_gradient(values)
                values += secant(here) / 2 * (values - here) ** 2
            return examples.mean(values)

        return jax.linearize(jax.grad(mean), params)[1]

    def start_values(self, params: PyTree, examples: Examples) -> jax.Array:
        """`values` at a starting point, which is often zero."""
        return self.values(params, examples)

    def grad_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        """‖∇fᵢ‖² for each example, unweighted."""
        return jax.vmap(norm_sq)(self.example_grads(params, examples._replace(weight=None)))

    def most_rows(self, params: PyTree) -> int:
        """The most rows for which `example_grads` may be held at once."""
        entries = sum(x.size for x in jax.tree.leaves(self.example_grad_shapes(params)))
        return max(1, _GRADIENT_BYTES // (4 * entries))

    def mean(
        self,
        function: Callable[[Examples], PyTree],
        batch: Batch,
        keep: bool = False,
        most: int | None = None,
    ) -> PyTree:
        """The mean over `batch` of a `function` that returns weighted means over a chunk."""
        function = jax.jit(function)  # traced once, for its shapes and for the loop
        total = Total.like(self.shapes_of(function, batch, most), self.data, batch)
        return self.data.scan(
            batch, lambda total, chunk, _: total.add(function(chunk)), total, keep, most
        ).sum

    def shapes_of(self, function: Any, batch: Batch, most: int | None = None) -> PyTree:
        positions = jax.ShapeDtypeStruct((self.data.chunk_size(batch.limit, most),), jnp.int32)
        chunk = jax.eval_shape(
            lambda at: self.data.take(Data.chunk_of(Everything(self.size), at)[0]), positions
        )
        return function.eval_shape(chunk)

    def make_anchor(self, params: PyTree, grad: PyTree, value: jax.Array, batch: Batch) -> Anchor:
        error = jnp.full_like(value, jnp.inf)
        if self.has_tol:
            error = self._sampling_error(params, grad, batch).astype(value.dtype)
        return Anchor(params, grad, value, jnp.asarray(batch.size, jnp.int32), error)

    def _sampling_error(self, params: PyTree, grad: PyTree, batch: Batch) -> jax.Array:
        """Two standard errors of the batch gradient (Lemma 3.1), and more for a tiny batch."""
        if isinstance(batch, Everything):
            return jnp.zeros(())
        size = jnp.asarray(batch.size, float)

        def second_moment(chunk: Examples) -> jax.Array:
            squares = chunk.weigh(chunk.weigh(self.grad_norms_sq(params, chunk)))
            return squares.mean() * size / len(chunk.index)

        variance = self.mean(second_moment, batch, most=self.most_rows(params)) - norm_sq(grad)
        unseen = 1 - size / float(self.size) * batch.distinct
        margin = 2 + 30 / size  # a variance from few examples is itself uncertain
        error = margin * jnp.sqrt(unseen * jnp.maximum(variance, 0) / (size - 1))
        return jnp.where(unseen <= 0, 0, jnp.where(size > 1, error, jnp.inf))

    def with_ridge(self, params: PyTree, grad: PyTree) -> PyTree:
        """`grad` plus the gradient of the penalty's smooth part."""
        if self.penalty.ridge() is None:
            return grad
        ridges = self.penalty.ridges(params)
        return jax.tree.map(lambda g, x, r: g + (r * x).astype(g.dtype), grad, params, ridges)

    def stationarity_sq(self, params: PyTree, grad: PyTree) -> jax.Array:
        """The squared norm of the gradient, or of the gradient mapping with a step of 1."""
        grad, nonsmooth = self.with_ridge(params, grad), self.penalty.nonsmooth()
        if nonsmooth is not None:
            grad = optax.tree.sub(params, nonsmooth.prox(optax.tree.sub(params, grad), 1.0))
        return norm_sq(grad)

    def report(self, params: PyTree) -> dict[str, jax.Array]:
        """The default metrics, over all the data."""
        anchor = self.anchor(params)
        return {
            "loss": anchor.value + self.penalty.value(params),
            "grad_norm_sq": self.stationarity_sq(params, anchor.grad),
        }


class Total(NamedTuple):
    """A running sum over chunks. Over very many, it carries Kahan's correction."""

    sum: PyTree
    lost: PyTree

    @staticmethod
    def like(shapes: PyTree, data: Data, batch: Batch) -> "Total":
        long = batch.limit > 1024 * data.chunk_size(batch.limit)
        return Total(zeros(shapes), zeros(shapes) if long else None)

    def add(self, term: PyTree) -> "Total":
        if self.lost is None:
            return Total(optax.tree.add(self.sum, term), None)
        term = optax.tree.add(term, self.lost)
        total = optax.tree.add(self.sum, term)
        return Total(total, optax.tree.sub(term, optax.tree.sub(total, self.sum)))
