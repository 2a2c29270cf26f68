"""The cheapest models of the curvature, which need only first derivatives.

Both rest on the mean of cᵢ ∇fᵢ∇fᵢᵀ over a sample, the empirical Fisher matrix. Its size may be far
from the Hessian's, but it changes as the Hessian does with the units of a parameter. As a whole
matrix it also has the Hessian's weak directions, such as between collinear columns.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel
from scsg_jax._basics.rows import gram
from scsg_jax._basics.tree import PyTree, Scalar, pytree
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.factor import factoring_cost, inverse_root
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.metric import ABSENT, Metric
from scsg_jax._curvature.survey import Survey
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import repeat
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples, Subsample
from scsg_jax._settings import SETTINGS
from scsg_jax._tracing.cost import IN_A_PRODUCT

_MOST_PASSES = 4  # that the whole matrix may cost
_MOST_HELD = 2**23  # entries of the examples' gradients
_SWEEPS = 8  # that take the strong directions out of a probe
_FLAT = 1e-12  # an eigenvalue that is only rounding


@pytree
class Factored(Metric):
    """P⁻¹ = S RᵀR S, with S = diag(scale)."""

    root: jax.Array  # R

    def solve(self, grad: PyTree) -> PyTree:
        scaled, unravel = ravel(self.scaled(grad))
        return self.correlate(unravel(matmul(self.root, scaled)))

    def correlate(self, signs: PyTree) -> PyTree:
        flat, unravel = ravel(signs)
        return self.scaled(unravel(matmul(flat, self.root)))


class Fisher(NamedTuple):
    """The matrix of `rows` examples: `whole`, or only its diagonal."""

    rows: int
    whole: bool

    @staticmethod
    def affordable(objective: FiniteSum, size: int, first_batch: int) -> "Fisher":
        """With the rows that half a pass pays for, as far as they are of use."""
        one_pass = objective.size * objective.cost.gradient

        def sample(row_cost: float, least: int, most: int) -> int:
            rows = min(max(one_pass / 2 / row_cost, least), most, objective.size)
            return int(rows) if rows == objective.size else 2 ** (int(rows).bit_length() - 1)

        own = 1.5 * objective.cost.gradient + 4 * size  # of one example's gradient
        rows = sample(own + size**2 * IN_A_PRODUCT, 16 * size, max(64 * size, 512))
        rows = min(rows, _MOST_HELD // size, first_batch)
        cost = rows * (own + size**2 * IN_A_PRODUCT) + factoring_cost(size)
        cheap = rows >= 3 * size and cost <= _MOST_PASSES * one_pass
        if objective.has_indicators:  # a sample must hold the rare levels too
            return Fisher(sample(own, 2**14, 2**16), whole=False)
        if cheap and not objective.structure.linear:  # whose Hessian would cost no more
            return Fisher(rows, whole=True)
        return Fisher(sample(own, 256, 2**14), whole=False)

    def fit(
        self, objective: FiniteSum, at: Survey, batch: Batch, key: jax.Array, secant: Secant
    ) -> Fit:
        """`secant` gives the cᵢ."""
        sample = batch
        if self.rows < objective.size:
            sample = Subsample(batch, key, xp.minimum(self.rows, at.size), self.rows)
        if self.whole:
            rows = objective.data.take(sample.at(xp.iota(self.rows)))
            return _fit_whole(objective, at, rows, secant, key)
        return _fit_diagonal(objective, at, sample, secant)


def _fit_diagonal(objective: FiniteSum, at: Survey, sample: Batch, secant: Secant) -> Fit:
    def of_chunk(chunk: Examples) -> list[PyTree]:
        return objective.grad_squares(at.params, chunk, secant)

    found = objective.mean(of_chunk, sample, most=objective.most_rows(at.params))
    diagonal, squares = (ravel(x)[0] for x in found)
    fit = _scaled(objective, at, diagonal, squares, xp.real(sample.size))[0]
    if not objective.has_indicators:
        return fit
    # The examples link the parameters in a graph, whose weakest mode is that of a chain.
    chain = ~_may_be_a_saddle(objective, squares) * xp.real(1 / objective.size / len(diagonal))
    return fit._replace(quality=Quality(xp.maximum(fit.quality.bound, chain)))


def _fit_whole(
    objective: FiniteSum, at: Survey, examples: Examples, secant: Secant, key: jax.Array
) -> Fit:
    """Far from the minimum, the gradients are mostly their mean, which says nothing of curvature.

    So they are centred, and the matrix is damped by how much they still agree.
    """
    values, rows = objective.grad_rows(at.params, examples)
    shares = examples.weigh(xp.full_like(values, 1 / len(values)))
    masses = shares * secant(values)
    rows = rows - matmul(masses, rows) / masses.sum()
    variances, squares = matmul(xp.stack([masses, shares]), rows**2)
    fit, ridge = _scaled(objective, at, variances, squares, len(values))

    scale, grad = (
        ravel(x)[0] for x in (fit.metric.scale, objective.with_ridge(at.params, at.grad))
    )
    rows, added = rows * scale, xp.where(variances > 0, ridge, 1)
    agreement = ((grad * scale) ** 2).mean() * masses.sum()
    damping = agreement / (1 + agreement)
    root = inverse_root(gram(rows, masses) + xp.diag(added + damping))
    # Where the factor's own damping may hide a direction, only the ridge bounds its curvature.
    bounded = xp.minimum(fit.quality.bound / (100 * xp.eps(rows.dtype) + damping), 1)
    resolved = _hides_nothing(rows, masses, added, root, key)
    resolved &= ~_may_be_a_saddle(objective, squares)
    least = SETTINGS.fisher_curvature * xp.where(resolved, 1, bounded)
    return fit._replace(metric=Factored(fit.metric.scale, root), quality=Quality(assumed=least))


def _scaled(
    objective: FiniteSum, at: Survey, diagonal: jax.Array, squares: jax.Array, count: Scalar
) -> tuple[Fit, jax.Array]:
    """The diagonal P, and the ridge's share of each entry. That bounds P⁻¹H from below."""
    grad, unravel = ravel(objective.with_ridge(at.params, at.grad))
    ridge = ravel(objective.ridge_diagonal(at.params))[0]
    unseen = xp.where(grad == 0, ABSENT, xp.minimum(at.unseen_scale(grad), ABSENT))
    scale = xp.rsqrt(xp.where(diagonal > 0, diagonal, unseen**-2) + ridge).astype(grad.dtype)
    share = ridge * scale * scale
    return Fit(
        Metric(unravel(scale)),
        Work(xp.real(count), xp.real(count)),
        Quality(xp.where(_may_be_a_saddle(objective, squares), 0, share.min())),
        variation=(squares * scale * scale).sum(),
    ), share


def _may_be_a_saddle(objective: FiniteSum, squares: jax.Array) -> Scalar:
    """Factors that are all zero have no slope in any example. Only the Hessian shows more."""
    return (squares == 0).any() & objective.may_have_saddles


def _hides_nothing(
    rows: jax.Array, masses: jax.Array, added: jax.Array, root: jax.Array, key: jax.Array
) -> jax.Array:
    """Whether every direction that is weaker than the factor's damping is flat.

    A probe is swept until only such directions are left. If no example then has a slope along it,
    as along a softmax's common level, they hold no gain. A year beside its square does not pass.
    """

    def sweep(_: jax.Array, probe: jax.Array) -> jax.Array:
        image = matmul(masses * matmul(rows, probe), rows) + added * probe
        return probe - matmul(matmul(root, image), root)

    probe = repeat(_SWEEPS, sweep, prng.uniform(key, xp.iota(len(added))).astype(rows.dtype) - 0.5)
    curvature = 12 * (matmul(masses, matmul(rows, probe) ** 2) + matmul(added, probe**2))
    return curvature < _FLAT * max(xp.eps(rows.dtype) / xp.eps(xp.float32), 1e-6)
