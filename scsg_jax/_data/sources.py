"""Things on the host that give rows by index: memmaps, HDF5, Zarr, Grain, functions."""

import dataclasses
import mmap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree
from scsg_jax._data.numeric import is_tabular, stacked
from scsg_jax._data.sparse import is_sparse


@dataclasses.dataclass(frozen=True)
class RowSource:
    """Data that is computed or fetched on demand. Pass it as `data`, or as a part of it.

    Attributes:
        read: Takes a sorted NumPy array of distinct row numbers and returns those rows: an array,
            or a pytree of arrays, with one row per number. It may be called from another thread,
            and must return the same row for the same number every time.
        size: The number of examples, n.

    Example:
        ```python
        import jax, numpy as np, scsg_jax as sj

        source = sj.RowSource(lambda rows: np.cos(rows) + 3, size=10**9)
        loss = lambda centre, x: (centre - x) ** 2 / 2
        method = sj.scsg(1e-3, 1000)
        result = sj.minimize(loss, 0.0, source, method, key=jax.random.key(0), num_stages=20)
        assert abs(result.params - 3) < 0.1 and result.passes < 1e-4
        ```
    """

    read: Callable[[np.ndarray], PyTree]
    size: int

    def __post_init__(self) -> None:
        if not callable(self.read):
            raise TypeError(f"read must be a function of row numbers, but it is {self.read!r}.")
        object.__setattr__(self, "size", checks.count("size", self.size))

    def __len__(self) -> int:
        return self.size


def is_mapped(array: np.ndarray) -> bool:
    """Whether `array` is a view of a file, even if slicing has hidden its `memmap` type."""
    base: Any = array
    while isinstance(base, (np.ndarray, memoryview)):
        base = base.base if isinstance(base, np.ndarray) else base.obj
    return isinstance(base, mmap.mmap)


def is_source(leaf: Any) -> bool:
    """Whether `leaf` has to be read on demand."""
    if isinstance(leaf, np.ndarray):
        return is_mapped(leaf)
    if isinstance(leaf, (jax.Array, str, bytes, np.generic)) or is_tabular(leaf):
        return False
    sized = hasattr(leaf, "__len__") or hasattr(leaf, "shape")
    return isinstance(leaf, RowSource) or (sized and hasattr(leaf, "__getitem__"))


def unreadable() -> TypeError:
    return TypeError(
        "data is on disk or computed on demand, which cannot be read under jit or vmap; "
        "call this outside them (it compiles itself), or load the rows with jnp.asarray."
    )


def read_rows(name: str, leaf: Any, index: np.ndarray) -> PyTree:
    """The rows of one leaf at sorted, distinct row numbers."""
    if isinstance(leaf, RowSource):
        return leaf.read(index)
    if is_sparse(leaf):
        return leaf[index].toarray()
    if isinstance(leaf, np.ndarray):  # `take` is faster, but would first copy a strided array
        return np.asarray(leaf).take(index, axis=0) if leaf.flags.c_contiguous else leaf[index]
    if hasattr(leaf, "shape"):
        consecutive = index[-1] - index[0] == len(index) - 1
        return leaf[int(index[0]) : int(index[-1]) + 1] if consecutive else leaf[index]
    return jax.tree.map(lambda *rows: stacked(name, rows), *(leaf[i] for i in index.tolist()))
