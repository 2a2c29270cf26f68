"""Whether a sandwich rests on too few rows.

A fit shrinks the gradients of the rows that decide it. If the model is right, the sandwich along
u = H⁻¹a is too small by the share Σ sᵢ² (Hᵢu)ᵀ H⁻¹ (Hᵢu) / uᵀHu. For least squares that is the mean
leverage of the rows that the entry rests on. Random signs turn the sum into one product.
"""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, as_stack
from scsg_jax._basics.tree import PyTree
from scsg_jax._basics.xp import matmul
from scsg_jax._covariance import moments
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.whole import Hessian
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each
from scsg_jax._sampling.batches import Batch


def shortfall(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    metric: Metric,
    directions: jax.Array,
    mixtures: jax.Array,
    groups: jax.Array | None,
    key: jax.Array,
) -> jax.Array:
    """That share for each entry, whose u is a mixture of unit length of the `directions`."""
    images = objective.over(batch, moments.shaken, params, directions, groups, key)
    images = matmul(mixtures, images)
    spanned = (matmul(images, directions.T) ** 2).sum(axis=1)
    if isinstance(metric, Hessian):
        return spanned
    # The directions of a large model span little. One step of a solve gives another lower bound.
    steps = as_rows(each(metric.solve, as_stack(images, params)))
    curvatures = xp.diagonal_of(objective.over(batch, moments.measure, params, steps).hessian)
    gains = xp.where(curvatures > 0, (steps * images).sum(axis=1) ** 2 / curvatures, 0)
    return xp.fmax(spanned, gains)
