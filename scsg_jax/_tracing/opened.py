"""A loss with its nested calls entered, which gives access to what it computes on the way."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxprs_in_params

from scsg_jax._basics.tree import PyTree, signature, working_dtype
from scsg_jax._runtime.settings import full_precision
from scsg_jax._tracing.functions import Function
from scsg_jax._tracing.layers import Layers
from scsg_jax._tracing.operations import Operand, Operation, Place, take_apart

LOOKUPS = ("gather", "dynamic_slice")


class Opened:
    """The arguments of its `listing` are the leaves of the function, the parameters and the row."""

    def __init__(self, loss: Function) -> None:
        (structure, types), self.function = signature(loss), loss
        arguments = loss.computation.arguments[0].unflatten(loss.computation.arguments[1])
        with full_precision():
            closed = jax.make_jaxpr(lambda f, *x: f(*x))(structure.unflatten(types), *arguments)
        self.listing, self.values = take_apart(closed, [], _body)

    def at(self, places: Sequence[Place], params: PyTree, row: PyTree, *edit: Any) -> list[Any]:
        arguments = jax.tree.leaves(self.function) + self.function.computation.leaves(params, row)
        return self.listing._replace(outputs=list(places)).evaluate(self.values, arguments, *edit)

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


def _body(equation: Any) -> Any:
    """A derivative rule is kept, since its code may have kinks, unless it would hide a layer."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call" and _holds_a_layer(params["call_jaxpr"].jaxpr):
        return params["call_jaxpr"]
    return params["jaxpr"] if name in ("jit", "checkpoint", "remat2") else None


def _holds_a_layer(jaxpr: Any) -> bool:
    inner = (x for equation in jaxpr.eqns for x in jaxprs_in_params(equation.params))
    own = any(x.primitive.name in ("dot_general", *LOOKUPS) for x in jaxpr.eqns)
    return own or any(map(_holds_a_layer, inner))
