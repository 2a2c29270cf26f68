"""P for a large ready-made model, which is a single layer."""

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.rows import row_dots
from scsg_jax._basics.tree import strong
from scsg_jax._curvature.blocks import Layer, Shape, column_sums, fit_block
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.layered import Layered
from scsg_jax._curvature.metric import pooled
from scsg_jax._curvature.sampled import Damping, Sample
from scsg_jax._losses.expansion import Expansion
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import Examples


def fit_linear(
    objective: LinearSum, sample: Sample, damping: Damping, key: jax.Array, shape: Shape
) -> tuple[Fit, float]:
    params, rows = sample.survey.params, sample.rows
    link = objective.link_at(params, rows)
    secant, residuals = damping.secant(link.values), link.residuals
    size, weights = len(residuals), objective.structure.weights
    assert weights is not None
    misses = objective.structure.row_entries is not None and size < objective.size
    reads = misses and sample.spare_passes >= 0

    def exact(units: jax.Array, sampled: tuple) -> tuple:
        """A sample misses most rare columns, and L-BFGS cannot make up for so many."""

        def measure(both: tuple) -> tuple:
            def of(chunk: Examples) -> tuple:
                masses = _masses(objective.link_at(params, chunk), chunk, damping.secant)
                return column_sums(objective.features(chunk, params), masses, both[0])

            return both[0], strong(objective.mean(of, sample.batch), sampled)

        return when(reads, measure, (units, sampled))[1]

    def links() -> jax.Array:
        outer = (secant[:, None] * residuals)[:, :, None] * residuals[:, None]
        return rows.weigh(link.hessians() + outer) / size

    layer = Layer(
        weights=weights,
        bias=objective.structure.bias,
        features=objective.features(rows, params),
        masses=_masses(link, rows, damping.secant),
        links=links,
        ridge=jax.tree.leaves(objective.penalty.ridges(params))[weights.leaf],
        exact=exact,
    )
    found = fit_block(layer, shape, sample, damping, zeros_like(params), key)
    metric = Layered(pooled(objective, found.scale), (found.block,))
    read = xp.real(reads) * xp.real(sample.survey.size)
    quality = Quality(found.from_ridge, overdamping=found.overdamping)
    return Fit(metric, Work(size + read, read), quality), found.resolution


def _masses(link: Expansion, examples: Examples, secant: Secant) -> jax.Array:
    added = secant(link.values) * row_dots(link.residuals, link.residuals)
    return examples.weigh(abs(link.traces()) + added) / link.residuals.size
