"""A running sum over the chunks of a batch."""

from typing import NamedTuple

from scsg_jax._basics.algebra import add, sub, zeros_like
from scsg_jax._basics.tree import PyTree
from scsg_jax._data.base import Data
from scsg_jax._sampling.batches import Batch


class Total(NamedTuple):
    """Over very many chunks, it carries Kahan's correction."""

    sum: PyTree
    lost: PyTree

    @staticmethod
    def like(shapes: PyTree, data: Data, batch: Batch) -> "Total":
        long = batch.limit > 1024 * data.chunk_size(batch.limit)
        return Total(zeros_like(shapes), zeros_like(shapes) if long else None)

    def add(self, term: PyTree) -> "Total":
        if self.lost is None:
            return Total(add(self.sum, term), None)
        term = add(term, self.lost)
        total = add(self.sum, term)
        return Total(total, sub(term, sub(total, self.sum)))
