"""`jax.numpy`, or NumPy while a run is on the host.

XLA takes about as long to compile an operation on a scalar as one on all the data, and a stage of
`auto` has hundreds of them. Code that is written against this module and `control` can be traced
into one program, or can simply run, calling a few compiled kernels. docs/architecture.md has the
rules for such code.

Any name that is not defined here is looked up in the library of the moment.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scsg_jax._basics import precision
from scsg_jax._basics.blas import one_thread

_ON_HOST = contextvars.ContextVar("on_host", default=False)
_SCALAR_TYPES: dict[tuple[type, type], Any] = {
    pair: kind
    for kind in (np.float32, np.float64)
    for other in (kind, int, float)
    for pair in ((kind, other), (other, kind))
}


def __getattr__(name: str) -> Any:
    return getattr(np if _ON_HOST.get() else jnp, name)


def on_host() -> bool:
    """Whether operations now run in NumPy."""
    return _ON_HOST.get()


def on_cpu() -> bool:
    """Whether to size the work for a CPU. Sizes change rounding and speed, nothing else."""
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def using_host(host: bool = True) -> Iterator[None]:
    """Chooses the library. As in JAX, an overflow or a NaN on the host is silent."""
    token = _ON_HOST.set(host)
    try:
        with np.errstate(all="ignore") if host else contextlib.nullcontext():
            yield
    finally:
        _ON_HOST.reset(token)


def known(condition: Any) -> bool:
    """Whether `condition` is known to hold. It guards a shortcut that only the host can take."""
    return _ON_HOST.get() and bool(condition)


def known_zero(x: Any) -> bool:
    """The same for "every entry of `x` is zero"."""
    return _ON_HOST.get() and not x.any()


def room_for(count: Any, most: int) -> int:
    """The length of an array that is to hold `count` entries: that, if known, or else `most`."""
    return int(count) if _ON_HOST.get() else most


def weak(number: Any, dtype: Any) -> Any:
    """A number as an array that does not widen one of `dtype`."""
    return np.asarray(number, dtype) if _ON_HOST.get() else jnp.asarray(number)


def typed_key(words: Any, impl: Any) -> Any:
    """On the host, a key is just its two words."""
    return words if _ON_HOST.get() else jax.random.wrap_key_data(words, impl=impl)


@functools.cache
def eps(dtype: Any) -> float:
    """The spacing of `dtype` at 1."""
    return float(jnp.finfo(dtype).eps)


def real(x: Any) -> Any:
    """A count as a float that widens nothing. NumPy would make float64 of int32 times float32."""
    return np.float32(x) if _ON_HOST.get() else jnp.asarray(x, jnp.float32)


def where(condition: Any, x: Any, y: Any) -> Any:
    """A choice between two Python numbers gives one, which takes its partner's type as in JAX."""
    if not _ON_HOST.get():
        return jnp.where(condition, x, y)
    if type(x) in (int, float) and type(y) in (int, float):
        return x if condition else y
    if type(condition) in (bool, np.bool_):  # NumPy would give an array, which is far slower to use
        kind = _SCALAR_TYPES.get((type(x), type(y)))
        if kind is not None:
            return kind(x if condition else y)
    return np.where(condition, x, y)


def iota(size: int, dtype: Any = np.int32) -> Any:
    return np.arange(size, dtype=dtype) if _ON_HOST.get() else lax.iota(dtype, size)


def quotient(a: Any, b: Any) -> Any:
    """a // b for positive integers, without the operations that a sign would need."""
    return a // b if _ON_HOST.get() else lax.div(jnp.asarray(a, jnp.result_type(b)), b)


def remainder(a: Any, b: Any) -> Any:
    """Likewise a % b."""
    return a % b if _ON_HOST.get() else lax.rem(a, jnp.asarray(b, jnp.result_type(a)))


def rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x) if _ON_HOST.get() else lax.rsqrt(x)


def matmul(a: Any, b: Any) -> Any:
    """a @ b in full precision, which is not the default on GPU and TPU."""
    if _ON_HOST.get():
        return a @ b
    product = functools.partial(jnp.matmul, a, b, precision="highest")
    return precision.by_platform(product) if max(a.size, b.size) >= precision.LARGE else product()


