"""Example weights: checked, summed once, and stored like the data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import is_traced
from scsg_jax._data.base import Data, Weighting
from scsg_jax._data.intake import Intake
from scsg_jax._data.load import Access, is_local, load
from scsg_jax._data.padded import PaddedData, with_spare_rows
from scsg_jax._runtime.control import to_host


def with_weights(data: Data, given: Intake | None, dtype: Any, known: Weighting | None) -> Data:
    """Attaches example weights. Without `known`, this checks and sums them, in O(n)."""
    if given is None:
        return data
    weights = given.parts.values
    at_hand = is_local(weights) and (data.on_host or isinstance(data, PaddedData))
    store = load(given, Access.HOST if at_hand else Access.PROGRAM)
    if known is None:
        with store.own_mesh():
            known, valid = (
                _summarise_on_host(weights, dtype) if at_hand else _summarise(store, dtype)
            )
        if not is_traced(valid) and not valid:
            raise ValueError("weights must be finite and non-negative, but some are not.")
        if not is_traced(valid) and not float(known.mean) > 0:
            raise ValueError("weights are all zero; at least one example needs a positive weight.")
    if at_hand and not data.on_host:
        store = Data(with_spare_rows(weights, data.size, exact=True), data.size, store.row_bytes)
    if data.on_host:
        known = to_host(known)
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
    valid = jnp.where(jnp.isfinite(weights) & (weights >= 0), 0.0, 1.0).sum() == 0  # `all` is slow
    part = weights.max(axis=1).argmax()
    heaviest = jnp.asarray(np.cumsum(counts) - counts)[part] + weights.argmax(axis=1)[part]
    mean = jnp.where(valid, weights.sum() / float(store.size), jnp.nan)  # under jit: DIVERGED
    return Weighting(mean, heaviest.astype(jnp.int32)), valid
