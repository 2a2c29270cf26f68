"""A penalty with the quadratic term of a proximal point method."""

from typing import Any

import jax

from scsg_jax._basics.algebra import blend, norm_sq, sub
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._penalties.base import Penalty


@pytree
class Pulled(Penalty):
    """h(x) + (strength / 2) ‖x − centre‖², as far as a method's `Objective` shows a penalty."""

    inner: Any = None  # h
    centre: PyTree = None
    strength: Scalar = 0.0

    def value(self, params: PyTree) -> jax.Array:
        return self.inner.value(params) + self.strength / 2 * norm_sq(sub(params, self.centre))

    def settled(self, point: PyTree, step_size: Scalar, start: PyTree) -> PyTree:
        shorter = step_size / (1 + step_size * self.strength)
        point = blend(point, self.centre, shorter * self.strength)
        return self.inner.settled(point, shorter, start)
