"""What the outer loop asks of a method."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax

from scsg_jax._basics.tree import PyTree, Scalar, is_traced, pytree, static
from scsg_jax._curvature.survey import Guide
from scsg_jax._objective.view import Anchor, Objective
from scsg_jax._sampling.batches import Batch, Draws, Everything, Examples, Independent
from scsg_jax._state import State, Status


class Stage(NamedTuple):
    """A stage that has begun. Every field is a pytree of arrays.

    Attributes:
        carry: What the first inner step starts from.
        length: The number of inner steps, or None if no stage of the run has any.
        anchor: The batch gradient at the stage's start. The solver charges for it, tests `tol` on
            it, and stops if it is not finite. Without one, `tol` costs a full gradient a stage.
        notes: Anything else that the inner steps or `end` need.
        extra_examples: Examples drawn outside the anchor and the inner steps. Give this and the
            other counts as floats if they may exceed 2³².
        extra_gradients: Gradients evaluated outside them.
        status: The method's own verdict on the anchor, if it has one. `Status.BUDGET_SPENT` means
            "go on", even from an anchor that is not finite.
    """

    carry: PyTree
    length: Scalar
    anchor: Anchor | None = None
    notes: PyTree = ()
    extra_examples: Scalar = 0
    extra_gradients: Scalar = 0
    status: Scalar | None = None


class Outcome(NamedTuple):
    """A stage that has ended.

    Attributes:
        params: The stage end.
        memory: The next `state.memory`.
        status: The method's verdict on `params`. `Status.BUDGET_SPENT` means "go on". A verdict on
            the anchor, from `begin` or from `tol`, comes first.
        extra_examples: Examples drawn after the inner steps.
        extra_gradients: Gradients evaluated after them.
        gap: An estimate of f − f* at `params`, for `Result.gap`, if the method has one.
    """

    params: PyTree
    memory: PyTree
    status: Scalar = Status.BUDGET_SPENT.value
    extra_examples: Scalar = 0
    extra_gradients: Scalar = 0
    gap: Scalar = math.nan


class Cached(NamedTuple):
    """A memory, with a measurement that one stage hands to the next to save work.

    If `init` returns one of these, `begin` finds one in `state.memory`, and the stage must end with
    one. Users and checkpoints get only its `memory`.

    Attributes:
        memory: What a `State` holds.
        cache: Any arrays. A resumed run starts from those of `init`, and must take the same steps.
    """

    memory: PyTree
    cache: PyTree


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Method:
    """The base of all methods. A subclass becomes an immutable dataclass and a pytree.

    Its fields are leaves, which can be traced, unless they are declared `static()`. A stage is
    `begin`, then `length` calls of `inner_step`, then `end`. The solver may pause between inner
    steps, so all of these are pure functions. Parameters arrive in at least float32.

    Attributes:
        gradients_per_example: What an inner step evaluates for each example that it draws.
        default_budget: Applies if the user gives neither `max_passes` nor `num_stages`.
        stops_by_itself: Whether that default is only a safeguard, so that spending it warns.
        implicit_by_default: What `minimize` takes `implicit=None` to mean.
    """

    gradients_per_example: ClassVar[int] = 2
    default_budget: ClassVar[dict[str, float]] = {"max_passes": 20}
    stops_by_itself: ClassVar[bool] = False
    implicit_by_default: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        pytree(cls)

    def check_problem(self, objective: Objective, params: PyTree) -> None:
        """Raises if the method does not apply. It is called before a run, and is not compiled."""

    def init(self, objective: Objective, params: PyTree) -> PyTree:
        """The first `state.memory`. It may be `Cached`."""
        return ()

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        """Starts a stage from `state.params`, `state.memory` and `state.num_stages`."""
        raise NotImplementedError

    def draws(self, objective: Objective, stage: Stage, key: jax.Array) -> Draws:
        """Where inner steps get their examples. By default, one at a time from all the data."""
        return uniform_draws(key, objective.size)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: PyTree, examples: Examples
    ) -> PyTree:
        """The next carry."""
        return carry

    def end(self, objective: Objective, stage: Stage, carry: PyTree) -> tuple[PyTree, PyTree]:
        """The stage end and the next `state.memory`. By default, the carry and nothing."""
        return carry, ()

    def conclude(self, objective: Objective, stage: Stage, carry: PyTree) -> Outcome:
        """Override this in place of `end` if ending a stage draws examples or can stop the run."""
        return Outcome(*self.end(objective, stage, carry))

    def with_step_size(self, step_size: Any) -> "Method":
        """The same method with another step size."""
        if not hasattr(self, "step_size"):
            raise ValueError(f"{self} has no step size to vary; leave step_sizes out.")
        return dataclasses.replace(self, step_size=step_size)  # type: ignore[type-var]

    def with_gap(self, gap: Scalar) -> "Method":
        """The same method, set to stop once f − f* is at most `gap`."""
        raise ValueError(
            f"gap needs a method that estimates it, and {type(self).__name__} does not; "
            "use sj.auto() or a dual method, or stop by tol or max_passes."
        )

    def takes_any_size(self, n: int) -> bool:
        """Say True if `objective.size` may be traced. A program then serves any similar n."""
        return False

    def _traced(self, params: PyTree) -> "Method":
        """The same method, with any function of the user's replaced by what it computes now."""
        return self

    # What only the package's own methods need.

    def _for_steps(self, stage: Stage) -> Stage:
        """`stage` with only what `inner_step` reads."""
        return stage

    def _warm_start(self, objective: Objective, state: State) -> "WarmStart | None":
        return None

    def _ending(self, objective: Objective, state: State) -> tuple[Scalar, Scalar]:
        """Whether `state` ends a run of this very problem and request, and if so, its gap."""
        return False, math.nan


class WarmStart(NamedTuple):
    """What a finished run knows that makes work at its result cheaper."""

    batch: Batch  # that the result rests on
    guide: Guide
    error: jax.Array  # its squared relative error, if it was asked to be rough, and else 0


class HostMethod(Method):
    """A method that is written against `xp`, so that outside `jit` it runs on the host."""


def uniform_draws(key: jax.Array, size: int, minibatch_size: int = 1) -> Draws:
    """Minibatches drawn with replacement from range(size), for `Method.draws`."""
    typical_length = 2048 if is_traced(size) else -(-size // minibatch_size)
    return Independent(key, Everything(size), minibatch_size, typical_length)
