"""Example weights: checked, summed once, and stored like the data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._core.tree import is_traced
from scsg_jax._data import sharded
from scsg_jax._data.base import Data, Weighting
from scsg_jax._data.load import Access, is_local, load
from scsg_jax._data.padded import PaddedData, with_spare_rows


def with_weights(data: Data, weights: Any, dtype: Any, known: Weighting | None = None) -> Data:
    """Attaches example weights. Without `known`, this checks and sums them, in O(n)."""
    if weights is None:
        return data
    if not isinstance(weights, (jax.Array, sharded.ShardedRows)):
        weights = np.array(weights)
    at_hand = is_local(weights) and (data.on_host or isinstance(data, PaddedData))
    store = load(weights, Access.HOST if at_hand else Access.PROGRAM, root="weights")
    size, shape = int(data.count), (store.size, *store.example().shape)
    if shape != (size,):
        raise ValueError(
            f"weights has shape {shape} but data has {size:,} rows; pass one weight per row."
        )
    if known is None:
        known, valid = _summarise_on_host(weights, dtype) if at_hand else _summarise(store, dtype)
        if not is_traced(valid) and not valid:
            raise ValueError("weights must be finite and non-negative, but some are not.")
        if not is_traced(valid) and not known.mean > 0:
            raise ValueError("weights are all zero; at least one example needs a positive weight.")
    if at_hand and not data.on_host:
        store = Data(with_spare_rows(weights, data.size, exact=True), data.size, store.row_bytes)
    if data.on_host:
        known = jax.tree.map(np.asarray, known)
    return dataclasses.replace(data, weights=store, weighting=known)


def _summarise_on_host(weights: Any, dtype: Any) -> tuple[Weighting, Any]:
    with np.errstate(all="ignore"):
        weights = np.asarray(weights, dtype)
        mean = np.asarray(weights.mean(dtype=np.float64), dtype)
    return Weighting(mean, np.int32(weights.argmax())), np.isfinite(mean) and weights.min() >= 0  # type: ignore[arg-type]


@jax.jit(static_argnums=1)
def _summarise(store: Data, dtype: Any) -> tuple[Weighting, jax.Array]:
    weights = store.arrays.astype(dtype)
    counts = np.array(getattr(store, "counts", [store.size]))
    weights = weights.reshape(len(counts), -1)
    weights = jnp.where(jnp.arange(weights.shape[1]) < counts[:, None], weights, 0)
    valid = (jnp.isfinite(weights) & (weights >= 0)).all()
    part = weights.max(axis=1).argmax()
    heaviest = jnp.asarray(np.cumsum(counts) - counts)[part] + weights.argmax(axis=1)[part]
    mean = jnp.where(valid, weights.sum() / float(store.size), jnp.nan)  # under jit: DIVERGED
    return Weighting(mean, heaviest.astype(jnp.int32)), valid
