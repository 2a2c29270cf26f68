"""The whole Hessian of a small model: a Cholesky factor where that is sound, else eigenvectors."""

from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, as_stack, ravel, sub
from scsg_jax._basics.cholesky import inverse_factor
from scsg_jax._basics.tree import PyTree, Scalar, pytree, strong
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature import eigen, saddle
from scsg_jax._curvature.factor import is_sound
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.metric import ABSENT, Metric, Step, random_signs
from scsg_jax._curvature.survey import Survey
from scsg_jax._curvature.underflow import least_loss
from scsg_jax._objective.derivatives import Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each, program, when, while_noted
from scsg_jax._sampling.batches import Batch, Examples
from scsg_jax._settings import SETTINGS


@pytree
class Hessian(Metric):
    """P⁻¹ = S Q Λ⁻¹ Qᵀ S, with S = diag(scale).

    Either Q is orthogonal, or it inverts a Cholesky factor and Λ = I. The solvers for a penalty
    that is not smooth need the first.
    """

    present: jax.Array  # bool: the parameters that the batch depends on
    matrix: jax.Array  # S P S, as first measured
    vectors: jax.Array  # Q
    values: jax.Array  # Λ; this and the rest are as in `eigen.Judgement`
    determined: jax.Array
    flat: jax.Array
    unresolved: jax.Array

    @property
    def hidden_gain(self) -> jax.Array:
        return self.unresolved

    def to_eigen(self, grad: PyTree) -> jax.Array:
        """Qᵀ S grad, without the roundoff that would make undetermined directions drift."""
        flat = ravel(self.scaled(grad))[0]
        return xp.where(self.determined, matmul(flat, self.vectors), 0)

    def solve(self, grad: PyTree) -> PyTree:
        scale, unravel = ravel(self.scale)
        image = matmul(self.vectors, self.to_eigen(grad) / self.values)
        # Where the curvature has faded, the scale would blow rounding errors up to a long step.
        roundoff = abs(image) < SETTINGS.solve_error * xp.eps(image.dtype) * abs(image).max()
        return unravel(xp.where(self.present & ~roundoff, scale * image, 0))

    def correlate(self, signs: PyTree) -> PyTree:
        flat, unravel = ravel(signs)
        return self.scaled(unravel(matmul(self.vectors, flat * xp.rsqrt(self.values))))

    def probes(self, key: jax.Array, count: int) -> PyTree:
        """Their signs are orthogonal over `count` neighbours, so few parameters get exact sums."""
        angles = 2 * np.pi / count * np.outer(np.arange(count), np.arange(len(self.values)) % count)
        waves = xp.asarray(np.cos(angles) + np.sin(angles), self.values.dtype)
        signs = as_rows(random_signs(key, self.scale, 1))
        return each(self.correlate, as_stack(waves * signs, self.scale))

    def factor(self) -> jax.Array:
        """G such that GᵀG = S P S."""
        eigen = xp.sqrt(self.values)[:, None] * self.vectors.T
        return xp.where((self.values == 1).all(), matmul(self.vectors.T, self.matrix), eigen)

    def norm_sq(self, change: PyTree) -> jax.Array:
        return (matmul(self.factor(), ravel(self.unscaled(change))[0]) ** 2).sum()

    def decrement(self, objective: FiniteSum, params: PyTree, grad: PyTree) -> jax.Array:
        assert objective.penalty.nonsmooth() is None
        return (self.to_eigen(grad) ** 2 / self.values).sum() / 2

    def left_after(
        self, objective: FiniteSum, step: Step, grad: PyTree, end_grad: PyTree
    ) -> jax.Array:
        """½ eᵀP⁻¹e, for the model's error e in the gradient at the end of its step."""
        if objective.penalty.nonsmooth() is None:
            return self.decrement(objective, step.point, end_grad)
        along = matmul(ravel(self.unscaled(step.change))[0], self.vectors)
        expected = xp.where(self.determined, self.values * along, 0)
        return ((self.to_eigen(sub(end_grad, grad)) - expected) ** 2 / self.values).sum() / 2


class _Measured(NamedTuple):
    """The Hessian, as far as the rounds so far have resolved it."""

    scale: jax.Array
    seen: jax.Array  # bool: the parameters that have curvature in the sample
    matrix: jax.Array  # from the first round, with a unit diagonal
    variation: jax.Array
    sound: jax.Array  # whether its Cholesky factor will do; `found` then holds the inverse
    found: eigen.Eigen
    downhill: jax.Array


