"""What minimising the quadratic model gives."""

from typing import NamedTuple

import jax

from scsg_jax._basics.tree import Scalar
from scsg_jax._methods.auto.preconditioners.base import Step


class Solution(NamedTuple):
    step: Step
    decrement: jax.Array  # how far the model's minimum lies below the anchor
    complete: Scalar = True  # False if iterations ran out, so that `decrement` is only a part
    products: Scalar = 0  # with the Hessian, each of which read all the data
    excess: Scalar = 0.0  # the part of `decrement` that the step does not take
