"""The objective, as a mean over batches of its data. A subclass knows the loss."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, add_scale, norm_sq, sub, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, pytree, static, working_dtype
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data import calls
from scsg_jax._data.base import Data, Visit
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.derivatives import Derivatives
from scsg_jax._objective.sampling_error import sampling_error
from scsg_jax._objective.view import Anchor, variance_reduced
from scsg_jax._penalties.base import Penalty
from scsg_jax._penalties.pulled import Pulled
from scsg_jax._sampling.batches import Batch, Everything, Examples, Stratified
from scsg_jax._tracing.tail import Tail

_GRADIENT_BYTES = 2**23  # the most that per-example gradients take at once
_HELD_BYTES = 2**25  # and that the intermediate values of a loss do, on a CPU
_PREDICTIONS = 2**19  # that are held for a chunk
_REPORTED = 2**16  # examples that stand for unlimited copies


@pytree
class FiniteSum(Derivatives):
    """The mean loss plus the penalty.

    Attributes:
        function: The loss, as a pytree.
        has_tol: Whether an anchor's sampling error is wanted.
        dtypes: In which the parameters are stored.
        blurred: Whether that precision loses how some column of the data varies.
        centre: What is subtracted from the features.
        has_gap: Whether the run may end on a sample.
        may_have_saddles: False if the loss is known to be convex.
        tail: That of a small model which is not linear, if it has one.
    """

    data: Data
    penalty: Penalty
    function: Any
    has_tol: bool = static(default=False)
    dtypes: tuple[Any, ...] = static(default=())
    blurred: Any = False
    centre: Centre = Centre()
    has_gap: bool = static(default=False)
    may_have_saddles: bool = static(default=True)
    tail: Tail | None = static(default=None)

    @property
    def loss(self) -> Any:
        return self.function

    # The public view.

    @property
    def size(self) -> int:
        return self.data.count

    def anchor(self, params: PyTree, batch: Batch | None = None, *, keep: bool = False) -> Anchor:
        def value_and_grad(chunk: Examples) -> tuple[jax.Array, PyTree]:
            values, grad = self.evaluate(params, chunk)
            return chunk.mean(values), grad

        if batch is None or isinstance(batch, Everything):
            self.data.check_passable()
        batch = self.everything() if batch is None else batch
        value, grad = self.mean(value_and_grad, batch, keep)
        return self.make_anchor(params, grad, value, batch)

    def grad(self, params: PyTree, examples: Examples) -> PyTree:
        return self.evaluate(params, examples)[1]

    def variance_reduced_grad(self, params: PyTree, anchor: Anchor, examples: Examples) -> PyTree:
        return variance_reduced(self.grad_difference(params, anchor.params, examples), anchor.grad)

    def grad_change(self, params: PyTree, anchor: PyTree, batch: Batch) -> PyTree:
        change = functools.partial(self.grad_difference, params, anchor)
        return self.mean(change, batch, most=self.data.pace.block_rows // 16)

    def strong_convexity(self, params: PyTree) -> jax.Array:
        ridge = self.penalty.ridge()
        return jnp.asarray(0 if ridge is None else ridge.min(), working_dtype(params))

    def pulled_to(self, centre: PyTree, strength: Scalar) -> "FiniteSum":
        return dataclasses.replace(self, penalty=Pulled((), self.penalty, centre, strength))

    def descend(self, params: PyTree, direction: PyTree, step_size: Scalar) -> PyTree:
        return self.penalty.settled(add_scale(params, -step_size, direction), step_size, params)

    def scan(self, params: PyTree, visit: Visit, carry: Any) -> Any:
        def unscaled(carry: Any, examples: Examples, positions: jax.Array) -> Any:
            examples = examples.reweighted(jnp.asarray(self.size / len(positions)))
            return visit(carry, examples, jnp.where(positions < 0, self.size, positions))

        self.data.check_passable()
        return self.data.scan(self.everything(), unscaled, carry, most=self.most_rows(params))

    # What follows from those.

    def change(
        self, derivative: Callable[..., Any], params: PyTree, direction: PyTree, examples: Examples
    ) -> tuple[PyTree, PyTree]:
        """Some first `derivative` of the examples' losses, and its change along `direction`."""
        return self.modes.change(derivative, lambda x: self.losses(x, examples), params, direction)

    def centred(self, centre: Centre) -> Self:
        """The same objective in the coordinates of `centre`."""
        return dataclasses.replace(self, centre=centre)

    def ridge_diagonal(self, like: PyTree) -> PyTree:
        """The ridge's strength for each entry."""
        return self.with_ridge(jax.tree.map(xp.ones_like, like), zeros_like(like))

    def for_kernels(self) -> "FiniteSum":
        """The objective without its rows, so that a kernel that takes it serves any n."""
        return dataclasses.replace(self, data=self.data.for_kernels())

    def call(
        self,
        function: Callable[..., tuple[PyTree, PyTree]],
        examples: Examples,
        *others: Any,
        most: int = calls.TILE_ROWS,
        directions: int = 1,
        combine: Callable[[PyTree, PyTree], PyTree] = add,
    ) -> tuple[PyTree, PyTree]:
        """`function(examples, self, *others)`, which gives something for each row, and a mean.

        It takes derivatives along so many `directions`. The host gives it `most` rows at once.
        """
        limit = self.rows_at_once(directions)
        return calls.in_tiles(self, function, examples, others, most, limit, combine)

    def over(
        self, batch: Batch, function: Callable[..., Any], *others: Any, often: bool = False
    ) -> Any:
        """`function(self, batch, *others)`, which reads the batch.

        For a large model, or if that is done `often`, the host compiles a pass over all the data.
        """
        worthwhile = self.structure.layers is not None or (
            often and not self.structure.dense_linear
        )
        whole = worthwhile and xp.known(batch.size == self.size)
        found = calls.in_place(self, function, others, often) if whole else None
        return function(self, batch, *others) if found is None else found

    def everything(self) -> Batch:
        """The batch of all examples."""
        return Everything(self.size, self.data.size)

    def reported(self) -> Batch:
        """What the objective's value is taken over. Of unlimited copies, it is a fixed sample."""
        if not self.data.is_unlimited:
            return self.everything()
        rows = self.data.num_rows
        return Stratified(xp.zeros(2, xp.uint32), self.size, rows * -(-_REPORTED // rows))

    def most_rows(self, params: PyTree) -> int:
        """The most rows for which `example_grads` may be held at once."""
        entries = sum(x.size for x in jax.tree.leaves(self.example_grad_shapes(params)))
        return max(1, _GRADIENT_BYTES // (4 * entries))

    def rows_at_once(self, directions: int = 1) -> int:
        """The most rows whose intermediate values may be held, with so many `directions` each."""
        budget = _HELD_BYTES if on_cpu() else 8 * _HELD_BYTES
        rows = int(budget / (directions * self.cost.held + 1))
        return max(1, min(rows, max(64, self.data.least_chunk, _PREDICTIONS // directions)))

    @property
    def most_in_a_chunk(self) -> int:
        """Large chunks are also bounded for a model with many predictions in a row."""
        rows = self.data.pace.chunk_outputs // max(1, self.structure.outputs)
        return min(max(256, self.data.least_chunk, rows), self.rows_at_once())

    def mean(
        self,
        function: Callable[[Examples], PyTree],
        batch: Batch,
        keep: bool = False,
        most: int | None = None,
    ) -> PyTree:
        """The mean over `batch` of a `function` that returns weighted means over a chunk."""
        return calls.mean(
            self.data, function, batch, keep, min(most or 2**30, self.most_in_a_chunk)
        )

    def make_anchor(self, params: PyTree, grad: PyTree, value: jax.Array, batch: Batch) -> Anchor:
        """The anchor, given the mean gradient and loss over its batch."""
        error = xp.full_like(value, xp.inf)
        if self.has_tol:
            error = sampling_error(self, params, grad, batch).astype(value.dtype)
        return Anchor(params, grad, value, xp.asarray(batch.size, xp.int32), error)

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
            grad = sub(params, nonsmooth.prox(sub(params, grad), 1.0))
        return norm_sq(grad)

    def report(self, params: PyTree) -> dict[str, jax.Array]:
        """The default metrics."""
        anchor = dataclasses.replace(self, has_tol=False).anchor(params, self.reported())
        return {
            "loss": anchor.value + self.penalty.value(params),
            "grad_norm_sq": self.stationarity_sq(params, anchor.grad),
        }
