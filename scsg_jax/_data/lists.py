"""The ways to read a list: as rows, or as the data's parts, such as `[X, y]`.

A list of numbers is an array. Any other list can be read in each way that makes all lengths agree.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from scsg_jax._basics.tree import PyTree, is_traced
from scsg_jax._data.sources import is_source

FEW = 8  # a list this short is first read as parts, whatever it holds
_MOST_PARTS = 4096  # a list of more arrays is first read as rows; tracing so many takes seconds


class Listed:
    """Rows that are yet to be stacked. It is a leaf, which a list is not."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows


def is_flat(x: Any) -> bool:
    """Whether `x` is a list or tuple of single values."""
    if not (isinstance(x, (list, tuple)) and x):
        return False
    ends = x[0], x[-1]
    single = (x is None or isinstance(x, (numbers.Number, np.generic, str)) for x in ends)
    return all(single) and any(x is not None for x in ends)


def readings(data: PyTree, is_leaf: Callable[[Any], bool]) -> Iterator[PyTree]:
    """`data` with each list of rows as a `Listed`, or as a tree of them if the rows are trees.

    First comes the reading in which arrays are parts, and then those with the most examples.
    """

    def is_node(x: Any) -> bool:
        return isinstance(x, list) or is_flat(x) or is_leaf(x)

    def sizes(x: Any, only_parts: Callable[[list], bool]) -> set[int] | None:
        """The numbers of examples that `x` can be read as. None means that it holds nothing."""
        if is_flat(x):
            return {len(x)}
        if isinstance(x, list):
            as_parts = part_sizes(x, only_parts)
            keeps = as_parts is None or (as_parts and only_parts(x)) or is_traced(x[0])
            return as_parts if keeps else {len(x), *as_parts}  # type: ignore[misc]
        if is_leaf(x) or jax.tree_util.all_leaves([x]):
            shape = x.shape if hasattr(x, "shape") else (len(x),) if hasattr(x, "__len__") else ()
            return set(shape[:1])
        return shared_sizes(jax.tree.leaves(x, is_node), only_parts)

    def shared_sizes(parts: list, only_parts: Callable[[list], bool]) -> set[int] | None:
        found = [s for s in (sizes(x, only_parts) for x in parts) if s is not None]
        return set.intersection(*found) if found else None

    def part_sizes(x: list, only_parts: Callable[[list], bool]) -> set[int] | None:
        """If its items are parts. The first and the last stand for all, since there may be n."""
        return shared_sizes(x[:1] + x[-1:], only_parts)

    def resolve(size: int | None, rows_first: bool) -> PyTree:
        def node(x: Any) -> Any:
            if is_flat(x):
                return Listed(x)
            if not isinstance(x, list):
                return x
            as_parts = part_sizes(x, _cannot_be_rows)
            fits = as_parts is None or size in as_parts or (size is None and len(x) <= FEW)
            if fits and len(x) == size and not _cannot_be_rows(x):
                square.add(size)
                fits = not rows_first
            if fits:
                return [jax.tree.map(node, item, is_leaf=is_node) for item in x]
            if is_flat(x[0]) or jax.tree_util.all_leaves(x[:1]):
                return Listed(x)
            return jax.tree.map(lambda *rows: Listed(rows), *x, is_leaf=is_flat)

        return jax.tree.map(node, data, is_leaf=is_node)

    square: set[int | None] = set()  # the sizes that both readings of some list have
    found = (sorted(sizes(data, rule) or ())[::-1] for rule in (_likely_parts, _cannot_be_rows))
    order: list[int | None] = [size for some in found for size in some]
    for size in dict.fromkeys(order or [None]):
        yield resolve(size, rows_first=False)
        if size in square:
            yield resolve(size, rows_first=True)


def _cannot_be_rows(items: list) -> bool:
    first = jax.tree.leaves(items[:1], is_flat)
    return not first or is_traced(first) or any(is_source(x) and not is_flat(x) for x in first)


def _likely_parts(items: list) -> bool:
    if len(items) <= FEW:
        return not all(map(is_flat, items))
    arrays = not all(map(is_flat, jax.tree.leaves(items[0], is_flat)))
    return _cannot_be_rows(items) or (arrays and len(items) <= _MOST_PARTS)
