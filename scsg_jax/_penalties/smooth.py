"""A smooth penalty of the user's. It joins every example's loss, so no method needs to know it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from scsg_jax._basics import pairs
from scsg_jax._basics.tree import PyTree, Scalar, is_float, pytree
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.settings import relaxed
from scsg_jax._tracing.differentiable import differentiable
from scsg_jax._tracing.functions import Function


@pytree
class Smooth(Penalty):
    function: Any = None  # a pytree
    args: tuple[Any, ...] = ()

    @relaxed
    def value(self, params: PyTree) -> jax.Array:
        try:
            found = self.function(self._select(params), *self.args)
        except Exception as error:
            if not all(self.flags(params)):
                error.add_note(
                    "A smooth penalty gets None for what is masked, and for the intercept of a "
                    "ready-made loss."
                )
            raise
        found = jnp.asarray(found, float) if isinstance(found, int | float) else found
        if getattr(found, "shape", None) != () or not is_float(found):
            got = jax.typeof(found) if hasattr(found, "shape") else f"a {type(found).__name__}"
            raise ValueError(
                f"a smooth penalty must return a real scalar, but it returned {got}; sum its terms."
            )
        return found

    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        raise ValueError("a smooth penalty has no proximal map; take the gradient of its value.")


def added_to(loss: Function, terms: Sequence[Smooth], like: PyTree) -> Function:
    """`loss` plus the `terms`. `like` has the types of the user's parameters.

    Under `vmap` over examples, the terms are computed once for all of them.
    """

    def total(loss: Function, terms: Sequence[Smooth], params: PyTree, row: PyTree) -> jax.Array:
        own = pairs.join(params, like)
        return sum((x.value(own) for x in terms), loss(params, row))

    return differentiable(Partial(total, loss, terms), *loss.arguments)
