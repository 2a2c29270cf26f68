"""From a user's labels to a group number for each row, in one way or in two."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import is_traced, pytree, static
from scsg_jax._data.numeric import columns_of, is_tabular, missing_in, values_of
from scsg_jax._data.sharded import ShardedRows
from scsg_jax._data.sources import is_source, read_rows


@pytree
class Clusters:
    """Labels that are numbered already, or else are known only to a program."""

    labels: Any  # (n,), or (n, 2) for the pairs that two columns make
    count: int | None = static(default=None)
    per_device: tuple[int, ...] = static(default=())  # real rows, if `shard` has padded them

    def numbered(self) -> tuple[jax.Array, int]:
        """Each row's group, counted from 0 without holes, and a bound on how many there are."""
        if self.count is not None:
            return self.labels, self.count
        labels = self.labels
        if self.per_device:
            parts = zip(jnp.split(labels, len(self.per_device)), self.per_device, strict=True)
            labels = jnp.concatenate([part[:count] for part, count in parts])
        axis = 0 if labels.ndim > 1 else None
        numbers = jnp.unique(labels, return_inverse=True, size=len(labels), axis=axis)[1]
        return numbers.ravel().astype(jnp.int32), len(labels)


def checked_clusters(given: Any, size: int) -> list[Clusters]:
    """One way, or two ways and their intersection."""
    counts = given.counts if isinstance(given, ShardedRows) else ()
    columns = _columns(given.arrays if counts else given, size, counts)
    if counts or any(map(_only_for_a_program, columns)):
        own = [x if isinstance(x, jax.Array) else _numbered(x).labels for x in columns]
        own += [jnp.stack(own, axis=1)] if len(own) == 2 else []
        return [Clusters(x, per_device=counts) for x in own]
    ways = list(map(_numbered, columns))
    if len(ways) == 2:
        ways.append(_numbered(ways[0].labels.astype(np.int64) * ways[1].count + ways[1].labels))
    return ways


def _only_for_a_program(labels: Any) -> bool:
    return is_traced(labels) or not getattr(labels, "is_fully_addressable", True)


def _columns(given: Any, size: int, counts: tuple[int, ...]) -> list[Any]:
    if isinstance(given, Mapping):
        columns = list(given.values())
    elif is_tabular(given) and len(getattr(given, "shape", ())) == 2:
        columns = columns_of(given)[1]
    elif isinstance(given, list | tuple) and len(given) == 2 < size and np.shape(given[0]):
        columns = list(given)
    else:
        table = _array(given)
        columns = [table[:, k] for k in range(table.shape[1])] if table.ndim == 2 else [table]
    if len(columns) not in (1, 2):
        raise ValueError(f"clusters has {len(columns)} columns; pass one, or two for two ways.")
    columns = list(map(_array, columns))
    for column in columns:
        if (shape := (sum(counts), *column.shape[1:]) if counts else column.shape) != (size,):
            raise ValueError(
                f"clusters has shape {shape} but data has {size:,} rows; pass one label per row."
            )
    return columns


def _array(labels: Any) -> Any:
    if isinstance(labels, jax.Array) or np.ma.isMaskedArray(labels):
        return labels
    if isinstance(labels, list | tuple):  # NumPy would make text of a NaN among strings
        return jnp.asarray(labels) if is_traced(labels) else _objects_if_text(labels)
    if is_source(labels) and not hasattr(labels, "__array__"):
        size = labels.shape[0] if hasattr(labels, "shape") else len(labels)
        labels = read_rows("clusters", labels, np.arange(size))
    return values_of(labels)


def _objects_if_text(labels: list | tuple) -> np.ndarray:
    array = np.asarray(labels)
    return np.array(labels, object) if array.dtype.kind in "SU" else array


def _numbered(given: Any) -> Any:
    labels, size = np.asarray(given), len(given)
    if (missing := missing_in(labels) | np.ma.getmask(given)).any():
        raise ValueError(
            f"clusters has no label for row {missing.argmax():,}; fill that in or drop the row."
        )
    if labels.dtype == object:  # which may not be sortable
        seen: dict[Any, int] = {}
        labels = np.array([seen.setdefault(x, len(seen)) for x in labels])
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < 4 * size:  # no sort
        used = np.zeros(int(labels.max()) + 1, np.int32)
        used[labels] = 1
        return Clusters(used.cumsum(dtype=np.int32).take(labels) - 1, int(used.sum()))
    names, numbers = np.unique(labels, return_inverse=True)
    return Clusters(numbers.astype(np.int32), len(names))
