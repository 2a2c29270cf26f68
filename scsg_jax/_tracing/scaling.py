"""Which values of a loss move with its parameters, and which operations only scale or add them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import is_traced
from scsg_jax._tracing.finding import param_types
from scsg_jax._tracing.flow import Flow
from scsg_jax._tracing.opened import Opened
from scsg_jax._tracing.operations import Operation, Place

_ARRANGING = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "rev", "squeeze"}
_ARRANGING |= {"transpose"}
_ADDING = {"add", "add_any", "concatenate", "conj", "cumsum", "dynamic_slice", "gather", "imag"}
_ADDING |= {"pad", "real", "reduce_sum", "select_n", "slice", "split", "stack"}


def signs_held(function: Any) -> tuple[tuple[int, ...], ...]:
    """Of the numbers in each of its leaves. An array or a traced number has none."""
    known = set(map(id, function.values.numbers.values()))
    return tuple(
        tuple(_signs(x).tolist()) if id(x) in known and not is_traced(x) else ()
        for x in jax.tree.leaves(function)
    )


def _signs(x: Any) -> np.ndarray:
    return np.where(np.real(np.asarray(x)) < 0, -1, 1)


class Scaling:
    """A factor whose sign the trace does not show, such as a weight, counts as positive."""

    def __init__(self, opened: Opened) -> None:
        loss, listing = opened.function, opened.listing
        first, count = len(jax.tree.leaves(loss)), len(param_types(loss))
        self.flow, self._numbers = Flow(listing, first, count), opened.values.numbers
        self._held = signs_held(loss)
        self.moving = {Place("argument", first + k) for k in range(count)}
        self.affine = set(self.moving)
        for x in listing.operations:
            if not self.moving_in(x) or x.primitive.name == "stop_gradient":
                continue
            results = zip(x.results, x.gives, strict=True)
            own = {Place("result", k) for k, aval in results if _is_inexact(aval)}
            self.moving |= own
            if self.terms(x) and self.affine.issuperset(self.moving_in(x)):
                self.affine |= own

    def moving_in(self, x: Operation) -> list[Place]:
        return [place for place in x.operands if place in self.moving]

    def terms(self, x: Operation) -> list[tuple[Place, int]]:
        """Each moving operand with the sign of its factor, if the operation is linear in them."""
        name = x.primitive.name
        own = [(k, place) for k, place in enumerate(x.operands) if place in self.moving]
        if name in _ARRANGING or name in _ADDING:
            return [(place, 1) for _, place in own]
        if name in ("sub", "neg"):
            return [(place, -1 if k == len(x.operands) - 1 else 1) for k, place in own]
        if len(own) == 1 and (name in ("mul", "dot_general") or (name, own[0][0]) == ("div", 0)):
            return [(place, self.sign(x.operands[1 - k])) for k, place in own]
        return []

    def sign(self, place: Place) -> int:
        """Of a value that does not move."""
        if place.table in self._numbers:
            return int(_signs(self._numbers[place.table][place.number]))
        if place.table == "fixed":
            return 1 if is_traced(x := self.flow.fixed(place)) else int(_signs(x).max(initial=-1))
        if (x := self.flow.source(place)) is None:
            return 1
        name, first = x.primitive.name, x.operands[0] if x.operands else place
        if name == "slice" and first.table == "argument" and first.number < len(self._held):
            held = self._held[first.number]
            return held[x.params["start_indices"][0]] if held else 1
        if name in ("mul", "div"):
            return self.sign(first) * self.sign(x.operands[1])
        return -self.sign(first) if name == "neg" else self.sign(first) if name in _ARRANGING else 1

    def root(self, place: Place) -> tuple[Place, int]:
        """The value of which this one is a multiple plus a constant, and the sign of that."""
        sign = 1
        while (x := self.flow.source(place)) and len(terms := self.terms(x)) == 1:
            if x.primitive.name in ("dynamic_slice", "gather", "slice", "split"):
                break
            place, sign = terms[0][0], sign * terms[0][1]
        return place, sign


def _is_inexact(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)
