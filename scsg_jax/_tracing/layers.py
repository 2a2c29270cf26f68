"""How a loss meets its parameters, read from its trace.

A leaf may be multiplied by a vector of the example, or looked up by it. The results of those
operations are added up, often with a bias, to a few *sums* through which the rest of the loss sees
the leaf. Any other use of a leaf is *direct*.

What is found here only ever shapes a preconditioner. Values and gradients come from the loss as it
was written, so a mistake here can cost time, but cannot change the minimum.
"""

import collections
import math
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from scsg_jax._basics.tree import signature
from scsg_jax._runtime.settings import full_precision
from scsg_jax._tracing.functions import Computation, Function
from scsg_jax._tracing.operations import Listing, Operation, Place, Values, take_apart
from scsg_jax._tracing.views import View, is_real, keeps_the_order, views_after

_LOOKUPS = ("gather", "dynamic_slice")

Operand = tuple[int, int]  # the number of an operation, and of one of its operands

_known: weakref.WeakKeyDictionary[Computation, "Layers"] = weakref.WeakKeyDictionary()


class Sum(NamedTuple):
    places: frozenset[Place]  # several, if it is written more than once
    size: int


class Use(NamedTuple):
    """Weights of shape (K, d) times J feature vectors of an example."""

    sum: int
    features: Place
    axes: tuple[int, ...]  # transposed by these, the features reshape to (J, d)
    outputs_first: bool  # whether the sum is laid out as (K, J), and not as (J, K)


class Product(NamedTuple):
    weights: View  # (K, d)
    bias: View | None  # (K,)
    outputs: int
    width: int
    uses: tuple[Use, ...]


class Lookup(NamedTuple):
    sum: int
    operation: int  # whose first operand is the table, and whose others come from the example
    leaves: frozenset[int]  # that the table is made from
    plain: bool  # whether the table is a view of one


class Layers(NamedTuple):
    sums: tuple[Sum, ...]
    products: tuple[Product, ...]
    lookups: tuple[Lookup, ...]
    direct: frozenset[int]  # the leaves that have another use
    claimed: frozenset[Operand]  # where products, biases and lookups take their parameters
    deep: bool  # whether some features depend on the parameters

    @property
    def found(self) -> frozenset[int]:
        """The leaves that are in a product or a lookup."""
        views = (view for x in self.products for view in (x.weights, x.bias) if view)
        return frozenset(view.leaf for view in views).union(*(x.leaves for x in self.lookups))

    def rows(self, product: Product) -> int:
        """How many feature vectors an example has for it."""
        return sum(self.sums[use.sum].size for use in product.uses) // product.outputs

    @property
    def work(self) -> int:
        """How many parameters an example touches in those."""
        dense = sum(self.rows(x) * x.outputs * x.width for x in self.products)
        return dense + sum(self.sums[x.sum].size for x in self.lookups)


def opened(loss: Function) -> tuple[Listing, Values]:
    """Its operations, with nested calls entered. They take the leaves of (loss, params, row)."""
    structure, types = signature(loss)
    arguments = loss.computation.arguments[0].unflatten(loss.computation.arguments[1])
    with full_precision():
        closed = jax.make_jaxpr(lambda f, *x: f(*x))(structure.unflatten(types), *arguments)
    return take_apart(closed, [], _body)


