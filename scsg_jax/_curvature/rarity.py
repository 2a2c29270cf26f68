"""What the rarely looked-up levels of a model hide from the residuals of a batch."""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import mul, total
from scsg_jax._basics.tree import PyTree
from scsg_jax._objective import sums
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import only_if
from scsg_jax._sampling.batches import Batch, Everything, Examples


class Rarity(NamedTuple):
    lone: PyTree  # the Hessian's diagonal at the levels that have no more examples than parameters
    inflation: jax.Array  # of V at the others, if each example were left out of its own fit


def is_measured(objective: FiniteSum, batch: Batch) -> bool:
    """It costs a reading of the batch, which a small model spends only on a requested gap."""
    wanted = objective.has_gap or objective.structure.layers is not None
    return wanted and not isinstance(batch, Everything) and objective.has_lookups


def measure(objective: FiniteSum, params: PyTree, batch: Batch, key: jax.Array) -> Rarity | None:
    """If the batch is a sample."""

    def at(params: PyTree) -> Rarity:
        def of_chunk(chunk: Examples) -> list[jax.Array]:
            return objective.call(sums.with_counts, chunk, params, key)[1]

        diagonals, counts = objective.mean(of_chunk, batch)
        few = [count < 1.001 for count in counts]
        # A fit to c examples keeps (c − 1)/c of their variance, and has c/(c − 1) on one left out.
        kept = [xp.where(x, 0, 1 - 1 / count) for x, count in zip(few, counts, strict=True)]
        inflation = total([xp.where(x > 0, 1 / x, 0) for x in kept]) / total(kept)
        lone = sums.from_tables(objective.for_kernels(), params, mul(diagonals, few), key)
        return Rarity(lone, xp.fmax(inflation, 1))

    return only_if(batch.size < objective.size, at, params)
