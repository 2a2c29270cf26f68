"""What the estimators of a large model's P are given."""

from typing import NamedTuple

from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective.derivatives import Secant
from scsg_jax._sampling.batches import Batch, Examples


class Damping(NamedTuple):
    """What P has beside the Hessian: the secant term, and examples that the batch does not hold."""

    secant: Secant
    added_share: Scalar = 0.0  # the examples that are added at each parameter's `max_abs`, over B
    level_share: Scalar = None  # in its place for lookups, whose diagonal is exact
    max_abs: PyTree = None  # over the batch, if they were measured

    @property
    def for_levels(self) -> Scalar:
        return self.added_share if self.level_share is None else self.level_share


class Sample(NamedTuple):
    """Some examples of a batch that has been surveyed."""

    rows: Examples
    batch: Batch
    survey: Survey
    spare_passes: Scalar  # what a better P may cost; negative if it could not be used
