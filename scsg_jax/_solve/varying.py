"""Runs inside a user's `shard_map`, where JAX tracks which values vary from device to device.

There, a loop's carry must vary alike before and after a step, and the gradient of a varying loss at
a point that does not vary is summed over the devices. A run exchanges nothing with other devices,
so it is traced as if nothing varied, and its result is marked as varying again.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from scsg_jax._basics import internals
from scsg_jax._basics.tree import flatten, varying_axes

T = TypeVar("T")


def on_each_device(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, for arguments of which some vary."""
    (leaves, structure), axes = flatten(args), varying_axes(args)

    def call(*leaves: jax.Array) -> T:
        # Varying first, so that the gradient of a shared argument is summed over the devices.
        missing = (tuple(axes - varying_axes(x)) for x in leaves)
        alike = (
            jax.lax.pcast(x, to="varying", axis_name=m)
            for x, m in zip(leaves, missing, strict=True)
        )
        result = function(*structure.unflatten(_mark.bind(x, axes=frozenset()) for x in alike))
        return jax.tree.map(lambda x: _mark.bind(x, axes=axes), result)

    return jax.jit(call)(*leaves)  # outside one program, a value that does not vary has one copy


def _marked(aval: Any, *, axes: frozenset[Any]) -> Any:
    return internals.with_varying_axes(aval, axes)


def _transposed(cotangent: Any, x: Any, *, axes: frozenset[Any]) -> list[Any]:
    return [_mark.bind(ad.instantiate_zeros(cotangent), axes=internals.varying_axes(x.aval))]


_mark = Primitive("scsg_jax_mark_varying")  # the identity, with another type
_mark.def_abstract_eval(_marked)
mlir.register_lowering(_mark, lambda _, x, *, axes: [x])
ad.deflinear2(_mark, _transposed)
batching.defvectorized(_mark)
