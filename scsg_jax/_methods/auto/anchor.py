"""Measuring a stage's batch: at its anchor, and at the points that its steps try."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import all_finite, ravel, select
from scsg_jax._basics.logic import both, either, negated
from scsg_jax._basics.tree import Constant, PyTree, Scalar
from scsg_jax._curvature.gauss_newton import GaussNewton, first_basis
from scsg_jax._curvature.models import Whole
from scsg_jax._curvature.survey import Guide, Layout, Survey, plain_pass, survey
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import when, while_loop
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch
from scsg_jax._settings import SETTINGS
from scsg_jax._state import State
from scsg_jax._tracing.straight import is_straight


class Measurement(NamedTuple):
    """How a batch is measured. It depends only on what a checkpoint holds.

    So a measurement that one stage hands to the next is the one that a resumed run would take.
    """

    objective: FiniteSum
    plan: Plan
    size: jax.Array  # of the batch
    guide: Guide
    seed: jax.Array
    stage: jax.Array  # the number of the one that is to use it
    surveys: Scalar  # or else it takes a plain gradient
    gathers: Scalar  # whether that takes its rows a chunk at a time, and not all where they lie

    @staticmethod
    def of(objective: FiniteSum, plan: Plan, state: AutoState, run: State) -> "Measurement":
        """For the batch of `state`, in the stage that `run` is about to take."""
        n, size, model = objective.size, state.batch.size, plan.curvature
        rough = either(plan.is_uniform(state.curvature, size, n), plan.rents(state.curvature))
        has_no_reservoir = isinstance(model, Whole) and not model.layout.slots
        # A Hessian of all the rows may resolve weak directions, which one long sum would blur.
        gathers = both(
            plan.first_batch < n, either(size < n, both(has_no_reservoir, negated(rough)))
        )
        own = state.curvature.guide, run.seed, run.num_stages
        surveys = both(not has_no_reservoir, negated(rough))
        return Measurement(objective, plan, size, *own, surveys, gathers)

    def is_like(self, other: "Measurement") -> jax.Array:
        return (xp.asarray(self.surveys) == other.surveys) & (self.gathers == other.gathers)

    def at(self, params: PyTree, with_origin: Scalar = False) -> Survey:
        objective, plan, n = self.objective, self.plan, self.objective.size
        layout = plan.curvature.layout
        plain_on_all = plan.first_batch == n and self.surveys is False
        if plain_on_all and isinstance(plan.rented, GaussNewton):
            return _with_the_jacobian(objective, plan.rented, params, layout)
        guide = self.guide._replace(origin=objective.centre.to_local(self.guide.origin))
        compare = with_origin if plan.first_batch < n and with_origin is not False else None
        always_whole = plan.curvature == Whole(Layout()) and plan.rented is None

        def by(
            way: Callable[..., Survey], of: FiniteSum, batch: Batch, setting: object, blank: Survey
        ) -> Survey:
            given = blank.params, guide, prng.vary(self.seed, 2 * self.stage), Constant(setting)
            seen = of.over(batch, way, *given, compare, often=plan.rented is not None)
            return seen if way is _survey else seen._replace(reservoir=blank.reservoir)

        def on_the_batch(due: Scalar, way: Callable[..., Survey], setting: object) -> Survey:
            """Under `vmap` all lanes wait for the longest batch, even one that is not `due`."""
            batch = plan.batch(self.seed, n, select(due, self.size, xp.int32(1)))
            return when(due, functools.partial(by, way, objective, batch, setting), found)

        plain, gathers = negated(self.surveys), self.gathers
        found = Survey.blank(params, layout.empty(objective, params))._replace(params=params)
        found = on_the_batch(self.surveys, _survey, layout)
        # A plan that can gather has a second way to read all the data, if a row of weight 0 is NaN.
        quick = _unguarded(objective) if plan.first_batch < n else objective
        whole = functools.partial(by, _plain_pass, quick, objective.everything(), not always_whole)
        found = when(both(plain, negated(gathers)), whole, found)
        if quick is not objective:
            gathers = either(gathers, ~all_finite((found.means, found.grad)))
        return on_the_batch(both(plain, gathers), _plain_pass, False)


def _unguarded(objective: FiniteSum) -> FiniteSum:
    """The same objective, or one whose passes may be NaN where this one's are not.

    To keep rows of weight 0 from the loss, each lane of `vmap` needs its own copy of the rows.
    """
    data = objective.data
    if not (data.is_plain and data.weights and is_straight(objective.function)):
        return objective
    return dataclasses.replace(objective, data=dataclasses.replace(data, unguarded=True))


def _with_the_jacobian(
    objective: FiniteSum, gauss_newton: GaussNewton, params: PyTree, layout: Layout
) -> Survey:
    """A plain pass by the kernel of the Levenberg–Marquardt steps, which spares compiling one."""
    basis = first_basis(ravel(params)[0])
    seen = gauss_newton.measure(objective, objective.everything(), params, basis).survey
    return seen.with_mean("variation", 0)._replace(reservoir=layout.empty(objective, params))


def _survey(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    guide: Guide,
    key: jax.Array,
    layout: Constant,
    with_origin: Scalar | None,
) -> Survey:
    with_origin = with_origin is not None and with_origin
    return survey(objective, params, batch, guide, layout.value, key, with_origin)


def _plain_pass(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    guide: Guide,
    key: jax.Array,
    at_once: Constant,
    with_origin: Scalar | None,
) -> Survey:
    with_origin = with_origin is not None and with_origin
    return plain_pass(objective, batch, params, guide.origin, with_origin, at_once.value)


class Start(NamedTuple):
    params: PyTree  # as the user stores them
    anchor: Survey
    origin_value: jax.Array  # over the same batch
    readings: jax.Array  # int32: 2 if the run has gone back to its origin


def find(measure: Measurement, here: PyTree, old: AutoState, cached: Survey, due: Scalar) -> Start:
    """The run's point, unless the batch shows that it is worse than the run's origin."""
    objective, origin, known = measure.objective, measure.guide.origin, old.batch.origin_value
    penalty, new_batch = objective.penalty, measure.size != old.batch.size

    def attempt(loop: tuple[Start, jax.Array]) -> tuple[Start, jax.Array]:
        again = loop[0].readings > 0
        params, compare = select(again, origin, here), new_batch & ~again & (old.batch.size > 0)
        seen = measure.at(objective.centre.to_local(params), compare)
        value = xp.where(
            new_batch | again, seen.mean("origin_value") + penalty.value(origin), known
        )
        excess = seen.value + penalty.value(params) - value
        worse = excess > SETTINGS.worse_than_start * seen.magnitude
        sound = all_finite((seen.value, seen.grad)) & ~worse
        return Start(params, seen, value, loop[0].readings + 1), ~sound & ~again

    first = Start(here, cached, known, xp.int32(0)), due & (cached.size != measure.size)
    return while_loop(lambda loop: loop[1], attempt, first)[0]
