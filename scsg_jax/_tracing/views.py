"""A part of one leaf of the parameters, as slices, reshapes and transposes have laid it out."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, flatten
from scsg_jax._tracing.operations import Operation

# These change at most the shape, if they keep the size.
_KEEP_THE_ORDER = ("reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy")


class View(NamedTuple):
    """Each step is ("slice", bounds), ("reshape", shape), ("transpose", axes) or ("negate", ())."""

    leaf: int
    steps: tuple[tuple[str, Any], ...] = ()

    def then(self, kind: str, how: Any = ()) -> "View":
        return View(self.leaf, (*self.steps, (kind, tuple(how))))

    def of(self, tree: PyTree) -> jax.Array:
        part = jax.tree.leaves(tree)[self.leaf]
        for step in self.steps:
            part = _forward(part, *step)
        return part

    def replaced(self, tree: PyTree, part: jax.Array) -> PyTree:
        """`tree`, with `part` where this view is."""
        leaves, structure = flatten(tree)
        whole = leaves[self.leaf]
        leaves[self.leaf] = _backward(whole, self.steps, part.astype(whole.dtype))
        return structure.unflatten(leaves)

    def unsigned(self) -> "View":
        """For a tree of sizes, such as a diagonal."""
        return View(self.leaf, tuple(x for x in self.steps if x[0] != "negate"))

    def entries(self, shape: tuple[int, ...]) -> Any:
        """Their places in the flat leaf, which has this shape."""
        with xp.using_host():
            return self.unsigned()._replace(leaf=0).of(np.arange(math.prod(shape)).reshape(shape))


def _forward(x: jax.Array, kind: str, how: Any) -> jax.Array:
    if kind == "slice":
        return x[tuple(itertools.starmap(slice, how))]
    return -x if kind == "negate" else getattr(x, kind)(how)


def _backward(whole: jax.Array, steps: tuple[tuple[str, Any], ...], part: jax.Array) -> jax.Array:
    if not steps:
        return part
    kind, how = steps[0]
    part = _backward(_forward(whole, kind, how), steps[1:], part)
    if kind == "slice":
        return xp.scatter(xp.copy(whole), tuple(itertools.starmap(slice, how)), part, "set")
    return _forward(part, kind, whole.shape if kind == "reshape" else np.argsort(how).tolist())


def views_after(operation: Operation, view: View) -> list[View] | None:
    """The results of an operation on `view`, if they are views too."""
    name, params, before = operation.primitive.name, operation.params, operation.takes[0]
    if keeps_the_order(operation):
        return [view.then("reshape", operation.gives[0].shape)]
    if name == "transpose":
        return [view.then("transpose", params["permutation"])]
    if name == "neg":
        return [view.then("negate")]
    if name == "slice":
        bounds = params["start_indices"], params["limit_indices"]
        strides = params["strides"] or [1] * before.ndim
        return [view.then("slice", zip(*bounds, strides, strict=True))]
    if name == "split":
        ends = itertools.pairwise(itertools.accumulate(map(int, params["sizes"]), initial=0))
        others = [(0, size) for size in before.shape[: params["axis"]]]
        return [view.then("slice", [*others, bounds]) for bounds in ends]
    return None


def keeps_the_order(operation: Operation) -> bool:
    """Whether it hands on the real numbers that it is given, in their order."""
    if operation.primitive.name not in _KEEP_THE_ORDER:
        return False
    permutes = operation.primitive.name == "reshape" and operation.params["dimensions"]
    after = operation.gives[0]
    return not permutes and is_real(after) and after.size == operation.takes[0].size


def is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, np.floating)