def small_matmul(a: Any, b: Any) -> Any:
    """Of two matrices. Under `vmap`, XLA's CPU back end takes a microsecond for each tiny one."""
    if _ON_HOST.get() or len(b) > 12:
        return matmul(a, b)
    return (a[:, :, None] * b).sum(axis=1)


def diagonal_of(matrix: Any) -> Any:
    """As a sum, which compiles faster than the gather of `diag`."""
    if _ON_HOST.get():
        return matrix.diagonal()
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=0)


def column_sums(x: Any) -> Any:
    """`x.sum(axis=0)`. NumPy's own adds row after row, which is slow and rounds badly."""
    return np.ones(len(x), x.dtype) @ x if _ON_HOST.get() else x.sum(axis=0)


def barrier(tree: Any) -> Any:
    """Keeps the compiler from rewriting across this point."""
    return tree if _ON_HOST.get() else lax.optimization_barrier(tree)


def gather(array: Any, index: Any) -> Any:
    """`array[index]` for indices known to be in range."""
    if _ON_HOST.get():  # `take` is faster, but would first copy a strided array
        return array.take(index, axis=0) if array.flags.c_contiguous else array[index]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(array: Any, index: Any, values: Any, how: Literal["set", "add", "min", "max"]) -> Any:
    """`array.at[index].<how>(values)` for indices in range. The host overwrites `array`."""
    if not _ON_HOST.get():
        update = getattr(jnp.asarray(array).at[index], how)
        return update(values, mode="promise_in_bounds", wrap_negative_indices=False)
    if how == "set":
        array[index] = values
    else:
        {"add": np.add, "min": np.minimum, "max": np.maximum}[how].at(array, index, values)
    return array


def entry(array: Any, place: Any) -> Any:
    """`array[place]` for one place in range."""
    if _ON_HOST.get():
        return array[place]
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def with_entry(array: Any, place: Any, value: Any) -> Any:
    """`array` with `value` at that place. The host overwrites `array`."""
    if _ON_HOST.get():
        return scatter(array, place, value, "set")
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, place, 0, allow_negative_indices=False)


def running_sum(x: Any, width: int = 256) -> Any:
    """`cumsum`. Two triangular products compile in a fifth of the time that JAX's own takes."""
    if _ON_HOST.get():
        return np.cumsum(x, dtype=np.float64).astype(x.dtype)
    rows = jnp.pad(x, (0, -len(x) % width)).reshape(-1, width)
    within = matmul(rows, jnp.tri(width, dtype=x.dtype).T)
    before = matmul(jnp.tri(len(rows), k=-1, dtype=x.dtype), within[:, -1])
    return (within + before[:, None]).ravel()[: len(x)]


def keep_bits(x: Any, bits: int) -> Any:
    """`x` rounded to this many bits after its leading one."""
    if not _ON_HOST.get():
        return lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, bits)
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.round(fraction * 2 ** (bits + 1)), exponent - (bits + 1))


def eigh(matrix: Any) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues, and eigenvectors. A matrix that is not finite gives NaN.

    The routine itself might not end on such a matrix.
    """
    values: Any
    vectors: Any
    if _ON_HOST.get():
        finite: Any = np.isfinite(matrix).all()
        with one_thread():
            values, vectors = np.linalg.eigh(where(finite, matrix, 0))
    else:  # which, like NumPy, reads only the lower triangle
        finite = jnp.isfinite(matrix.sum())
        vectors, values = lax.linalg.eigh(where(finite, matrix, 0), symmetrize_input=False)
    return where(finite, values, np.nan), vectors


def right_singular(matrix: Any) -> Any:
    """Descending singular values, and the right vectors as rows. A NaN in `matrix` counts as 0."""
    if not _ON_HOST.get():
        return jnp.linalg.svd(jnp.nan_to_num(matrix), full_matrices=False)[1:]
    with one_thread():
        return np.linalg.svd(np.nan_to_num(matrix), full_matrices=False)[1:]


def largest(scores: Any, count: int) -> Any:
    """The places of the `count` largest scores."""
    if _ON_HOST.get():
        return np.argsort(-scores, kind="stable")[:count]
    return lax.top_k(scores, count)[1]
