"""Finding an example whose loss is not finite at a run's result, or right beside it."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, widen
from scsg_jax._methods.auto.escape import jittered
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program
from scsg_jax._sampling.batches import Examples
from scsg_jax._solve.placement import where_the_data_is
from scsg_jax._state import State


def overflowing_row(objective: FiniteSum, state: State, within: float) -> int | None:
    """The first, at two opposite points `within` this share of each parameter.

    A run that such a row has stopped lies against the edge of its domain, so one of them is beyond.
    """
    row = where_the_data_is(_first, objective, state.params, state.seed, within)
    return int(row) if int(row) < int(objective.size) else None


@program()
def _first(objective: FiniteSum, params: PyTree, key: jax.Array, within: float) -> jax.Array:
    points = [jittered(objective, widen(params), size, key) for size in (within, -within)]

    def visit(first: jax.Array, chunk: Examples, _: jax.Array) -> jax.Array:
        values = sum(objective.values(point, chunk) for point in points)
        spoilt = ~xp.isfinite(values) & (chunk.weigh(xp.ones_like(values)) > 0)
        rows = objective.data.row_of(chunk.index)
        return xp.minimum(first, xp.where(spoilt, rows, first).min()).astype(xp.int32)

    return objective.data.scan(objective.reported(), visit, xp.int32(objective.size))
