"""The models of the curvature, and which of them a problem's shape affords."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import norm_1, select, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature import arrow, effects, max_abs, saddle
from scsg_jax._curvature.blocks import DIAGONAL, MOST_WHITENED, Shape
from scsg_jax._curvature.factor import factoring_cost
from scsg_jax._curvature.fit import Fit
from scsg_jax._curvature.general import deflate, equilibrate
from scsg_jax._curvature.linear import fit_linear
from scsg_jax._curvature.products import batch_hessian
from scsg_jax._curvature.reservoir import Reservoir
from scsg_jax._curvature.sampled import Damping, Sample
from scsg_jax._curvature.survey import Guide, Layout, Survey, num_probes
from scsg_jax._curvature.whole import fit_hessian
from scsg_jax._curvature.written import fit_layers, shapes_for
from scsg_jax._objective.centre import least_variation
from scsg_jax._objective.derivatives import SMALL_MODEL, Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import cond, when
from scsg_jax._sampling.batches import Batch, Examples, OneOf, Subsample, power_of_two, spread_over
from scsg_jax._sampling.prng import split
from scsg_jax._settings import SETTINGS

_FEW_ROWS = 2**15  # up to which a pass costs about as much as a stage's fixed work
_MOST_SLOTS = 2**17
_MOST_KEPT = 2**22  # residuals in a reservoir
_HESSIAN_WORK = 2**30  # rows times parameters squared: about 0.1 s on two cores
_QUICK_HESSIAN, _LAST_RESORT = 2**28, 2**33  # operations: a tenth of a second, and a few seconds
_HELD_BYTES = 2**26  # the most data that is copied for repeated products
_MOST_DEFLATED = 2**20  # the most parameters of which to hold a few dozen copies
_MOST_SAMPLED = 2**26  # features in a sample


class Whole(NamedTuple):
    """The whole Hessian of a small model.

    It is that of the reservoir, or else of the whole batch. Where a `uniform` sample will do,
    that has the size of the reservoir, or else `sample` rows.
    """

    layout: Layout
    sample: int = 0

    def cost(self, objective: FiniteSum, size: int) -> float:
        """The operations of a fit, for `size` parameters."""
        rows = self.layout.slots or self.sample or objective.size
        return rows * size * objective.cost.product + factoring_cost(size)

    def fit(
        self,
        objective: FiniteSum,
        seen: Survey,
        batch: Batch,
        key: jax.Array,
        secant: Secant,
        if_indefinite: Scalar | None = 0.0,
        uniform: Scalar = False,
        failing: Scalar = False,
    ) -> Fit:
        """If stages are `failing`, the sample may lack a direction, so it takes all rows."""
        if self.layout.slots:
            reservoir = _reservoir(objective, seen, self.layout, uniform, key)
            sample = reservoir.as_batch(seen.size, self.layout.in_use(seen.size))
            cost = Whole(Layout()).cost(objective, optax.tree.size(seen.params))
            affordable = failing is not False and cost <= _LAST_RESORT
            batch = OneOf(failing, batch, sample) if affordable else sample
        elif self.sample:
            rows = xp.where(uniform, xp.minimum(self.sample, seen.size), seen.size)
            batch = Subsample(batch, key, rows, objective.size)
        return fit_hessian(objective, seen, batch, secant, if_indefinite, self.layout.slots > 0)

    def downhill(
        self,
        objective: FiniteSum,
        seen: Survey,
        batch: Batch,
        fit: Fit,
        due: Scalar,
        key: jax.Array,
    ) -> tuple[PyTree, Scalar]:
        """A d with dᵀHd = −1, or zeros, if one is `due`; and how often that read the batch."""
        return fit.downhill, 0


class Estimator(NamedTuple):
    """A way to fit a large model's P.

    Attributes:
        fit: `fit(objective, sample, damping, key)`. Beside the fit it gives its resolution: the
            share of its size by which a column must vary for that P to see it.
        rows: How many examples it wants.
        needs_max_abs: Whether those of its sample will not do.
        refines: Whether `fit` also takes the `previous` diagonal.
    """

    fit: Callable[..., tuple[Fit, float]]
    rows: int
    needs_max_abs: bool = True
    refines: bool = False


class Partial(NamedTuple):
    """A diagonal, with such correlations as a large model affords.

    Its `sample` is drawn from the reservoir. Without one, it is spread over the batch.
    """

    layout: Layout
    estimator: Estimator
    sample: int

    def cost(self, objective: FiniteSum, size: int) -> float:
        """For a single dense layer, which is whitened or else gets a few hundred products."""
        width = size if size <= MOST_WHITENED else MOST_WHITENED // 4
        return self.sample * width * objective.cost.product / 2 + factoring_cost(width)

    def fit(
        self,
        objective: FiniteSum,
        seen: Survey,
        batch: Batch,
        key: jax.Array,
        damping: Damping,
        guide: Guide,
        spare_passes: Scalar = -1,
        uniform: Scalar = False,
        remeasure: max_abs.Due | None = None,
    ) -> Fit:
        """`spare_passes` is as in `Sample`. A `uniform` sample needs no reservoir."""
        estimate, _, needs_max_abs, refines = self.estimator
        sampler_key, sample_key, fit_key = split(key, 3)
        is_raw = objective.structure.row_entries is None and not objective.centre.is_set
        variation = least_variation(objective.data) if is_raw else xp.float32(1)
        if not isinstance(spare_passes, int):  # a flat column needs whitening, whatever that costs
            flat = (variation < SETTINGS.rough_column) & (spare_passes >= 0)
            spare_passes = xp.where(flat, xp.inf, spare_passes)

        count = self.sample
        if self.layout.slots:
            reservoir = _reservoir(objective, seen, self.layout, uniform, sampler_key)
            sampler = reservoir.sampler(seen.size, sampler_key, count, self.layout.slots)
            picks = sampler.sample(sample_key, count)
        else:
            picks = (
                spread_over(batch, count) if count < objective.size else Examples(xp.iota(count))
            )
            picks = picks.reweighted(xp.ones(count, xp.float32))
        drawn = xp.real(count * (count < objective.size))
        if self.layout.slots and needs_max_abs:
            found = max_abs.over(objective, batch, guide, remeasure or max_abs.Due(), fit_key)
            damping = damping._replace(max_abs=found)
        sample = Sample(objective.data.take(picks), batch, seen, spare_passes)
        previous = {"previous": guide.diagonal} if refines else {}
        fit, resolution = estimate(objective, sample, damping, fit_key, **previous)
        diagonal = jax.tree.map(lambda scale: scale**-2, fit.metric.scale)
        if damping.max_abs is not None and (view := objective.structure.weights):
            diagonal = view.replaced(
                diagonal, xp.broadcast_to(damping.max_abs, view.of(diagonal).shape)
            )
        doubt = (variation < resolution) | fit.quality.ill_conditioned
        return fit._replace(
            work=fit.work._replace(examples=drawn + xp.real(fit.work.examples)),
            quality=fit.quality._replace(assumed=SETTINGS.assumed_curvature, ill_conditioned=doubt),
            diagonal=diagonal,
        )

    def downhill(
        self,
        objective: FiniteSum,
        seen: Survey,
        batch: Batch,
        fit: Fit,
        due: Scalar,
        key: jax.Array,
    ) -> tuple[PyTree, Scalar]:
        """The same. It takes many passes, so a few examples must first show that it may exist."""

        def suspect(both: tuple) -> tuple:
            probes = fit.metric.probes(key, num_probes(objective, seen.params))
            return both[0], saddle.bends_down(objective, both[0], batch, probes)

        def search(params: PyTree) -> PyTree:
            return saddle.downhill(batch_hessian(objective, params, batch), fit.metric, key)

        if fit.downhill is not None:
            known, due = due & (norm_1(fit.downhill) > 0), due & ~(norm_1(fit.downhill) > 0)
        # Each takes the point as its operand, or XLA would do its work at every stage.
        due = when(due, suspect, (seen.params, due))[1]
        found = select(due, when(due, search, seen.params), zeros_like(seen.params))
        if fit.downhill is not None:
            found = select(known, fit.downhill, found)
        return found, due * saddle.num_products(found)


Model = Whole | Partial


def _reservoir(
    objective: FiniteSum, seen: Survey, layout: Layout, uniform: Scalar, key: jax.Array
) -> Reservoir:
    """The survey's, or a `uniform` one of all the data."""
    own: Any = seen.reservoir

    def drawn() -> Reservoir:
        reservoir = Reservoir.uniform(key, objective.size, layout.slots)
        return reservoir._replace(examples=reservoir.examples._replace(kept=own.examples.kept))

    return cond(uniform, drawn, lambda: own)


