"""Telling a list of rows from a list of the data's parts, such as `[X, y]`.

A list of numbers is an array. Any other list holds rows if that makes all lengths agree. Where
both readings do, the one with more examples is meant.
"""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scsg_jax._core.tree import PyTree, is_traced

_MOST_PARTS = 8  # a list of this many arrays, or fewer, holds parts however short they are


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


def with_rows_listed(data: PyTree, is_leaf: Callable[[Any], bool]) -> PyTree:
    """`data` with each list of rows as a `Listed`, or as a tree of them if the rows are trees."""

    def is_node(x: Any) -> bool:
        return isinstance(x, list) or is_flat(x) or is_leaf(x)

    def sizes(x: Any) -> set[int] | None:
        """The numbers of examples that `x` can be read as. None means that it holds nothing."""
        if is_flat(x):
            return {len(x)}
        if isinstance(x, list):
            as_parts = part_sizes(x)
            few_arrays = len(x) <= _MOST_PARTS and not all(map(is_flat, x))
            keeps = as_parts is None or (as_parts and few_arrays) or is_traced(x[0])
            return as_parts if keeps else {len(x), *as_parts}  # type: ignore[misc]
        if is_leaf(x) or jax.tree_util.all_leaves([x]):
            shape = x.shape if hasattr(x, "shape") else (len(x),) if hasattr(x, "__len__") else ()
            return set(shape[:1])
        return shared_sizes(jax.tree.leaves(x, is_node))

    def shared_sizes(parts: list) -> set[int] | None:
        found = [s for s in map(sizes, parts) if s is not None]
        return set.intersection(*found) if found else None

    def part_sizes(x: list) -> set[int] | None:
        """If its items are parts. The first and the last stand for all, since there may be n."""
        return shared_sizes(x[:1] + x[-1:])

    def resolve(x: Any) -> Any:
        if is_flat(x):
            return Listed(x)
        if not isinstance(x, list):
            return x
        as_parts = part_sizes(x)
        if as_parts is None or size in as_parts or (size is None and len(x) <= _MOST_PARTS):
            return [jax.tree.map(resolve, item, is_leaf=is_node) for item in x]
        if is_flat(x[0]) or jax.tree_util.all_leaves(x[:1]):
            return Listed(x)
        return jax.tree.map(lambda *rows: Listed(rows), *x, is_leaf=is_flat)

    size = max(sizes(data) or (), default=None)
    return jax.tree.map(resolve, data, is_leaf=is_node)
