"""How far a batch gradient may be from the full one, for a run with a `tol`."""

from typing import Any

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import norm_sq
from scsg_jax._basics.tree import PyTree
from scsg_jax._sampling.batches import Batch, Everything, Examples


def sampling_error(objective: Any, params: PyTree, grad: PyTree, batch: Batch) -> jax.Array:
    """Two standard errors of the batch gradient (Lemma 3.1), and more for a tiny batch."""
    if isinstance(batch, Everything) or xp.known(batch.size == objective.size):
        return xp.zeros(())
    size = xp.asarray(batch.size, float)

    def second_moment(chunk: Examples) -> jax.Array:
        squares = chunk.weigh(chunk.weigh(objective.grad_norms_sq(params, chunk)))
        return squares.mean() * size / len(chunk.index)

    variance = objective.mean(second_moment, batch, most=objective.most_rows(params)) - norm_sq(
        grad
    )
    unseen = 1 - size / xp.asarray(objective.size, float) * batch.distinct
    margin = 2 + 30 / size  # a variance from few examples is itself uncertain
    error = margin * xp.sqrt(unseen * xp.maximum(variance, 0) / (size - 1))
    return xp.where(unseen <= 0, 0, xp.where(size > 1, error, xp.inf))
