"""What a stage asks of a way to step."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import Fit, Step
from scsg_jax._curvature.models import Damping
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.stopping import Evidence, Remainder
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch


class Proposal(NamedTuple):
    memory: AutoMemory  # with the stepper's settings and its decrement
    own: Any  # the stepper's state for this stage
    carry: PyTree = None  # that inner steps start from
    examples: Scalar = 0  # that it drew, and likewise gradients
    gradients: Scalar = 0


class Stepper(Protocol):
    takes_steps: ClassVar[bool]  # whether the solver is to run inner steps

    def damping(self, memory: AutoMemory, anchor: Survey) -> Damping:
        """What P needs beside the Hessian for such steps."""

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
        """`memory` has the probes of `fit`, and is otherwise that of the last stage.

        `request` is the gap that was asked for, or 0.
        """

    def step(self, own: Any, carry: PyTree) -> Step:
        """From the anchor, once any inner steps are done."""

    def may_extend(self, objective: FiniteSum, anchor: Survey, memory: AutoMemory) -> Scalar:
        """Whether the line search may go beyond the end of that step."""

    def review(
        self, objective: FiniteSum, own: Any, fit: Fit, evidence: Evidence, memory: AutoMemory
    ) -> tuple[Remainder, AutoMemory]:
        """What the step has left to gain, and the memory adapted to how it fared."""
