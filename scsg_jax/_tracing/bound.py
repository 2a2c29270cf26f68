"""Calling a function that is a pytree as `jax.jit` would, with tracers in place of its arrays.

Some functions cannot be traced as they stand: one that indexes a NumPy array of its own with a
part of the example, or one that holds an array whose type is tied to a mesh.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from scsg_jax._basics.tree import flatten


def with_arrays_as_arguments(function: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`call` and `arrays`, such that `call(arrays, *args)` is `function(*args)`."""
    leaves, structure = flatten(_as_a_tree(function))
    chosen = [k for k, x in enumerate(leaves) if _suits_jax(x)]

    def call(arrays: list[Any], *args: Any) -> Any:
        now = dict(enumerate(leaves)) | dict(zip(chosen, arrays, strict=True))
        return structure.unflatten(now.values())(*args)

    return call, [leaves[k] for k in chosen]


def _as_a_tree(function: Any) -> Any:
    if isinstance(function, types.MethodType):
        return Partial(function.__func__, function.__self__)
    if type(function) in (functools.partial, Partial):
        held = function.func, function.args, function.keywords
        return Partial(_apply, *jax.tree.map(_as_a_tree, held, is_leaf=callable))
    return function


def _apply(function: Any, bound: tuple, keywords: dict[str, Any], *args: Any) -> Any:
    return function(*bound, *args, **keywords)


def _suits_jax(x: Any) -> bool:
    """Whether `x` is a float, or an array that would lose no more than a float does."""
    if not isinstance(x, np.ndarray):
        return isinstance(x, float | np.floating | jax.Array)
    if x.dtype.kind in "iu":
        return np.array_equal(x, x.astype(jax.dtypes.canonicalize_dtype(x.dtype)))
    return x.dtype.kind in "bfc"
