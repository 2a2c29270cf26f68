"""Finding the arrays that an example looks up with the same codes."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from scsg_jax._tracing.flow import Flow
from scsg_jax._tracing.layers import Factor, Lookup
from scsg_jax._tracing.operations import Operation, Place
from scsg_jax._tracing.views import View

_SAME_NUMBERS = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")


def factors_of(
    flow: Flow, lookups: list[Lookup], shapes: list[tuple[int, ...]]
) -> tuple[Factor, ...]:
    """An array belongs to none if it is looked up in two ways, or with several codes at once."""
    found: list[tuple[tuple | None, View, np.ndarray]] = []
    for lookup in lookups:
        x = flow.operations[lookup.operation]
        view, codes = flow.labels[x.operands[0]].view, dict(codes_in(flow, x))
        if view is None:
            continue
        shape, axes = x.takes[0].shape, sorted(codes, key=lambda k: flow.labels[codes[k]].name)
        others = [k for k in range(len(shape)) if k not in axes]
        levels = math.prod(shape[k] for k in axes)
        view = view.then("transpose", others + axes).then("reshape", (-1, levels))
        name = tuple((flow.labels[codes[k]].name, shape[k]) for k in axes)
        single = axes and all(flow.size(place) == 1 for place in codes.values())
        found.append((name if single else None, view, view.entries(shapes[view.leaf])))

    members = collections.defaultdict(list)
    for k, (own, view, entries) in enumerate(found):
        overlaps = [
            (j, other, same)
            for j, (other, x, same) in enumerate(found)
            if x.leaf == view.leaf and (j == k or np.isin(entries, same).any())
        ]
        alike = all(other == own and np.array_equal(x, entries) for _, other, x in overlaps)
        if own is not None and alike and overlaps[0][0] == k:
            members[own].append((view, len(entries)))
    return tuple(
        Factor(
            tuple(x for x, _ in views), tuple(k for _, k in views), math.prod(k for _, k in name)
        )
        for name, views in members.items()
    )


def codes_in(flow: Flow, lookup: Operation) -> Iterator[tuple[int, Place]]:
    """The axes of its table that the example picks along, each with its code as the user had it."""
    places, axes = lookup.operands[1:], range(len(lookup.operands) - 1)
    if lookup.primitive.name == "gather":
        axes = lookup.params["dimension_numbers"].start_index_map
        joined = flow.source(unwrapped(flow, places[0]))
        if joined is not None and joined.primitive.name == "concatenate":
            places = joined.operands
        if len(places) != len(axes):
            return
    for axis, place in zip(axes, places, strict=True):
        if flow.labels[place].of_example:
            yield axis, unwrapped(flow, place)


def unwrapped(flow: Flow, place: Place) -> Place:
    """An index before it was reshaped, and before a negative one had the length added."""
    x = flow.source(place)
    if x is None:
        return place
    if x.primitive.name in _SAME_NUMBERS and x.takes[0].size == x.gives[0].size:
        return unwrapped(flow, x.operands[0])
    if x.primitive.name == "select_n" and len(x.operands) == 3:
        test, plain, moved = flow.source(x.operands[0]), x.operands[1], flow.source(x.operands[2])
        names = [y and (y.primitive.name, y.operands[0]) for y in (test, moved)]
        if names == [("lt", plain), ("add", plain)]:
            return unwrapped(flow, plain)
    return place
