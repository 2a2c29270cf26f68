"""Telling from a function's operations that each entry of its result depends on one entry."""

from collections.abc import Callable
from typing import Any

import jax

from scsg_jax._basics import internals
from scsg_jax._basics.tree import PyTree, types_of

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ENTRYWISE = frozenset(
    [
        "abs",
        "add",
        "and",
        "atan2",
        "cbrt",
        "clamp",
        "convert_element_type",
        "copy",
        "cos",
        "div",
        "eq",
        "exp",
        "expm1",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tanh",
        "xor",
    ]
)
_MIXED = -1  # the source of a value that combines entries; a value with none has the source None


def is_entrywise(function: Callable[..., PyTree], tree: PyTree, *others: Any) -> bool:
    """Whether `function(tree, *others)` treats each entry of `tree` on its own.

    An operation that is not known to do so makes the answer False.
    """
    traced = internals.jaxpr_of(jax.make_jaxpr(lambda x: function(x, *others))(types_of(tree)))
    sources = _follow(traced, list(range(len(traced.invars))))
    return all(source in (None, leaf) for leaf, source in enumerate(sources))


def _follow(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """The leaf that each output comes from, given the same for the inputs."""
    sources = {id(variable): x for variable, x in zip(jaxpr.invars, inputs, strict=True)}
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [sources.get(id(x)) for x in equation.invars]
        leaves = set(given) - {None}
        if name in _CALLS:
            found = _follow(internals.jaxpr_of(equation.params[_CALLS[name]]), given)
        elif not leaves or (len(leaves) == 1 and name in _ENTRYWISE):
            found = [next(iter(leaves), None)] * len(equation.outvars)
        else:
            found = [_MIXED] * len(equation.outvars)
        sources.update(zip(map(id, equation.outvars), found, strict=True))
    return [sources.get(id(x)) for x in jaxpr.outvars]
