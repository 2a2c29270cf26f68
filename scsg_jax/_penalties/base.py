"""What the solver needs from a penalty h: its value, its proximal map, and its smooth part."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics import pairs, xp
from scsg_jax._basics.algebra import smallest, sub, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, flatten, pytree, static, working_dtype
from scsg_jax._runtime.settings import relaxed


class Mask(NamedTuple):
    """A tree of booleans in hashable form, or a function from parameters to such a tree."""

    structure: Any
    flags: tuple[bool, ...]
    function: Callable[[PyTree], PyTree] | None = None

    @staticmethod
    def of(mask: Any) -> "Mask":
        flags, structure = flatten(mask)
        if callable(mask) and jax.tree_util.all_leaves([mask]):
            return Mask(None, (), mask)
        if any(jnp.shape(flag) for flag in flags):
            raise ValueError("mask needs one boolean for each array of params, not for each entry.")
        return Mask(structure, tuple(map(bool, flags)))

    def flags_for(self, params: PyTree) -> list[bool]:
        mask = self.function(params) if self.function else self.structure.unflatten(self.flags)
        try:
            return jax.tree.leaves(jax.tree.broadcast(mask, params))
        except ValueError:
            raise ValueError(
                f"the penalty's mask is {mask}, which does not match params, "
                f"{jax.tree.structure(params)}; give one boolean for each array or subtree."
            ) from None


@pytree
class Penalty:
    """A penalty on some leaves of the parameters. The functions in `sj.penalties` build these."""

    masks: tuple[Mask, ...] = static(default=(), repr=False)

    @relaxed
    def value(self, params: PyTree) -> jax.Array:
        """h(params). A constraint counts as 0."""
        return self._total(pairs.split(params))

    @relaxed
    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        """argmin over x of h(x) + ‖x − params‖² / (2 step_size)."""
        steps = jax.tree.map(lambda _: step_size, params)
        return pairs.join(self._apply(self._prox, pairs.split(params), steps), params)

    # What the rest of the package asks.

    def bound_to(self, params: PyTree) -> "Penalty":
        """The same penalty, checked against these parameters and with its masks worked out."""
        mask = Mask(flatten(params)[1], tuple(map(bool, self.flags(params))))
        return dataclasses.replace(self, masks=(mask,))

    def on_features(self, columns: jax.Array) -> "Penalty":
        """The penalty on some indices of the last axis."""
        return self

    def flags(self, params: PyTree) -> Sequence[bool]:
        """Whether each leaf is penalised."""
        leaves, structure = flatten(params)
        if (
            len(self.masks) == 1
            and not self.masks[0].function
            and self.masks[0].structure == structure
        ):
            return self.masks[0].flags
        columns = [mask.flags_for(params) for mask in self.masks]
        return [all(column[i] for column in columns) for i in range(len(leaves))]

    def strengths(self) -> list[Scalar]:
        """The numbers that scale h."""
        return []

    def ridge(self) -> Scalar | None:
        """λ, if h includes (λ/2)‖x‖². It may have an entry for each feature."""
        return None

    def ridges(self, params: PyTree) -> PyTree:
        """λ for each leaf, and 0 where it is not penalised."""
        ridge = self.ridge()
        strengths = (ridge if on and ridge is not None else 0.0 for on in self.flags(params))
        return flatten(params)[1].unflatten(strengths)

    def nonsmooth(self) -> "Penalty | None":
        """h without that term, or None if nothing is left."""
        return None

    def is_elastic_net(self) -> bool:
        """Whether h has only l1 and l2 terms.

        It is then finite everywhere, `change` is free of cancellation, and `pooled` does nothing.
        """
        return type(self) is Penalty

    def enter(self, params: PyTree) -> PyTree:
        """The nearest point at which h is finite."""
        return params

    def change(self, new: PyTree, old: PyTree) -> jax.Array:
        """h(new) − h(old), entry by entry where h allows it."""
        return _array(self._difference(self._select(new), self._select(old)), new)

    def pooled(self, scale: PyTree) -> PyTree:
        """`scale`, lowered until the proximal map is exact for steps of scale²."""
        return self._apply(self._pool, scale)

    def prox_and_shrinkage(self, params: PyTree, steps: PyTree) -> tuple[PyTree, PyTree]:
        """The proximal map with a `pooled` step for each entry, and what it takes off `params`.

        Subtracting would round the latter.
        """
        landed = self._apply(self._prox, params, steps)
        return landed, self._apply(
            lambda _, *parts: self._shrinkage(*parts), zeros_like(params), params, steps, landed
        )

    # What subclasses define. They see a tree in which the leaves that are not penalised are None.

    def _value(self, part: PyTree) -> Scalar:
        return 0.0

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        return part

    def _difference(self, new: PyTree, old: PyTree) -> Scalar:
        return self._value(new) - self._value(old)

    def _shrinkage(self, part: PyTree, steps: PyTree, landed: PyTree) -> PyTree:
        return sub(part, landed)

    def _pool(self, scale: PyTree) -> PyTree:
        least = smallest(scale)
        return jax.tree.map(lambda x: xp.full_like(x, least), scale)

    def _total(self, params: PyTree) -> jax.Array:
        return _array(self._value(self._select(params)), params)

    def _select(self, tree: PyTree) -> PyTree:
        return _only(tree, self.flags(tree))

    def _apply(self, function: Callable[..., PyTree], tree: PyTree, *others: PyTree) -> PyTree:
        """`tree` with its penalised leaves replaced by `function` of them."""
        (leaves, structure), flags = flatten(tree), self.flags(tree)
        if not any(flags):
            return tree
        new = iter(jax.tree.leaves(function(*(_only(x, flags) for x in (tree, *others)))))
        return structure.unflatten(
            next(new).astype(x.dtype) if on else x for x, on in zip(leaves, flags, strict=True)
        )


def _only(tree: PyTree, flags: Sequence[bool]) -> PyTree:
    leaves, structure = flatten(tree)
    return structure.unflatten(x if on else None for x, on in zip(leaves, flags, strict=True))


def _array(number: Scalar, params: PyTree) -> jax.Array:
    return xp.asarray(number, working_dtype(params)) if xp.on_host() else jnp.asarray(number)
