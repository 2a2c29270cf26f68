"""The group lasso."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import PyTree, Scalar, pytree, static, working_dtype
from scsg_jax._penalties import strengths
from scsg_jax._penalties.base import Mask, Penalty
from scsg_jax._runtime.control import kernel


@pytree
class GroupLasso(Penalty):
    """Σ strength_g ‖x_g‖ over groups g of each leaf's last axis."""

    strength: Any = 0.0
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
        def total(strength: Any, x: jax.Array) -> jax.Array:
            return (strength * _norms(self._over_groups(x**2)[0])).sum()

        return sum(map(total, strengths.for_each(self.strength, part), jax.tree.leaves(part)), 0.0)

    @kernel
    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(strength: Any, x: jax.Array, step: jax.Array) -> jax.Array:
            squares, group = self._over_groups(x**2)
            norm, cut = (
                _norms(squares)[group],
                step * (strength[group] if np.ndim(strength) else strength),
            )
            gone = norm <= cut
            return jnp.where(gone, 0, x * (1 - cut / jnp.where(gone, 1, norm)))

        own = strengths.for_each(self.strength, part)
        return list(map(shrink, own, jax.tree.leaves(part), jax.tree.leaves(steps)))

    @kernel
    def _pool(self, scale: PyTree) -> PyTree:
        def least(x: jax.Array) -> jax.Array:
            largest, group = self._over_groups(-x, largest=True)
            return jnp.broadcast_to(-largest[group], x.shape)

        return jax.tree.map(least, scale)

    def bound_to(self, params: PyTree) -> Penalty:
        def misfit(strength: Any, x: jax.Array) -> str | None:
            count = self.num_groups or (np.shape(x) or (1,))[-1]
            fits = np.shape(strength) in ((), (count,))
            return None if fits else f"give a single number, or one for each of {count} groups."

        values, shared = strengths.by_array(self.strength, params, self.flags(params), misfit)
        flags = [x is not None for x in values]
        strength = strengths.held(values, flags, shared, working_dtype(params))
        return dataclasses.replace(self, masks=(Mask.over(params, flags),), strength=strength)

    def strengths(self) -> list[Any]:
        return [self.strength]

    def nonsmooth(self) -> Penalty | None:
        return self


def _norms(squares: jax.Array) -> jax.Array:
    """With a derivative of 0 where the root has none."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
