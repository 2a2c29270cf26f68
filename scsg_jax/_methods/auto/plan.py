"""The parts that a problem gets. They follow from its trace, so a program has no others."""

import math
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics.logic import both
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._basics.xp import on_cpu
from scsg_jax._curvature import effects
from scsg_jax._curvature.fisher import Fisher
from scsg_jax._curvature.gauss_newton import GaussNewton
from scsg_jax._curvature.models import (
    Model,
    Whole,
    is_wide,
    may_be_whole,
    model_for,
    without_reservoir,
)
from scsg_jax._methods.auto import proximal
from scsg_jax._methods.auto.inner import most_drawn
from scsg_jax._methods.auto.state import CurvatureState
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch, Everything, Stratified, power_of_two
from scsg_jax._settings import SETTINGS

_LEAST_ROWS = 256  # in a minibatch
_FREE_PASSES, _FREE_OPERATIONS = 2, 2**25  # a P that costs less than either is bought at once
_FITS = 2  # that a run needs after a purchase: one to move by, and one to vouch for the result
_CHEAP_JACOBIAN = 8  # passes
ITERATIONS = 8  # in a stage, unless a new P costs more


class Plan(NamedTuple):
    """How a problem is solved.

    Attributes:
        curvature: The best model of the curvature that it affords.
        first_batch: B in the first stage.
        minibatch: b, a power of two.
        slack: By how many times the likely gap may exceed the aim at the end.
        iterations: Those of L-BFGS that a fit of that model pays for; 1 is a Newton step alone.
        rented: A cheaper model, which serves until its iterations have cost the `price`.
        price: In passes.
        solver: Of a Newton step, if the penalty is not smooth.
        inner_until: If stages take inner steps: the examples that one may draw before they end.
        gauss_newton: The model that Levenberg–Marquardt steps approach a minimum by, if it has one.
        strict: Whether no least curvature is assumed. Without a bound, it iterates to rounding.
    """

    curvature: Model
    first_batch: int
    minibatch: int
    slack: float
    iterations: int = 1
    rented: Fisher | GaussNewton | None = None
    price: float = 0.0
    solver: proximal.Solver | None = None
    inner_until: float | None = None
    gauss_newton: GaussNewton | None = None
    strict: bool = False

    @property
    def exact(self) -> bool:
        """Whether a Newton step under `curvature` minimises the Hessian's own quadratic model."""
        return isinstance(self.curvature, Whole) or self.solver is not None

    @property
    def hands_over(self) -> bool:
        """Whether inner steps may end, and leave the rest to steps on the whole batch."""
        return self.inner_until is not None and self.inner_until < math.inf

    @property
    def first_uniform_fits(self) -> int:
        """Only a reservoir gives another sample. After renting, one P may be all it needs."""
        if isinstance(self.curvature, Whole):
            return SETTINGS.uniform_fits if self.curvature.sample else 0
        return int(self.rented is not None)

    def batch(self, seed: jax.Array, n: int, size: Scalar) -> Batch:
        """A run has one batch of each size, so that stages can share what they measure on it."""
        return Everything(n) if self.first_batch == n else Stratified(seed, n, size)

    def rents(self, state: CurvatureState) -> Scalar:
        return self.rented is not None and ~state.bought

    def is_uniform(self, state: CurvatureState, size: Scalar, n: int) -> Scalar:
        """Whether `curvature` is fitted on a uniform sample, which may miss rows that matter."""
        model = self.curvature
        if isinstance(model, Whole) and model.sample:
            return (state.uniform_fits > 0) & (size > model.sample)
        may_be = self.first_batch < n if isinstance(model, Whole) else self.rented is not None
        return both(may_be and model.layout.slots > 0, (state.uniform_fits > 0) & (size == n))


def plan_for(objective: FiniteSum, params: PyTree) -> Plan:
    size = optax.tree.size(params)
    model, minibatch = model_for(objective, params), _minibatch(objective, size)
    if isinstance(model, Whole):
        return _small(objective, size, model, minibatch)

    n, by_importance = objective.size, model.layout.slots > 0
    plan = Plan(model, _first_batch(objective, model.sample, minibatch), minibatch, SETTINGS.slack)
    if objective.penalty.nonsmooth() is not None:
        if not by_importance:
            return plan._replace(solver=proximal.by_iterations, slack=SETTINGS.small_slack)
        if not may_be_whole(objective, params):
            return plan._replace(inner_until=math.inf)
        limit = 0.99 * most_drawn(n, size)
        return plan._replace(
            solver=proximal.by_own_hessian, slack=SETTINGS.whole_slack, inner_until=limit
        )

    layers, strict = objective.structure.layers, effects.has_effects(objective)
    unheld = effects.is_arrow(objective) or (strict and objective.penalty.ridge() is None)
    slack = SETTINGS.fine_slack if unheld or is_wide(objective, params) else SETTINGS.slack
    plan = plan._replace(iterations=ITERATIONS, slack=slack, strict=strict)
    scattered = layers is not None and size > _LEAST_ROWS * layers.work  # a row touches too little
    streams = _streams(objective) and not objective.has_gap
    if plan.first_batch < n and by_importance and not scattered and not streams:
        return plan._replace(inner_until=n / 2)
    plan = plan._replace(first_batch=_first_batch(objective, model.sample, minibatch, True))
    return (_renting(objective, size, plan) if streams else None) or plan


