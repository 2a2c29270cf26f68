"""Penalties and constraints that the user gives as functions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scsg_jax._core.control import kernel
from scsg_jax._core.functions import Function, hold
from scsg_jax._core.settings import relaxed
from scsg_jax._core.tree import PyTree, Scalar, pytree, static, widen, working_dtype
from scsg_jax._penalties.base import Penalty
from scsg_jax._penalties.entrywise import is_entrywise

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
        bare = dataclasses.replace(bound, prox_fn=None, value_fn=None)
        prox = hold(self.prox_fn, _try_prox, bare, params)[0]
        value = self.value_fn and hold(self.value_fn, _try_value, bare, params)[0]
        return dataclasses.replace(bare, prox_fn=prox, value_fn=value)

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


def _try_prox(prox: Function, penalty: Proximal, params: PyTree) -> PyTree:
    step = jnp.ones((), working_dtype(params))
    return dataclasses.replace(penalty, prox_fn=prox).prox(widen(params), step)


def _try_value(value: Function, penalty: Proximal, params: PyTree) -> Scalar:
    return dataclasses.replace(penalty, value_fn=value).value(widen(params))


BOXES = (
    optax.projections.projection_box,
    optax.projections.projection_hypercube,
    optax.projections.projection_linf_ball,
    optax.projections.projection_non_negative,
)


@pytree
class Constraint(Proximal):
    """The indicator of the set that `prox_fn(part, *args)` projects onto."""

    is_box: bool = static(default=False)

    def _value(self, part: PyTree) -> Scalar:
        return 0.0

    @kernel
    def _one_prox(self, part: PyTree, step: Scalar) -> PyTree:
        plain = jax.tree_util.all_leaves(self.args)
        if plain and (self.is_box or len(jax.tree.leaves(part)) == 1):
            return jax.tree.map(lambda x: self.prox_fn(x, *self.args), part)
        return self.prox_fn(part, *self.args)

    def _prox(self, part: PyTree, steps: PyTree) -> PyTree:
        return self._one_prox(part, 1.0)

    @kernel
    def _pool(self, scale: PyTree) -> PyTree:
        return scale if self._is_entrywise(scale) else Penalty._pool(self, scale)
