"""A linear map that JAX can transpose and batch without looking inside it.

Loops of unknown length cannot be transposed, and work on the host cannot be traced. So the map
brings its own transpose, and is called with plain arrays unless it is a part of a larger program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from scsg_jax._basics.tree import PyTree, flatten, signature
from scsg_jax._runtime.control import each

Lanes = tuple[tuple[bool, ...], ...]  # for each vmap, outermost first: which of `known` it maps
Evaluate = Callable[[PyTree, PyTree, bool, Lanes], PyTree]


class _Map(NamedTuple):
    evaluate: Evaluate
    differentiable: Evaluate
    known: Any  # a structure
    source: Any  # signatures
    target: Any
    transposed: bool = False
    lanes: Lanes = ()

    def split(self, operands: Any) -> tuple[Any, Any]:
        return operands[: self.known.num_leaves], operands[self.known.num_leaves :]


def apply_linear(
    evaluate: Evaluate, differentiable: Evaluate, known: PyTree, vector: PyTree, like: PyTree
) -> PyTree:
    """`evaluate(known, vector, transposed, lanes)`, which is linear in `vector`.

    The result has the types of `like`. Its derivative with respect to `known` is that of
    `differentiable`, the same map in plain JAX, which is not called otherwise.
    """
    leaves, structure = flatten(known)
    op = _Map(evaluate, differentiable, structure, signature(vector), signature(like))
    return op.target[0].unflatten(_linear.bind(*leaves, *jax.tree.leaves(vector), op=op))


def over_lanes(
    prepare: Callable[[PyTree], Callable[[PyTree], PyTree]],
    known: PyTree,
    vector: PyTree,
    lanes: Lanes,
) -> PyTree:
    """`prepare(known)(vector)` for each lane. Lanes with the same `known` prepare once."""
    if not any(map(any, lanes)):
        apply = prepare(known)
        for _ in lanes:
            apply = functools.partial(each, apply)
        return apply(vector)
    leaves, structure = flatten(known)

    def lane(leaves: list[Any], vector: PyTree) -> PyTree:
        return over_lanes(prepare, structure.unflatten(leaves), vector, lanes[1:])

    return jax.vmap(lane, ([0 if mapped else None for mapped in lanes[0]], 0))(leaves, vector)


def _evaluate(*operands: Any, op: _Map) -> list[Any]:
    known, vector = op.split(operands)
    arguments = op.known.unflatten(known), op.source[0].unflatten(vector)
    return jax.tree.leaves(op.evaluate(*arguments, op.transposed, op.lanes))


def _types(*operands: Any, op: _Map) -> list[Any]:
    lanes = operands[-1].shape[: len(op.lanes)]
    anywhere = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return [
        jax.core.ShapedArray((*lanes, *x.shape), x.dtype, sharding=anywhere) for x in op.target[1]
    ]


def _jvp(operands: Any, tangents: Any, *, op: _Map) -> tuple[Any, Any]:
    known, (changes, vector) = op.split(operands)[0], op.split(tangents)
    moving = {k: x for k, x in enumerate(changes) if not isinstance(x, ad.Zero)}
    found, terms = _linear.bind(*operands, op=op), []

    def at(some: dict[int, Any]) -> list[Any]:
        moved = (some.get(k, x) for k, x in enumerate(operands))
        return _evaluate(*moved, op=op._replace(evaluate=op.differentiable))

    if not moving or not all(isinstance(x, ad.Zero) for x in vector):
        terms.append(_linear.bind(*known, *map(ad.instantiate_zeros, vector), op=op))
    if moving:
        change = jax.jvp(at, ({k: known[k] for k in moving},), (moving,))[1]
        lost = (jnp.where(jnp.isnan(x), jnp.nan, 1).astype(x.dtype) for x in found)
        terms.append([x * factor for x, factor in zip(change, lost, strict=True)])
    return found, [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Any, *operands: Any, op: _Map) -> list[Any]:
    known, vector = op.split(operands)
    back = op._replace(source=op.target, target=op.source, transposed=not op.transposed)
    found = _linear.bind(*known, *map(ad.instantiate_zeros, cotangents), op=back)
    wanted = (x if ad.is_undefined_primal(v) else None for x, v in zip(found, vector, strict=True))
    return [*[None] * len(known), *wanted]


def _batch(operands: Any, axes: Any, *, op: _Map) -> tuple[Any, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    known, vector = op.split(pairs)
    found = _linear.bind(
        *(x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in known),
        *(jax.lax.broadcast(x, (size,)) if a is None else jnp.moveaxis(x, a, 0) for x, a in vector),
        op=op._replace(lanes=(tuple(axis is not None for _, axis in known), *op.lanes)),
    )
    return found, [0] * len(found)


_linear = Primitive("scsg_jax_linear_map")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_types)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
