"""`jax.jit` for functions whose arguments may hold a user's function, or data on disk."""

import collections
import functools
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Constant, flatten, is_traced
from scsg_jax._runtime.pieces import Piece, in_pieces
from scsg_jax._runtime.settings import full_precision

_MOST_OWNERS = 32  # each can own a thousand memory maps, of the 65,530 that Linux allows

# The owners that were used last, each with the caches and keys of the programs that hold it.
_owners: collections.OrderedDict[Any, list[tuple[dict, Any]]] = collections.OrderedDict()


class Owner:
    """A static argument whose programs are dropped once it is out of use, as a function's are."""


class Compiled:
    """A compiled function that is safe to call from the host.

    It has a `jax.jit` for each structure of arguments. That one is dropped, and with it all that
    JAX has compiled for it, once an `Owner` among those arguments has gone out of use.
    """

    def __init__(self, function: Callable[..., Any], *static: str) -> None:
        self._function, self._names = function, list(inspect.signature(function).parameters)
        self._static = static
        self._variants: dict[Any, _Variant] = {}

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        variant, leaves = self._variant(args, keywords)
        return variant(leaves)

    def eval_shape(self, *args: Any) -> Any:
        variant, leaves = self._variant(args, {})
        return variant.jitted.eval_shape(*leaves)

    def lower(self, *args: Any) -> Any:
        variant, leaves = self._variant(args, {})
        return variant.jitted.lower(*leaves)

    def ahead_of_time(self, *args: Any) -> Callable[..., Any]:
        """Compiles now, for later calls with arguments of the same types."""
        program = self.lower(*args).compile()
        return lambda *args: program(*self._variant(args, {})[1])

    def _variant(self, args: tuple, keywords: dict[str, Any]) -> tuple["_Variant", list[Any]]:
        named = dict(zip(self._names, args, strict=False)) | keywords
        for name in self._static:
            if name in named:
                named[name] = Constant(named[name])
        leaves, structure = flatten(named)
        variant = self._variants.get(structure)
        if variant is None:
            variant = self._variants[structure] = _Variant(self._function, self._static, structure)
            for owner in variant.owners:
                _owners.setdefault(owner, []).append((self._variants, structure))
        _mark_as_used(variant.owners)
        return variant, leaves


def _mark_as_used(owners: list[Any]) -> None:
    for owner in owners:
        _owners[owner] = _owners.pop(owner, [])
    while len(_owners) > _MOST_OWNERS:
        for cache, key in _owners.popitem(last=False)[1]:
            cache.pop(key, None)


class _Variant:
    def __init__(self, function: Callable[..., Any], static: tuple, structure: Any) -> None:
        def call(*leaves: Any) -> Any:
            named = structure.unflatten(leaves)
            with xp.using_host(False), full_precision():
                return function(**{k: x.value if k in static else x for k, x in named.items()})

        call.__name__ = function.__name__
        self.jitted = jax.jit(call)
        nodes = list(_nodes(structure))
        self.owners = [x for x in nodes if isinstance(x, Owner | types.FunctionType)]
        self._calls_the_host = any(getattr(x, "calls_the_host", False) for x in nodes)
        self._pieces: dict[Any, Callable[..., Any]] = {}

    def __call__(self, leaves: list[Any]) -> Any:
        if not self._calls_the_host or is_traced(leaves):
            return self.jitted(*leaves)
        traced = self.jitted.trace(*leaves)  # JAX keeps one for the same types and settings
        if traced.jaxpr not in self._pieces:
            structure = flatten(traced.out_info)[1]
            self._pieces[traced.jaxpr] = functools.partial(_run, in_pieces(traced.jaxpr), structure)
        return self._pieces[traced.jaxpr](*leaves)


def _run(pieces: Piece, structure: Any, *leaves: Any) -> Any:
    return structure.unflatten(jax.device_put(pieces(*leaves)))


def _nodes(structure: Any) -> Iterator[Any]:
    """The classes and the static fields in the structure of a pytree."""
    kind, fields = structure.node_data() or (None, None)
    yield from (kind, *fields) if isinstance(fields, tuple) else (kind,)
    for child in structure.children():
        yield from _nodes(child)
