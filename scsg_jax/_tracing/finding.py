"""Finding the `Layers` of a loss in its trace, as KFAC-JAX finds those of a network."""

import collections
import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._tracing.factors import factors_of
from scsg_jax._tracing.flow import Flow, result_of, sign_in
from scsg_jax._tracing.functions import Computation, Function
from scsg_jax._tracing.layers import Layers, Lookup, Product, Sum, Use
from scsg_jax._tracing.opened import LOOKUPS, Opened
from scsg_jax._tracing.operations import Operand, Operation, Place
from scsg_jax._tracing.views import View, is_real

_known: weakref.WeakKeyDictionary[Computation, Layers] = weakref.WeakKeyDictionary()


class _Term(NamedTuple):
    """A product with one use, or else a lookup, as it stands in the trace."""

    operand: Operand  # where it takes its parameters
    last: Operation  # that gives its result
    product: Product | None = None


def param_types(loss: Function) -> tuple[Any, ...]:
    structure, types = loss.computation.arguments
    return types[: structure.children()[0].num_leaves]


def flow_of(loss: Function) -> Flow:
    return Flow(Opened(loss).listing, len(jax.tree.leaves(loss)), len(param_types(loss)))


def layers_of(loss: Function) -> Layers:
    """Of a function of (params, row)."""
    if loss.computation not in _known:
        _known[loss.computation] = _layers(flow_of(loss), [x.shape for x in param_types(loss)])
    return _known[loss.computation]


class _Claims:
    """An entry can be in only one block. A later view that overlaps it counts as a direct use."""

    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        self._shapes, self._views = shapes, list[View]()

    def claim(self, view: View) -> bool:
        shape = self._shapes[view.leaf]
        others = (x.entries(shape) for x in self._views if x.leaf == view.leaf)
        free = not any(np.isin(view.entries(shape), entries).any() for entries in others)
        self._views += [view] * free
        return free


def _layers(flow: Flow, shapes: list[tuple[int, ...]]) -> Layers:
    claims = _Claims(shapes)
    terms = [term for number in range(len(flow.operations)) for term in _terms_at(flow, number)]
    weights = dict.fromkeys(x.product.weights for x in terms if x.product)
    free = [view for view in weights if claims.claim(view)]
    terms = [x for x in terms if x.product is None or x.product.weights in free]
    sums, numbers = _sums(flow, terms)

    products, lookups, seen = dict[View, Product](), list[Lookup](), set[tuple[int, int]]()
    claimed = {x.operand for x in terms}
    for x, number in zip(terms, numbers, strict=True):
        name = number, flow.labels[result_of(x.last)].name
        new, seen = name not in seen, seen | {name}
        if x.product is None:
            table = flow.labels[x.last.operands[0]]
            plain, sign = table.view is not None, flow.end(result_of(x.last))[1]
            lookups += [Lookup(number, x.operand[0], table.leaves, plain, sign)] * new
            continue
        known = products.get(x.product.weights, x.product._replace(uses=()))
        for operand, bias in _biases(flow, x) if sums[number].size == known.outputs else ():
            if not known.uses and known.bias is None and claims.claim(bias):
                known = known._replace(bias=bias)
            claimed |= {operand} if bias == known.bias else set()
        use = x.product.uses[0]._replace(sum=number)
        products[known.weights] = known._replace(uses=known.uses + (use,) * new)

    return Layers(
        sums=sums,
        products=tuple(products.values()),
        lookups=tuple(lookups),
        factors=factors_of(flow, lookups, shapes),
        direct=flow.reaching_the_output(without=claimed),
        claimed=frozenset(claimed),
        deep=any(flow.labels[use.features].leaves for x in products.values() for use in x.uses),
    )


def _sums(flow: Flow, terms: list[_Term]) -> tuple[tuple[Sum, ...], list[int]]:
    """With the number of each term's sum. Two sums of the same terms are one."""
    ends, sizes = [flow.end(result_of(x.last))[0] for x in terms], {}
    names: dict[Place, frozenset[int]] = collections.defaultdict(frozenset)
    for x, end in zip(terms, ends, strict=True):
        names[end] |= {flow.labels[result_of(x.last)].name}
        sizes[end] = x.last.gives[0].size
    kinds = list(dict.fromkeys(names.values()))
    groups = ([end for end in names if names[end] == kind] for kind in kinds)
    sums = tuple(Sum(frozenset(group), sizes[group[0]]) for group in groups)
    return sums, [kinds.index(names[end]) for end in ends]


def _terms_at(flow: Flow, number: int) -> Iterator[_Term]:
    x = flow.operations[number]
    name, given = x.primitive.name, [flow.labels[place] for place in x.operands]
    if not x.results or not is_real(x.gives[0]) or not x.gives[0].size:
        return
    is_table = name in LOOKUPS and given[0].leaves and not given[0].of_example
    if is_table and flow.labels[result_of(x)].of_example:
        yield _Term((number, 0), x)
    for own, other in ((0, 1), (1, 0)) if name in ("dot_general", "mul") else ():
        view, shape = given[own].view, x.takes[own].shape
        if view and given[other].of_example and (found := contraction(flow, x, own, other)):
            last, inner, others_inner = found
            width = math.prod(shape[k] for k in inner)
            outputs = math.prod(shape) // width
            weights = view.then("transpose", _last(inner, len(shape))).then(
                "reshape", (outputs, -1)
            )
            use = Use(0, x.operands[other], _last(others_inner, x.takes[other].ndim), own == 0)
            yield _Term((number, own), last, Product(weights, outputs, width, (use,)))


def _last(axes: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    """The order that puts these axes last."""
    return *(k for k in range(ndim) if k not in axes), *axes


def contraction(flow: Flow, x: Operation, own: int, other: int) -> tuple | None:
    """The operation that gives a product, and the axes of both factors that it sums over."""
    if x.primitive.name == "dot_general":
        inner, batch = x.params["dimension_numbers"]
        return None if batch[0] or not x.takes[own].size else (x, inner[own], inner[other])
    after = flow.only_reader(result_of(x))
    if after is None or after.primitive.name != "reduce_sum":
        return None
    axes, shape = after.params["axes"], x.gives[0].shape
    vector = tuple(size if k in axes else 1 for k, size in enumerate(shape))
    fits = (x.takes[own].shape, x.takes[other].shape) == (shape, vector)
    return (after, axes, axes) if fits else None


def _biases(flow: Flow, term: _Term) -> Iterator[tuple[Operand, View]]:
    """The views that are added into the term's sum, negated if they have the other sign there."""
    end, sign = flow.end(result_of(term.last))
    for number, x in enumerate(flow.operations):
        for k, place in enumerate(x.operands if x.primitive.name in ("add", "sub") else ()):
            view, factor = flow.labels[place].view, sign_in(x, k)
            if view and factor and (reached := flow.end(result_of(x), factor))[0] == end:
                view = view.then("reshape", [-1])
                yield (number, k), view if reached[1] == sign else view.then("negate")