def is_wide(objective: FiniteSum, params: PyTree) -> bool:
    """Whether there are so few rows for the parameters that sampling would save nothing."""
    return objective.size <= min(4 * optax.tree.size(params), _FEW_ROWS)


def may_be_whole(objective: FiniteSum, params: PyTree) -> bool:
    """Whether the whole Hessian can be had as a last resort, in some ten seconds."""
    n, size = objective.size, optax.tree.size(params)
    return size < n and size <= 4 * SMALL_MODEL and min(n, _MOST_SLOTS) * size**2 <= 2**37


def without_reservoir(model: Whole, objective: FiniteSum, size: int) -> Whole:
    """A search for the rows that matter is not worth its code if all rows cost little more."""
    slots, everything = model.layout.slots, Whole(Layout())
    cheap = objective.size <= 4 * slots or everything.cost(objective, size) <= _QUICK_HESSIAN
    return Whole(Layout(), slots) if slots and cheap else model


def model_for(objective: FiniteSum, params: PyTree) -> Model:
    """It follows from shapes alone. Data that is small for its model gets no reservoir."""
    n, size, linear = objective.size, optax.tree.size(params), objective.structure.linear
    # Beyond a small model, a whole Hessian is still worth its cost in place of a diagonal.
    smooth, layers = objective.penalty.nonsmooth() is None, objective.structure.layers
    diagonal = not (smooth and (linear or layers))
    affordable = size < n and n * size**2 <= 8 * _HESSIAN_WORK and size <= 2 * SMALL_MODEL
    if size <= SMALL_MODEL or (diagonal and affordable):
        if n <= max(16 * size, min(_HESSIAN_WORK // size**2, _FEW_ROWS)):
            return Whole(Layout())
        # On much data, a better Hessian costs less than the pass that it saves.
        worthwhile = min(n // (size // 4 + 24), _MOST_SLOTS)
        least = min(n, power_of_two(max(4096, 16 * size)))
        slots = max(least, power_of_two(worthwhile))
        return Whole(Layout(slots, least=least if least < slots else None))

    estimator = _estimator(objective, params)
    # Nothing needs the rows that matter.
    if smooth and layers and (estimator.fit is arrow.fit_arrow or not layers.products):
        return Partial(Layout(), estimator, min(n, 4096))
    few = n <= power_of_two(estimator.rows) and smooth
    few |= is_wide(objective, params) and (smooth or not may_be_whole(objective, params))
    if few and n * objective.data.row_bytes <= _HELD_BYTES:
        light = not smooth or n * objective.cost.held <= _HELD_BYTES
        return Partial(Layout(), estimator, n if light else min(n, estimator.rows))
    sample = power_of_two(min(estimator.rows, 2 * n))
    most = max(4096, sample, _MOST_KEPT // max(1, objective.structure.outputs))
    layout = Layout(min(n, _MOST_SLOTS, power_of_two(most)), keeps=linear)
    return Partial(layout, estimator, sample)


def _estimator(objective: FiniteSum, params: PyTree) -> Estimator:
    """The best that a large model affords. A penalty that is not smooth needs a diagonal."""
    smooth, size = objective.penalty.nonsmooth() is None, optax.tree.size(params)
    outputs, entries, layers, weights, _ = objective.structure
    if effects.is_arrow(objective):
        return Estimator(arrow.fit_arrow, 1024)
    if layers is not None:
        shapes = shapes_for(objective, layers)
        rows = max([1024, *(x.rows for x in shapes)])
        features = sum(layers.rows(x) * x.width for x in layers.products)
        if min(rows, objective.size) * features <= _MOST_SAMPLED:
            return Estimator(fit_layers, rows, needs_max_abs=False)
    if weights is None:
        general = deflate if smooth and size <= _MOST_DEFLATED else equilibrate
        return Estimator(general, 1024, refines=True)
    width = jax.tree.leaves(params)[weights.leaf].shape[-1]
    if entries is not None:  # about 16 entries of an average column, within a bound on memory
        rows = max(1024, min(16 * width, 2**21 // outputs) // entries)
        return Estimator(functools.partial(fit_linear, shape=DIAGONAL), min(rows, 2**17))
    shape = Shape.of(outputs, width, objective.size) if smooth else DIAGONAL
    fit = functools.partial(fit_linear, shape=shape)
    return Estimator(fit, shape.rows)
