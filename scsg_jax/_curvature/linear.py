"""P for a large ready-made model, which is a single layer."""

import jax

from scsg_jax._basics.algebra import zeros_like
from scsg_jax._curvature.blocks import Layer, Shape, fit_block
from scsg_jax._curvature.layered import Layered
from scsg_jax._curvature.metric import Fit, Site, pooled
from scsg_jax._losses.expansion import row_dots
from scsg_jax._objective.linear import LinearSum
from scsg_jax._sampling.batches import Examples
from scsg_jax._tracing.views import View


def fit_linear(
    objective: LinearSum, site: Site, sample: Examples, key: jax.Array, shape: Shape
) -> Fit:
    params, link = site.params, objective.link_at(site.params, sample)
    secant, residuals = site.secant(link.values), link.residuals
    size, outputs = residuals.shape
    traces = abs(link.traces()) + secant * row_dots(residuals, residuals)

    def links() -> jax.Array:
        outer = (secant[:, None] * residuals)[:, :, None] * residuals[:, None]
        return sample.weigh(link.hessians() + outer) / size

    layer = Layer(
        weights=View(0).then("reshape", (outputs, -1)),
        bias=View(1).then("reshape", (-1,)) if objective.loss.intercept else None,
        features=objective.features(sample, params),
        masses=sample.weigh(traces) / residuals.size,
        links=links,
        ridge=objective.penalty.ridges(params)["coef"],
    )
    found = fit_block(layer, shape, site, zeros_like(params), key)
    metric = Layered(pooled(objective, found.scale), (found.block,))
    return Fit(metric, size, found.overdamping, found.from_ridge, resolution=found.resolution)
