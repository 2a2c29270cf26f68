"""Arrays with spare rows, so that data of a similar size fits a program already compiled."""

import math
from typing import Any

import jax
import numpy as np

from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data.base import Data

_ALIGNMENT = 64  # bytes; XLA's CPU back end uses such a buffer where it lies
_MOST_ROWS = 2**31 - 1

_capacities: dict[Any, list[int]] = {}  # the lengths given out so far, for each layout of a row


@pytree
class PaddedData(Data):
    """The first `used` rows of `arrays` are the examples. `size` counts the spare rows too."""

    used: Any = None

    @property
    def count(self) -> Scalar:
        return self.used

    def chunk_size(self, limit: int, most: int | None = None) -> int:
        """Rounding depends on it, so it does not depend on the spare rows."""
        return super().chunk_size(2**30 if limit == self.size else limit, most)


def aligned(shape: tuple[int, ...], dtype: Any, make: Any = np.zeros) -> np.ndarray:
    """A new array. The operating system provides memory only for the parts that are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = make(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _capacity(layout: Any, least: int) -> int:
    """Spare rows are free on a CPU. Elsewhere they take memory, so there are fewer."""
    headroom, slack = (2, 8) if on_cpu() else (1.125, 2.5)
    known = _capacities.setdefault(layout, [])
    fitting = [size for size in known if least <= size <= slack * least]
    if not fitting:
        known.append(min(math.ceil(headroom * least) + 1, _MOST_ROWS))
    return fitting[0] if fitting else known[-1]


def with_spare_rows(arrays: PyTree, least: int, exact: bool = False) -> PyTree:
    """Host arrays on the device, filled up with zeros to `least` rows or, unless `exact`, more."""
    arrays = jax.tree.map(np.asarray, arrays)
    layout = tuple((x.shape[1:], x.dtype) for x in jax.tree.leaves(arrays))
    size = least if exact else _capacity(layout, least)

    def pad(x: np.ndarray) -> jax.Array:
        out = aligned((size, *x.shape[1:]), jax.dtypes.canonicalize_dtype(x.dtype))
        with np.errstate(over="ignore"):
            out[: len(x)] = x
        return jax.device_put(out)

    return jax.tree.map(pad, arrays)