def fit_hessian(
    objective: FiniteSum,
    at: Survey,
    sample: Batch,
    secant: Secant,
    if_indefinite: Scalar | None,
    sampled: bool,
) -> Fit:
    """The Hessian of `sample`, which is `sampled` if the survey `at` has more rows.

    If it is indefinite, it is damped by the share `if_indefinite` of `saddle.cancelled`. Each round
    multiplies it by the last one's basis, so a program has one product.
    """
    params, (grad, unravel) = at.params, ravel(objective.with_ridge(at.params, at.grad))
    size, error, ridge = len(grad), objective.modes.product_error(grad.dtype), None
    if objective.penalty.ridge() is not None:
        ridge = ravel(objective.ridge_diagonal(params))[0]

    def products(basis: jax.Array) -> tuple[jax.Array, ...]:
        """H times each row of `basis`, and the examples' mean and mean square slope along it."""

        def of_chunk(chunk: Examples) -> tuple[jax.Array, ...]:
            return _products(objective, params, secant, stack, chunk)

        stack = as_stack(basis, params)
        images, slopes, squares = objective.mean(
            of_chunk, sample, most=objective.rows_at_once(size)
        )
        if ridge is None:
            return images, slopes, squares
        return images + basis * ridge, slopes + matmul(basis, ridge * ravel(params)[0]), squares

    identity, smooth = xp.eye(size, dtype=grad.dtype), objective.penalty.nonsmooth() is None

    def at_first(known: _Measured, images: jax.Array, squares: jax.Array) -> _Measured:
        matrix = images * known.scale
        unit = _units(matrix, objective.may_have_saddles)
        seen = unit != 0
        unseen = xp.where(grad == 0, ABSENT, xp.minimum(at.unseen_scale(grad), 1e30))
        matrix = matrix * unit * unit[:, None] + identity * ~seen
        scale, variation = xp.where(seen, known.scale * unit, unseen), (squares * unit**2).sum()
        found, sound = known.found._replace(rounds=xp.int32(0)), known.sound
        if smooth:
            root = inverse_factor(matrix)
            sound = is_sound(root, error)
            found = found._replace(vectors=root.T)
        known = strong(
            _Measured(scale, seen, matrix, variation, sound, found, known.downhill), known
        )
        return when(~sound if smooth else True, decomposed, known)

    def decomposed(known: _Measured) -> _Measured:
        found, downhill = eigen.decompose(known.matrix, error)
        return known._replace(found=found, downhill=downhill)

    def one_round(known: _Measured) -> _Measured:
        rows = known.found.vectors.T
        basis = rows * xp.where(known.seen, known.scale, 0)  # the others' scale has no bound
        images, slopes, squares = products(basis)

        def again(known: _Measured) -> _Measured:
            # Of the two products that give an entry, the one with the weaker vector rounds less.
            lower = matmul(basis, images.T)
            matrix = xp.where(xp.tri(size, dtype=bool), lower, lower.T)
            matrix += matmul(rows * ~known.seen, rows.T)
            return known._replace(found=eigen.refine(known.found, matrix, slopes, squares))

        is_first = known.found.rounds < 0
        return when(is_first, lambda x: at_first(x, images, squares), when(~is_first, again, known))

    def unresolved(known: _Measured) -> jax.Array:
        return (known.found.rounds < 0) | (~known.sound & eigen.needs_a_round(known.found, error))

    # Any scale will do at first, if it keeps the products within range.
    least = least_loss(grad.dtype)
    guess = xp.minimum(xp.sqrt(at.magnitude + least) / abs(grad), 1e-3 * least**-0.41)
    guess = xp.where(grad == 0, 1, guess)
    guess = (guess if ridge is None else xp.minimum(guess, xp.rsqrt(ridge))).astype(grad.dtype)
    zeros, yes = xp.zeros_like(grad), xp.ones(size, bool)
    axes = eigen.Eigen(identity, zeros + 1, zeros, zeros, xp.int32(-1))
    first = _Measured(guess, yes, identity, zeros.sum(), xp.bool_(False), axes, zeros)
    scale, seen, matrix, variation, sound, found, downhill = while_noted(
        unresolved, one_round, first
    )

    def judged(both: tuple) -> tuple[jax.Array, eigen.Judgement]:
        offsets = None
        if objective.centre.is_set:
            offsets = xp.where(seen, ravel(objective.centre.offsets(unravel(scale)))[0], 0)
        strengths = None if ridge is None else ridge * scale * scale
        own = found._replace(vectors=both[0])
        return strong((both[0], eigen.judge(own, grad * scale, offsets, strengths, sampled)))

    def damped(both: Any, params: PyTree, units: jax.Array) -> tuple[jax.Array, eigen.Judgement]:
        assert if_indefinite is not None
        added = if_indefinite * saddle.cancelled(objective, params, sample, unravel(units))
        return eigen.with_diagonal(both[0], both[1], added)

    by_factor = found.vectors, eigen.Judgement(zeros + 1, yes, ~yes, zeros.sum())
    both = when(~sound if smooth else True, judged, by_factor)
    if objective.may_have_saddles and if_indefinite is not None:
        indefinite = (downhill != 0).any() & (if_indefinite > 0)
        both = when(indefinite, lambda x: (damped(*x), *x[1:]), (both, params, scale * seen))[0]
    return Fit(
        Hessian(unravel(scale), seen | (grad != 0), matrix, both[0], *both[1]),
        Work(xp.real(1 + found.rounds) * size * xp.real(sample.size)),
        Quality(singular=~seen.all() | (found.rounds != 0)),
        variation=variation,
        downhill=unravel(scale * downhill * seen),
    )


def _units(matrix: jax.Array, may_be_indefinite: bool) -> jax.Array:
    """The scale that gives `matrix` a unit diagonal, and 0 for a row of zeros.

    At a saddle the diagonal may vanish beside the other entries, which then set the scale.
    """
    diagonal = abs(xp.diagonal_of(matrix))
    unit = xp.where(diagonal < 1e-30, 0, xp.rsqrt(diagonal))
    if not may_be_indefinite:
        return unit
    unit = xp.where(unit == 0, 1, unit)
    widest = abs(matrix * unit * unit[:, None]).max(axis=1)
    return xp.where(widest < 1e-15, 0, unit * xp.where(abs(widest - 1) < 0.1, 1, xp.rsqrt(widest)))


@program()
def _products(
    objective: FiniteSum, params: PyTree, secant: Secant, stack: PyTree, chunk: Examples
) -> tuple[jax.Array, ...]:
    width = len(jax.tree.leaves(stack)[0])
    images, slopes = objective.products(params, chunk, secant, width)(stack)
    return as_rows(images), chunk.means(slopes), chunk.means(slopes**2)
