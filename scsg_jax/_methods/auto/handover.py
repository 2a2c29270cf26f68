"""Inner steps while they pay, and steps that read all the data from then on.

Inner steps reach a modest accuracy from far fewer rows. But a drawn row costs several times as much
as one that is read in order, and curvature that P has missed calls for ever more of them. Only
counts and gains enter the choice, never the clock, so a key fixes the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import Scalar, strong
from scsg_jax._curvature.metric import Fit, Step
from scsg_jax._curvature.models import Damping
from scsg_jax._curvature.pool import Urn
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import inner
from scsg_jax._methods.auto.inner import InnerSteps
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.stepper import Proposal, Stepper
from scsg_jax._methods.auto.stopping import Evidence, Remainder
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import only_if
from scsg_jax._sampling.batches import Batch

_MODEST = 1e-2  # of a typical loss: a stage that gains less is after the last digits


class Own(NamedTuple):
    steps: inner.Steps
    urn: Urn
    late: Any
    is_late: jax.Array


@dataclass(frozen=True)
class Handover:
    """`worth` is the number of drawn examples for which the `late` stepper does better."""

    early: InnerSteps
    late: Stepper
    n: int
    worth: float
    takes_steps: ClassVar[bool] = True

    def _is_late(self, old: AutoMemory, anchor: Survey) -> jax.Array:
        """After a stage on all the data whose inner steps were many, and gained little."""
        many = xp.real(old.inner_steps) * self.early.minibatch >= self.worth
        little = (old.stretch > 1) | (old.gap_to_close < _MODEST * anchor.bulk)
        return (old.batch_size == self.n) & ((old.inner_steps == 0) | (many & little))

    def damping(self, memory: AutoMemory, anchor: Survey) -> Damping:
        both = (x.damping(memory, anchor) for x in (self.late, self.early))
        return select(self._is_late(memory, anchor), *both)

    def propose(
        self,
        objective: FiniteSum,
        anchor: Survey,
        batch: Batch,
        fit: Fit,
        memory: AutoMemory,
        key: jax.Array,
        request: Scalar,
    ) -> Proposal:
        is_late, everything = self._is_late(memory, anchor), objective.everything()
        early = self.early.propose(objective, anchor, batch, fit, memory, key, request)
        late = only_if(
            is_late,
            lambda at: self.late.propose(objective, at, everything, fit, memory, key, request),
            anchor,
        )
        if late is None:
            return early._replace(own=Own(early.own.steps, early.own.urn, None, is_late))
        return Proposal(
            select(is_late, strong(late.memory, memory), strong(early.memory, memory)),
            Own(early.own.steps, early.own.urn, late.own, is_late),
            early.carry,
            word(early.examples) + word(late.examples),
            word(early.gradients) + word(late.gradients),
        )

    def step(self, own: Own, carry: inner.Carry) -> Step:
        return _either(own, lambda: self.late.step(own.late, None), carry.step)

    def may_extend(self, objective: FiniteSum, anchor: Survey, memory: AutoMemory) -> Scalar:
        return False

    def review(
        self, objective: FiniteSum, own: Own, fit: Fit, evidence: Evidence, memory: AutoMemory
    ) -> tuple[Remainder, AutoMemory]:
        early = self.early.review(objective, inner.Own(own.steps, own.urn), fit, evidence, memory)
        left, adapted = _either(
            own, lambda: self.late.review(objective, own.late, fit, evidence, memory), early
        )
        return left._replace(wants_new_batch=True), adapted


def _either(own: Own, late: Callable[[], Any], early: Any) -> Any:
    return early if own.late is None else select(own.is_late, late(), early)
