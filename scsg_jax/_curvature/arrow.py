"""P for fixed effects beside a few other parameters, whose Hessian has the shape of an arrow.

The levels are eliminated. What is left is the border: dense columns, biases and scales. With B for
the levels' own P, and the border's directions as the rows of W, P⁻¹ = B⁻¹ + WᵀW. Beside a single
factor that is the Hessian's own inverse.
"""

import dataclasses
import functools

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add,
    as_rows,
    as_stack,
    mul,
    ravel,
    smallest,
    sub,
    vdot,
    zeros_like,
)
from scsg_jax._basics.blas import one_thread
from scsg_jax._basics.logic import either
from scsg_jax._basics.tree import PyTree, Scalar, pytree, static
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature import conjugate, effects, written
from scsg_jax._curvature.border import Border, Hessian, fit_border
from scsg_jax._curvature.crossed import Crossed, Crossing, fit_crossed
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.levels import Blocks, fit_blocks
from scsg_jax._curvature.metric import ABSENT, Metric
from scsg_jax._curvature.sampled import Damping, Sample
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each, traced_once
from scsg_jax._sampling.batches import Batch, Examples
from scsg_jax._settings import SETTINGS
from scsg_jax._tracing.layers import Factor

_FOR_SOLVES = 200  # passes that `Crossed` may cost before linear solves, which cannot buy it later
_NEGLIGIBLE = 1e-9  # of a flat direction's size


@pytree
class Arrow(Metric):
    """`scale` is that of the Hessian's diagonal, which serves for levels that have no block."""

    blocks: tuple[Blocks, ...]
    crossed: Crossed | None
    border: tuple[int, ...] = static()  # its places among all parameters
    directions: jax.Array | None = None  # W

    @one_thread()  # or BLAS's idle threads would spin through the next pass
    def on_levels(self, tree: PyTree, twice: bool) -> jax.Array:
        """B⁻¹ `tree` as a vector, or else its square root times that."""
        image = self.scaled(self.scaled(tree) if twice else tree)
        for x in self.blocks:
            image = x.factor.replaced(image, (x.solve if twice else x.correlate)(x.factor.of(tree)))
        if self.crossed is not None:
            image = self.crossed.applied(tree, image, twice)
        flat = ravel(image)[0]
        return xp.scatter(flat, np.array(self.border), 0, "set") if self.border else flat

    @one_thread()
    def solve(self, grad: PyTree) -> PyTree:
        (flat, unravel), image = ravel(grad), self.on_levels(grad, twice=True)
        if self.directions is not None:
            image += matmul(matmul(self.directions, flat), self.directions)
        return unravel(image)

    @one_thread()
    def correlate(self, signs: PyTree) -> PyTree:
        (flat, unravel), image = ravel(signs), self.on_levels(signs, twice=False)
        if self.directions is not None:
            image += matmul(flat[np.array(self.border)], self.directions)
        return unravel(image)


def fit_arrow(
    objective: FiniteSum, sample: Sample, damping: Damping, key: jax.Array
) -> tuple[Fit, float]:
    layers, at, size = effects.layers_in(objective), sample.survey, xp.real(sample.survey.size)
    found = written.fit_diagonal(
        objective, sample, damping, key, bool(layers.direct & layers.tables)
    )

    @traced_once
    def hessian(directions: jax.Array) -> jax.Array:
        return objective.over(sample.batch, _products, at.params, damping.secant, directions)

    undamped, metric = _levels(objective, sample, damping, found, hessian, key)
    both = (dataclasses.replace(x, crossed=None) for x in (undamped, metric))
    plain, damped = (vdot(at.grad, x.solve(at.grad)) for x in both)
    overdamping, crossed = xp.fmax(plain / damped, 1), metric.crossed

    # A block takes about two passes, and `Crossed` three.
    factored = xp.real(0 if crossed is None else crossed.usable)
    products = 1 + 2 * sum(len(x.basis) for x in metric.blocks)
    doubt: Scalar = functools.reduce(either, (x.may_hide for x in metric.blocks), False)
    price = products + (0 if crossed is None else factored * crossed.crossing.price(objective))
    passes = 1 + 2 * len(metric.blocks) + 3 * factored
    work = Work((products + 3 * factored) * size, passes * size, price)
    if slopes := effects.lone_slopes(objective):
        doubt |= _cancels(slopes, effects.eliminated(objective), undamped, hessian)
        work = Work(work.gradients + size, work.examples + size, price)
    bound = _least(objective, metric) / overdamping
    fit = Fit(metric, work, Quality(bound, overdamping=overdamping, ill_conditioned=doubt))
    return _with_border(fit, undamped, hessian, found.plain, size) if metric.border else fit, 0.0


def _cancels(
    slopes: list[Factor], factors: list[Factor], levels: Arrow, hessian: Hessian
) -> jax.Array:
    """Whether another factor alone can undo nearly all of a move that some slopes share."""
    none, unravel = zeros_like(levels.scale), ravel(levels.scale)[1]
    moves = xp.stack([ravel(x.replaced(none, xp.ones_like(x.of(none))))[0] for x in slopes])
    shares = []
    for own, move, flat in zip(slopes, moves, hessian(moves), strict=True):
        image, solved = unravel(flat), unravel(levels.on_levels(unravel(flat), twice=True))
        undone = (vdot(x.of(image), x.of(solved)) for x in factors if x != own)
        shares += [x / matmul(move, flat) for x in undone]
    return xp.stack(shares).max() > 1 - 1 / SETTINGS.inflation


