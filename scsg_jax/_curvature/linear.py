"""P for a large ready-made model, which is a single layer."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.rows import row_dots
from scsg_jax._basics.tree import strong
from scsg_jax._curvature.blocks import Layer, Shape, column_sums, fit_block
from scsg_jax._curvature.layered import Layered
from scsg_jax._curvature.metric import Fit, Site, pooled
from scsg_jax._losses.expansion import Expansion
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import Examples


def fit_linear(
    objective: LinearSum, site: Site, sample: Examples, key: jax.Array, shape: Shape
) -> Fit:
    params, link = site.params, objective.link_at(site.params, sample)
    secant, residuals = site.secant(link.values), link.residuals
    size, weights = len(residuals), objective.structure.weights
    assert weights is not None
    misses = objective.structure.row_entries is not None and size < objective.size
    reads = misses and site.spare_passes >= 0

    def exact(units: jax.Array, sampled: tuple) -> tuple:
        """A sample misses most rare columns, and L-BFGS cannot make up for so many."""

        def measure(both: tuple) -> tuple:
            def of(chunk: Examples) -> tuple:
                masses = _masses(objective.link_at(params, chunk), chunk, site)
                return column_sums(objective.features(chunk, params), masses, both[0])

            assert site.batch is not None
            return both[0], strong(objective.mean(of, site.batch), sampled)

        return when(reads, measure, (units, sampled))[1]

    def links() -> jax.Array:
        outer = (secant[:, None] * residuals)[:, :, None] * residuals[:, None]
        return sample.weigh(link.hessians() + outer) / size

    layer = Layer(
        weights=weights,
        bias=objective.structure.bias,
        features=objective.features(sample, params),
        masses=_masses(link, sample, site),
        links=links,
        ridge=jax.tree.leaves(objective.penalty.ridges(params))[weights.leaf],
        exact=exact,
    )
    found = fit_block(layer, shape, site, zeros_like(params), key)
    metric = Layered(pooled(objective, found.scale), (found.block,))
    read = xp.real(reads) * xp.real(site.batch_size)
    fit = Fit(metric, size + read, found.overdamping, found.from_ridge, examples=read)
    return fit._replace(resolution=found.resolution)


def _masses(link: Expansion, examples: Examples, site: Site) -> jax.Array:
    added = site.secant(link.values) * row_dots(link.residuals, link.residuals)
    return examples.weigh(abs(link.traces()) + added) / link.residuals.size
