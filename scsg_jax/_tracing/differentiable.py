"""Tracing a loss so that its derivative can still be taken afterwards."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from scsg_jax._basics.tree import PyTree, is_float
from scsg_jax._tracing.derivatives import tracers_in_rules
from scsg_jax._tracing.functions import Function, trace


def differentiable(function: Callable[..., Any], x: PyTree, row: PyTree) -> Function:
    """The trace of `function(x, row)`. If that is a scalar, it must have a derivative in x.

    A rule that closes over a part of `row` cannot run once that trace has ended. Such a function
    is traced together with its gradient, which then serves as its reverse rule.
    """
    traced = trace(function, x, row)
    if getattr(traced.result, "shape", None) != () or not is_float(traced.result):
        return traced
    held: set[int] | TypeError
    try:
        held = tracers_in_rules(traced)
    except TypeError as error:  # it seems to have no derivative
        held = error
    if not held:
        return traced
    try:
        both = trace(Partial(_value_and_grad, function), x, row)
    except Exception:
        if isinstance(held, set):  # it has forward mode only
            return traced
        raise held from held.__cause__
    if isinstance(held, set) and held <= set(map(id, both.values.arrays)):
        return traced  # those values belong to the caller's own jit or vmap
    return trace(Partial(_by_its_gradient, both), x, row)


def _value_and_grad(function: Callable[..., Any], x: PyTree, row: PyTree) -> Any:
    return jax.value_and_grad(lambda x: function(x, row))(x)


@jax.custom_vjp
def _by_its_gradient(both: Function, x: PyTree, row: PyTree) -> jax.Array:
    return both(x, row)[0]


def _forward(*args: Any) -> Any:
    if any(x.perturbed for x in jax.tree.leaves(args[::2])):
        raise NotImplementedError(
            "the loss has a derivative rule that closes over a part of the example, so it has no "
            "derivative but in the parameters; pass that part to the rule as an argument."
        )
    both, x, row = jax.custom_derivatives.custom_vjp_primal_tree_values(args)
    return both(x, row)


def _backward(grad: PyTree, weight: jax.Array) -> tuple[None, PyTree, None]:
    return None, jax.tree.map(lambda x: (weight * x).astype(x.dtype), grad), None


_by_its_gradient.defvjp(_forward, _backward, symbolic_zeros=True)
