"""The parts that a problem gets. They follow from shapes, so a program has no code for others."""

import math
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.models import Model, Whole, model_for
from scsg_jax._data.base import on_cpu
from scsg_jax._methods.auto import newton
from scsg_jax._methods.auto.inner import InnerSteps
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.newton import Newton
from scsg_jax._methods.auto.stepper import Stepper
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch, Everything, Stratified, power_of_two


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
    curvature, minibatch = model_for(objective, params), _minibatch(objective)
    stepper: Stepper
    if isinstance(curvature, Whole):
        smooth = objective.penalty.nonsmooth() is None
        stepper, rows = Newton(newton.directly if smooth else newton.by_admm), max(3 * size, 1024)
    elif curvature.layout.slots:
        stepper, rows = InnerSteps(minibatch), curvature.sample
    else:
        stepper, rows = Newton(newton.by_iterations), n
    first = 4 * power_of_two(max(rows, 4 * minibatch))
    sampled = curvature.layout.slots and 2 * first < n
    return Plan(curvature, stepper, first if sampled else n, minibatch)


def _minibatch(objective: FiniteSum) -> int:
    """Enough rows to keep the hardware busy, and to outweigh a step's work on the parameters."""
    rows = 256 if on_cpu() else 2048
    entries = objective.data.entries
    if objective.structure.linear and entries is not None:
        rows = max(rows, min(2**15, 2 * entries.num_columns // entries.width))
    # At most about n/16, on a coarse ladder, since each size compiles the inner steps again.
    rung = max(0, round(math.log(objective.size / 16 / 32, 8)))
    return min(power_of_two(rows), 32 * 8**rung)
