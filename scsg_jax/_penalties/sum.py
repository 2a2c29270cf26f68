"""What `penalty + penalty` gives."""

import functools
import operator

import jax
import jax.numpy as jnp

from scsg_jax._basics import pairs
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._penalties.base import Penalty
from scsg_jax._penalties.combined import bound_sum
from scsg_jax._penalties.smooth import Smooth
from scsg_jax._runtime.settings import relaxed


@pytree
class Sum(Penalty):
    """No run sees one: its smooth parts join the loss, and the rest are bound as one."""

    parts: tuple[Penalty, ...] = ()

    def terms(self) -> tuple[Penalty, ...]:
        return self.parts

    @relaxed
    def value(self, params: PyTree) -> jax.Array:
        return functools.reduce(operator.add, (x.value(params) for x in self.parts))

    @relaxed
    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        for part in self.parts:
            if isinstance(part, Smooth):
                return part.prox(params, step_size)  # which says that there is none
        bound = bound_sum(self.parts, params := jax.tree.map(jnp.asarray, params))
        return pairs.join(bound.prox(pairs.split(params), step_size), params)
