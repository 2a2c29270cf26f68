"""What the solver needs from a penalty h: its value, its proximal map, and its smooth part."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scsg_jax._core.tree import PyTree, Scalar, flatten, norm_sq, pytree, static, working_dtype
from scsg_jax._entrywise import is_entrywise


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

    _masks: tuple[Mask, ...] = static(default=(), repr=False)

    def value(self, params: PyTree) -> jax.Array:
        """h(params). A constraint counts as 0."""
        return jnp.asarray(self._value(self._select(params)))

    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        """argmin over x of h(x) + ‖x − params‖² / (2 step_size)."""
        return self._prox_scaled(params, jax.tree.map(lambda _: step_size, params))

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

    def _has_exact_change(self) -> bool:
        """Whether h is finite everywhere, and `_change` free of cancellation."""
        return type(self) in (Penalty, ElasticNet)

    def _takes_any_steps(self, params: PyTree) -> bool:
        """Whether `_pool` changes nothing."""
        return self._has_exact_change()

    def _strengths(self) -> list[Scalar]:
        return []

    def _ridge(self) -> Scalar | None:
        """λ, if h includes (λ/2)‖x‖²."""
        return None

    def _nonsmooth(self) -> "Penalty | None":
        """h without that term, or None if nothing is left."""
        return None

    def _enter(self, params: PyTree) -> PyTree:
        """The nearest point at which h is finite."""
        return params

    def _select(self, tree: PyTree) -> PyTree:
        leaves, structure = flatten(tree)
        return structure.unflatten(
            x if on else None for x, on in zip(leaves, self._flags(tree), strict=True)
        )

    def _flags(self, params: PyTree) -> list[bool]:
        columns = [mask.flags_for(params) for mask in self._masks]
        return [all(c[i] for c in columns) for i in range(len(jax.tree.leaves(params)))]

    def _apply(self, function: Callable[..., PyTree], tree: PyTree, *others: PyTree) -> PyTree:
        """`tree` with its penalised leaves replaced by `function` of them."""
        leaves, structure = flatten(tree)
        flags = self._flags(tree)
        if not any(flags):
            return tree

        def part(whole: PyTree) -> PyTree:
            pairs = zip(jax.tree.leaves(whole), flags, strict=True)
            return structure.unflatten(x if on else None for x, on in pairs)

        new = iter(jax.tree.leaves(function(*map(part, (tree, *others)))))
        return structure.unflatten(
            next(new).astype(x.dtype) if on else x for x, on in zip(leaves, flags, strict=True)
        )

    def _prox_scaled(self, params: PyTree, steps: PyTree) -> PyTree:
        """The proximal map with a step for each entry, as coarse as `_pooled` makes them."""
        return self._apply(self._prox, params, steps)

    def _prox_and_shrinkage(self, params: PyTree, steps: PyTree) -> tuple[PyTree, PyTree]:
        """`_prox_scaled`, and what it takes off `params`, which subtracting would round."""
        landed = self._prox_scaled(params, steps)
        return landed, self._apply(
            lambda _, *parts: self._shrinkage(*parts),
            optax.tree.zeros_like(params),
            *(params, steps, landed),
        )

    def _change(self, new: PyTree, old: PyTree) -> jax.Array:
        """h(new) − h(old), entry by entry where h allows it."""
        return jnp.asarray(self._difference(self._select(new), self._select(old)))

    def _pooled(self, scale: PyTree) -> PyTree:
        return self._apply(self._pool, scale)

    def _ridges(self, params: PyTree) -> PyTree:
        """λ for each leaf, and 0 where it is not penalised."""
        ridge = self._ridge()
        strengths = (ridge if on and ridge is not None else 0.0 for on in self._flags(params))
        return flatten(params)[1].unflatten(strengths)


@pytree
class ElasticNet(Penalty):
    """l1‖x‖₁ + (l2/2)‖x‖². A strength of None leaves its term out of the program."""

    l1: Scalar | None = None
    l2: Scalar | None = None

    def _value(self, part: PyTree) -> Scalar:
        lasso = 0.0 if self.l1 is None else self.l1 * optax.tree.norm(part, ord=1)
        return lasso + (0.0 if self.l2 is None else self.l2 / 2 * norm_sq(part))

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(x: jax.Array, step: jax.Array) -> jax.Array:
            if self.l1 is not None:
                x = x - jnp.clip(x, -step * self.l1, step * self.l1)
            return x if self.l2 is None else x / (1 + step * self.l2)

        return jax.tree.map(shrink, part, steps)

    def _difference(self, new: PyTree, old: PyTree) -> Scalar:
        def change(a: jax.Array, b: jax.Array) -> jax.Array:
            lasso = 0.0 if self.l1 is None else self.l1 * (jnp.abs(a) - jnp.abs(b))
            return jnp.sum(lasso + (0.0 if self.l2 is None else self.l2 / 2 * (a - b) * (a + b)))

        return sum(jax.tree.leaves(jax.tree.map(change, new, old)), 0.0)

    def _shrinkage(self, part: PyTree, steps: PyTree, landed: PyTree) -> PyTree:
        if self.l1 is None or self.l2 is not None:
            return super()._shrinkage(part, steps, landed)
        return jax.tree.map(lambda x, t: jnp.clip(x, -t * self.l1, t * self.l1), part, steps)

    def _pool(self, scale: PyTree) -> PyTree:
        return scale

    def _strengths(self) -> list[Scalar]:
        return [x for x in (self.l1, self.l2) if x is not None]

    def _ridge(self) -> Scalar | None:
        return self.l2

    def _nonsmooth(self) -> Penalty | None:
        return None if self.l1 is None else dataclasses.replace(self, l2=None)


@pytree
class GroupLasso(Penalty):
    """strength · Σ ‖x_g‖ over groups g of each leaf's last axis."""

    strength: Scalar = 0.0
    groups: jax.Array | None = None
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

    def _value(self, part: PyTree) -> Scalar:
        norms = (jnp.sqrt(self._over_groups(x**2)[0]).sum() for x in jax.tree.leaves(part))
        return self.strength * sum(norms)

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        def shrink(x: jax.Array, step: jax.Array) -> jax.Array:
            squares, group = self._over_groups(x**2)
            norm, cut = jnp.sqrt(squares)[group], step * self.strength
            return jnp.where(norm <= cut, 0, x * (1 - cut / norm))

        return jax.tree.map(shrink, part, steps)

    def _pool(self, scale: PyTree) -> PyTree:
        def least(x: jax.Array) -> jax.Array:
            largest, group = self._over_groups(-x, largest=True)
            return jnp.broadcast_to(-largest[group], x.shape)

        return jax.tree.map(least, scale)

    def _strengths(self) -> list[Scalar]:
        return [self.strength]

    def _nonsmooth(self) -> Penalty | None:
        return self


