"""The l1 and l2 penalties, and their sum."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, Scalar, pytree, working_dtype
from scsg_jax._penalties import strengths
from scsg_jax._penalties.base import Mask, Penalty


@pytree
class ElasticNet(Penalty):
    """l1‖x‖₁ + (l2/2)‖x‖². None leaves a term out."""

    l1: Any = None
    l2: Any = None

    def _map(self, function: Callable[..., Any], *parts: PyTree) -> list[Any]:
        """`function(l1, l2, *arrays)` for each array."""
        own = (strengths.for_each(x, parts[0]) for x in (self.l1, self.l2))
        return list(map(function, *own, *map(jax.tree.leaves, parts)))

    def _value(self, part: PyTree) -> Scalar:
        def terms(l1: Any, l2: Any, x: jax.Array) -> jax.Array:
            lasso = 0.0 if l1 is None else l1 * abs(x)
            return xp.sum(lasso + (0.0 if l2 is None else l2 / 2 * x * x))

        return sum(self._map(terms, part), 0.0)

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(l1: Any, l2: Any, x: jax.Array, step: jax.Array) -> jax.Array:
            if l1 is not None:
                cut = step * l1  # a `clip` would have half the derivative where this is 0
                x = xp.where(abs(x) < cut, 0, x - xp.sign(x) * cut)
            return x if l2 is None else x / (1 + step * l2)

        return self._map(shrink, part, steps)

    def _difference(self, new: PyTree, old: PyTree) -> Scalar:
        def change(l1: Any, l2: Any, a: jax.Array, b: jax.Array) -> jax.Array:
            lasso = 0.0 if l1 is None else l1 * (xp.abs(a) - xp.abs(b))
            return xp.sum(lasso + (0.0 if l2 is None else l2 / 2 * (a - b) * (a + b)))

        return sum(self._map(change, new, old), 0.0)

    def _shrinkage(self, part: PyTree, steps: PyTree, landed: PyTree) -> PyTree:
        if self.l1 is None or self.l2 is not None:
            return super()._shrinkage(part, steps, landed)
        return self._map(lambda l1, _, x, t: xp.clip(x, -t * l1, t * l1), part, steps)

    def _pool(self, scale: PyTree) -> PyTree:
        return scale

    def bound_to(self, params: PyTree) -> Penalty:
        return added_up([self], params)

    def on_features(self, columns: jax.Array) -> Penalty:
        return jax.tree.map(lambda x: x[columns] if x.size > 1 else x, self)

    def is_elastic_net(self) -> bool:
        return True

    def strengths(self) -> list[Any]:
        return [x for x in (self.l1, self.l2) if x is not None]

    def ridge(self) -> Any:
        return self.l2

    def nonsmooth(self) -> Penalty | None:
        return None if self.l1 is None else dataclasses.replace(self, l2=None)


def added_up(nets: Sequence[ElasticNet], params: PyTree) -> ElasticNet:
    """Their sum, bound to `params`."""

    def total(name: str) -> tuple[list[Any], bool]:
        """For each array, and whether all have the same."""
        sums: list[Any] = [None] * len(jax.tree.leaves(params))
        shared: list[bool] = []
        for net in nets:
            if (strength := getattr(net, name)) is not None:
                own, same = strengths.by_array(strength, params, net.flags(params), _misfit)
                sums, shared = list(map(_plus, sums, own)), [*shared, same]
        return sums, shared == [True]

    l1, l2 = total("l1"), total("l2")
    flags = [a is not None or b is not None for a, b in zip(l1[0], l2[0], strict=True)]
    own = (strengths.held(x, flags, shared, working_dtype(params)) for x, shared in (l1, l2))
    return ElasticNet((Mask.over(params, flags),), *own)


def _plus(one: Any, other: Any) -> Any:
    return other if one is None else one if other is None else one + other


def _misfit(strength: Any, x: jax.Array) -> str | None:
    shape = np.shape(strength)
    pairs = zip(shape[::-1], np.shape(x)[::-1], strict=False)
    if len(shape) <= np.ndim(x) and all(own in (1, other) for own, other in pairs):
        return None
    return (
        "give one for each index of its last axis, or mask that array. "
        "To try several strengths, use jax.vmap."
    )
