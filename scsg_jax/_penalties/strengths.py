"""A penalty's strength, which may differ between the arrays of the parameters."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from scsg_jax._basics import checks, xp
from scsg_jax._basics.tree import PyTree, flatten, is_float, leaf_name, pytree, static
from scsg_jax._data.intake import as_array

# From a strength and an array of the parameters to the cure, if the two do not fit.
Misfit = Callable[[Any, Any], str | None]


@pytree
class Prefix:
    """A tree of strengths, as it was given.

    A list of numbers is held as one array. The parameters decide whether it is that, or the tree
    whose structure and shapes are in `listed`.
    """

    given: PyTree
    listed: Any = static(default=None)

    def may_be_a_tree(self, params: PyTree) -> bool:
        if self.listed is None:
            return True
        structure, shapes = self.listed
        whole = self.given.size == sum(map(math.prod, shapes))  # `vmap` may have taken an axis
        return whole and _one_level(structure.unflatten(shapes))[1] == _one_level(params)[1]

    def as_tree(self) -> PyTree:
        if self.listed is None:
            return self.given
        structure, shapes = self.listed
        flat, ends = self.given.ravel(), np.cumsum([math.prod(x) for x in shapes])
        return structure.unflatten(
            flat[end - math.prod(x) : end].reshape(x) for x, end in zip(shapes, ends, strict=True)
        )


@pytree
class PerArray:
    """A strength for each array that is penalised."""

    values: list[Any]

    def min(self) -> jax.Array:
        return functools.reduce(xp.minimum, (x.min() for x in self.values))


def checked(name: str, value: Any) -> Any:
    """A number, an array or a `Prefix`."""
    if value is None or jax.tree_util.all_leaves([value]):
        return _array(name, value)
    nested = jax.tree.leaves(value, lambda x: not isinstance(x, list | tuple))
    shapes = tuple(map(np.shape, nested)) if jax.tree_util.all_leaves(nested) else None
    if shapes is not None and _is_rectangular(value):
        return Prefix(_array(name, value), (flatten(value)[1], shapes))
    return Prefix(jax.tree.map_with_path(lambda path, x: _array(leaf_name(name, path), x), value))


def _is_rectangular(value: Any) -> bool:
    try:
        np.shape(jax.tree.map(lambda x: np.broadcast_to(0, np.shape(x)), value))
    except ValueError:
        return False
    return True


def _array(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) or (np.ndim(value) and not isinstance(value, jax.Array)):
        value = as_array(name, value)
    checks.positive(name, value, or_zero=True)
    return value.astype(float) if np.ndim(value) and not is_float(value) else value


def by_array(
    strength: Any, params: PyTree, flags: Sequence[bool], misfit: Misfit
) -> tuple[list[Any], bool]:
    """The strength of each array, or None, and whether one is shared by all that have `flags`."""
    named = jax.tree.leaves_with_path(params)

    def masked(values: list[Any]) -> list[Any]:
        return [x if on else None for x, on in zip(values, flags, strict=True)]

    def complaint(values: list[Any]) -> str | None:
        for own, (path, x) in zip(masked(values), named, strict=True):
            if own is not None and (cure := misfit(own, x)):
                name = leaf_name("params", path)
                return f"a strength has shape {np.shape(own)} but {name} has {np.shape(x)}; {cure}"
        return None

    prefix = strength if isinstance(strength, Prefix) else None
    values = [prefix.given if prefix else strength] * len(named)
    shared = prefix is None or not prefix.may_be_a_tree(params)
    if prefix and prefix.listed and not shared and not complaint(values):
        shared = True
        if len(prefix.listed[1]) > 1:
            checks.warn(
                "a list of strengths was read as one for each feature, not for each array of "
                "params; pass np.asarray of it for the first, or add up penalties with masks.",
                UserWarning,
            )
    if prefix and not shared:
        values = _spread(prefix.as_tree(), params, ())
    if message := complaint(values):
        raise ValueError(message)
    return masked(values), shared


def _spread(strength: PyTree, params: PyTree, path: tuple) -> list[Any]:
    """For each leaf of `params`."""
    if isinstance(strength, list | tuple) and jax.tree_util.all_leaves([params]):
        return [_array("strength", strength)]
    if strength is None or jax.tree_util.all_leaves([strength]):
        return [strength] * len(jax.tree.leaves(params))
    (own, structure), (children, wanted) = _one_level(strength), _one_level(params)
    if structure != wanted:
        raise ValueError(
            f"the strengths have the structure {structure}, but {leaf_name('params', path)} has "
            f"{wanted}; give one for each array or subtree, and None for what is not penalised."
        )
    pairs = zip(own, children, strict=True)
    return [x for (_, part), (key, child) in pairs for x in _spread(part, child, path + key)]


def _one_level(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten_with_path(tree, lambda x: x is not tree)


def held(values: list[Any], flags: Sequence[bool], shared: bool, dtype: Any) -> Any:
    """What a bound penalty keeps of `by_array`, for the arrays that have `flags`."""
    chosen = [x for x, on in zip(values, flags, strict=True) if on]
    if all(x is None for x in chosen):
        return None
    if shared and all(x is not None for x in chosen):
        return chosen[0]
    return PerArray([np.zeros((), dtype) if x is None else x for x in chosen])


def for_each(strength: Any, part: PyTree) -> list[Any]:
    """Of a bound penalty, for each penalised array in `part`."""
    if isinstance(strength, PerArray):
        return strength.values
    return [strength] * len(jax.tree.leaves(part))
