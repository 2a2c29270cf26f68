"""A sum of many products or lookups, as one product or one lookup.

XLA compiles a kernel for each of them and another for its gradient, and each takes long. The merged
form differs only in the order of its additions.
"""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from scsg_jax._basics.internals import bind
from scsg_jax._basics.xp import barrier, gather
from scsg_jax._tracing.finding import param_types
from scsg_jax._tracing.flow import Flow, result_of
from scsg_jax._tracing.functions import Function, trace
from scsg_jax._tracing.operations import Operand, Operation, Place

_MANY = 4


class _Merged(NamedTuple):
    terms: set[Place]
    value: Callable[[list[Any], dict[Place, Any]], Any]  # from the arguments and the values so far


class _Stretch(NamedTuple):
    """Entries of an argument that lie one after another."""

    leaf: int
    start: int
    stop: int

    def of(self, leaves: list[Any]) -> Any:
        return leaves[self.leaf].ravel()[self.start : self.stop]


def with_merged_terms(loss: Function) -> Function:
    """For a function of (params, row). It is returned as it is if there is nothing to merge."""
    graph, sums = _Graph(loss), {}
    for root, terms in graph.sums().items():
        own = [graph.makers[x] for x in terms if x in graph.makers and graph.flow.only_reader(x)]
        if merged := [*_products(graph, own), *_lookups(graph, own)]:
            gone = set().union(*(x.terms for x in merged))
            sums[root] = merged, [x for x in terms if x not in gone]
    if not sums:
        return loss

    def call(loss: Function, *args: Any) -> Any:
        leaves, seen = loss.computation.leaves(*args), dict[Place, Any]()

        def edit(_: Operand, place: Place, value: Any) -> Any:
            if place in sums and place not in seen:
                merged, others = sums[place]
                parts = [x.value(leaves, seen) for x in merged] + [seen[x] for x in others]
                value = sum(parts[1:], parts[0])
            return seen.setdefault(place, value)

        return graph.flow.listing.evaluate(loss.values, leaves, edit)[0]

    return trace(Partial(call, loss), *loss.arguments)


class _Graph:
    def __init__(self, loss: Function) -> None:
        self.types, self.params = loss.computation.arguments[1], len(param_types(loss))
        self.flow = Flow(loss.computation.listing, 0, len(self.types))  # with views of rows too
        self.makers = {result_of(x): x for x in self.flow.operations if x.results}

    def sums(self) -> dict[Place, list[Place]]:
        """The result of each chain of additions, with its terms."""
        sums: dict[Place, list[Place]] = {}
        for x in (x for x in self.flow.operations if x.primitive.name == "add"):
            inner = [k in sums and self.flow.only_reader(k) is x for k in x.operands]
            parts = [sums.pop(k) if own else [k] for k, own in zip(x.operands, inner, strict=True)]
            sums[result_of(x)] = parts[0] + parts[1]
        return sums

    def stretch(self, x: Operation, operand: int) -> _Stretch | None:
        view = self.flow.labels[x.operands[operand]].view
        if view is None or view != view.unsigned() or not x.takes[operand].size:
            return None
        # A view may go through a narrower type, which rounds.
        place = x.operands[operand]
        while place in self.makers and self.makers[place].primitive.name != "convert_element_type":
            place = self.makers[place].operands[0]
        entries = view.entries(self.types[view.leaf].shape).ravel()
        if place in self.makers or not (np.diff(entries) == 1).all():
            return None
        return _Stretch(view.leaf, int(entries[0]), int(entries[-1]) + 1)

    def weights(self, x: Operation, operand: int) -> _Stretch | None:
        """The same, if it is of the parameters."""
        found = self.stretch(x, operand)
        return found if found and found.leaf < self.params else None


def _joined(parts: list[Any]) -> _Stretch | None:
    if None in parts or any(
        a.leaf != b.leaf or a.stop != b.start for a, b in itertools.pairwise(parts)
    ):
        return None
    return parts[0]._replace(stop=parts[-1].stop)


