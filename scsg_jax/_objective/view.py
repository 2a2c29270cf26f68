"""The objective as a method sees it. This is the public part of `FiniteSum`."""

from typing import Any, NamedTuple

import jax
import optax

from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._data.base import Visit
from scsg_jax._objective.dual import NEEDS, Dual
from scsg_jax._sampling.batches import Batch, Examples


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


def variance_reduced(change: PyTree, anchor_grad: PyTree) -> PyTree:
    """ν = (∇fᵢ(x) − ∇fᵢ(x₀)) + g, given the difference in brackets. Line 8 of Algorithm 2."""
    return optax.tree.add(change, anchor_grad)


class Objective:
    """The mean loss plus the penalty, as a method sees it.

    Parameters come in at least float32. `examples` is what the solver hands to an inner step. A
    `penalties.smooth` counts as a part of every example's loss.
    """

    @property
    def size(self) -> int:
        """The number of examples, n."""
        raise NotImplementedError

    def anchor(self, params: PyTree, batch: Batch | None = None, *, keep: bool = False) -> Anchor:
        """The loss and its gradient over a batch, in chunks.

        Args:
            params: Where to evaluate.
            batch: From `sample_subset`. The default is all the data.
            keep: Say True if inner steps will draw from this batch, so that data on disk is read
                only once.
        """
        raise NotImplementedError

    def grad(self, params: PyTree, examples: Examples) -> PyTree:
        """The mean gradient of the loss over `examples`."""
        raise NotImplementedError

    def variance_reduced_grad(self, params: PyTree, anchor: Anchor, examples: Examples) -> PyTree:
        """∇fᵢ(params) − ∇fᵢ(anchor) + anchor.grad over `examples`, for the stage's own anchor."""
        raise NotImplementedError

    def grad_change(self, params: PyTree, anchor: PyTree, batch: Batch) -> PyTree:
        """The mean of ∇fᵢ(params) − ∇fᵢ(anchor) over a batch, in small chunks."""
        raise NotImplementedError

    def descend(self, params: PyTree, direction: PyTree, step_size: Scalar) -> PyTree:
        """params − step_size · direction, followed by the penalty's proximal map."""
        raise NotImplementedError

    def strong_convexity(self, params: PyTree) -> jax.Array:
        """The least strength of the penalty's l2 term, or 0 without one."""
        raise NotImplementedError

    def pulled_to(self, centre: PyTree, strength: Scalar) -> "Objective":
        """This objective with (strength / 2) ‖x − centre‖² added to its penalty."""
        raise NotImplementedError

    def dual(self, params: PyTree) -> Dual:
        """The dual problem, or a `ValueError` that says what it needs."""
        raise ValueError(f"{NEEDS}, but this loss is your own, or has a smooth penalty.")

    def example_grads(self, params: PyTree, examples: Examples) -> PyTree:
        """Each example's gradient in its most compact form: for a linear model, the residual."""
        raise NotImplementedError

    def expand(self, compact: PyTree, examples: Examples, params: PyTree) -> PyTree:
        """The mean of such compact gradients, shaped like `params`."""
        raise NotImplementedError

    def example_grad_shapes(self, params: PyTree) -> PyTree:
        """The shapes and dtypes of one example's compact gradient."""
        raise NotImplementedError

    def scan(self, params: PyTree, visit: Visit, carry: Any) -> Any:
        """Calls `visit(carry, examples, rows)` on all the data, in chunks.

        Chunks are small enough for `example_grads`. `rows` holds the row numbers, with n for
        padding, and `examples` are weighted as in an inner step.
        """
        raise NotImplementedError
