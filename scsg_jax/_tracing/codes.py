"""Finding the entries of an example that a loss uses as indices. JAX would clamp a wrong one."""

import math
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params

from scsg_jax._basics import xp
from scsg_jax._tracing.factors import codes_in, unwrapped
from scsg_jax._tracing.finding import flow_of
from scsg_jax._tracing.flow import Flow, result_of
from scsg_jax._tracing.functions import Computation, Function
from scsg_jax._tracing.opened import LOOKUPS
from scsg_jax._tracing.operations import Operation, Place
from scsg_jax._tracing.views import keeps_the_order

_TESTS = ("lt", "le", "gt", "ge", "eq", "ne")

_known: weakref.WeakKeyDictionary[Computation, tuple["Code", ...]] = weakref.WeakKeyDictionary()


class Code(NamedTuple):
    """Some entries of one leaf of an example, which index a table after `offset` is added."""

    leaf: int
    entries: np.ndarray  # their places in the flat leaf
    offset: int = 0
    size: int = 0  # of the table along that axis

    def indices(self, rows: Any) -> Any:
        """Of a leaf with a first axis for the rows."""
        own = rows.reshape(len(rows), -1)
        first, last = int(self.entries[0]), int(self.entries[-1])
        in_order = np.array_equal(self.entries, np.arange(first, last + 1))
        own = own[:, first : last + 1] if in_order else own[:, self.entries]
        if own.dtype.kind == "i" and own.dtype.itemsize >= 4:
            return own + self.offset if self.offset else own
        return xp.trunc(own.astype(xp.result_type(own.dtype, np.float32))) + self.offset

    def outside(self, indices: Any) -> Any:
        return ~((indices >= -self.size) & (indices < self.size))


def codes_of(loss: Function) -> tuple[Code, ...]:
    """Of a function of (params, row). Left out are those that the loss tests or masks itself."""
    if loss.computation not in _known:
        found = _codes(flow_of(loss)) if _looks_up(loss.computation.listing.operations) else ()
        _known[loss.computation] = found
    return _known[loss.computation]


def _looks_up(operations: Iterable[Any]) -> bool:
    return any(
        x.primitive.name in LOOKUPS or any(_looks_up(y.eqns) for y in jaxprs_in_params(x.params))
        for x in operations
    )


def _codes(flow: Flow) -> tuple[Code, ...]:
    tests = (x for x in flow.operations if x.primitive.name in _TESTS and not _wraps(flow, x))
    tested = [code for x in tests for place in x.operands if (code := code_at(flow, place))]
    found = {}
    for x in flow.operations:
        for axis, place in codes_in(flow, x) if x.primitive.name in LOOKUPS else ():
            code = code_at(flow, place)
            if code is None or x.params["slice_sizes"][axis] != 1 or _is_guarded(flow, x, code):
                continue
            if not any(
                y.leaf == code.leaf and np.isin(y.entries, code.entries).any() for y in tested
            ):
                code = code._replace(entries=code.entries.ravel(), size=x.takes[0].shape[axis])
                found[code.leaf, code.entries.tobytes(), code.offset, code.size] = code
    return tuple(found.values())


def _wraps(flow: Flow, test: Operation) -> bool:
    """Whether it is JAX's own test for a negative index."""
    after = flow.only_reader(result_of(test))
    return (
        after is not None
        and unwrapped(flow, result_of(after)) != result_of(after)
        and (after.primitive.name == "select_n")
    )


def _is_guarded(flow: Flow, lookup: Operation, code: Code) -> bool:
    """By a mode that the user chose, or by a mask, as for a list of codes that is padded."""
    mode, fill = lookup.params.get("mode"), lookup.params.get("fill_value")
    if mode == lax.GatherScatterMode.CLIP or (fill is not None and fill == fill):
        return True
    after = flow.only_reader(result_of(lookup))
    while after is not None and keeps_the_order(after):
        after = flow.only_reader(result_of(after))
    masks = ("select_n", "mul", "dot_general") if code.entries.size > 1 else ("select_n",)
    return after is not None and after.primitive.name in masks


def code_at(flow: Flow, place: Place) -> Code | None:
    """The value there, if it is some entries of the example plus a whole number."""
    place, x = unwrapped(flow, place), flow.source(unwrapped(flow, place))
    if x is None:
        if not flow.labels[place].of_example or not (size := flow.size(place)):
            return None
        return Code(place.number - flow.first_of_the_row, np.arange(size))
    name, fixed = x.primitive.name, [k for k, y in enumerate(x.operands) if y.table == "fixed"]
    if name in ("add", "sub") and len(fixed) == 1 and (name, fixed[0]) != ("sub", 0):
        code, number = code_at(flow, x.operands[1 - fixed[0]]), flow.fixed(x.operands[fixed[0]])
        if code is None or np.ndim(number) or np.asarray(number).dtype.kind not in "iu":
            return None
        return code._replace(offset=code.offset + int(number) * (1 if name == "add" else -1))
    if name != "slice" or (code := code_at(flow, x.operands[0])) is None:
        return None
    shape = x.takes[0].shape
    if code.entries.size != math.prod(shape) or not x.gives[0].size:
        return None
    strides = x.params["strides"] or [1] * len(shape)
    bounds = map(slice, x.params["start_indices"], x.params["limit_indices"], strides)
    return code._replace(entries=code.entries.reshape(shape)[tuple(bounds)].ravel())