_OCTAVES = 32  # of scale, that an entrywise prox of the user's can be given at once


@pytree
class Proximal(Penalty):
    """A penalty known through `prox(part, step, *args)` and `value(part, *args)`.

    That prox takes one step for all entries. If it treats each entry on its own, it is called for a
    ladder of steps, and each entry takes its result from the rung that it needs.
    """

    args: tuple[Any, ...] = ()
    prox_fn: Any = static(default=None)
    value_fn: Any = static(default=None)

    def _value(self, part: PyTree) -> Scalar:
        return self.value_fn(part, *self.args)

    def _one_prox(self, part: PyTree, step: Scalar) -> PyTree:
        return self.prox_fn(part, step, *self.args)

    def _is_entrywise(self, part: PyTree) -> bool:
        return is_entrywise(self._one_prox, part, jnp.ones((), working_dtype(part)))

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        least = optax.tree.min(steps)
        if not self._is_entrywise(part):
            return self._one_prox(part, least)

        def pick(results: jax.Array, step: jax.Array) -> jax.Array:
            rung = jnp.round(jnp.log2(step / least) / 2).astype(jnp.int32)
            return jnp.take_along_axis(results, rung[None], axis=0, mode="clip")[0]

        ladder = least * jnp.asarray(4.0 ** np.arange(_OCTAVES), least.dtype)
        return jax.tree.map(pick, jax.vmap(self._one_prox, (None, 0))(part, ladder), steps)

    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        return self._apply(lambda part: self._one_prox(part, step_size), params)

    def _pool(self, scale: PyTree) -> PyTree:
        if not self._is_entrywise(scale):
            return super()._pool(scale)
        least = optax.tree.min(scale)
        octaves = jax.tree.map(
            lambda x: jnp.floor(jnp.log2(x / least)).clip(0, _OCTAVES - 1), scale
        )
        return jax.tree.map(
            lambda k: (least * (1 << k.astype(jnp.uint32))).astype(k.dtype), octaves
        )

    def _nonsmooth(self) -> Penalty | None:
        return self

    def _enter(self, params: PyTree) -> PyTree:
        return self.prox(params, 1e-20)


_BOXES = (
    optax.projections.projection_box,
    optax.projections.projection_hypercube,
    optax.projections.projection_linf_ball,
    optax.projections.projection_non_negative,
)


@pytree
class Constraint(Proximal):
    """The indicator of the set that `prox_fn(part, *args)` projects onto."""

    def _value(self, part: PyTree) -> Scalar:
        return 0.0

    def _one_prox(self, part: PyTree, step: Scalar) -> PyTree:
        plain = jax.tree_util.all_leaves(self.args)
        if plain and (self.prox_fn in _BOXES or len(jax.tree.leaves(part)) == 1):
            return jax.tree.map(lambda x: self.prox_fn(x, *self.args), part)
        return self.prox_fn(part, *self.args)

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        return self._one_prox(part, 1.0)

    def _pool(self, scale: PyTree) -> PyTree:
        return scale if self._is_entrywise(scale) else Penalty._pool(self, scale)
