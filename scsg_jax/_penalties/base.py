"""What the solver needs from a penalty h: its value, its proximal map, and its smooth part."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._core.tree import PyTree, Scalar, flatten, pytree, static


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

    def value(self, params: PyTree) -> jax.Array:
        """h(params). A constraint counts as 0."""
        return jnp.asarray(self._value(self._select(params)))

    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        """argmin over x of h(x) + ‖x − params‖² / (2 step_size)."""
        return self.prox_scaled(params, jax.tree.map(lambda _: step_size, params))

    # Subclasses see a tree in which the leaves that are not penalised are None.

    def _value(self, part: PyTree) -> Scalar:
        return 0.0

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        return part

    def _difference(self, new: PyTree, old: PyTree) -> Scalar:
        return self._value(new) - self._value(old)

    def _shrinkage(self, part: PyTree, steps: PyTree, landed: PyTree) -> PyTree:
        return optax.tree.sub(part, landed)

    def _pool(self, scale: PyTree) -> PyTree:
        """Lowers scales until `_prox` is exact for steps of scale²: by default, to the least."""
        return optax.tree.full_like(scale, optax.tree.min(scale))

    def has_exact_change(self) -> bool:
        """Whether h is finite everywhere, and `_change` free of cancellation."""
        return type(self) is Penalty

    def takes_any_steps(self, params: PyTree) -> bool:
        """Whether `_pool` changes nothing."""
        return self.has_exact_change()

    def strengths(self) -> list[Scalar]:
        return []

    def ridge(self) -> Scalar | None:
        """λ, if h includes (λ/2)‖x‖²."""
        return None

    def nonsmooth(self) -> "Penalty | None":
        """h without that term, or None if nothing is left."""
        return None

    def enter(self, params: PyTree) -> PyTree:
        """The nearest point at which h is finite."""
        return params

    def _select(self, tree: PyTree) -> PyTree:
        leaves, structure = flatten(tree)
        return structure.unflatten(
            x if on else None for x, on in zip(leaves, self.flags(tree), strict=True)
        )

    def flags(self, params: PyTree) -> list[bool]:
        columns = [mask.flags_for(params) for mask in self.masks]
        return [all(c[i] for c in columns) for i in range(len(jax.tree.leaves(params)))]

    def _apply(self, function: Callable[..., PyTree], tree: PyTree, *others: PyTree) -> PyTree:
        """`tree` with its penalised leaves replaced by `function` of them."""
        leaves, structure = flatten(tree)
        flags = self.flags(tree)
        if not any(flags):
            return tree

        def part(whole: PyTree) -> PyTree:
            pairs = zip(jax.tree.leaves(whole), flags, strict=True)
            return structure.unflatten(x if on else None for x, on in pairs)

        new = iter(jax.tree.leaves(function(*map(part, (tree, *others)))))
        return structure.unflatten(
            next(new).astype(x.dtype) if on else x for x, on in zip(leaves, flags, strict=True)
        )

    def prox_scaled(self, params: PyTree, steps: PyTree) -> PyTree:
        """The proximal map with a step for each entry, as coarse as `_pooled` makes them."""
        return self._apply(self._prox, params, steps)

    def prox_and_shrinkage(self, params: PyTree, steps: PyTree) -> tuple[PyTree, PyTree]:
        """`_prox_scaled`, and what it takes off `params`, which subtracting would round."""
        landed = self.prox_scaled(params, steps)
        return landed, self._apply(
            lambda _, *parts: self._shrinkage(*parts),
            optax.tree.zeros_like(params),
            *(params, steps, landed),
        )

    def change(self, new: PyTree, old: PyTree) -> jax.Array:
        """h(new) − h(old), entry by entry where h allows it."""
        return jnp.asarray(self._difference(self._select(new), self._select(old)))

    def pooled(self, scale: PyTree) -> PyTree:
        return self._apply(self._pool, scale)

    def ridges(self, params: PyTree) -> PyTree:
        """λ for each leaf, and 0 where it is not penalised."""
        ridge = self.ridge()
        strengths = (ridge if on and ridge is not None else 0.0 for on in self.flags(params))
        return flatten(params)[1].unflatten(strengths)
