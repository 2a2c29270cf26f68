"""Complex parameters as pairs of reals, which is all that the solver sees.

A complex array becomes a real one with a new first axis of length 2, so that its last axis still
counts features. `like` is the user's own tree, or its shapes and dtypes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from scsg_jax._basics.tree import PyTree, types_of


def is_complex(tree: PyTree) -> bool:
    return any(_is_complex(x) for x in jax.tree.leaves(tree))


def _is_complex(x: Any) -> bool:
    return getattr(getattr(x, "dtype", None), "kind", None) == "c"


def split(tree: PyTree) -> PyTree:
    """It takes shapes and dtypes too."""

    def pair(x: Any) -> Any:
        if not _is_complex(x):
            return x
        if isinstance(x, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct((2, *x.shape), jnp.finfo(x.dtype).dtype)
        return jnp.stack([jnp.real(x), jnp.imag(x)])

    return jax.tree.map(pair, tree)


def join(tree: PyTree, like: PyTree) -> PyTree:
    """The way back. `tree` may have more axes in front, such as those of a sweep."""

    def number(x: Any, own: Any) -> Any:
        return jax.lax.complex(*jnp.unstack(x, axis=-1 - own.ndim)) if _is_complex(own) else x

    return jax.tree.map(number, tree, like)


def taking_pairs(function: Callable[..., Any], like: PyTree, returns_them: bool = False) -> Any:
    """`function`, with pairs in place of its first argument, and of its result if so marked."""
    if not is_complex(like):
        return function
    like = types_of(like)

    def call(function: Callable[..., Any], pairs: PyTree, *others: Any) -> Any:
        found = function(join(pairs, like), *others)
        return split(found) if returns_them else found

    return Partial(call, function)
