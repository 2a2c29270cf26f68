"""Pytree classes, and the types of their leaves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

from scsg_jax._basics import internals, xp

PyTree = Any
Scalar = Any  # a Python number or an array of shape ()
Loss = Callable[[PyTree, PyTree], jax.Array]

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declares a field of a `pytree` class that is a setting: a new value compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class an immutable dataclass whose fields are leaves, unless declared `static`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@pytree
class Constant:
    """A hashable value, as an argument that a compiled function can take."""

    value: Any = static()


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation mypy cannot resolve."""
    return jax.tree.flatten(tree)


def working_dtype(tree: PyTree) -> Any:
    """The widest float type in `tree`, and at least float32."""
    wide = any(x.dtype in (np.float64, np.complex128) for x in jax.tree.leaves(tree))
    return jax.dtypes.canonicalize_dtype(np.float64) if wide else np.dtype(np.float32)


def _wide(x: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(x.dtype) if x.dtype.kind == "c" else working_dtype(x)


def widen(tree: PyTree) -> PyTree:
    """Casts every leaf to at least float32, the type that sums are kept in."""
    return jax.tree.map(lambda x: x.astype(_wide(x)), tree)


def wide_types(tree: PyTree) -> PyTree:
    """The shapes and dtypes of `widen(tree)`."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, _wide(x)), tree)


def rounded(x: jax.Array, dtype: Any) -> jax.Array:
    """`x` rounded to a narrower `dtype`, in its own. The compiler may drop a plain round trip."""
    if x.dtype == dtype:
        return x
    return xp.barrier(x.astype(dtype)).astype(x.dtype)


def strong(tree: PyTree, like: PyTree = None) -> PyTree:
    """Arrays without weak types, in the dtypes of `like` if given: a state that never changes."""

    def on_host(x: Any, like: Any) -> Any:
        return np.asarray(x, like.dtype if hasattr(like, "dtype") else jnp.result_type(like))

    def cast(x: Any, like: Any) -> jax.Array:
        x, dtype = jnp.asarray(x), jax.typeof(like).dtype
        return x.astype(dtype) if jax.typeof(x).weak_type or x.dtype != dtype else x

    return jax.tree.map(on_host if xp.on_host() else cast, tree, tree if like is None else like)


def is_float(x: Any) -> bool:
    """Whether `x` is an array of real floating-point numbers."""
    return hasattr(x, "dtype") and _is_float_type(x.dtype)


@functools.cache
def _is_float_type(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def is_key(x: Any) -> bool:
    """Whether `x` is an array of typed random keys."""
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value is unknown."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def may_have_a_tangent(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)


def detached(tree: PyTree) -> PyTree:
    """`stop_gradient`. Outside `jit` and `vmap`, that leaves plain arrays."""

    def detach(x: Any) -> Any:
        if not may_have_a_tangent(x):
            return x
        value = jax.lax.stop_gradient(x)
        usable = isinstance(value, jax.Array) or jax.typeof(x).weak_type
        return value if usable else np.asarray(value, x.dtype)

    return jax.tree.map(detach, tree)


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The axes of a `shard_map` along which any leaf varies."""
    leaves = (x for x in jax.tree.leaves(tree) if is_traced(x))
    return frozenset().union(*(internals.varying_axes(jax.typeof(x)) for x in leaves))


def has_explicit_axes(x: Any) -> bool:
    """Whether the type of `x` says how it is sharded."""
    return isinstance(x, jax.Array) and AxisType.Explicit in jax.typeof(x).sharding.mesh.axis_types


def is_on_a_mesh(sharding: Any) -> bool:
    """A plain array is to get a `NamedSharding` too, which has one device and says no more."""
    if not isinstance(sharding, NamedSharding):
        return False
    mesh = sharding.mesh
    return mesh.size > 1 or AxisType.Explicit in mesh.axis_types or any(sharding.spec)


def under_jit() -> bool:
    """Whether operations are being staged out (`jit`, `scan`) instead of run."""
    return is_traced(_probe())


_probe = jax.jit(lambda: jnp.int32(0))


def shape_of(array: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """`shape`, with the dtype that JAX would give `array`."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(shape, dtype)


def types_of(tree: PyTree) -> PyTree:
    """The shapes and dtypes that JAX would give the arrays of `tree`."""
    return jax.tree.map(lambda x: shape_of(x, x.shape), tree)


def signature(tree: PyTree) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """The structure of `tree` and the types of its leaves, in hashable form."""
    leaves, structure = flatten(tree)
    return structure, tuple(
        shape_of(x, x.shape)
        if hasattr(x, "shape")
        else jax.ShapeDtypeStruct((), jnp.result_type(x), weak_type=True)
        for x in leaves
    )


def leaf_name(root: str, path: Any) -> str:
    """A leaf as a user would index it, such as `params['w']`."""
    return root + jax.tree_util.keystr(path)
