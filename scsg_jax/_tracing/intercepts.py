"""Finding the sums of a loss whose features can be centred.

Such a sum has an *intercept*: a bias or a table of effects, which the loss uses nowhere else.
Taking μ off some features, and adding μ times their weights to the intercept, leaves the sum as it
was. Weights that are looked up, such as a trend, need an intercept with the same codes.
"""

import weakref
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from scsg_jax._tracing.codes import code_at
from scsg_jax._tracing.factors import codes_in
from scsg_jax._tracing.finding import contraction, flow_of
from scsg_jax._tracing.flow import Flow, result_of, sign_in
from scsg_jax._tracing.functions import Computation, Function
from scsg_jax._tracing.opened import LOOKUPS, Opened
from scsg_jax._tracing.operations import Operand, Operation, Place
from scsg_jax._tracing.views import View, is_real, keeps_the_order

_known: weakref.WeakKeyDictionary[Computation, tuple["Affine", ...]] = weakref.WeakKeyDictionary()


class Term(NamedTuple):
    """Weights times features of the example. The weights have their sign in the sum."""

    weights: View
    features: Place
    operand: Operand  # where the product takes the features
    levels: Hashable = None  # as in `_levels`, if the weights are looked up


class Intercept(NamedTuple):
    view: View  # with the sign that it has in the sum
    levels: Hashable  # likewise


class Affine(NamedTuple):
    """A sum that is one number for each example."""

    terms: tuple[Term, ...]
    intercepts: tuple[Intercept, ...]  # of which any will do


def affine_sums(loss: Function) -> tuple[Affine, ...]:
    if loss.computation not in _known:
        _known[loss.computation] = _sums(flow_of(loss)) if Opened(loss).keeps_rules else ()
    return _known[loss.computation]


def _sums(flow: Flow) -> tuple[Affine, ...]:
    terms, intercepts = list(_terms(flow)), list(_intercepts(flow))
    found = (
        Affine(*(tuple(x for at, x in parts if at == end) for parts in (terms, intercepts)))  # type: ignore[arg-type]
        for end in dict.fromkeys(end for end, _ in terms)
    )
    return tuple(x for x in found if x.intercepts)


def _signed(view: View, sign: int) -> View:
    return view.then("negate") if sign < 0 else view


def _terms(flow: Flow) -> Iterator[tuple[Place, Term]]:
    for number, x in enumerate(flow.operations):
        for own, other in ((0, 1), (1, 0)) if x.primitive.name in ("dot_general", "mul") else ():
            (view, levels), features = (
                _weights(flow, x.operands[own]),
                flow.labels[x.operands[other]],
            )
            if view is None or features.leaves or not features.of_example:
                continue
            if not (is_real(x.takes[other]) and _are_vectors(x)):
                continue
            found = (x,) if x.gives[0].size == 1 else contraction(flow, x, own, other)
            if found and found[0].gives[0].size == 1:
                end, sign = flow.end(result_of(found[0]))
                yield end, Term(_signed(view, sign), x.operands[other], (number, other), levels)


def _weights(flow: Flow, place: Place) -> tuple[View | None, Hashable]:
    x = flow.source(place)
    if flow.labels[place].view or x is None:
        return flow.labels[place].view, None
    if keeps_the_order(x):
        return _weights(flow, x.operands[0])
    return (flow.labels[x.operands[0]].view, _levels(flow, x)) if _picks_one(x) else (None, None)


def _picks_one(x: Operation) -> bool:
    """Whether it always gives one entry of its table."""
    fill = x.params.get("fill_value")
    return x.primitive.name in LOOKUPS and (fill is None or fill != fill) and x.gives[0].size == 1


def _levels(flow: Flow, lookup: Operation) -> Hashable:
    """Equal for two lookups only if they pick the same entries of tables of one shape."""
    shape, codes = lookup.takes[0].shape, dict(codes_in(flow, lookup))
    if len(codes) != len(shape):
        return lookup.results

    def name(place: Place) -> Hashable:
        code = code_at(flow, place)
        return place if code is None else (code.leaf, code.entries.tobytes(), code.offset)

    return shape, *(name(codes[axis]) for axis in range(len(shape)))


def _are_vectors(product: Operation) -> bool:
    size = product.takes[0].size
    return size > 0 and all(x.size == size == max(x.shape, default=1) for x in product.takes)


def _intercepts(flow: Flow) -> Iterator[tuple[Place, Intercept]]:
    for x in flow.operations:
        looks_up = _picks_one(x)
        for k in (0,) if looks_up else (0, 1) if x.primitive.name in ("add", "sub") else ():
            view = flow.labels[x.operands[k]].view
            if view and x.gives[0].size == 1 and _has_one_use(flow, x.operands[k]):
                end, sign = flow.end(result_of(x), 1 if looks_up else sign_in(x, k))
                yield end, Intercept(_signed(view, sign), _levels(flow, x) if looks_up else None)


def _has_one_use(flow: Flow, view: Place) -> bool:
    source = flow.source(view)
    alone = source is None or (len(source.results) == 1 and _has_one_use(flow, source.operands[0]))
    return alone and flow.only_reader(view) is not None
