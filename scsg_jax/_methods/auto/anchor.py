"""Measuring a stage's batch: at its anchor, and at the points that its line search tries."""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import all_finite, select
from scsg_jax._basics.tree import Constant, PyTree, Scalar
from scsg_jax._curvature.survey import Guide, Survey, skim, survey
from scsg_jax._methods.auto.line_search import SUM_ERROR
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.plan import plan_for
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program, when, while_loop
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch
from scsg_jax._state import State


@program()
def look(
    objective: FiniteSum,
    params: PyTree,
    memory: AutoMemory,
    seed: jax.Array,
    stage: jax.Array,
    with_origin: Scalar,
) -> Survey:
    """The batch of `memory`, for the use of a `stage`.

    The arguments are those that a checkpoint holds. So a survey that one stage hands to the next is
    the one that a resumed run would take.
    """
    plan, guide, n = plan_for(objective, params), memory.guide(objective), objective.size
    batch, layout = plan.batch(seed, n, memory.batch_size), plan.curvature.layout
    key = prng.vary(seed, 2 * stage)
    with_origin = plan.first_batch < n and with_origin

    def closely(blank: Survey) -> Survey:
        sampled = plan.first_batch < n
        return objective.over(
            batch,
            _survey,
            blank.params,
            guide,
            Constant(layout),
            key,
            with_origin if sampled else None,
        )

    def quickly(blank: Survey) -> Survey:
        return skim(objective, blank.params, guide, layout, key, with_origin)

    calm = plan.skims(memory, n)
    blank = Survey.blank(objective, params, layout)._replace(params=params)
    if isinstance(calm, bool):
        return quickly(blank) if calm else closely(blank)
    return when(~calm, closely, when(calm, quickly, blank))


def _survey(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    guide: Guide,
    layout: Constant,
    key: jax.Array,
    with_origin: Scalar | None,
) -> Survey:
    with_origin = with_origin is not None and with_origin
    return survey(objective, params, batch, guide, layout.value, key, with_origin)


class Start(NamedTuple):
    params: PyTree  # as the user stores them
    anchor: Survey
    first_value: jax.Array  # f(origin), over the same batch
    surveys: jax.Array  # int32: 2 if the run has gone back to its origin


def find(objective: FiniteSum, state: State, size: jax.Array, handed: Survey, due: Scalar) -> Start:
    """The state's point, unless the batch shows that it is worse than the run's origin."""
    old, penalty = state.memory, objective.penalty
    memory, new_batch = old._replace(batch_size=size), size != old.batch_size
    # On the last stage's own batch, only a point that comes from elsewhere can be worse.
    margin = xp.where(new_batch, SUM_ERROR * xp.eps(old.first_value.dtype), 0.01)

    def measure(loop: tuple[Start, jax.Array]) -> tuple[Start, jax.Array]:
        again = loop[0].surveys > 0
        params = select(again, old.origin, state.params)
        compare = new_batch & ~again & (old.batch_size > 0)
        local = centring.to_local(objective, params)
        seen = look(objective, local, memory, state.seed, state.num_stages, compare)
        first_value = seen.origin_value + penalty.value(old.origin)
        first_value = xp.where(new_batch | again, first_value, old.first_value)
        excess = seen.value + penalty.value(params) - first_value
        sound = all_finite((seen.value, seen.grad)) & ~(excess > margin * seen.magnitude)
        return Start(params, seen, first_value, loop[0].surveys + 1), ~sound & ~again

    start = Start(state.params, handed, old.first_value, xp.int32(0))
    return while_loop(lambda loop: loop[1], measure, (start, due & (handed.size != size)))[0]
