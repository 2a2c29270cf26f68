"""What fitting any model of the curvature gives."""

import math
from typing import NamedTuple

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.metric import Metric


class Work(NamedTuple):
    """What a fit cost, as floats."""

    gradients: Scalar  # a Hessian-vector product counts as one
    examples: Scalar = 0  # that it drew
    iterations: Scalar = 0.0  # that another fit would cost, if that is more than a few


class Quality(NamedTuple):
    """How far P can be trusted. Eigenvalues are those of P⁻¹H.

    Attributes:
        bound: No eigenvalue is below this. It is 0 if nothing bounds them.
        assumed: The least eigenvalue that is reckoned with, where `bound` is smaller.
        overdamping: The most by which damping multiplies an entry of the diagonal.
        singular: Whether the fit has found a direction with next to no curvature.
        ill_conditioned: Whether rounding may hide a direction from P that has some.
    """

    bound: Scalar = 0.0
    assumed: Scalar = 0.0
    overdamping: Scalar = 1.0
    singular: Scalar = False
    ill_conditioned: Scalar = False

    @property
    def least(self) -> Scalar:
        assumed = self.assumed / self.overdamping
        return xp.where(self.bound > assumed, self.bound, assumed)


class Fit(NamedTuple):
    metric: Metric
    work: Work
    quality: Quality = Quality()
    variation: Scalar = math.nan  # about `Survey.variation`, if the fit can tell
    diagonal: PyTree = None  # what the next fit starts from, if it needs anything
    downhill: PyTree = None  # a d with dᵀHd = −1, or zeros, if the fit has found that on the way
