"""Passes over a batch that measure the Hessian and the gradients' scatter along some directions.

Directions are the rows of a matrix. An example's gradient includes that of the ridge, so the
gradients have mean zero at a minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, as_rows, as_stack, cast_like, ravel, zeros_like
from scsg_jax._basics.tree import PyTree
from scsg_jax._basics.xp import matmul
from scsg_jax._covariance.clusters import Clusters
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import while_loop
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples

_MOST_SUMS = 2**25  # numbers that are held for clusters at once


class Moments(NamedTuple):
    hessian: jax.Array
    scatter: jax.Array  # Σ sᵢ² gᵢgᵢᵀ over all n rows, or its estimate from the batch
    fourth: jax.Array  # Σ (n sᵢ gᵢ · a)⁴ over the batch, for each of some mixtures a


def measure(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    directions: jax.Array,
    mixtures: jax.Array | None = None,
) -> Moments:
    """Each row of `mixtures` combines the directions."""
    mixtures = directions[:0, : len(directions)] if mixtures is None else mixtures
    along, width = _along(objective, params, directions), len(directions)

    def visit(total: Any, chunk: Examples, positions: jax.Array) -> Any:
        images, terms = along(chunk)
        stands_for = batch.at(xp.maximum(positions, 0)).weight  # so many rows, over n/B
        once = terms if stands_for is None else terms / stands_for
        fourth = xp.square(xp.square(matmul(mixtures, terms) * xp.real(batch.size))).sum(axis=1)
        return add(total, cast_like((images, matmul(once, terms.T), fourth), total))

    start = tuple(
        xp.zeros(x, directions.dtype) for x in (directions.shape, (width, width), len(mixtures))
    )
    most = objective.rows_at_once(width)
    images, scatter, fourth = objective.data.scan(batch, visit, start, most=most)
    images += directions * ravel(objective.ridge_diagonal(params))[0]
    hessian = matmul(directions, images.T)
    return Moments((hessian + hessian.T) / 2, scatter * float(batch.size / objective.size), fourth)


def shaken(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    directions: jax.Array,
    groups: jax.Array | None,
    key: jax.Array,
) -> jax.Array:
    """Σ ± sᵢHᵢ times each direction, with a random sign for each row, or for each of `groups`."""
    along = _along(objective, params, directions)

    def of_chunk(chunk: Examples) -> jax.Array:
        rows = objective.data.row_of(chunk.index)
        signs = prng.signs_for(key, rows if groups is None else xp.gather(groups, rows))
        return along(chunk.reweighted(signs))[0]

    return objective.mean(of_chunk, batch, most=objective.rows_at_once(len(directions)))


def clustered(
    objective: FiniteSum, batch: Batch, params: PyTree, directions: jax.Array, clusters: Clusters
) -> tuple[jax.Array, jax.Array]:
    """The scatter of the clusters' sums, and their count. Very many take more passes.

    Those without weight do not count, and nor do more than twice Kish's effective number.
    """
    width, along = len(directions), _along(objective, params, directions)
    numbers, most_groups = clusters.numbered()
    room = min(most_groups, _MOST_SUMS // (width + 1))

    def one_pass(loop: tuple) -> tuple:
        first, scatter, tally = loop

        def visit(sums: jax.Array, chunk: Examples, _: jax.Array) -> jax.Array:
            places = xp.gather(numbers, objective.data.row_of(chunk.index)) - first
            shares = chunk.weigh(xp.full(len(places), 1 / len(places), sums.dtype))
            terms = xp.vstack([along(chunk)[1], shares]).T
            return xp.scatter(sums, xp.where(places < 0, room, places.clip(max=room)), terms, "add")

        sums = xp.zeros((room + 1, width + 1), directions.dtype)  # the last row takes the others
        sums = objective.data.scan(batch, visit, sums, most=most)[:-1]
        scatter += matmul(sums[:, :-1].T, sums[:, :-1])
        shares = sums[:, -1]
        return first + room, scatter, tally + xp.stack([xp.sign(shares), shares**2]).sum(axis=1)

    most, last = objective.rows_at_once(width), numbers.max()
    start = xp.int32(0), *(xp.zeros(x, directions.dtype) for x in ((width, width), 2))
    _, scatter, (count, squares) = while_loop(lambda loop: loop[0] <= last, one_pass, start)
    labelled = (clusters.labels == clusters.labels).all()
    return scatter, xp.floor(xp.minimum(count, 2 / squares)) * labelled


def _along(
    objective: FiniteSum, params: PyTree, directions: jax.Array
) -> Callable[[Examples], tuple[jax.Array, jax.Array]]:
    """From a chunk to its part of the loss's H times each direction, and sᵢ times each slope."""
    stack, zero = as_stack(directions, params), xp.zeros((), directions.dtype)
    pull = matmul(directions, ravel(objective.with_ridge(params, zeros_like(params)))[0])

    def along(chunk: Examples) -> tuple[jax.Array, jax.Array]:
        images, slopes = objective.products(params, chunk, Secant(zero, zero), len(directions))(
            stack
        )
        return as_rows(images), chunk.weigh(slopes.T + pull).T / len(chunk.index)

    return along
