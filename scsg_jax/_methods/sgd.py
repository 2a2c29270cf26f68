"""Minibatch SGD, the paper's baseline."""

import dataclasses

import jax
import numpy as np
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import Scalar, static
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import sample_subset
from scsg_jax._state import State
from scsg_jax._tracing.functions import Function, trace


class SGD(Method):
    step_size: Scalar
    batch_size: int = static()
    schedule: optax.Schedule | None = static(default=None)
    smaller_batch: jax.Array | None = None  # a size below batch_size; a new one compiles nothing
    factor: Function | None = None  # the trace of `schedule`, which takes its place in a run

    def _traced(self) -> Method:
        if self.schedule is None:
            return self
        return dataclasses.replace(self, schedule=None, factor=trace(self.schedule, np.int32(0)))

    def takes_any_size(self, n: int) -> bool:
        return self.batch_size < n

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        size = self.batch_size if self.smaller_batch is None else self.smaller_batch
        batch = sample_subset(key, objective.size, size, limit=self.batch_size)
        anchor = objective.anchor(state.params, batch)
        step_size = self.step_size * (self.factor(state.num_stages) if self.factor else 1)
        return Stage(objective.descend(state.params, anchor.grad, step_size), 0, anchor)


def sgd(step_size: Scalar | optax.Schedule, batch_size: int) -> Method:
    """Stochastic gradient descent, x ← x − η ∇f_I(x). A stage is one step.

    Args:
        step_size: η, or an optax schedule of the step number. A sweep's `step_sizes` multiply a
            schedule.
        batch_size: The size of I, which is drawn without replacement. It is capped at n.
    """
    batch_size = checks.count("batch_size", batch_size)
    if callable(step_size):
        return SGD(1.0, batch_size, step_size)
    return SGD(checks.positive("step_size", step_size), batch_size)
