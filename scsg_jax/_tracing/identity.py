"""Descriptions that are equal only for traces that compute the same, derivatives included."""

import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from scsg_jax._basics import internals
from scsg_jax._basics.tree import is_key, is_traced, signature
from scsg_jax._tracing.operations import Listing, Values

_ORDERS = 3, 2  # of the derivatives that a fit's Hessian takes, and that a fit itself does
_RULES = ("custom_jvp_call", "custom_vjp_call")
_LABELS = ("name", "computation")  # beside a jaxpr, these say nothing more

# For the jaxpr of a `jit`, which JAX keeps with its derivatives. Elsewhere a rule may run again.
_seen: weakref.WeakKeyDictionary[Any, dict[Any, Hashable]] = weakref.WeakKeyDictionary()


class _RuleFailed(Exception):
    """A rule does not serve for all of its operands at once."""


class Description(tuple):
    """A long tuple that is hashed once."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def describe(listing: Listing, values: Values, args: tuple) -> Description:
    """Where a rule cannot be traced on its own, the whole gradient shows what it does."""

    def operations(order: int) -> Iterator[Hashable]:
        for x in listing.operations:
            own = functools.partial(_operation, x.primitive, x.params, order)
            yield own() if x.jit is None else _once(*x.jit, order, own), x.operands, x.context

    def gradient(values: Values, first: Any, *others: Any) -> Any:
        results, pullback = jax.vjp(
            lambda first: listing.evaluate(values, jax.tree.leaves((first, others))), first
        )
        return pullback(results)

    structure, types = inputs = signature((values, *args))
    ends = inputs, tuple(map(_array, listing.fixed)), tuple(listing.outputs)
    for order in _ORDERS:
        with contextlib.suppress(_RuleFailed):
            return Description([ends, *operations(order)])
    try:
        traced = jax.make_jaxpr(gradient)(*structure.unflatten(types))
    except Exception:
        return Description([object()])  # like no other
    return Description([ends, *operations(0), _jaxpr(traced, 0)])


def _once(jaxpr: Any, part: Any, order: int, description: Callable[[], Hashable]) -> Hashable:
    known = _seen.setdefault(jaxpr, {})
    if (part, order) not in known:
        known[part, order] = description()
    return known[part, order]


def _operation(primitive: Any, params: dict[str, Any], order: int) -> Hashable:
    if primitive.name in _RULES:
        try:
            rule = order and _rule(primitive, params, order)
        except Exception:
            raise _RuleFailed from None
        return primitive, _jaxpr(params["call_jaxpr"], 0), rule

    def setting(name: str, value: Any) -> Hashable:
        own = functools.partial(_setting, value, order)
        return (
            _once(value, None, order, own) if (primitive.name, name) == ("jit", "jaxpr") else own()
        )

    ignored = _LABELS if "jaxpr" in params else ()
    return primitive, *((k, setting(k, x)) for k, x in params.items() if k not in ignored)


def _rule(primitive: Any, params: dict[str, Any], order: int) -> Hashable:
    """A derivative rule is Python code that has not run yet, so this traces it."""
    types, first = params["call_jaxpr"].in_avals, params["num_consts"]
    if primitive.name == "custom_jvp_call":  # a quarter of the time that `jax.jvp` would take
        still = (params["symbolic_zeros"] and not _is_inexact(x) for x in types[first:])
        jaxpr, consts = internals.jvp_rule(params, list(still))
        return _jaxpr(jaxpr, order - 1), *map(_array, consts)
    moving = [k for k in range(first, len(types)) if _is_inexact(types[k])]

    def backward(*operands: Any) -> Any:
        def call(*moved: Any) -> list[Any]:
            now = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            return [
                x
                for x in internals.bind(primitive, params, *now.values())
                if _is_inexact(jax.typeof(x))
            ]

        results, pullback = jax.vjp(call, *(operands[k] for k in moving))
        return results, pullback(results)

    return _jaxpr(jax.make_jaxpr(backward)(*types), 0)  # it is never differentiated again


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _jaxpr(closed: Any, order: int) -> Hashable:
    jaxpr = internals.jaxpr_of(closed)
    numbers: dict[Any, int] = {}

    def atoms(some: Any) -> tuple[Hashable, ...]:
        return tuple(
            _array(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))
            for x in some
        )

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return (
        tuple(zip(atoms(inputs), (x.aval for x in inputs), strict=True)),
        tuple(map(_array, getattr(closed, "consts", ()))),
        *(
            (
                _operation(x.primitive, x.params, order),
                atoms([*x.invars, *x.outvars]),
                internals.origin_of(x)[0],
            )
            for x in jaxpr.eqns
        ),
        atoms(jaxpr.outvars),
    )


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
