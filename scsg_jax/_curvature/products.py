"""The Hessian of a whole batch and the ridge, known only by its products."""

from typing import Any

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree
from scsg_jax._curvature.metric import Product
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch, Examples

_MOST_LINKS = 2**20  # predictions whose links the host keeps between products


def batch_hessian(objective: FiniteSum, params: PyTree, batch: Batch) -> Product:
    """Each product reads the batch once."""
    keeps = xp.known(batch.size <= _MOST_LINKS // max(1, objective.structure.outputs))
    links: dict[int, Any] = {}  # for each chunk, by its first row

    def product(direction: PyTree) -> PyTree:
        def over(chunk: Examples) -> PyTree:
            if not keeps:
                return objective.hessian_times(params, direction, chunk)[0]
            name = int(chunk.index[0])
            image, links[name] = objective.hessian_times(params, direction, chunk, links.get(name))
            return image

        return objective.with_ridge(direction, objective.mean(over, batch))

    return product
