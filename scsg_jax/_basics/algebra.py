"""Pytrees as vectors. `optax.tree` has the same, but most of its functions need JAX arrays."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.flatten_util import ravel_pytree
from optax.tree import add, mul, sub

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, Scalar, flatten, is_float, working_dtype

__all__ = ["add", "mul", "sub"]  # these use nothing but operators


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: x if x.dtype == y.dtype else x.astype(y.dtype), tree, like)


def zeros_like(tree: PyTree) -> PyTree:
    """Also for a tree of `ShapeDtypeStruct`s."""
    return jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), tree)


def add_scale(tree: PyTree, factor: Scalar, other: PyTree) -> PyTree:
    """`tree + factor * other`, in the dtypes of `tree`."""

    def combine(x: jax.Array, y: jax.Array) -> jax.Array:
        return (x + xp.asarray(factor, x.dtype) * y).astype(x.dtype)

    return jax.tree.map(combine, tree, other)


def blend(tree: PyTree, other: PyTree, share: Scalar) -> PyTree:
    """The point that lies `share` of the way from `tree` to `other`."""
    return add_scale(tree, share, sub(other, tree))


def pick(stack: PyTree, index: Scalar) -> PyTree:
    """One of several stacked trees."""
    return jax.tree.map(lambda x: x[index], stack)


def select(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two trees, by a `where` that the compiler can fuse with its neighbours."""
    if xp.on_host():
        return if_true if condition else if_false
    return jax.tree.map(lambda x, y: xp.where(condition, x, y), if_true, if_false)


def where_rows(keep: jax.Array, rows: jax.Array, other: Any) -> jax.Array:
    """`rows`, with `other` in place of each that is not kept."""
    return xp.where(keep.reshape(-1, *[1] * (rows.ndim - 1)), rows, other)


def total(tree: PyTree) -> Any:
    """The sum of all entries."""
    return sum((x.sum() for x in jax.tree.leaves(tree)), 0.0)


def largest(tree: PyTree) -> jax.Array:
    return functools.reduce(xp.maximum, (x.max() for x in jax.tree.leaves(tree) if x.size))


def smallest(tree: PyTree) -> jax.Array:
    return functools.reduce(xp.minimum, (x.min() for x in jax.tree.leaves(tree) if x.size))


def vdot(left: PyTree, right: PyTree) -> jax.Array:
    return total(mul(left, right))


def norm_sq(tree: PyTree) -> jax.Array:
    return vdot(tree, tree)


def norm_1(tree: PyTree) -> jax.Array:
    return total(jax.tree.map(abs, tree))


def all_finite(tree: PyTree) -> jax.Array:
    """Whether no leaf holds a NaN or an infinity. Either would survive the sum."""
    sums = (x.sum(dtype=working_dtype(x)) for x in jax.tree.leaves(tree) if is_float(x))
    return xp.isfinite(sum(sums, xp.float32(0)))


def ravel(tree: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """All entries as one vector, and the function that makes a tree of such a vector."""
    if not xp.on_host():
        return ravel_pytree(tree)
    leaves, structure = flatten(tree)

    def unravel(vector: jax.Array) -> PyTree:
        ends = itertools.accumulate(x.size for x in leaves)
        return structure.unflatten(
            vector[end - x.size : end].reshape(x.shape).astype(x.dtype)
            for x, end in zip(leaves, ends, strict=True)
        )

    return xp.concatenate([x.ravel() for x in leaves]), unravel


def as_rows(stack: PyTree) -> jax.Array:
    """Stacked trees as the rows of a matrix."""
    return xp.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(stack)], axis=1)


def as_stack(rows: jax.Array, like: PyTree) -> PyTree:
    """The way back."""
    leaves, structure = flatten(like)
    ends = itertools.accumulate(x.size for x in leaves)
    return structure.unflatten(
        xp.asarray(rows[:, end - x.size : end].reshape(len(rows), *x.shape), x.dtype)
        for x, end in zip(leaves, ends, strict=True)
    )
