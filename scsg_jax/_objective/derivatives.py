"""What each kind of loss provides: its structure, and the derivatives of some examples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from scsg_jax._basics.algebra import pick, sub
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Examples
from scsg_jax._tracing.cost import Cost
from scsg_jax._tracing.derivatives import Modes
from scsg_jax._tracing.layers import Layers
from scsg_jax._tracing.views import View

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


class Derivatives(Objective):
    """A subclass defines these, beside the compact gradients of `Objective`."""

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