def _small(objective: FiniteSum, size: int, model: Whole, minibatch: int) -> Plan:
    n, rows, by_importance = objective.size, max(3 * size, 1024), model.layout.slots > 0
    first, slack = (
        (_first_batch(objective, rows, minibatch), SETTINGS.whole_slack)
        if by_importance
        else (n, SETTINGS.small_slack)
    )
    if objective.penalty.nonsmooth() is not None:
        return Plan(model, first, minibatch, slack, solver=proximal.by_admm)

    model = model if objective.has_gap else without_reservoir(model, objective, size)
    passes = round(model.cost(objective, size) / (n * objective.cost.gradient))
    later = max(first, _first_batch(objective, rows, minibatch, iterates=True))
    plan = _renting(objective, size, Plan(model, later, minibatch, slack, max(passes, ITERATIONS)))
    iterations = min(passes, ITERATIONS) if passes > _FREE_PASSES and not model.layout.slots else 1
    plan = plan or Plan(model, first, minibatch, slack, iterations)
    return plan if objective.tail is None else _with_a_tail(objective, size, plan)


def _with_a_tail(objective: FiniteSum, size: int, plan: Plan) -> Plan:
    rows = plan.first_batch
    gauss_newton = GaussNewton.of(objective, size, rows)
    operations = gauss_newton.cost(rows, size)
    if operations > max(_FREE_OPERATIONS, _CHEAP_JACOBIAN * rows * objective.cost.gradient):
        return plan
    gauss_newton = gauss_newton._replace(is_rented=plan.rented is not None)
    return plan._replace(gauss_newton=gauss_newton, rented=plan.rented and gauss_newton)


def _renting(objective: FiniteSum, size: int, plan: Plan) -> Plan | None:
    """`plan` with a cheaper P to start from, or None if its own is nearly free."""
    n, cost, model = objective.size, objective.cost, plan.curvature
    if objective.has_gap and plan.first_batch < n:  # only the Hessian tells a sample's error
        return None
    operations = model.cost(objective, size)
    passes = operations / (n * cost.gradient)
    # A cheap product shows a regression, whose raw columns iterations seldom get far with.
    regression = objective.structure.linear or cost.product <= cost.gradient
    slight = _FREE_OPERATIONS / (1 if regression else 8)
    free = operations <= slight or passes <= _FREE_PASSES
    # Among many indicators a sample's Hessian has holes, and the diagonal does better.
    if free and not (
        size > SETTINGS.few_levels and model.layout.slots and objective.has_indicators
    ):
        return None
    rented = Fisher.affordable(objective, size, plan.first_batch)
    return plan._replace(rented=rented, price=max(_FITS * passes, SETTINGS.least_price))


def _streams(objective: FiniteSum) -> bool:
    """Whether a gradient is little more than a reading of dense rows.

    Drawing a row then costs several gradients, so inner steps lose to iterations on all the data.
    """
    structure = objective.structure
    dense = structure.dense_linear or (structure.layers and not structure.layers.lookups)
    return bool(dense) and objective.cost.gradient < 1.5 * objective.data.row_bytes / 4


def _first_batch(objective: FiniteSum, rows: int, minibatch: int, iterates: bool = False) -> int:
    """Iterations on a sample of over a sixteenth would cost more than they save."""
    first, n = 4 * power_of_two(max(rows, 4 * minibatch)), objective.size
    return first if (16 if iterates and not objective.has_gap else 2) * first < n else n


def _minibatch(objective: FiniteSum, size: int) -> int:
    """Enough rows to keep the hardware busy, and to outweigh a step's work on the parameters."""
    rows = _LEAST_ROWS if on_cpu() else 2048
    entries = objective.data.entries
    if objective.structure.linear and entries is not None:
        rows = max(rows, min(2**15, 2 * entries.num_columns // entries.width))
    if objective.structure.layers is not None:
        rows = max(rows, min(2**15, 2 * size // objective.structure.layers.work))
    # At most about n/16, on a coarse ladder, since each size compiles the inner steps again.
    rung = max(0, round(math.log(objective.size / 16 / 32, 8)))
    return min(power_of_two(rows), 32 * 8**rung)