def _body(equation: Any) -> Any:
    """A derivative rule is kept, unless it would hide a layer: its code may have kinks."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call" and _holds_a_layer(params["call_jaxpr"].jaxpr):
        return params["call_jaxpr"]
    return params["jaxpr"] if name in ("jit", "checkpoint", "remat2") else None


def _holds_a_layer(jaxpr: Any) -> bool:
    inner = (x for equation in jaxpr.eqns for x in jaxprs_in_params(equation.params))
    own = any(x.primitive.name in ("dot_general", *_LOOKUPS) for x in jaxpr.eqns)
    return own or any(map(_holds_a_layer, inner))


def layers_of(loss: Function) -> Layers:
    """Of a function of (params, row)."""
    if loss.computation not in _known:
        structure, types = loss.computation.arguments
        params = types[: structure.children()[0].num_leaves]
        walk = _Walk(opened(loss)[0], len(jax.tree.leaves(loss)), params, len(types))
        _known[loss.computation] = walk.layers()
    return _known[loss.computation]


class _Label(NamedTuple):
    leaves: frozenset[int] = frozenset()  # of the parameters, that the value depends on
    of_example: bool = False  # whether it depends on the example
    view: View | None = None
    name: int = -1  # equal for values that are computed alike, whatever their constants


class _Found(NamedTuple):
    """A product or a lookup, before sums are numbered."""

    result: Place
    operand: Operand
    weights: View | None = None  # None for a lookup
    shape: tuple[int, int] = (0, 0)
    use: Any = None


class _Walk:
    def __init__(self, listing: Listing, skipped: int, params: Any, arguments: int) -> None:
        self.listing, self.operations, self.params = listing, listing.operations, params
        self.labels: dict[Place, _Label] = collections.defaultdict(_Label)
        self.readers: dict[Place, list[Operand]] = collections.defaultdict(list)
        self.inputs = [Place("argument", skipped + k) for k in range(arguments)]
        for k, place in enumerate(self.inputs):
            own = _Label(frozenset([k]), view=View(k)) if k < len(params) else _Label(of_example=True)
            self.labels[place] = own._replace(name=k)
        names: dict[Hashable, int] = {}
        for number, x in enumerate(self.operations):
            given = [self.labels[place] for place in x.operands]
            leaves = frozenset().union(*(label.leaves for label in given))
            of_example = any(label.of_example for label in given)
            views = views_after(x, given[0].view) if given and given[0].view else None
            settings = [repr(v) for v in x.params.values() if isinstance(v, int | tuple)]
            for k, result in enumerate(x.results):
                recipe = x.primitive, k, *settings, *(label.name for label in given)
                name = names.setdefault(recipe, arguments + len(names))
                if leaves or of_example:
                    view = views[k] if views else None
                    self.labels[Place("result", result)] = _Label(leaves, of_example, view, name)
            for k, place in enumerate(x.operands):
                self.readers[place].append((number, k))

    def layers(self) -> Layers:
        found = list(self._apart(x for n in range(len(self.operations)) for x in self._at(n)))
        ends = [self._end(x.result) for x in found]
        terms: dict[Place, set[int]] = collections.defaultdict(set)
        for x, (end, _) in zip(found, ends, strict=True):
            terms[end].add(self.labels[x.result].name)
        kinds = list(dict.fromkeys(map(frozenset, terms.values())))

        sizes, products, lookups, seen = {}, {}, [], set()
        claimed = {x.operand for x in found}
        for x, (end, sign) in zip(found, ends, strict=True):
            number, name = kinds.index(frozenset(terms[end])), self.labels[x.result].name
            sizes[number], repeated = self._size(x.result), (number, name) in seen
            seen.add((number, name))
            if x.weights is None:
                table = self.labels[self.operations[x.operand[0]].operands[0]]
                own = Lookup(number, x.operand[0], table.leaves, table.view is not None)
                lookups += [] if repeated else [own]
                continue
            product = products.get(x.weights, Product(x.weights, None, *x.shape, ()))
            for operand, bias in self._biases(end, sign) if sizes[number] == x.shape[0] else ():
                others = [v for p in products.values() for v in (p.weights, p.bias) if v]
                if not product.uses and not product.bias and self._free(bias, [x.weights, *others]):
                    product = product._replace(bias=bias)
                claimed |= {operand} if bias == product.bias else set()
            uses = () if repeated else (x.use._replace(sum=number),)
            products[x.weights] = product._replace(uses=product.uses + uses)

        sums = (
            Sum(frozenset(end for end in terms if terms[end] == kind), sizes[number])
            for number, kind in enumerate(kinds)
        )
        deep = any(self.labels[use.features].leaves for x in products.values() for use in x.uses)
        parts = tuple(sums), tuple(products.values()), tuple(lookups)
        return Layers(*parts, self._direct(claimed), frozenset(claimed), deep)

    def _at(self, number: int) -> Iterator[_Found]:
        """The product or lookup that begins with this operation, if there is one."""
        x = self.operations[number]
        name, given = x.primitive.name, [self.labels[place] for place in x.operands]
        if not x.results or not is_real(x.gives[0]) or not x.gives[0].size:
            return
        result = Place("result", x.results[0])
        if name in _LOOKUPS and given[0].leaves and not given[0].of_example:
            if self.labels[result].of_example:
                yield _Found(result, (number, 0))
        for own, other in ((0, 1), (1, 0)) if name in ("dot_general", "mul") else ():
            if given[own].view is None or not given[other].of_example:
                continue
            contraction = self._contraction(x, own, other)
            if contraction is not None:
                result, inner, others_inner = contraction
                shape = x.takes[own].shape
                order = [k for k in range(len(shape)) if k not in inner] + [*inner]
                width = math.prod(shape[k] for k in inner)
                matrix = math.prod(shape) // width, width
                weights = given[own].view.then("transpose", order)
                axes = [k for k in range(x.takes[other].ndim) if k not in others_inner]
                use = Use(0, x.operands[other], (*axes, *others_inner), own == 0)
                yield _Found(result, (number, own), weights.then("reshape", (matrix[0], -1)), matrix, use)

    def _contraction(self, x: Operation, own: int, other: int) -> tuple[Place, Any, Any] | None:
        """Where the product is, and the axes of both factors that it sums over."""
        result = Place("result", x.results[0])
        if x.primitive.name == "dot_general":
            inner, batch = x.params["dimension_numbers"]
            return None if batch[0] or not x.takes[own].size else (result, inner[own], inner[other])
        after = self._only_reader(result)
        if after is None or after.primitive.name != "reduce_sum":
            return None
        axes, shape = after.params["axes"], x.gives[0].shape
        vector = tuple(size if k in axes else 1 for k, size in enumerate(shape))
        if (x.takes[own].shape, x.takes[other].shape) != (shape, vector):
            return None
        return Place("result", after.results[0]), axes, axes

    def _apart(self, found: Iterator[_Found]) -> Iterator[_Found]:
        """An entry can be in only one block, so a product that overlaps an earlier one is direct."""
        taken: list[View] = []
        for x in found:
            if x.weights is None or x.weights in taken or self._free(x.weights, taken):
                taken += [x.weights] if x.weights else []
                yield x

    def _free(self, view: View, others: list[View]) -> bool:
        shape = self.params[view.leaf].shape
        near = (x.entries(shape) for x in others if x.leaf == view.leaf)
        return not any(np.isin(view.entries(shape), entries).any() for entries in near)

    def _end(self, place: Place, sign: int = 1) -> tuple[Place, int]:
        """The sum that a value goes into, and nowhere else, with its sign there."""
        while (x := self._only_reader(place)) and (factor := _sign(x, x.operands.index(place))):
            place, sign = Place("result", x.results[0]), sign * factor
        return place, sign

    def _biases(self, end: Place, sign: int) -> Iterator[tuple[Operand, View]]:
        """The views that are added into a sum, negated unless they have this sign there."""
        for number, x in enumerate(self.operations):
            for k, place in enumerate(x.operands if x.primitive.name in ("add", "sub") else ()):
                view, factor = self.labels[place].view, _sign(x, k)
                if view and factor:
                    reached, own = self._end(Place("result", x.results[0]), factor)
                    view = view.then("reshape", [-1])
                    if reached == end:
                        yield (number, k), view if own == sign else view.then("negate")

    def _direct(self, claimed: set[Operand]) -> frozenset[int]:
        reach = {place: self.labels[place].leaves for place in self.inputs}
        for number, x in enumerate(self.operations):
            given = (place for k, place in enumerate(x.operands) if (number, k) not in claimed)
            leaves = frozenset().union(*(reach.get(place, ()) for place in given))
            reach.update({Place("result", k): leaves for k in x.results})
        return reach.get(self.listing.outputs[0], frozenset())

    def _only_reader(self, place: Place) -> Operation | None:
        readers = self.readers[place]
        return self.operations[readers[0][0]] if len(readers) == 1 else None

    def _size(self, result: Place) -> int:
        return next(x.gives[0].size for x in self.operations if result.number in x.results)


def _sign(operation: Operation, operand: int) -> int:
    """±1 if the result is ± that operand plus something else, and otherwise 0."""
    name = operation.primitive.name
    if name not in ("add", "sub", "neg"):
        return int(keeps_the_order(operation))
    if operation.takes[operand].size != operation.gives[0].size:
        return 0
    return -1 if (name, operand) in (("sub", 1), ("neg", 0)) else 1
