"""What a run records at the points of `record_at`."""

import jax

from scsg_jax._basics import counter, xp
from scsg_jax._basics.tree import PyTree, is_float, strong, widen, working_dtype
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program
from scsg_jax._runtime.programs import Compiled
from scsg_jax._solve.result import History
from scsg_jax._state import State
from scsg_jax._tracing.functions import Function

Metrics = Function | None


def blank(state: State, metrics: Metrics, count: int) -> History:
    """For `count` points, none of which has been reached."""

    def column(like: jax.ShapeDtypeStruct) -> jax.Array:
        return xp.full((count, *like.shape), xp.nan if is_float(like) else 0, like.dtype)

    number = jax.ShapeDtypeStruct((), working_dtype(state.params))
    values = {"loss": number, "grad_norm_sq": number} if metrics is None else metrics.result
    return History(column(number), jax.tree.map(column, values))


@program()
def measure(objective: FiniteSum, state: State, metrics: Metrics) -> History:
    if metrics is None:
        values = objective.report(widen(state.params))
    else:
        values = jax.tree.map(xp.asarray, _own_metrics(metrics, state.params))
    return History(as_passes(state, state.examples, objective.data.num_rows), values)


@Compiled
def _own_metrics(metrics: Function, params: PyTree) -> PyTree:
    return strong(metrics(params))


def fill(history: History, where: jax.Array, entry: History) -> History:
    """`history` with `entry` at some of its points."""

    def enter(column: jax.Array, value: jax.Array) -> jax.Array:
        return xp.where(where.reshape(-1, *[1] * value.ndim), value, column)

    return jax.tree.map(enter, history, entry)


def as_passes(state: State, count: jax.Array, size: int) -> jax.Array:
    return counter.to_passes(count, size, working_dtype(state.params))
