"""What one example of a loss costs, counted from its trace and never from the clock.

The unit is an *operation*: the time of one addition within a large array. The weights are rough,
but they only choose between methods whose costs differ severalfold.
"""

import functools
import math
import operator
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal, jaxprs_in_params

from scsg_jax._tracing.finding import param_types
from scsg_jax._tracing.functions import Computation, Function
from scsg_jax._tracing.opened import LOOKUPS
from scsg_jax._tracing.operations import Place

IN_A_PRODUCT = 1 / 16  # a multiplication and an addition, in a product of large matrices
LOOKUP = 6  # an entry that is gathered, or scattered into a gradient
_SPECIAL = 4  # an entry of exp or the like, beyond an addition
_TRIPS = 16  # of a loop whose length the trace does not show

_PARAMS, _EXAMPLE, _BOTH = 1, 2, 3  # what a value depends on
_FREE = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "slice", "squeeze"}
_SPECIALS = {"cos", "erf", "erfc", "exp", "expm1", "lgamma", "log", "log1p", "logistic", "pow"}
_SPECIALS |= {"sin", "tanh"}
_FACTORISATIONS = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}

_known: weakref.WeakKeyDictionary[Computation, "Cost"] = weakref.WeakKeyDictionary()


class Cost(NamedTuple):
    """For one example among many, which share the work on the parameters alone.

    Attributes:
        gradient: The operations of its loss and gradient.
        product: Those of its Hessian times one direction, of several that are taken at once.
        held: The bytes of intermediate values that its gradient, or each direction, may keep.
    """

    gradient: float = 0.0
    product: float = 0.0
    held: float = 0.0

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(*(own + times * more for own, more in zip(self, other, strict=True)))


def cost_of(function: Function) -> Cost:
    """Of a function of (params, row), without reading the row."""
    computation = function.computation
    if computation not in _known:
        listing, params, total = computation.listing, len(param_types(function)), Cost()
        sources = {
            Place("argument", k): _PARAMS if k < params else _EXAMPLE
            for k in range(len(listing.reads))
        }
        for x in listing.operations:
            given = [sources.get(place, 0) for place in x.operands]
            total = total.plus(_operation(x.primitive.name, x.params, given, x.takes, x.gives))
            sources |= {Place("result", k): _joined(given) for k in x.results}
        _known[computation] = total
    return _known[computation]


def _joined(sources: Sequence[int]) -> int:
    return functools.reduce(operator.or_, sources, 0)


def _operation(
    name: str, params: dict[str, Any], given: list[int], takes: Sequence[Any], gives: Sequence[Any]
) -> Cost:
    if not _joined(given) & _EXAMPLE or name in _FREE:
        return Cost()
    if not name.startswith("scatter") and (bodies := list(_bodies(name, params, given))):
        total = Cost()
        for jaxpr, sources, times in bodies:
            once = _body(jaxpr, sources)
            if times > 1 and once.product:  # every step stores its tangents, however small they are
                once = once._replace(product=max(once.product, 2 * once.gradient))
            total = total.plus(once, times)
        return total
    entries = sum(map(_size, gives))
    held = sum(_size(x) * x.dtype.itemsize for x in gives if _size(x))
    work = _work(name, params, given, takes, entries)
    special = entries * _SPECIAL * (name in _SPECIALS)
    if _joined(given) != _BOTH:
        return Cost(work + special, 0, held)
    # Each operand that moves needs the operation once more in reverse. A product with the Hessian
    # needs the tangents of all those. They fuse for a scalar, and go through memory for an array.
    moving = min(2, sum(x & _PARAMS for x in given))
    tangents = 4 if entries > 1 or name in LOOKUPS else 2 if name == "dot_general" else 1
    return Cost((1 + moving) * work + special, tangents * moving * work, held)


def _work(
    name: str, params: dict[str, Any], given: list[int], takes: Sequence[Any], entries: int
) -> float:
    if name == "dot_general":
        terms = entries * math.prod(takes[0].shape[k] for k in params["dimension_numbers"][0][0])
    elif name == "conv_general_dilated":
        kernel = takes[1].shape
        terms = entries * math.prod(kernel) // max(1, kernel[params["dimension_numbers"][1][0]])
    elif name in _FACTORISATIONS:
        return entries * takes[0].shape[-1]
    elif name in LOOKUPS:
        return entries * LOOKUP
    else:
        return max(entries, _size(takes[0]) * name.startswith(("reduce", "arg")))
    shared = not all(x & _EXAMPLE for x in given)  # then all examples make one large product
    return entries + terms * (IN_A_PRODUCT if shared else 4 * IN_A_PRODUCT)


def _bodies(name: str, params: dict[str, Any], given: list[int]) -> Iterator[tuple]:
    """Each nested jaxpr, with what its inputs depend on and how often it runs."""
    times = params["length"] if name == "scan" else _TRIPS if name == "while" else 1
    for jaxpr in jaxprs_in_params(params):
        count, sources = len(jaxpr.invars), [_joined(given)] * len(jaxpr.invars)
        if name != "while" and count <= len(given):
            sources = given[len(given) - count :]
        if name == "scan":  # what is carried soon depends on all the rest
            carried = [x.aval for x in jaxpr.outvars]
            pairs = zip(jaxpr.invars, sources, strict=True)
            sources = [_joined(given) if x.aval in carried else own for x, own in pairs]
        yield jaxpr, sources, times


def _body(jaxpr: Any, given: list[int]) -> Cost:
    sources, total = dict(zip(jaxpr.invars, given, strict=True)), Cost()
    for x in jaxpr.eqns:
        own = [0 if isinstance(atom, Literal) else sources.get(atom, 0) for atom in x.invars]
        types = ([atom.aval for atom in atoms] for atoms in (x.invars, x.outvars))
        total = total.plus(_operation(x.primitive.name, x.params, own, *types))
        sources |= dict.fromkeys(x.outvars, _joined(own))
    return total


def _size(aval: Any) -> int:
    return getattr(aval, "size", 0)
