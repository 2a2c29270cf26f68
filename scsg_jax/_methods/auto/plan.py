"""The parts that a problem gets. They follow from shapes, so a program has no code for others."""

import math
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.models import Model, Whole, may_be_whole, model_for
from scsg_jax._data.base import on_cpu
from scsg_jax._methods.auto import newton
from scsg_jax._methods.auto.handover import Handover
from scsg_jax._methods.auto.inner import InnerSteps, most_drawn
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.newton import Newton
from scsg_jax._methods.auto.quasi_newton import QuasiNewton
from scsg_jax._methods.auto.stepper import Stepper
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch, Everything, Stratified, power_of_two

_LEAST_ROWS = 256  # in a minibatch


class Plan(NamedTuple):
    curvature: Model
    stepper: Stepper
    first_batch: int  # B in the first stage
    minibatch: int  # b, a power of two

    def batch(self, seed: jax.Array, n: int, size: Scalar) -> Batch:
        """A run has one batch of each size, so that stages can share what they measure on it."""
        return Everything(n) if self.first_batch == n else Stratified(seed, n, size)

    def skims(self, memory: AutoMemory, n: int) -> Scalar:
        """Whether a plain gradient of all the data will do, with no search for rows that matter."""
        if not isinstance(self.curvature, Whole):
            return False
        if self.first_batch == n:
            return not self.curvature.layout.slots
        return (memory.batch_size == n) & (memory.skims_left > 0)


def plan_for(objective: FiniteSum, params: PyTree) -> Plan:
    n, size = objective.size, optax.tree.size(params)
    curvature, minibatch = model_for(objective, params), _minibatch(objective, size)
    smooth, layers = objective.penalty.nonsmooth() is None, objective.structure.layers

    def first_batch(rows: int) -> int:
        first = 4 * power_of_two(max(rows, 4 * minibatch))
        return first if 2 * first < n else n

    if isinstance(curvature, Whole):
        first = first_batch(max(3 * size, 1024)) if curvature.layout.slots else n
        solver = newton.directly if smooth else newton.by_admm
        return Plan(curvature, Newton(solver), first, minibatch)
    first, pooled = first_batch(curvature.sample), curvature.layout.slots > 0
    stepper: Stepper
    if not smooth and not pooled:
        stepper = Newton(newton.by_iterations)
    elif not smooth:
        stepper = early = InnerSteps(minibatch)
        if may_be_whole(objective, params):
            stepper = Handover(early, Newton(newton.by_own_hessian), n, 0.99 * most_drawn(n, size))
    elif first == n or not pooled or (layers and size > _LEAST_ROWS * layers.work):
        stepper = QuasiNewton()  # there are too few rows to sample, or each touches too little
        # Its iterations on a sample of over a sixteenth would cost more than they save.
        first = first if objective.has_gap or 16 * first < n else n
    else:
        stepper = Handover(InnerSteps(minibatch), QuasiNewton(), n, n / 2)
    return Plan(curvature, stepper, first, minibatch)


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
