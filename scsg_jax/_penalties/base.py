"""What the solver needs from a penalty h: its value, its proximal map, and its smooth part."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics import pairs, xp
from scsg_jax._basics.algebra import smallest, sub, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, flatten, pytree, static, working_dtype
from scsg_jax._penalties.strengths import Prefix, for_each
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

    @staticmethod
    def over(params: PyTree, flags: Sequence[bool]) -> "Mask":
        return Mask(flatten(params)[1], tuple(map(bool, flags)))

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
    """A penalty on some leaves of the parameters. The functions in `sj.penalties` build these.

    Penalties add up with `+`.
    """

    masks: tuple[Mask, ...] = static(default=(), repr=False)

    @relaxed
    def value(self, params: PyTree) -> jax.Array:
        """h(params). A constraint counts as 0.

        It knows nothing of the loss, so it charges the intercept of a ready-made one, which a fit
        does not. For the objective of a fit, use `sj.evaluate`.
        """
        return self._resolved(params)._total(pairs.split(params))

    @relaxed
    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        """argmin over x of h(x) + ‖x − params‖² / (2 step_size)."""
        steps = jax.tree.map(lambda _: step_size, params)
        own = self._resolved(params)
        return pairs.join(own._apply(own._prox, pairs.split(params), steps), params)

    def __add__(self, other: "Penalty") -> "Penalty":
        from scsg_jax._penalties.sum import Sum

        return Sum((), (*self.terms(), *checked_penalty(other).terms()))

    def __radd__(self, other: Any) -> "Penalty":
        """`sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else checked_penalty(other) + self

    # What the rest of the package asks.

    def terms(self) -> tuple["Penalty", ...]:
        """Those that the user has added up."""
        return (self,)

    def settled(self, point: PyTree, step_size: Scalar, start: PyTree) -> PyTree:
        """`prox` after a step from `start`. What it cannot take adds its gradient there instead."""
        return self.prox(point, step_size)

    def bound_to(self, params: PyTree) -> "Penalty":
        """The same penalty, checked against these parameters and with its masks worked out."""
        return dataclasses.replace(self, masks=(Mask.over(params, self.flags(params)),))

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

    def strengths(self) -> list[Any]:
        """What scales h: numbers, arrays or members of `strengths`."""
        return []

    def ridge(self) -> Any:
        """λ, if h includes (λ/2)‖x‖². It may vary by feature and by array, and has a `min`."""
        return None

    def ridges(self, params: PyTree) -> PyTree:
        """λ for each leaf, and 0 where it is not penalised."""
        ridge, flags = self.ridge(), self.flags(params)
        own = iter(for_each(0.0 if ridge is None else ridge, [True] * sum(flags)))
        strengths = (next(own) if on else 0.0 for on in flags)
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

    def _resolved(self, params: PyTree) -> "Penalty":
        trees = any(isinstance(x, Prefix) for x in self.strengths())
        return self.bound_to(jax.tree.map(jnp.asarray, params)) if trees else self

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


def checked_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if callable(penalty):
        raise TypeError(
            "penalty is a plain function; if it is smooth, pass sj.penalties.smooth(function), "
            "and otherwise give its proximal map to sj.penalties.custom."
        )
    raise TypeError(
        f"penalty must come from sj.penalties, such as sj.penalties.l2(1e-4), not {penalty!r}."
    )


def _only(tree: PyTree, flags: Sequence[bool]) -> PyTree:
    leaves, structure = flatten(tree)
    return structure.unflatten(x if on else None for x, on in zip(leaves, flags, strict=True))


def _array(number: Scalar, params: PyTree) -> jax.Array:
    return xp.weak(number, working_dtype(params))
