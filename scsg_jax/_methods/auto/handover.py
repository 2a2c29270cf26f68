"""Inner steps while they pay, and quasi-Newton steps from then on.

Inner steps reach a modest accuracy from far fewer rows. But a drawn row costs several times as much
as one that is read in order, and curvature that P has missed calls for ever more of them. Only
counts and gains enter the choice, never the clock, so a key fixes the result.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax

from scsg_jax._basics.algebra import select
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import Scalar, strong
from scsg_jax._curvature.metric import Fit, Step
from scsg_jax._curvature.models import Damping
from scsg_jax._curvature.pool import Urn
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import inner, quasi_newton
from scsg_jax._methods.auto.inner import InnerSteps
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.quasi_newton import QuasiNewton
from scsg_jax._methods.auto.stepper import Proposal
from scsg_jax._methods.auto.stopping import Evidence, Remainder
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch

_MODEST = 1e-2  # of a typical loss


class Own(NamedTuple):
    steps: inner.Steps
    urn: Urn
    late: quasi_newton.Own
    is_late: jax.Array


@dataclass(frozen=True)
class Handover:
    early: InnerSteps
    n: int
    late: QuasiNewton = QuasiNewton()
    takes_steps: ClassVar[bool] = True

    def _is_late(self, memory: AutoMemory) -> jax.Array:
        """After a stage on all the data whose inner steps were many, and gained little."""
        wanted = inner.MOST_REACH / memory.step_size * memory.stretch * self.early.minibatch
        little = (memory.stretch > 1) | (memory.gap_to_close < _MODEST * memory.level)
        tired = (memory.inner_steps == 0) | (little & (2 * wanted > self.n))
        return (memory.batch_size == self.n) & tired

    def damping(self, memory: AutoMemory, anchor: Survey) -> Damping:
        both = (x.damping(memory, anchor) for x in (self.late, self.early))
        return select(self._is_late(memory), *both)

    def propose(
        self,
        objective: FiniteSum,
        anchor: Survey,
        batch: Batch,
        fit: Fit,
        memory: AutoMemory,
        key: jax.Array,
    ) -> Proposal:
        is_late = self._is_late(memory)
        early = self.early.propose(objective, anchor, batch, fit, memory, key)
        late = self.late.propose(
            objective, anchor, objective.everything(), fit, memory, key, is_late
        )
        return Proposal(
            select(is_late, strong(late.memory, memory), strong(early.memory, memory)),
            Own(early.own.steps, early.own.urn, late.own, is_late),
            early.carry,
            word(early.examples) + late.examples,
            word(early.gradients) + late.gradients,
        )

    def step(self, own: Own, carry: inner.Carry) -> Step:
        return select(own.is_late, own.late.step, carry.step)

    def may_extend(self, objective: FiniteSum, anchor: Survey, memory: AutoMemory) -> Scalar:
        return False

    def review(
        self, objective: FiniteSum, own: Own, fit: Fit, evidence: Evidence, memory: AutoMemory
    ) -> tuple[Remainder, AutoMemory]:
        early = self.early.review(objective, inner.Own(own.steps, own.urn), fit, evidence, memory)
        late = self.late.review(objective, own.late, fit, evidence, memory)
        left, memory = select(own.is_late, late, early)
        return left._replace(wants_new_batch=True), memory
