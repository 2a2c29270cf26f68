"""Pytree classes and the few tree operations that `optax.tree` lacks."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import optax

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


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation mypy cannot resolve."""
    return jax.tree.flatten(tree)


def working_dtype(tree: PyTree) -> Any:
    """The widest float type in `tree`, and at least float32."""
    dtypes = (jax.dtypes.canonicalize_dtype(x.dtype) for x in jax.tree.leaves(tree))
    return jnp.result_type(jnp.float32, *dtypes)


def widen(tree: PyTree) -> PyTree:
    """Casts every leaf to at least float32, the type that sums are kept in."""
    return jax.tree.map(lambda x: x.astype(working_dtype(x)), tree)


def rounded(x: jax.Array, dtype: Any) -> jax.Array:
    """`x` rounded to a narrower `dtype`, in its own. The compiler may drop a plain round trip."""
    if x.dtype == dtype:
        return x
    return jax.lax.optimization_barrier(x.astype(dtype)).astype(x.dtype)


def add_scale(tree: PyTree, scale: Scalar, other: PyTree) -> PyTree:
    """`tree + scale * other`, in the dtypes of `tree`."""
    return optax.tree.cast_like(optax.tree.add_scale(tree, scale, other), tree)


def blend(tree: PyTree, other: PyTree, share: Scalar) -> PyTree:
    """The point that lies `share` of the way from `tree` to `other`."""
    return add_scale(tree, share, optax.tree.sub(other, tree))


def pick(stack: PyTree, index: Scalar) -> PyTree:
    """One of several stacked trees."""
    return jax.tree.map(lambda x: x[index], stack)


def norm_sq(tree: PyTree) -> jax.Array:
    """The squared Euclidean norm over all leaves."""
    return optax.tree.norm(tree, squared=True)


def all_finite(tree: PyTree) -> jax.Array:
    """Whether no leaf holds a NaN or an infinity. Either would survive the sum."""
    sums = (x.sum(dtype=working_dtype(x)) for x in jax.tree.leaves(tree) if is_float(x))
    return jnp.isfinite(sum(sums, jnp.float32(0)))


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """One of two trees. Unlike a `where` for each leaf, this compiles to no kernels."""
    return jax.lax.cond(condition, lambda: if_true, lambda: if_false)


def when(condition: jax.Array, function: Callable[[T], T], operand: T) -> T:
    """`function(operand)` if `condition`, else `operand`.

    Under `vmap`, `lax.cond` would copy the data for each lane. A loop that runs at most once does
    not, and is skipped when no lane needs it. The barrier stops the compiler from moving the work
    out of that loop.
    """

    def once(loop: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        pending, operand = jax.lax.optimization_barrier(loop)
        return ~pending, function(operand)

    return jax.lax.while_loop(lambda loop: loop[0], once, (condition, operand))[1]


def strong(tree: PyTree, like: PyTree = None) -> PyTree:
    """Arrays without weak types, in the dtypes of `like` if given: a state that never changes."""

    def cast(x: Any, like: Any) -> jax.Array:
        x, dtype = jnp.asarray(x), jax.typeof(like).dtype
        return x.astype(dtype) if jax.typeof(x).weak_type or x.dtype != dtype else x

    return jax.tree.map(cast, tree, tree if like is None else like)


def is_float(x: Any) -> bool:
    """Whether `x` is an array of real floating-point numbers."""
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value is unknown."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def under_jit() -> bool:
    """Whether operations are being staged out (`jit`, `scan`) instead of run."""
    return is_traced(_probe())


_probe = jax.jit(lambda: jnp.int32(0))


def shape_of(array: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """`shape`, with the dtype that JAX would give `array`."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(shape, dtype)


def zeros(shapes: PyTree) -> PyTree:
    """Arrays of zeros for a tree of `ShapeDtypeStruct`s."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def leaf_name(root: str, path: Any) -> str:
    """A leaf as a user would index it, such as `params['w']`."""
    return root + jax.tree_util.keystr(path)
