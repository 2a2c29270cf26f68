"""Keeping jaxlib 0.10.2 from a fusion that it gets wrong on a CPU.

It miscompiles `v - (q * v).sum(-1, keepdims=True)` for a large `v` with an axis that `q` lacks.
Mapping a loss's derivative over directions makes just that, so such sums are set apart.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib

from scsg_jax._basics import internals
from scsg_jax._basics.tree import flatten
from scsg_jax._tracing.operations import Place, take_apart


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, for use within a program. Loops in it are left as they are."""
    if jaxlib.__version__ != "0.10.2":
        return function

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        if not _sums_a_stack(internals.jaxpr_of(closed)):
            return flatten(shapes)[1].unflatten(internals.evaluate(closed, closed.consts))
        listing, values = take_apart(closed, [], _jit)
        made = {Place("result", k): x for x in listing.operations for k in x.results}

        def apart(_: Any, place: Place, x: Any) -> Any:
            last = made.get(place)
            if last is None or not _is_at_risk(last.primitive, last.takes):
                return x
            of_products = (y := made.get(last.operands[0])) and y.primitive.name == "mul"
            return jnp.where(x != x, jnp.nan, x) if of_products else x

        return flatten(shapes)[1].unflatten(listing.evaluate(values, [], apart))

    return call


def _jit(equation: Any) -> Any:
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _is_at_risk(primitive: Any, operands: Any) -> bool:
    if primitive.name != "reduce_sum":
        return False
    return operands[0].ndim > 2 and jnp.issubdtype(operands[0].dtype, jnp.floating)


def _sums_a_stack(jaxpr: Any) -> bool:
    return any(
        _is_at_risk(x.primitive, [y.aval for y in x.invars])
        or ((inner := _jit(x)) is not None and _sums_a_stack(internals.jaxpr_of(inner)))
        for x in jaxpr.eqns
    )
