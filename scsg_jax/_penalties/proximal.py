"""Penalties and constraints that the user gives as functions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scsg_jax._basics import pairs
from scsg_jax._basics.tree import PyTree, Scalar, pytree, wide_types, working_dtype
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.control import kernel
from scsg_jax._runtime.settings import relaxed
from scsg_jax._tracing.entrywise import is_entrywise
from scsg_jax._tracing.functions import trace

_OCTAVES = 32  # of scale, that an entrywise prox of the user's can be given at once


@pytree
class Proximal(Penalty):
    """A penalty known through `prox(part, step, *args)` and `value(part, *args)`.

    That prox takes one step for all entries. If it treats each entry on its own, it is called for a
    ladder of steps, and each entry takes its result from the rung that it needs.
    """

    args: tuple[Any, ...] = ()
    prox_fn: Any = None  # both are pytrees
    value_fn: Any = None

    def bound_to(self, params: PyTree) -> Penalty:
        bound: Any = super().bound_to(params)
        part, step = bound._select(wide_types(params)), np.ones((), working_dtype(params))
        if not jax.tree.leaves(part):
            return Penalty()
        real = pairs.split(part)
        prox = trace(pairs.taking_pairs(self.prox_fn, part, True), real, step, *self.args)
        value = self.value_fn and trace(pairs.taking_pairs(self.value_fn, part), real, *self.args)
        return dataclasses.replace(bound, prox_fn=prox, value_fn=value)

    @kernel
    def _value(self, part: PyTree) -> Scalar:
        return self.value_fn(part, *self.args)

    @kernel
    def _one_prox(self, part: PyTree, step: Scalar) -> PyTree:
        return self.prox_fn(part, step, *self.args)

    def _is_entrywise(self, part: PyTree) -> bool:
        return is_entrywise(self._one_prox, part, jnp.ones((), working_dtype(part)))

    @kernel
    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        least = optax.tree.min(steps)
        if not self._is_entrywise(part):
            return self._one_prox(part, least)

        def pick(results: jax.Array, step: jax.Array) -> jax.Array:
            rung = jnp.round(jnp.log2(step / least) / 2).astype(jnp.int32)
            return jnp.take_along_axis(results, rung[None], axis=0, mode="clip")[0]

        ladder = least * jnp.asarray(4.0 ** np.arange(_OCTAVES), least.dtype)
        return jax.tree.map(pick, jax.vmap(self._one_prox, (None, 0))(part, ladder), steps)

    @relaxed
    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        return self._apply(lambda part: self._one_prox(part, step_size), params)

    @relaxed
    def value(self, params: PyTree) -> jax.Array:
        return self._total(params)  # the user's functions take complex arrays as they are

    @kernel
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

    def nonsmooth(self) -> Penalty | None:
        return self

    def enter(self, params: PyTree) -> PyTree:
        return self.prox(params, 1e-20)


_BOXES = (
    optax.projections.projection_box,
    optax.projections.projection_hypercube,
    optax.projections.projection_linf_ball,
    optax.projections.projection_non_negative,
)


def project(projection: Any, part: PyTree, step: Scalar, *args: Any) -> PyTree:
    """A projection as a prox. It gets a lone array bare, and a box gets each array on its own."""
    apart = projection.func in _BOXES or len(jax.tree.leaves(part)) == 1
    if projection.func in _BOXES and pairs.is_complex(part):
        return pairs.join(project(projection, pairs.split(part), step, *args), part)
    if apart and jax.tree_util.all_leaves(args):
        return jax.tree.map(lambda x: projection(x, *args), part)
    return projection(part, *args)


@pytree
class Constraint(Proximal):
    """The indicator of the set that `prox_fn` projects onto."""

    def _value(self, part: PyTree) -> Scalar:
        return 0.0

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        return self._one_prox(part, 1.0)

    @kernel
    def _pool(self, scale: PyTree) -> PyTree:
        return scale if self._is_entrywise(scale) else Penalty._pool(self, scale)
