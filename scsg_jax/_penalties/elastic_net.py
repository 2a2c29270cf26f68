"""The l1 and l2 penalties, and their sum."""

import dataclasses

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, Scalar, leaf_name, pytree
from scsg_jax._penalties.base import Penalty


@pytree
class ElasticNet(Penalty):
    """l1‖x‖₁ + (l2/2)‖x‖². A strength may be an array; None leaves its term out."""

    l1: Scalar | None = None
    l2: Scalar | None = None

    def _value(self, part: PyTree) -> Scalar:
        def terms(x: jax.Array) -> jax.Array:
            lasso = 0.0 if self.l1 is None else self.l1 * abs(x)
            return xp.sum(lasso + (0.0 if self.l2 is None else self.l2 / 2 * x * x))

        return sum(map(terms, jax.tree.leaves(part)), 0.0)

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(x: jax.Array, step: jax.Array) -> jax.Array:
            if self.l1 is not None:
                cut = step * self.l1  # a `clip` would have half the derivative where this is 0
                x = xp.where(abs(x) < cut, 0, x - xp.sign(x) * cut)
            return x if self.l2 is None else x / (1 + step * self.l2)

        return jax.tree.map(shrink, part, steps)

    def _difference(self, new: PyTree, old: PyTree) -> Scalar:
        def change(a: jax.Array, b: jax.Array) -> jax.Array:
            lasso = 0.0 if self.l1 is None else self.l1 * (xp.abs(a) - xp.abs(b))
            return xp.sum(lasso + (0.0 if self.l2 is None else self.l2 / 2 * (a - b) * (a + b)))

        return sum(jax.tree.leaves(jax.tree.map(change, new, old)), 0.0)

    def _shrinkage(self, part: PyTree, steps: PyTree, landed: PyTree) -> PyTree:
        if self.l1 is None or self.l2 is not None:
            return super()._shrinkage(part, steps, landed)
        return jax.tree.map(lambda x, t: xp.clip(x, -t * self.l1, t * self.l1), part, steps)

    def _pool(self, scale: PyTree) -> PyTree:
        return scale

    def bound_to(self, params: PyTree) -> Penalty:
        for path, x in jax.tree.leaves_with_path(self._select(params)):
            for shape in map(np.shape, self.strengths()):
                pairs = zip(shape[::-1], x.shape[::-1], strict=False)
                if len(shape) > x.ndim or any(own not in (1, other) for own, other in pairs):
                    raise ValueError(
                        f"a strength has shape {shape} but {leaf_name('params', path)} has "
                        f"{x.shape}; give one for each index of its last axis, or mask that array. "
                        "To try several strengths, use jax.vmap."
                    )
        return super().bound_to(params)

    def on_features(self, columns: jax.Array) -> Penalty:
        return jax.tree.map(lambda x: x[columns] if x.size > 1 else x, self)

    def is_elastic_net(self) -> bool:
        return True

    def strengths(self) -> list[Scalar]:
        return [x for x in (self.l1, self.l2) if x is not None]

    def ridge(self) -> Scalar | None:
        return self.l2

    def nonsmooth(self) -> Penalty | None:
        return None if self.l1 is None else dataclasses.replace(self, l2=None)
