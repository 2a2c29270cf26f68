"""What minimising the quadratic model gives."""

from typing import NamedTuple

import jax

from scsg_jax._basics.tree import Scalar
from scsg_jax._curvature.metric import Step


class Solution(NamedTuple):
    step: Step
    decrement: jax.Array  # how far the model's minimum lies below the anchor
    complete: Scalar = True  # False if iterations ran out, so that `decrement` is only a part
    could_go_on: Scalar = False  # whether more of them can be afforded next time
    products: Scalar = 0  # with the Hessian, each of which read all the data
    excess: Scalar = 0.0  # the part of `decrement` that the step does not take
    gradients: Scalar = 0  # that it evaluated beside those products
