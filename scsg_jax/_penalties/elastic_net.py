"""The l1 and l2 penalties, and their sum."""

import dataclasses

import jax

from scsg_jax._core import xp
from scsg_jax._core.algebra import norm_1, norm_sq
from scsg_jax._core.tree import PyTree, Scalar, pytree
from scsg_jax._penalties.base import Penalty


@pytree
class ElasticNet(Penalty):
    """l1‖x‖₁ + (l2/2)‖x‖². A strength of None leaves its term out of the program."""

    l1: Scalar | None = None
    l2: Scalar | None = None

    def _value(self, part: PyTree) -> Scalar:
        lasso = 0.0 if self.l1 is None else self.l1 * norm_1(part)
        return lasso + (0.0 if self.l2 is None else self.l2 / 2 * norm_sq(part))

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(x: jax.Array, step: jax.Array) -> jax.Array:
            if self.l1 is not None:
                x = x - xp.clip(x, -step * self.l1, step * self.l1)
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

    def is_elastic_net(self) -> bool:
        return True

    def strengths(self) -> list[Scalar]:
        return [x for x in (self.l1, self.l2) if x is not None]

    def ridge(self) -> Scalar | None:
        return self.l2

    def nonsmooth(self) -> Penalty | None:
        return None if self.l1 is None else dataclasses.replace(self, l2=None)
