"""From a user's labels to a group number for each row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import is_traced, pytree, static
from scsg_jax._data.sharded import ShardedRows
from scsg_jax._data.sources import is_source, read_rows


@pytree
class Clusters:
    """Labels that are numbered already, or else are known only to a program."""

    labels: Any
    count: int | None = static(default=None)
    per_device: tuple[int, ...] = static(default=())  # real rows, if `shard` has padded them

    def numbered(self) -> tuple[jax.Array, int]:
        """Each row's group, counted from 0 without holes, and a bound on how many there are."""
        if self.count is not None:
            return self.labels, self.count
        labels = self.labels
        if self.per_device:
            parts = zip(labels.reshape(len(self.per_device), -1), self.per_device, strict=True)
            labels = jnp.concatenate([part[:count] for part, count in parts])
        numbers = jnp.unique(labels, return_inverse=True, size=len(labels))[1]
        return numbers.astype(jnp.int32), len(labels)


def checked_clusters(given: Any, size: int) -> Clusters:
    if isinstance(given, ShardedRows):
        _check_shape((sum(given.counts), *given.arrays.shape[1:]), size)
        return Clusters(given.arrays, per_device=given.counts)
    if is_traced(given) or not getattr(given, "is_fully_addressable", True):
        _check_shape(jnp.shape(given := jnp.asarray(given)), size)
        return Clusters(given)
    labels = given
    if is_source(given) and not isinstance(given, list | tuple):
        labels = read_rows("clusters", given, np.arange(size))
    labels = np.asarray(labels)
    _check_shape(labels.shape, size)
    if (row := _first_missing(given, labels)) is not None:
        raise ValueError(f"clusters has no label for row {row:,}; fill that in or drop the row.")
    if labels.dtype == object:  # which may not be sortable
        seen: dict[Any, int] = {}
        labels = np.array([seen.setdefault(x, len(seen)) for x in labels])
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < 4 * size:  # no sort
        used = np.zeros(int(labels.max()) + 1, np.int32)
        used[labels] = 1
        return Clusters(used.cumsum(dtype=np.int32).take(labels) - 1, int(used.sum()))
    names, numbers = np.unique(labels, return_inverse=True)
    return Clusters(numbers.astype(np.int32), len(names))


def _check_shape(shape: tuple[int, ...], size: int) -> None:
    if shape != (size,):
        raise ValueError(
            f"clusters has shape {shape} but data has {size:,} rows; pass one label per row."
        )


def _first_missing(given: Any, labels: np.ndarray) -> int | None:
    if hasattr(given, "isna"):  # pandas has a missing value that cannot be compared
        missing = np.asarray(given.isna())
    elif labels.dtype == object:
        missing = np.array([x is None or x != x for x in labels])
    else:
        missing = (labels != labels) | np.ma.getmask(given)
    return int(missing.argmax()) if missing.any() else None
