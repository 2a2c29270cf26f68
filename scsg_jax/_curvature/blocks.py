"""Fitting one block of a `Layered` P, from a sample of its features and of the link's curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.rows import gram
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.factor import inverse_root
from scsg_jax._curvature.layered import Block, Subspace
from scsg_jax._curvature.metric import random_signs
from scsg_jax._curvature.sampled import Damping, Sample
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective.derivatives import TINY
from scsg_jax._objective.features import Dense, Features
from scsg_jax._runtime.control import is_known, repeat, when
from scsg_jax._settings import SETTINGS
from scsg_jax._tracing.views import View

PLAIN_ROWS = 2048  # in a sample for a subspace
MOST_OUTPUTS = 64  # beyond this, a subspace for all outputs would hold too few directions to help
MOST_WHITENED = 2048  # features
_SUBSPACE, _MOST_RANK = 320, 64  # the parameters in a smaller one, and its most directions
_READ = 50  # operations in a matrix product that take as long as reading a feature for a gradient
_CHEAP = 8  # passes


class Shape(NamedTuple):
    """What a block holds. This follows from the shapes of its layer and of the data."""

    rank: int  # of the subspace; 0 for a diagonal
    coupled: bool  # whether the subspace has the Hessian between outputs
    rows: int  # in the sample that it wants
    whitening_cost: float | None = None  # in passes, if it can be whitened

    @staticmethod
    def of(outputs: int, width: int, n: int, deep: bool = False) -> "Shape":
        coupled, rows = outputs <= MOST_OUTPUTS and not deep, max(PLAIN_ROWS, 3 * width)
        cost = (2 * min(rows, n) + width) * width / (_READ * n)
        if outputs == 1 and width <= MOST_WHITENED and cost <= _CHEAP:
            return Shape(width, False, 3 * width)
        rank = min(_SUBSPACE // outputs if coupled else _MOST_RANK // 2, _MOST_RANK) - 1
        if width <= rank or width > MOST_WHITENED:
            return Shape(min(rank, width), coupled and outputs > 1, PLAIN_ROWS)
        return Shape(rank, coupled and outputs > 1, rows, cost)


DIAGONAL = Shape(0, False, 1024)


class Layer(NamedTuple):
    """A sample, as one layer sees it."""

    weights: View
    bias: View | None
    features: Features
    masses: jax.Array  # (b,): their sum against a aᵀ is the Hessian of an average output
    links: Callable[[], jax.Array]  # (b, K, K): likewise for each pair of outputs
    ridge: Scalar  # for each feature
    added: Scalar = 0.0  # likewise: what other uses of the weights add to the diagonal
    centred: bool = True  # whether its bias may move with its weights, if it has one
    exact: Callable[..., tuple] | None = None  # may replace a sparse sample's `column_sums`


class Fitted(NamedTuple):
    block: Block
    scale: PyTree  # the one that was given, with the layer's entries filled in
    overdamping: jax.Array
    from_ridge: jax.Array  # the least curvature that the ridge gives under this P
    resolution: float


class _Columns(NamedTuple):
    """The diagonal of P for an average output."""

    centre: jax.Array
    scale: jax.Array
    added: jax.Array  # the share of it that is ridge or damping
    mass: jax.Array  # the bias's entry
    overdamping: jax.Array
    met: jax.Array  # bool: the features that some row has


def fit_block(
    layer: Layer, shape: Shape, sample: Sample, damping: Damping, scale: PyTree, key: jax.Array
) -> Fitted:
    columns, outputs = _columns(layer, sample.survey, damping), len(layer.weights.of(scale))
    subspace, least = None, (layer.ridge * columns.scale * columns.scale).min()
    if shape.rank:
        subspace = _subspace(layer, shape, columns, sample.spare_passes, key)
        least /= xp.maximum(subspace.rest, 1)
    ones = xp.ones(outputs, least.dtype)
    scale = layer.weights.unsigned().replaced(scale, ones[:, None] * columns.scale)
    if layer.bias is not None:
        scale = layer.bias.unsigned().replaced(scale, ones * xp.rsqrt(columns.mass))
    moves = columns.met | (layer.weights.of(sample.survey.params) != 0).any(axis=0)
    block = Block(layer.weights, layer.bias, columns.centre, moves, subspace)
    whole = shape.whitening_cost is not None or shape.rank == len(columns.scale)
    resolution = (
        SETTINGS.fine_column
        if whole or (layer.bias is not None and layer.centred)
        else SETTINGS.rough_column
    )
    return Fitted(block, scale, columns.overdamping, least, resolution)


def column_sums(features: Any, masses: jax.Array, units: jax.Array) -> tuple:
    """The total mass, and each column's weighted sum and sum of squares, the latter in `units`."""
    sums = (x.transpose_dot(masses[:, None])[0] for x in (features, features.squared(units)))
    return masses.sum() + TINY, *sums


