"""Fitting a stage's P: the rented one, or the one that the run has bought."""

from typing import Any

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._curvature.fit import Fit
from scsg_jax._curvature.gauss_newton import GaussNewton
from scsg_jax._curvature.max_abs import Due
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.models import Whole
from scsg_jax._curvature.sampled import Damping
from scsg_jax._curvature.survey import Survey, num_probes
from scsg_jax._methods.auto import damping
from scsg_jax._methods.auto.anchor import Start
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.state import AutoState
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import cond, only_if
from scsg_jax._sampling.batches import Batch
from scsg_jax._settings import SETTINGS

_ARRAYS: dict[str, Any] = dict.fromkeys(["metric", "diagonal", "downhill"])  # of a `Fit`


def fit(
    objective: FiniteSum,
    plan: Plan,
    start: Start,
    batch: Batch,
    state: AutoState,
    key: jax.Array,
    probe_key: jax.Array,
) -> tuple[Fit, AutoState]:
    """With the state, which now has this stage's batch, and a guide from this fit."""
    anchor, old = start.anchor, state.curvature.guide
    found = _fit(objective, plan, anchor, batch, state, key)
    guide = old._replace(
        probes=found.metric.probes(probe_key, num_probes(objective, anchor.params)),
        smoothness=xp.minimum(optax.tree.size(anchor.params), xp.real(anchor.size)),
        typical_loss=anchor.magnitude,
        diagonal=old.diagonal if found.diagonal is None else found.diagonal,
    )
    return found, state._replace(
        batch=state.batch._replace(size=anchor.size, origin_value=start.origin_value),
        curvature=state.curvature._replace(guide=guide),
    )


def _fit(
    objective: FiniteSum,
    plan: Plan,
    anchor: Survey,
    batch: Batch,
    state: AutoState,
    key: jax.Array,
) -> Fit:
    guide, rents = state.curvature.guide, plan.rents(state.curvature)
    guide = guide._replace(origin=objective.centre.to_local(guide.origin))

    def bought(params: PyTree) -> Fit:
        seen, model = anchor._replace(params=params), plan.curvature
        uniform = plan.is_uniform(state.curvature, anchor.size, objective.size)
        if isinstance(model, Whole):
            return _whole(objective, plan, model, seen, batch, state, uniform, key)
        added, spare, due = _for_a_large_model(plan, state, anchor)
        return model.fit(objective, seen, batch, key, added, guide, spare, uniform, due)

    def rented(params: PyTree) -> Fit:
        seen, model = anchor._replace(params=params), plan.rented
        assert model is not None
        if isinstance(model, GaussNewton):
            return model.fit(objective, seen, batch, key)
        return model.fit(objective, seen, batch, key, damping.for_fisher(state, anchor))

    if plan.rented is None:
        return bought(anchor.params)
    cheap, dear = only_if(rents, rented, anchor.params), only_if(~rents, bought, anchor.params)
    if cheap is None or dear is None:
        return cheap or dear  # type: ignore[return-value]
    scale = select(rents, cheap.metric.scale, dear.metric.scale)
    numbers = (x._replace(**_ARRAYS) for x in (cheap, dear))
    return select(rents, *numbers)._replace(
        metric=_Either(scale, cheap.metric, dear.metric, rents),
        diagonal=None if plan.exact else select(rents, guide.diagonal, dear.diagonal),
        downhill=dear.downhill,
    )


def _whole(
    objective: FiniteSum,
    plan: Plan,
    model: Whole,
    anchor: Survey,
    batch: Batch,
    state: AutoState,
    uniform: Scalar,
    key: jax.Array,
) -> Fit:
    secant, if_indefinite = Secant(0 * anchor.power_mean, anchor.power_mean), None
    if plan.gauss_newton is None:  # or else Levenberg–Marquardt steps have come near
        secant = damping.newton_secant(state, anchor)
        if_indefinite = damping.if_indefinite(state, anchor)
    last = state.progress
    failing = (last.failures > 0) | (last.on_all & (last.gain < SETTINGS.let_down * last.decrement))
    return model.fit(objective, anchor, batch, key, secant, if_indefinite, uniform, failing)


def _for_a_large_model(plan: Plan, state: AutoState, anchor: Survey) -> tuple[Damping, Scalar, Due]:
    """The damping, the passes that a better P may cost, and whether to measure the max_abs."""
    late: tuple = Damping(damping.newton_secant(state, anchor)), -1, Due()
    if not plan.exact:  # a better P may cost as much as the iterations
        added = damping.for_iterations(state, anchor)
        late = added, plan.iterations * state.steps.stretch, Due(new_batch=False)
    if plan.inner_until is None:
        return late
    new_batch = anchor.size != state.batch.size
    early = (
        damping.for_inner_steps(state, anchor),
        -1,
        Due(new_batch, state.progress.overshoots > 0),
    )
    return select(state.steps.handed_over, late, early) if plan.hands_over else early


@pytree
class _Either(Metric):
    """In a program, which holds both."""

    rented: Metric
    bought: Metric
    rents: Scalar

    def _ask(self, name: str, *args: Any) -> Any:
        cheap, dear = (getattr(x, name) for x in (self.rented, self.bought))
        return cond(self.rents, lambda: cheap(*args), lambda: dear(*args))

    def solve(self, grad: PyTree) -> PyTree:
        return self._ask("solve", grad)

    def probes(self, key: jax.Array, count: int) -> PyTree:
        return self._ask("probes", key, count)

    def norm_sq(self, change: PyTree) -> jax.Array:
        return self._ask("norm_sq", change)

    @property
    def hidden_gain(self) -> Scalar:
        return xp.where(self.rents, 0, self.bought.hidden_gain)
