"""Which derivatives JAX has for a function, and all that the solver needs, made from those.

A `custom_vjp` has reverse mode only, a `while_loop` has forward mode only, and some special
functions have no second derivative. Below, `losses` takes a point and returns a vector.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree

from scsg_jax._basics import internals
from scsg_jax._basics.algebra import vdot
from scsg_jax._basics.tree import PyTree, is_traced, signature
from scsg_jax._runtime.settings import full_precision
from scsg_jax._tracing import differences
from scsg_jax._tracing.differences import Losses
from scsg_jax._tracing.functions import Computation, Function

TANGENTS = 64  # that forward mode carries at once to form a gradient

_known: weakref.WeakKeyDictionary[Computation, tuple["Modes", set[int]]] = (
    weakref.WeakKeyDictionary()
)


class Modes(NamedTuple):
    """The derivatives that exist. At least one of the first two does."""

    forward: bool = True
    reverse: bool = True
    second: bool = True  # forward mode, over either of them

    def product_error(self, dtype: Any) -> float:
        """The relative error of a product with the Hessian."""
        return float(jnp.finfo(dtype).eps) if self.second else differences.ERROR

    def pullback(self, losses: Losses, x: PyTree) -> tuple[jax.Array, Callable[[Any], PyTree]]:
        """`losses(x)`, and the map from weights to the gradient of the weighted sum."""
        if not self.reverse:
            return losses(x), lambda weights: self.grad(lambda x: vdot(weights, losses(x)), x)
        values, pullback = jax.vjp(losses, x)
        # Differentiated again, `values` must go through a rule and not through the rule's own code.
        return values if self.forward else losses(x), lambda weights: pullback(weights)[0]

    def grad(self, function: Callable[[PyTree], jax.Array], x: PyTree) -> PyTree:
        """Without reverse mode, this costs an evaluation for each entry of `x`."""
        if self.reverse:
            return jax.grad(function)(x)
        flat, unravel = ravel_pytree(x)

        def entry(k: jax.Array) -> jax.Array:
            unit = jax.nn.one_hot(k, len(flat), dtype=flat.dtype)
            return jax.jvp(function, (x,), (unravel(unit),))[1].astype(flat.dtype)

        return unravel(lax.map(entry, jnp.arange(len(flat)), batch_size=min(len(flat), TANGENTS)))

    def change(
        self, derivative: Callable[[PyTree], PyTree], losses: Losses, x: PyTree, direction: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Some first `derivative` of `losses` at `x`, and its change along `direction`."""
        if self.second:
            return jax.jvp(derivative, (x,), (direction,))
        return derivative(x), differences.central(derivative, losses, x, direction)


def modes_of(function: Function) -> Modes:
    """With respect to the first argument of a scalar function. Raises if it has no derivative."""
    return _tried(function)[0]


def tracers_in_rules(function: Function) -> set[int]:
    """The `id` of each traced value that its derivative rules close over."""
    return _tried(function)[1]


def _tried(function: Function) -> tuple[Modes, set[int]]:
    if function.computation not in _known:
        with full_precision():
            _known[function.computation] = _try_modes(function)
    return _known[function.computation]


def _try_modes(function: Function) -> tuple[Modes, set[int]]:
    """A reverse rule is never differentiated. It is there because its code has no sound one."""
    structure, types = signature(function)
    arguments = function.arguments

    tracers: set[int] = set()

    def failure(*transformations: Callable[..., Any]) -> Exception | None:
        def call(function: Function, x: PyTree, *others: Any) -> Any:
            derivative: Any = lambda x: function(x, *others)  # noqa: E731
            for transform in transformations:
                derivative = transform(derivative)
            return derivative(x)

        try:
            traced = jax.make_jaxpr(call)(structure.unflatten(types), *arguments)
        except Exception as error:
            return error
        tracers.update(id(x) for x in traced.consts if is_traced(x))
        if "custom_lin" in _primitives(
            internals.jaxpr_of(traced)
        ):  # which fails only once it is compiled
            return TypeError("a custom_vjp has no forward mode")
        return None

    def push(function: Any) -> Any:
        return lambda x: jax.jvp(function, (x,), (x,))[1]

    no_forward, no_reverse = failure(push), failure(jax.grad)
    if no_forward and no_reverse:
        cause = str(no_reverse).strip().split("\n")[0].split(". ")[0].rstrip(".")
        raise TypeError(
            f"JAX cannot differentiate the loss in reverse mode ({cause}), nor in forward mode; "
            "give the part that it cannot differentiate a rule, with jax.custom_vjp or "
            "jax.custom_jvp, or hold that part constant with jax.lax.stop_gradient."
        ) from no_reverse
    second = not no_forward and not failure(push if no_reverse else jax.grad, push)
    return Modes(not no_forward, not no_reverse, second), tracers


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)
