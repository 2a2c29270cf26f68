"""P for a large hand-written model whose layers are known.

Each product gets a block from the sample. Each lookup gets its exact diagonal from the whole batch,
since a sample would miss most levels.
"""

import functools
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, largest, mul, norm_sq, smallest, zeros_like
from scsg_jax._basics.tree import Constant, PyTree, Scalar
from scsg_jax._curvature.blocks import DIAGONAL, Fitted, Layer, Shape, fit_block
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.layered import Layered
from scsg_jax._curvature.metric import pooled
from scsg_jax._curvature.sampled import Damping, Sample
from scsg_jax._objective import sums
from scsg_jax._objective.derivatives import TINY, Secant
from scsg_jax._objective.features import Dense
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch, Examples
from scsg_jax._settings import SETTINGS
from scsg_jax._tracing.layers import Layers, Product


def shapes_for(objective: FiniteSum, layers: Layers) -> list[Shape]:
    if objective.penalty.nonsmooth() is not None:
        return [DIAGONAL] * len(layers.products)
    return [
        Shape.of(x.outputs, x.width, objective.size, layers.deep or layers.rows(x) > 1)
        for x in layers.products
    ]


class Diagonal(NamedTuple):
    """What the ridge, the lookups and the direct uses give the Hessian's diagonal."""

    measured: PyTree
    damping: PyTree
    plain: PyTree  # the former, with a guess in place of each zero

    @property
    def scale(self) -> PyTree:
        return jax.tree.map(xp.rsqrt, add(self.plain, self.damping))


def fit_diagonal(
    objective: FiniteSum, sample: Sample, damping: Damping, key: jax.Array, direct: bool
) -> Diagonal:
    layers, at = objective.structure.layers, sample.survey
    assert layers is not None
    diagonal, added = objective.ridge_diagonal(at.params), zeros_like(at.params)
    if direct:
        own = objective.call(sums.in_direct_uses, sample.rows, at.params, damping.secant, key)[1]
        diagonal = add(diagonal, jax.tree.map(lambda x: xp.nan_to_num(abs(x)), own))
    if layers.lookups:
        own, added = _lookups(objective, layers, sample, damping, key)
        diagonal = add(diagonal, own)

    def or_unseen(x: jax.Array, grad: jax.Array) -> jax.Array:
        return xp.where(x > 0, x, at.unseen_scale(grad) ** -2).astype(x.dtype) + TINY

    return Diagonal(diagonal, added, jax.tree.map(or_unseen, diagonal, at.grad))


def fit_layers(
    objective: FiniteSum, sample: Sample, damping: Damping, key: jax.Array
) -> tuple[Fit, float]:
    layers, at = objective.structure.layers, sample.survey
    assert layers is not None
    found = fit_diagonal(objective, sample, damping, key, bool(layers.direct))
    (diagonal, added, plain), scale = found, found.scale
    ridges, reads = objective.ridge_diagonal(scale), xp.real(at.size) * bool(layers.lookups)
    # A level whose examples are all fitted has almost no curvature, but nothing to gain either.
    pull = jax.tree.map(lambda grad, x: grad * (x > 0), at.grad, added)
    undamped, damped = (norm_sq(mul(pull, x)) for x in (jax.tree.map(xp.rsqrt, plain), scale))
    overdamping = xp.fmax(undamped / damped, 1)
    shares = jax.tree.leaves(jax.tree.map(lambda x, s: x * s * s, ridges, scale))
    least: Scalar = smallest([xp.ones(()), *(shares[k] for x in layers.lookups for k in x.leaves)])

    unheld = layers.lookups and not layers.deep and objective.penalty.ridge() is None
    fits = _blocks(objective, layers, sample, damping, add(diagonal, added), scale, key)
    metric = Layered(
        pooled(objective, fits[-1].scale if fits else scale), tuple(x.block for x in fits)
    )
    quality = Quality(
        bound=smallest([least, *(x.from_ridge for x in fits)]),
        overdamping=largest([overdamping, *(x.overdamping for x in fits)]),
    )
    own = SETTINGS.column_beside_levels if unheld else SETTINGS.fine_column
    resolution = max([own, *(x.resolution for x in fits)])
    return Fit(metric, Work(len(sample.rows.index) + reads, reads), quality), resolution


def _blocks(
    objective: FiniteSum,
    layers: Layers,
    sample: Sample,
    damping: Damping,
    added: PyTree,
    scale: PyTree,
    key: jax.Array,
) -> list[Fitted]:
    """The last has the `scale` of all."""
    if not layers.products:
        return []
    fits, shapes, nonsmooth = [], shapes_for(objective, layers), objective.penalty.nonsmooth()
    coupled = Constant(tuple(x.coupled for x in shapes))
    given = sample.rows, sample.survey.params, damping.secant, key, coupled
    seen = objective.call(sums.in_products, *given)[0]
    for product, shape, own in zip(layers.products, shapes, seen, strict=True):
        kinked = nonsmooth and product.bias and nonsmooth.flags(scale)[product.bias.leaf]
        layer = _layer(product, own, sample.rows, objective.ridge_diagonal(scale), added)
        fits.append(
            fit_block(layer._replace(centred=not kinked), shape, sample, damping, scale, key)
        )
        scale = fits[-1].scale
    return fits


def _lookups(
    objective: FiniteSum, layers: Layers, sample: Sample, damping: Damping, key: jax.Array
) -> tuple:
    """Their diagonal, and its damping."""
    params = sample.survey.params
    in_params = functools.partial(sums.from_tables, objective.for_kernels(), params)
    tables = objective.over(sample.batch, _in_tables, params, damping.secant, key)
    typical = sum(x.sum() for x in tables) / sum(layers.sums[x.sum].size for x in layers.lookups)
    added = [xp.full_like(x, damping.for_levels * typical) for x in tables]
    return in_params(tables, key), in_params(added, key)


def _in_tables(
    objective: FiniteSum, batch: Batch, params: PyTree, secant: Secant, key: jax.Array
) -> list[jax.Array]:
    def of_chunk(chunk: Examples) -> list[jax.Array]:
        return objective.call(sums.in_tables, chunk, params, secant, key)[1]

    return [xp.nan_to_num(x) for x in objective.mean(of_chunk, batch)]


def _layer(
    product: Product, seen: sums.Sample, sample: Examples, ridges: PyTree, added: PyTree
) -> Layer:
    """What is `added` to a bias's curvature is like one more row, whose features are all zero."""
    size, bias = len(sample.index), product.bias
    diagonals = xp.nan_to_num(sample.weigh(seen.diagonals)).reshape(-1, product.outputs) / size
    features = seen.features.reshape(-1, product.width)
    masses = diagonals.mean(axis=1)
    if bias is not None:
        features = xp.pad(features, ((0, 1), (0, 0)))
        masses = xp.concatenate([masses, bias.unsigned().of(added).mean()[None]])

    def links() -> jax.Array:
        assert seen.hessians is not None
        own = xp.nan_to_num(sample.weigh(seen.hessians)) / size
        last = masses[-1] * xp.eye(product.outputs, dtype=own.dtype)
        return own if bias is None else xp.concatenate([own, last[None]])

    ridge, all_added = (product.weights.unsigned().of(x).mean(axis=0) for x in (ridges, added))
    added = xp.maximum(all_added - ridge, 0)
    return Layer(product.weights, bias, Dense(features), masses, links, ridge, added)
