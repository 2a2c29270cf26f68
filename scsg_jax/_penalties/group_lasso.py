"""The group lasso."""

from typing import Any

import jax
import jax.numpy as jnp

from scsg_jax._basics.tree import PyTree, Scalar, pytree, static
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.control import kernel


@pytree
class GroupLasso(Penalty):
    """strength · Σ ‖x_g‖ over groups g of each leaf's last axis."""

    strength: Scalar = 0.0
    groups: Any = None  # the number of each feature's group
    num_groups: int = static(default=0)

    def _over_groups(self, x: jax.Array, largest: bool = False) -> tuple[jax.Array, Any]:
        """The sum or the largest entry of each group, and the group of each column."""
        columns = x.reshape(-1, x.shape[-1] if x.ndim else 1)
        columns = columns.max(axis=0) if largest else columns.sum(axis=0)
        if self.groups is None:
            return columns, slice(None) if x.ndim else 0
        if x.shape[-1:] != self.groups.shape:
            raise ValueError(
                f"groups has {len(self.groups)} entries but a penalised array has shape {x.shape}; "
                "give one group number for each index of the last axis, or mask that array."
            )
        reduce = jax.ops.segment_max if largest else jax.ops.segment_sum
        return reduce(columns, self.groups, self.num_groups), self.groups

    @kernel
    def _value(self, part: PyTree) -> Scalar:
        norms = (jnp.sqrt(self._over_groups(x**2)[0]).sum() for x in jax.tree.leaves(part))
        return self.strength * sum(norms)

    @kernel
    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(x: jax.Array, step: jax.Array) -> jax.Array:
            squares, group = self._over_groups(x**2)
            empty = squares == 0  # where the root has no derivative
            norm, cut = jnp.sqrt(jnp.where(empty, 1, squares))[group], step * self.strength
            return jnp.where(empty[group] | (norm <= cut), 0, x * (1 - cut / norm))

        return jax.tree.map(shrink, part, steps)

    @kernel
    def _pool(self, scale: PyTree) -> PyTree:
        def least(x: jax.Array) -> jax.Array:
            largest, group = self._over_groups(-x, largest=True)
            return jnp.broadcast_to(-largest[group], x.shape)

        return jax.tree.map(least, scale)

    def strengths(self) -> list[Scalar]:
        return [self.strength]

    def nonsmooth(self) -> Penalty | None:
        return self
