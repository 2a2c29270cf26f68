"""The objective, with all that the package's parts ask of it. A subclass knows the loss."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, add_scale, norm_sq, pick, sub, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, pytree, static, working_dtype
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data import calls
from scsg_jax._data.base import Data, Visit
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.view import Anchor, Objective, variance_reduced
from scsg_jax._penalties.base import Penalty
from scsg_jax._penalties.pulled import Pulled
from scsg_jax._sampling.batches import Batch, Everything, Examples, Stratified
from scsg_jax._tracing import differences
from scsg_jax._tracing.cost import Cost
from scsg_jax._tracing.derivatives import Modes
from scsg_jax._tracing.layers import Layers
from scsg_jax._tracing.straight import is_straight
from scsg_jax._tracing.tail import Tail
from scsg_jax._tracing.views import View

_GRADIENT_BYTES = 2**23  # the most that per-example gradients take at once
_HELD_BYTES = 2**25  # and that the intermediate values of a loss do, on a CPU
_PREDICTIONS = 2**19  # that are held for a chunk
_REPORTED = 2**16  # examples that stand for unlimited copies
SMALL_MODEL = 512  # the most parameters for which an eigendecomposition takes under 0.1 s
TINY = 1e-20  # a loss or a curvature below this counts as none


class Structure(NamedTuple):
    """What is known of a loss beyond its derivatives."""

    outputs: int = 0  # K, if it is a link applied to K linear predictions
    row_entries: int | None = None  # of the features, if they are sparse
    layers: Layers | None = None  # of a large hand-written model, if they hold most of it
    weights: View | None = None  # a linear model's coefficients, with a row for each output
    bias: View | None = None  # and its intercepts, if it has them

    @property
    def linear(self) -> bool:
        return self.outputs > 0

    @property
    def dense_linear(self) -> bool:
        return self.linear and self.row_entries is None


class Inspection(NamedTuple):
    """Some examples at one point, with their derivatives averaged over random directions v."""

    values: jax.Array  # fᵢ
    grad: PyTree  # their mean gradient
    slopes_sq: jax.Array  # (∇fᵢ · v)²
    curvatures: jax.Array  # |vᵀ ∇²fᵢ v|
    kept: PyTree = None  # a linear model's residuals, which inner steps need not evaluate again


class Secant(NamedTuple):
    """cᵢ = share / (|fᵢ| + floor), such that cᵢ ∇fᵢ∇fᵢᵀ is added to an example's Hessian.

    Far from the minimum a loss can be steep yet flat (Huber's tails, a saturated sigmoid), and a
    Newton step there has no bound. This term keeps the decrease that a step predicts near the size
    of the loss itself, whatever the units. In Huber's tails it gives reweighted least squares.
    """

    share: Scalar
    floor: Scalar

    def __call__(self, values: jax.Array) -> jax.Array:
        return self.share / (abs(values) + (self.floor + TINY))

    def added_to(self, values: jax.Array) -> jax.Array:
        """The same values with the same gradients, and with the term in their Hessians."""
        here = jax.lax.stop_gradient(values)
        return values + self(here) / 2 * (values - here) ** 2


# From T stacked directions v to the stacked H v, and the slopes ∇fᵢ · v with shape (T, b).
Products = Callable[[PyTree], tuple[PyTree, jax.Array]]


def one_at_a_time(products: Products) -> Callable[[PyTree], PyTree]:
    """H v for a single direction."""
    return lambda direction: pick(products(pick(direction, None))[0], 0)


@pytree
class FiniteSum(Objective):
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

    # What a subclass defines, beside the compact gradients of `Objective`.

    @property
    def loss(self) -> Any:
        return self.function

    @property
    def structure(self) -> Structure:
        raise NotImplementedError

    @property
    def cost(self) -> Cost:
        """Of one example, with the reading of its row."""
        raise NotImplementedError

    @property
    def has_indicators(self) -> bool:
        """Whether the loss sees its parameters only through one signed sum of a few of them."""
        raise NotImplementedError

    @property
    def has_lookups(self) -> bool:
        """Whether the loss is known to look parameters up by an example's codes."""
        return False

    @property
    def is_ready_made(self) -> bool:
        """Whether all of the loss is the package's own, which makes it convex and free of kinks."""
        return False

    @property
    def modes(self) -> Modes:
        """The derivatives that JAX has for the user's part of the loss."""
        raise NotImplementedError

    def find_centre(self, params: PyTree) -> tuple[Centre, Scalar]:
        """The centre that its features should have, and how many rows it took to find."""
        raise NotImplementedError

    def evaluate(self, params: PyTree, examples: Examples) -> tuple[jax.Array, PyTree]:
        """Each example's loss, unweighted, and their mean gradient."""
        raise NotImplementedError

    def losses(self, params: PyTree, examples: Examples) -> jax.Array:
        """Each example's loss, inside a compiled function that differentiates it."""
        raise NotImplementedError

    def values(self, params: PyTree, examples: Examples) -> jax.Array:
        """Each example's loss, at a point that may well be zero."""
        raise NotImplementedError

    def inspect(self, params: PyTree, examples: Examples, probes: PyTree) -> Inspection:
        """`evaluate`, with derivatives along `probes`, which are stacked directions."""
        raise NotImplementedError

    def along(self, params: PyTree, examples: Examples, stack: PyTree) -> tuple[jax.Array, ...]:
        """∇fᵢ · v and vᵀ ∇²fᵢ v for each example and each of T directions, with shape (b, T)."""
        raise NotImplementedError

    def products(self, params: PyTree, examples: Examples, secant: Secant, width: int) -> Products:
        """Multiplication by the mean over `examples` of ∇²fᵢ + cᵢ ∇fᵢ∇fᵢᵀ.

        A kernel takes `width` directions at once, so calls with the same width share one.
        """
        raise NotImplementedError

    def hessian_times(
        self, params: PyTree, direction: PyTree, examples: Examples, link: Any = None
    ) -> tuple[PyTree, Any]:
        """The mean of ∇²fᵢ direction, and any `link` that saves work in their next product."""
        raise NotImplementedError

    def grad_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        """‖∇fᵢ‖² for each example, unweighted."""
        raise NotImplementedError

    def grad_rows(self, params: PyTree, examples: Examples) -> tuple[jax.Array, jax.Array]:
        """Each example's loss, and its gradient as the row of a matrix. Neither is weighted."""
        raise NotImplementedError

    def smoothness(self, params: PyTree, examples: Examples) -> jax.Array:
        """The largest eigenvalue of each example's Hessian: a bound, or else that at `params`."""
        raise NotImplementedError

    def grad_squares(self, params: PyTree, examples: Examples, secant: Secant) -> list[PyTree]:
        """The means of cᵢ ∇fᵢ² and of ∇fᵢ², entry by entry."""
        raise NotImplementedError

    def grad_difference(self, params: PyTree, anchor: PyTree, examples: Examples) -> PyTree:
        """The mean of ∇fᵢ(params) − ∇fᵢ(anchor)."""
        return sub(self.grad(params, examples), self.grad(anchor, examples))

    def prepare(self, anchor: PyTree, examples: Examples) -> Examples:
        """Adds to a block of examples what is cheaper to compute for all of them at once."""
        return examples

    # The public view.

    @property
    def size(self) -> int:
        return self.data.count

    def anchor(self, params: PyTree, batch: Batch | None = None, *, keep: bool = False) -> Anchor:
        def value_and_grad(chunk: Examples) -> tuple[jax.Array, PyTree]:
            values, grad = self.evaluate(params, chunk)
            return chunk.mean(values), grad

        if batch is None or isinstance(batch, Everything):
            self.check_passable()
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

        self.check_passable()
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

    def product_error(self, dtype: Any) -> float:
        """The relative error of `products`."""
        return xp.eps(dtype) if self.modes.second else differences.ERROR

    def for_kernels(self) -> "FiniteSum":
        """The objective without its rows, so that a kernel that takes it serves any n."""
        return dataclasses.replace(self, data=self.data.for_kernels())

    def unguarded(self) -> "FiniteSum":
        """The same objective, or one whose passes may be NaN where this one's are not.

        To keep rows of weight 0 from the loss, each lane of `vmap` needs its own copy of the rows.
        """
        if not (self.data.is_plain and self.data.weights and is_straight(self.function)):
            return self
        return dataclasses.replace(self, data=dataclasses.replace(self.data, unguarded=True))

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

    def check_passable(self, reader: str = "this method") -> None:
        """Raises if a pass over all the examples would not end."""
        if self.data.is_unlimited:
            raise ValueError(
                f"{reader} reads every example, and with_keys has made {self.size:,} of them; "
                "give it a number of copies, as in sj.with_keys(data, key, copies=100)."
            )

    def reported(self) -> Batch:
        """What the objective's value is taken over. Of unlimited copies, it is a fixed sample."""
        if not self.data.is_unlimited:
            return self.everything()
        rows = self.data.num_rows
        return Stratified(xp.zeros(2, xp.uint32), self.size, rows * -(-_REPORTED // rows))

    def hessian_product(
        self, params: PyTree, examples: Examples, secant: Secant, width: int = 1
    ) -> Callable[[PyTree], PyTree]:
        """`products`, for one direction."""
        return one_at_a_time(self.products(params, examples, secant, width))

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
            error = self._sampling_error(params, grad, batch).astype(value.dtype)
        return Anchor(params, grad, value, xp.asarray(batch.size, xp.int32), error)

    def _sampling_error(self, params: PyTree, grad: PyTree, batch: Batch) -> jax.Array:
        """Two standard errors of the batch gradient (Lemma 3.1), and more for a tiny batch."""
        if isinstance(batch, Everything) or xp.known(batch.size == self.size):
            return xp.zeros(())
        size = xp.asarray(batch.size, float)

        def second_moment(chunk: Examples) -> jax.Array:
            squares = chunk.weigh(chunk.weigh(self.grad_norms_sq(params, chunk)))
            return squares.mean() * size / len(chunk.index)

        variance = self.mean(second_moment, batch, most=self.most_rows(params)) - norm_sq(grad)
        unseen = 1 - size / xp.asarray(self.size, float) * batch.distinct
        margin = 2 + 30 / size  # a variance from few examples is itself uncertain
        error = margin * xp.sqrt(unseen * xp.maximum(variance, 0) / (size - 1))
        return xp.where(unseen <= 0, 0, xp.where(size > 1, error, xp.inf))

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
