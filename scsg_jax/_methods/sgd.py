"""Minibatch SGD, the paper's baseline."""

import dataclasses
from typing import Any

import jax
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree, Scalar, static
from scsg_jax._methods import schedules
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import sample_subset
from scsg_jax._state import State


class SGD(Method):
    step_size: Scalar
    batch_size: int = static()
    schedule: Any = None
    smaller_batch: jax.Array | None = None  # a size below batch_size; a new one compiles nothing

    def _traced(self, params: PyTree) -> Method:
        return dataclasses.replace(self, schedule=schedules.traced(self.schedule))

    def takes_any_size(self, n: int) -> bool:
        return self.batch_size < n

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        size = self.batch_size if self.smaller_batch is None else self.smaller_batch
        batch = sample_subset(key, objective.size, size, limit=self.batch_size)
        anchor = objective.anchor(state.params, batch)
        step_size = schedules.step_at(self.step_size, self.schedule, state.num_stages)
        return Stage(objective.descend(state.params, anchor.grad, step_size), 0, anchor)


def sgd(step_size: Scalar | optax.Schedule, batch_size: int) -> Method:
    """Stochastic gradient descent, x ← x − η ∇f_I(x). A stage is one step.

    Args:
        step_size: η, or an optax schedule of the step number. A sweep's `step_sizes` multiply a
            schedule.
        batch_size: The size of I, which is drawn without replacement. It is capped at n.
    """
    step_size, schedule = schedules.checked(step_size)
    return SGD(step_size, checks.count("batch_size", batch_size), schedule)