def _with_border(fit: Fit, levels: Arrow, hessian: Hessian, diagonal: PyTree, size: Scalar) -> Fit:
    """`size` is that of the batch."""
    entries, (flat, unravel) = np.array(levels.border), ravel(diagonal)

    def solve(rows: jax.Array) -> jax.Array:
        return each(functools.partial(levels.on_levels, twice=True), as_stack(rows, diagonal))

    border = fit_border(hessian, solve, entries, flat)
    own = xp.where(border.diagonal[entries] > 0, xp.rsqrt(border.diagonal[entries]), ABSENT)
    scale = unravel(xp.scatter(ravel(fit.metric.scale)[0], entries, own, "set"))
    passes, (gradients, examples, price) = xp.real(border.passes), fit.work
    products = passes * len(entries)
    doubt = fit.quality.ill_conditioned | _may_hide(border, entries, levels.blocks, diagonal)
    return Fit(
        dataclasses.replace(fit.metric, scale=scale, directions=border.directions),  # type: ignore[call-arg]
        Work(gradients + products * size, examples + passes * size, price + products),
        fit.quality._replace(singular=border.flat.any(), ill_conditioned=doubt),
        downhill=unravel(border.downhill),
    )


def _may_hide(
    border: Border, entries: np.ndarray, blocks: tuple[Blocks, ...], like: PyTree
) -> jax.Array:
    """Whether a direction may only seem flat. Rounding is large if the levels cancel each other."""
    shares = border.directions[:, entries] ** 2 * border.diagonal[entries]
    own = shares.sum(axis=1)  # a flat direction has a size of 1, unless its column is zero
    flat, others = border.flat & (own > 0), sum(x.inflation for x in blocks) + 1 / own
    for x in blocks:  # an uncentred column that trends absorb leaves them a very small part
        parts = each(x.factor.of, as_stack(border.directions**2 * border.diagonal, like))
        parts = abs(parts).sum(axis=2)
        others += xp.where(parts > _NEGLIGIBLE, 1 / parts, 0).max(axis=1)
    return border.unfinished | conjugate.may_hide(shares, flat, others)


def _levels(
    objective: FiniteSum,
    sample: Sample,
    damping: Damping,
    found: written.Diagonal,
    hessian: Hessian,
    key: jax.Array,
) -> tuple[Arrow, Arrow]:
    """B without damping, and with a share of its table's whole curvature added to each level."""
    params, crossing, crossed = sample.survey.params, Crossing.of(objective), None
    share = damping.for_levels

    def products(stack: PyTree) -> PyTree:
        return as_stack(hessian(as_rows(stack)), params)

    pairs = [fit_blocks(x, products, found.plain, share) for x in effects.with_blocks(objective)]
    if crossing is not None:
        spare = xp.maximum(
            sample.spare_passes, SETTINGS.crossing_passes * (objective.penalty.ridge() is None)
        )
        spare = xp.where(sample.spare_passes < 0, _FOR_SOLVES, spare)
        due = (spare >= crossing.price(objective)) & (sample.survey.size == objective.size)
        crossed = fit_crossed(objective, sample, damping.secant, found.plain, due, key)
    from_data = sub(found.measured, objective.ridge_diagonal(params))
    damped = add(
        found.plain, jax.tree.map(lambda x: (share * abs(x).sum()).astype(x.dtype), from_data)
    )
    for x, _ in pairs:
        damped = x.factor.replaced(damped, x.factor.of(found.plain))
    border = tuple(effects.border_of(objective).tolist())
    first, second = (
        Arrow(jax.tree.map(xp.rsqrt, diagonal), tuple(x[k] for x in pairs), crossed, border)
        for k, diagonal in enumerate((found.plain, damped))
    )
    return first, second


def _least(objective: FiniteSum, metric: Arrow) -> Scalar:
    """A bound on the eigenvalues of B⁻¹ times the levels' Hessian."""
    if effects.is_one_factor(objective):
        return SETTINGS.eliminated_curvature
    shares = jax.tree.leaves(metric.scaled(metric.scaled(objective.ridge_diagonal(metric.scale))))
    widest = max([1, *(len(x.basis) for x in metric.blocks)])
    least = smallest([shares[k] for k in effects.layers_in(objective).tables]) / widest
    factored = metric.crossed is not None and metric.crossed.usable
    return xp.maximum(least, SETTINGS.eliminated_curvature * xp.real(factored))


def _products(
    objective: FiniteSum, batch: Batch, params: PyTree, secant: Secant, directions: jax.Array
) -> jax.Array:
    """For the Hessian of the batch, with the secant term and the ridge."""
    stack, width = as_stack(directions, params), len(directions)

    def of_chunk(chunk: Examples) -> PyTree:
        return objective.products(params, chunk, secant, width)(stack)[0]

    images = objective.mean(of_chunk, batch, most=objective.rows_at_once(width))
    return as_rows(add(images, mul(stack, objective.ridge_diagonal(params))))
