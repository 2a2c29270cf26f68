"""Proving from its operations that a loss is convex, so that its program needs no code for saddles.

The rules are a few of those of disciplined convex programming. What they miss costs only time.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from scsg_jax._basics import internals
from scsg_jax._basics.tree import is_traced
from scsg_jax._tracing.functions import Function
from scsg_jax._tracing.operations import Place

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_REARRANGING = {"broadcast_in_dim", "copy", "reduce_sum", "reshape", "rev", "squeeze", "transpose"}
_PICKING = {"dynamic_slice", "gather", "slice"}
_JOINING = {"add", "concatenate", "pad", "stack"}


class Kind(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    EXPONENTIALS = 2  # a sum of them, whose logarithm is convex too
    CURVED = 3


class Form(NamedTuple):
    kind: Kind
    sign: int = 0  # of a constant, or else of the curvature; 0 if it is not known


_ANY, _CONVEX, _FIXED = Form(Kind.CURVED), Form(Kind.CURVED, 1), Form(Kind.CONSTANT)


def is_convex(loss: Function) -> bool:
    """In its first argument, for the numbers that it holds now."""
    listing, numbers = loss.computation.listing, loss.values.numbers
    params = loss.computation.arguments[0].children()[0].num_leaves
    forms = {Place("argument", k): Form(Kind.AFFINE) for k in range(params)}
    for name, held in numbers.items():
        known: Any = [] if is_traced(held) else np.asarray(held)
        forms |= {Place(name, k): _number(x) for k, x in enumerate(known)}
    for x in listing.operations:
        found = _after(x.primitive.name, x.params, [forms.get(k, _FIXED) for k in x.operands])
        forms |= {Place("result", k): found[i % len(found)] for i, k in enumerate(x.results)}
    return _bends_up(forms.get(listing.outputs[0], _FIXED))


def _bends_up(form: Form) -> bool:
    return form.kind <= Kind.AFFINE or form.sign > 0


def _number(x: Any) -> Form:
    if np.ndim(x) or np.iscomplexobj(x):
        return _FIXED
    return Form(Kind.CONSTANT, int(x >= 0) - int(x < 0))


def _after(name: str, params: dict[str, Any], given: list[Form]) -> list[Form]:
    """For each result of an operation, or one for all."""
    if name not in _CALLS:
        return [_rule(name, params, given) if given else _FIXED]
    jaxpr = internals.jaxpr_of(params[_CALLS[name]])
    if internals.function_name(jaxpr) == "logaddexp":  # its operations do not show it
        return [_rule("logaddexp", params, given)]
    forms = dict(zip(jaxpr.invars, given, strict=True))

    def of(x: Any) -> Form:
        return _number(x.val) if isinstance(x, Literal) else forms.get(x, _FIXED)

    for x in jaxpr.eqns:
        found = _after(x.primitive.name, x.params, list(map(of, x.invars)))
        forms |= {result: found[i % len(found)] for i, result in enumerate(x.outvars)}
    return list(map(of, jaxpr.outvars))


def _rule(name: str, params: dict[str, Any], given: list[Form]) -> Form:
    first, *others = given
    highest, alone = max(x.kind for x in given), all(x.kind == Kind.CONSTANT for x in others)
    as_float = "new_dtype" in params and jax.dtypes.issubdtype(params["new_dtype"], np.floating)
    if name in _REARRANGING or as_float or (name in _PICKING and alone):
        return first
    if name == "neg":
        return _times(first, -1)
    if highest == Kind.CONSTANT or name == "stop_gradient":
        return _FIXED
    if name in _JOINING or (name == "select_n" and first.kind == Kind.CONSTANT):
        return functools.reduce(_sum, given if name in _JOINING else others)
    if name == "sub":
        return _sum(first, _times(others[0], -1))
    if name in ("mul", "dot_general", "div") and alone:
        return _times(first, others[0].sign)
    if name in ("mul", "dot_general") and first.kind == Kind.CONSTANT:
        return _times(others[0], first.sign)
    if first.kind == Kind.EXPONENTIALS and name in ("log", "log1p", "abs"):
        return first if name == "abs" else _CONVEX
    if highest == Kind.AFFINE and name == "exp":
        return Form(Kind.EXPONENTIALS, 1)
    squared = name == "square" or (name == "integer_pow" and params["y"] == 2)
    return _CONVEX if highest == Kind.AFFINE and (squared or name == "logaddexp") else _ANY


def _times(form: Form, sign: int) -> Form:
    return Form(Kind.CURVED if form.kind > Kind.AFFINE else form.kind, form.sign * sign)


def _sum(one: Form, other: Form) -> Form:
    low, high = sorted((one, other))
    if high.kind <= Kind.AFFINE:
        return Form(high.kind)
    if high.kind == Kind.EXPONENTIALS and low.sign > 0 and low.kind != Kind.AFFINE:
        return high
    return Form(Kind.CURVED, high.sign * (low.kind <= Kind.AFFINE or low.sign == high.sign))
