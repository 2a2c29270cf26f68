"""A user's function as an argument of compiled programs.

It is traced at every call, and all else is taken from that trace. The values that it closes over
are the leaves of a `Function`. The rest is a `Computation`, of which equal traces share one, and so
they share their programs.
"""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType

from scsg_jax._basics.tree import PyTree, has_explicit_axes, pytree, signature, static, varying_axes
from scsg_jax._runtime import settings
from scsg_jax._runtime.programs import Owner
from scsg_jax._tracing.bound import with_arrays_as_arguments
from scsg_jax._tracing.identity import Description, describe
from scsg_jax._tracing.operations import Listing, Values, take_apart
from scsg_jax._tracing.reads import Read
from scsg_jax._tracing.sealed import hides_its_flow, sealed

_known: weakref.WeakValueDictionary[Any, "Computation"] = weakref.WeakValueDictionary()


class Computation(Owner):
    """All of a function but its values.

    Attributes:
        arguments: The structure of its arguments, and the types of their leaves.
        result: The same for what it returns.
        listing: That of the latest trace. An older one may hold rules that have since changed.
    """

    listing: Listing

    def __init__(self, arguments: Any, result: Any) -> None:
        self.arguments, self.result = arguments, result

    def __call__(self, values: Values, *args: Any) -> Any:
        return self.result[0].unflatten(self.listing.evaluate(values, self.leaves(*args)))

    def leaves(self, *args: Any) -> list[Any]:
        """In the dtypes of the trace. A leaf that is never read may be None."""
        structure, types = self.arguments
        return [
            x
            if x is None or getattr(x, "dtype", None) == like.dtype
            else jnp.asarray(x, like.dtype)
            for x, like in zip(structure.flatten_up_to(args), types, strict=True)
        ]


@pytree
class Function:
    """It takes arguments of the shapes that it was traced with."""

    values: Values
    computation: Computation = static()

    def __call__(self, *args: Any) -> Any:
        return self.computation(self.values, *args)

    @property
    def arguments(self) -> tuple[PyTree, ...]:
        """The shapes and dtypes of what it takes."""
        structure, types = self.computation.arguments
        return structure.unflatten(types)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        structure, types = self.computation.result
        return structure.unflatten(types)

    def reads(self, argument: int) -> list[Read]:
        """For each leaf of an argument."""
        counts = [x.num_leaves for x in self.computation.arguments[0].children()]
        return self.computation.listing.reads[sum(counts[:argument]) :][: counts[argument]]


def trace(function: Callable[..., Any], *args: Any) -> Function:
    """What `function` computes now, for arguments with the types of `args`."""
    with settings.full_precision(), _without_explicit_axes():
        closed, result, bound = _jaxpr(function, args)
        if hides_its_flow(closed):
            closed = jax.make_jaxpr(sealed(closed))(*signature((bound, *args))[1])
        if varying_axes(closed.consts):  # its gradient would be summed over the devices
            raise ValueError(
                "a function closes over a value that varies within shard_map; bind that value as "
                "an argument, with jax.tree_util.Partial(function, value)."
            )
        listing, values = take_apart(closed, bound)
        key = Description([signature(result), describe(listing, values, args)])
    computation = _known.setdefault(key, Computation(signature(args), signature(result)))
    computation.listing = listing
    return Function(values, computation)


def _jaxpr(function: Callable[..., Any], args: tuple) -> tuple[Any, PyTree, list[Any]]:
    """Also the shapes of the result, and any arrays that the jaxpr takes before `args`."""

    def record(call: Callable[..., Any], bound: list[Any]) -> tuple[Any, PyTree, list[Any]]:
        structure, types = signature((bound, *args))
        with settings.as_the_user():  # JAX keeps a trace for each function object, so `call` is new
            return *jax.make_jaxpr(call, return_shape=True)(*structure.unflatten(types)), bound

    try:
        found = record(lambda _, *args: function(*args), [])
        if not varying_axes(found[0].consts) and not any(map(has_explicit_axes, found[0].consts)):
            return found
    except Exception:
        if not with_arrays_as_arguments(function)[1]:
            raise
    return record(*with_arrays_as_arguments(function))


def _without_explicit_axes() -> contextlib.AbstractContextManager[Any]:
    """A run has automatic axes, which a trace with explicit ones would not fit."""
    if AxisType.Explicit not in jax.sharding.get_abstract_mesh().axis_types:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
