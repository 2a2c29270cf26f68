"""Descriptions that are equal only for traces that compute the same, derivatives included."""

import functools
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from scsg_jax._core.tree import is_key, is_traced
from scsg_jax._tracing.operations import Listing, bind

_ORDER = 2  # of the highest derivative that is ever taken of a user's function
_RULES = ("custom_jvp_call", "custom_vjp_call")

# JAX keeps the trace of a jitted function, so most inner jaxprs have been seen before.
_seen: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def describe(listing: Listing) -> Hashable:
    operations = (
        (_operation(x.primitive, x.params, _ORDER), x.operands, x.context)
        for x in listing.operations
    )
    return *operations, tuple(map(_array, listing.fixed)), tuple(listing.outputs)


def _operation(primitive: Any, params: dict[str, Any], order: int) -> Hashable:
    if primitive.name in _RULES:
        return primitive, _jaxpr(params["call_jaxpr"], 0), _rule(primitive, params, order)
    return primitive, *((k, _setting(x, order)) for k, x in params.items() if k != "name")


def _rule(primitive: Any, params: dict[str, Any], order: int) -> Hashable:
    """A derivative rule is Python code that has not run yet, so this traces it."""
    if not order:
        return None
    types = params["call_jaxpr"].in_avals
    moving = [k for k in range(params["num_consts"], len(types)) if _is_inexact(types[k])]

    def derivative(*operands: Any) -> Any:
        def call(*moved: Any) -> list[Any]:
            now = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            return [x for x in bind(primitive, params, *now.values()) if _is_inexact(jax.typeof(x))]

        point = [operands[k] for k in moving]
        if primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        results, pullback = jax.vjp(call, *point)
        return results, pullback(results)

    try:
        traced = jax.make_jaxpr(derivative)(*types)
    except Exception:  # it may still serve for some of its operands, so it is like no other
        return object()
    # A reverse rule is never differentiated again; see `derivatives`.
    return _jaxpr(traced, order - 1 if primitive.name == "custom_jvp_call" else 0)


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _jaxpr(closed: Any, order: int) -> Hashable:
    known = _seen.setdefault(closed, {})
    if order not in known:
        jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
        numbers: dict[Any, int] = {}

        def atoms(some: Any) -> tuple[Hashable, ...]:
            return tuple(
                _array(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))
                for x in some
            )

        inputs = [*jaxpr.constvars, *jaxpr.invars]
        known[order] = (
            tuple(zip(atoms(inputs), (x.aval for x in inputs), strict=True)),
            tuple(map(_array, getattr(closed, "consts", ()))),
            *(
                (_operation(x.primitive, x.params, order), atoms([*x.invars, *x.outvars]), x.ctx)
                for x in jaxpr.eqns
            ),
            atoms(jaxpr.outvars),
        )
    return known[order]


def _setting(value: Any, order: int) -> Hashable:
    """Anything unknown, such as a callback, stands for itself."""
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        return _jaxpr(value, order)
    if isinstance(value, (tuple, list)):
        return type(value), *map(functools.partial(_setting, order=order), value)
    if isinstance(value, (np.ndarray, np.generic, jax.Array, float)):
        return _array(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _array(x: Any) -> Hashable:
    if is_traced(x) or not isinstance(x, (jax.Array, np.ndarray, np.generic, int, float, complex)):
        return object()
    if not getattr(x, "is_fully_addressable", True):
        return object()
    x = np.asarray(jax.random.key_data(x) if isinstance(x, jax.Array) and is_key(x) else x)
    return x.dtype, x.shape, hashlib.blake2b(x.tobytes(), digest_size=16).digest()
