"""A loss with its nested calls entered, which gives access to what it computes on the way."""

from collections.abc import Sequence, Set
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxprs_in_params

from scsg_jax._basics import internals
from scsg_jax._basics.tree import PyTree, signature, working_dtype
from scsg_jax._runtime.settings import full_precision
from scsg_jax._tracing.functions import Function
from scsg_jax._tracing.layers import Layers
from scsg_jax._tracing.operations import Edit, Operand, Operation, Place, take_apart

LOOKUPS = ("gather", "dynamic_slice")


class Opened:
    """The arguments of its `listing` are the leaves of the function, the parameters and the row.

    Attributes:
        offsets: What is taken off some operands, which are features that are to be centred.
        keeps_rules: Whether it has all the loss's own rules for derivatives.
    """

    def __init__(self, loss: Function, offsets: dict[Operand, jax.Array] | None = None) -> None:
        (structure, types), self.function = signature(loss), loss
        self.offsets, self.keeps_rules = offsets or {}, True
        arguments = loss.arguments
        with full_precision():
            closed = jax.make_jaxpr(lambda f, *x: f(*x))(structure.unflatten(types), *arguments)
        self.listing, self.values = take_apart(closed, [], self._body)

    def _body(self, equation: Any) -> Any:
        """A derivative rule is kept, since its code may have kinks, unless it hides a layer."""
        name, params = equation.primitive.name, equation.params
        if name == "custom_jvp_call" and _holds_a_layer(internals.jaxpr_of(params["call_jaxpr"])):
            self.keeps_rules = False
            return params["call_jaxpr"]
        if name == "unstack":
            return _as_slices(equation.invars[0].aval, params["axis"])
        return params["jaxpr"] if name in ("jit", "checkpoint", "remat2") else None

    def __call__(self, params: PyTree, row: PyTree) -> jax.Array:
        return self.at(self.listing.outputs, params, row)[0]

    def at(
        self,
        places: Sequence[Place],
        params: PyTree,
        row: PyTree,
        edit: Edit = lambda at, place, x: x,
        only: Set[int] | None = None,
    ) -> list[Any]:
        def centred(at: Operand, place: Place, x: jax.Array) -> jax.Array:
            return edit(
                at, place, x - self.offsets[at].astype(x.dtype) if at in self.offsets else x
            )

        arguments = jax.tree.leaves(self.function) + self.function.computation.leaves(params, row)
        listing = self.listing._replace(outputs=list(places))
        return listing.evaluate(self.values, arguments, centred, only)

    def offset_of(self, features: Place) -> Any:
        operations, found = self.listing.operations, self.offsets.items()
        return next((x for (k, j), x in found if operations[k].operands[j] == features), 0)

    def shifted(
        self, layers: Layers, places: Sequence[Place], params: PyTree, row: PyTree, shifts: Any
    ) -> tuple[jax.Array, list[Any]]:
        """The loss with `shifts` added to the sums, and the values at `places`."""
        added = {place: by for x, by in zip(layers.sums, shifts, strict=True) for place in x.places}

        def shift(_: Operand, place: Place, x: jax.Array) -> jax.Array:
            return x + added[place].reshape(x.shape).astype(x.dtype) if place in added else x

        loss, *seen = self.at([*self.listing.outputs, *places], params, row, shift)
        return loss.astype(working_dtype(params)), seen

    def direct(self, layers: Layers, params: PyTree, row: PyTree) -> jax.Array:
        """The loss, with derivatives that go through no product, bias or lookup."""

        def hold(operand: Operand, _: Place, x: jax.Array) -> jax.Array:
            return lax.stop_gradient(x) if operand in layers.claimed else x

        return self.at(self.listing.outputs, params, row, hold)[0].astype(working_dtype(params))

    def lookups(self, layers: Layers) -> list[Operation]:
        return [self.listing.operations[x.operation] for x in layers.lookups]

    def tables(self, layers: Layers, params: PyTree, row: PyTree) -> dict[Place, jax.Array]:
        places = list(dict.fromkeys(x.operands[0] for x in self.lookups(layers)))
        return dict(zip(places, self.at(places, params, row), strict=True))


def _as_slices(aval: Any, axis: int) -> Any:
    """`a, b = x` is one operation in newer releases of JAX, and a slice for each in older ones."""

    def parts(x: jax.Array) -> list[jax.Array]:
        return [lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis])]

    return jax.make_jaxpr(parts)(jax.ShapeDtypeStruct(aval.shape, aval.dtype))


def _holds_a_layer(jaxpr: Any) -> bool:
    inner = (x for equation in jaxpr.eqns for x in jaxprs_in_params(equation.params))
    own = any(x.primitive.name in ("dot_general", *LOOKUPS) for x in jaxpr.eqns)
    return own or any(map(_holds_a_layer, inner))