def _columns(layer: Layer, at: Survey, damping: Damping) -> _Columns:
    """Each column's weighted variance, with the ridge and the damping."""
    features, masses, mass = layer.features, layer.masses, layer.masses.sum() + TINY
    ridge = layer.ridge + layer.added
    max_abs = features.max_abs() if damping.max_abs is None else damping.max_abs
    units = xp.maximum(max_abs, xp.sqrt(ridge))  # in which squares stay within range
    units = xp.where(units > 0, units, 1)
    centre = xp.zeros_like(units)
    if isinstance(features, Dense):
        rows = features.matrix
        if (
            layer.bias is not None and layer.centred
        ):  # taken about one row, it is exact for a constant column
            centre = rows[0] + matmul(masses, rows - rows[0]) / mass
        spread = matmul(masses, ((rows - centre) / units) ** 2)
    else:
        found = column_sums(features, masses, units)
        mass, sums, squares = found if layer.exact is None else layer.exact(units, found)
        if layer.bias is not None:
            centre = sums / mass
        spread = xp.maximum(squares - mass * (centre / units) ** 2, 1e-4 * squares)

    pull = abs(layer.weights.of(at.grad)).max(axis=0)
    unseen = at.unseen_scale(pull / units) ** -2
    plain = xp.where(spread > 0, spread, unseen) + ridge / units / units + TINY
    added = damping.added_share * mass * (max_abs / units) ** 2
    total = plain + added
    overdamping = xp.where(pull > 0, 1 + added / plain, 1).max()
    return _Columns(
        centre, xp.rsqrt(total) / units, 1 - spread / total, mass, overdamping, max_abs > 0
    )


def _subspace(
    layer: Layer,
    shape: Shape,
    columns: _Columns,
    spare_passes: Scalar,
    key: jax.Array,
) -> Subspace:
    assert isinstance(layer.features, Dense)
    (size, width), masses, added = layer.features.matrix.shape, layer.masses, columns.added
    rows = (layer.features.matrix - columns.centre) * columns.scale
    whitening, basis, rest = None, None, xp.ones_like(columns.mass)
    if shape.rank < width:
        basis = _main_directions(rows, masses, random_signs(key, added, shape.rank))
        if shape.whitening_cost is not None:
            whitens = spare_passes >= shape.whitening_cost
            whitening, basis = _whitened(rows, masses, added, basis, whitens)
        directions = basis if whitening is None else matmul(whitening.T, basis)
        main, ridge = matmul(rows, directions), matmul(directions.T * added, directions)
        explained = matmul(masses, main**2).sum() + xp.trace(ridge)
        rest = SETTINGS.outside_subspace * xp.maximum(
            (width - explained) / (width - shape.rank), 1e-4
        )
        if whitening is not None:
            rest = xp.where(whitens, 1, rest)
    else:
        main, ridge = rows, xp.diag(added)
    if layer.bias is not None:
        main = xp.hstack([main, xp.full((size, 1), xp.rsqrt(columns.mass))])
        ridge = xp.pad(ridge, (0, 1))
    if shape.coupled:
        root = inverse_root(_hessian(main, layer, ridge))
    else:
        root = inverse_root(gram(main, masses) + ridge)
    return Subspace(whitening, basis, root, matmul(root.T, root), rest)


def _orthonormal(span: jax.Array) -> jax.Array:
    return matmul(inverse_root(matmul(span, span.T)), span)


def _main_directions(rows: jax.Array, masses: jax.Array, start: jax.Array) -> jax.Array:
    """Two steps of power iteration on the correlation matrix."""

    def refine(_: jax.Array, span: jax.Array) -> jax.Array:
        return _orthonormal(Dense(rows).transpose_dot(Dense(rows).dot(span) * masses[:, None]))

    return repeat(2, refine, start).T


def _whitened(
    rows: jax.Array, masses: jax.Array, added: jax.Array, basis: jax.Array, due: Scalar
) -> tuple[jax.Array | None, jax.Array]:
    """If it is `due`, the inverse root of the correlations, and the same subspace after it."""

    def whiten(own: tuple) -> tuple[jax.Array, jax.Array, jax.Array]:
        masses, _, basis = own
        correlations = gram(rows, masses) + xp.diag(added)
        root = inverse_root(correlations)
        return masses, root, _orthonormal(matmul(root, matmul(correlations, basis)).T).T

    identity = None if is_known(due) else xp.eye(len(added), dtype=added.dtype)
    return when(due, whiten, (masses, identity, basis))[1:]


def _hessian(features: jax.Array, layer: Layer, ridge: jax.Array) -> jax.Array:
    """Σᵢ Dᵢ ⊗ aᵢaᵢᵀ + I ⊗ ridge, where Dᵢ is the weighted Hessian of example i's link."""
    (size, width), links = features.shape, layer.links()
    outputs = links.shape[1]
    k, j = np.triu_indices(outputs)  # Dᵢ is symmetric
    pair = np.zeros((outputs, outputs), np.int32)
    pair[k, j] = pair[j, k] = np.arange(len(k))
    links = links[:, k, j] + SETTINGS.shrinkage * layer.masses[:, None] * (k == j)
    columns = xp.barrier(features.T)  # as in `transposed_times`
    blocks = matmul((links.T[:, None] * columns).reshape(-1, size), features)
    blocks = blocks.reshape(-1, width, width) + ridge * (k == j)[:, None, None]
    return blocks[pair].transpose(0, 2, 1, 3).reshape(outputs * width, -1)
