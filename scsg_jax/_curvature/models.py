"""The models of the curvature, and which of them a problem's shape affords."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature import extents
from scsg_jax._curvature.general import deflate, equilibrate
from scsg_jax._curvature.linear import fit_subspace, fit_variances
from scsg_jax._curvature.metric import Fit, Site
from scsg_jax._curvature.survey import Guide, Layout, Survey
from scsg_jax._curvature.whole import fit_hessian
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._sampling.batches import Batch, Examples, power_of_two
from scsg_jax._sampling.prng import split

_FEW_ROWS = 2**15  # up to which a pass costs about as much as a stage's fixed work
_MOST_SLOTS = 2**17
_MOST_KEPT = 2**22  # residuals in a pool
_SMALL_MODEL = 512  # the most parameters for which an eigendecomposition takes under 0.1 s
_HESSIAN_WORK = 2**30  # rows times parameters squared: about 0.1 s on two cores
_HELD_BYTES = 2**26  # the most data that is copied for repeated products
_WHOLE_COVARIANCE = 2048  # the most parameters for a Cholesky factor, with one output
_WHOLE_BLOCKS = 768  # the same with several
_SUBSPACE = 320  # the parameters in the subspace of a larger linear model
_MOST_DEFLATED = 2**20  # the most parameters of which to hold a few dozen copies
_MOST_OUTPUTS = 64  # beyond this, a subspace would hold too few directions to help


class Damping(NamedTuple):
    """What P has beside the Hessian."""

    secant: Secant
    added_share: Scalar = 0.0  # the examples that are added at each parameter's extent, over B
    new_batch: Scalar = True  # whether the guide's extents are those of other examples
    overshot: Scalar = False  # whether a ridge has proved too little damping


class Whole(NamedTuple):
    """The whole Hessian of a small model: of its pool, or without one, of all the data."""

    layout: Layout
    least_added_share: float = 0.0

    def fit(
        self,
        objective: FiniteSum,
        seen: Survey,
        batch: Batch,
        damping: Damping,
        guide: Guide,
        key: jax.Array,
    ) -> Fit:
        if seen.pool is not None:
            batch = seen.pool.as_batch(seen.size, self.layout.in_use(seen.size))
        return fit_hessian(objective, _site(seen, damping, guide), batch)


class Partial(NamedTuple):
    """A diagonal, with such correlations as a large model affords.

    Attributes:
        estimate: `estimate(objective, site, examples, key)` gives the fit.
        sample: How many examples it draws from the pool, a power of two. Without one it takes all.
        least_curvature: The smallest eigenvalue of P⁻¹H that is to be reckoned with.
    """

    layout: Layout
    estimate: Callable[..., Fit]
    sample: int
    least_curvature: float

    @property
    def least_added_share(self) -> float:
        """One example at each parameter's extent keeps a sample's P definite."""
        return 1 / self.sample

    def fit(
        self,
        objective: FiniteSum,
        seen: Survey,
        batch: Batch,
        damping: Damping,
        guide: Guide,
        key: jax.Array,
    ) -> Fit:
        urn_key, sample_key, fit_key = split(key, 3)
        site, picks, drawn = _site(seen, damping, guide), Examples(xp.iota(self.sample)), 0
        if seen.pool is not None:
            found = extents.over(objective, batch, guide, *damping[2:], fit_key)
            site, drawn = site._replace(extents=found), self.sample
            picks = seen.pool.urn(seen.size, urn_key, self.sample).sample(sample_key, self.sample)
        fit = self.estimate(objective, site, objective.data.take(picks), fit_key)
        diagonal = jax.tree.map(lambda scale: scale**-2, fit.metric.scale)
        if site.extents is not None and objective.structure.linear:
            diagonal["coef"] = xp.broadcast_to(site.extents, diagonal["coef"].shape)
        return fit._replace(
            least_curvature=xp.maximum(self.least_curvature / fit.overdamping, fit.least_curvature),
            diagonal=diagonal,
            examples=word(drawn),
            blind=centring.has_flat_column(objective),
        )


Model = Whole | Partial


def _site(seen: Survey, damping: Damping, guide: Guide) -> Site:
    return Site(
        params=seen.params,
        grad=seen.grad,
        batch_size=seen.size,
        typical_loss=seen.bulk,
        secant=damping.secant,
        added_share=damping.added_share,
        previous=guide.diagonal,
    )


def model_for(objective: FiniteSum, params: PyTree) -> Model:
    """It follows from shapes alone. Data that is small for its model gets no pool."""
    n, size, linear = objective.size, optax.tree.size(params), objective.structure.linear
    # Beyond a small model, a whole Hessian is still worth its cost in place of a diagonal.
    diagonal = not linear or objective.penalty.nonsmooth()
    affordable = size < n and n * size**2 <= 8 * _HESSIAN_WORK and size <= 2 * _SMALL_MODEL
    if size <= _SMALL_MODEL or (diagonal and affordable):
        if n <= max(16 * size, min(_HESSIAN_WORK // size**2, _FEW_ROWS)):
            return Whole(Layout())
        # On much data, a better Hessian costs less than the pass that it saves.
        worthwhile = min(n // (size // 4 + 24), _MOST_SLOTS)
        least = min(n, power_of_two(max(4096, 16 * size)))
        slots = max(least, power_of_two(worthwhile))
        return Whole(Layout(slots, least=least if least < slots else None))

    estimate, rows, least_curvature = _estimator(objective, params)
    if n <= min(4 * size, _FEW_ROWS) and n * objective.data.row_bytes <= _HELD_BYTES:
        return Partial(Layout(), estimate, n, least_curvature)
    sample = power_of_two(min(rows, 2 * n))
    most = max(4096, sample, _MOST_KEPT // max(1, objective.structure.outputs))
    layout = Layout(min(n, _MOST_SLOTS, power_of_two(most)), keeps=linear)
    return Partial(layout, estimate, sample, least_curvature)


def _estimator(objective: FiniteSum, params: PyTree) -> tuple[Callable[..., Fit], int, float]:
    """The best that a large model affords, with the sample it wants and the curvature it may hide.

    A penalty that is not smooth needs a diagonal.
    """
    smooth, size = objective.penalty.nonsmooth() is None, optax.tree.size(params)
    if not objective.structure.linear:
        return deflate if smooth and size <= _MOST_DEFLATED else equilibrate, 1024, 1e-6
    (outputs, entries), width = objective.structure, params["coef"].shape[-1]
    if entries is not None:  # about 16 entries of an average column, within a bound on memory
        rows = max(1024, min(16 * width, 2**21 // outputs) // entries)
        return fit_variances, min(rows, 2**17), 1e-6
    if not smooth or outputs > _MOST_OUTPUTS:
        return fit_variances, 1024, 1e-6
    if size <= (_WHOLE_COVARIANCE if outputs == 1 else _WHOLE_BLOCKS):
        return functools.partial(fit_subspace, rank=width), 3 * size, 1e-5
    return functools.partial(fit_subspace, rank=_SUBSPACE // outputs - 1), 2048, 1e-5