def _products(graph: _Graph, terms: list[Operation]) -> Iterator[_Merged]:
    """Those that sum over the first axis of weights that make one stretch."""
    groups: dict[Any, list[Any]] = collections.defaultdict(list)
    for x in (x for x in terms if x.primitive.name == "dot_general"):
        inner, batch = x.params["dimension_numbers"]
        side = next((k for k in (1, 0) if graph.weights(x, k)), None)
        if side is not None and tuple(inner[side]) == (0,) and not batch[0]:
            types = tuple((own.dtype, own.ndim) for own in x.takes)
            groups[side, repr(x.params), x.gives[0].shape, types].append(
                (graph.weights(x, side), x)
            )
    for (side, *_), members in groups.items():
        stretches, products = zip(*sorted(members, key=lambda member: member[0]), strict=True)
        if len(members) >= _MANY and (weights := _joined(list(stretches))):
            yield _one_product(graph, products, side, weights)


def _one_product(graph: _Graph, products: tuple, side: int, weights: _Stretch) -> _Merged:
    first, other = products[0], 1 - side
    row = first.takes[other].ndim == 1 and _joined([graph.stretch(x, other) for x in products])

    def value(leaves: list[Any], seen: dict[Place, Any]) -> Any:
        axis = first.params["dimension_numbers"][0][other][0]
        features = (
            row.of(leaves)
            if row
            else jnp.concatenate([seen[x.operands[other]] for x in products], axis)
        )
        both = weights.of(leaves).reshape(-1, *first.takes[side].shape[1:]), features
        return bind(first.primitive, first.params, *both[:: 1 - 2 * side])[0]

    return _Merged(set(map(result_of, products)), value)


def _lookups(graph: _Graph, terms: list[Operation]) -> Iterator[_Merged]:
    """Those of single entries, from tables in one array."""
    groups = collections.defaultdict(list)
    for term in (x for x in terms if x.primitive.name == "squeeze" and not x.gives[0].shape):
        x = graph.makers.get(term.operands[0])
        is_lookup = x and x.primitive.name == "dynamic_slice" and x.takes[0].ndim == 1
        if x and is_lookup and (table := graph.weights(x, 0)):
            groups[table.leaf].append((result_of(term), table, x.operands[1]))
    for leaf, members in groups.items():
        if len(members) >= _MANY:
            yield _one_lookup(graph, leaf, *zip(*members, strict=True))


def _one_lookup(graph: _Graph, leaf: int, terms: tuple, tables: tuple, places: tuple) -> _Merged:
    _, starts, stops = np.array(tables, np.int32).T
    sizes = stops - starts
    codes = [_code(graph, place, size) for place, size in zip(places, sizes, strict=True)]
    in_one_array = None not in codes and len({code[0] for code in codes if code}) == 1

    def value(leaves: list[Any], seen: dict[Place, Any]) -> Any:
        if in_one_array:  # which spares an operation for each
            (argument, *_), columns = zip(*codes, strict=True)  # type: ignore[misc]
            index = gather(leaves[argument], np.array(columns))
            index = jnp.where(index < 0, index + sizes, index)
        else:
            index = barrier(jnp.stack([seen[x] for x in places]))
        index = index.astype(np.int32).clip(0, sizes - 1)  # as each lookup does
        return gather(leaves[leaf].ravel(), index + starts).sum()

    return _Merged(set(terms), value)


def _code(graph: _Graph, place: Place, size: int) -> tuple[int, int] | None:
    """The argument and the entry of it, if the index is `codes[k]` as JAX wraps a negative one."""

    def made(place: Place, name: str) -> tuple[Place, ...]:
        x = graph.makers.get(place)
        return x.operands if x and x.primitive.name == name else ()

    def is_fixed(place: Place, number: int) -> bool:
        return place.table == "fixed" and graph.flow.listing.fixed[place.number].tolist() == number

    match made(place, "select_n"):
        case test, code, wrapped:
            match made(test, "lt"), made(wrapped, "add"), made(code, "squeeze"):
                case (tested, zero), (moved, length), (part,) if made(part, "slice"):
                    source, start = (
                        made(part, "slice")[0],
                        graph.makers[part].params["start_indices"],
                    )
                    wraps = tested == moved == code and is_fixed(zero, 0) and is_fixed(length, size)
                    if wraps and source.table == "argument" and len(start) == 1:
                        return source.number, start[0]
    return None
