"""The generalised Gauss–Newton matrix: the Hessian that a loss would have if its model were linear.

It is never indefinite, and needs only first derivatives of the model. Each is measured in a basis
that an earlier one has whitened, so that float32 keeps its weak directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import ravel
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._curvature.factor import factoring_cost, inverse_root, is_sound
from scsg_jax._curvature.fisher import Factored
from scsg_jax._curvature.fit import Fit, Quality, Work
from scsg_jax._curvature.survey import Means, Survey
from scsg_jax._objective import outputs
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import while_loop
from scsg_jax._sampling.batches import Batch, Everything, Examples, Subsample
from scsg_jax._settings import SETTINGS
from scsg_jax._tracing.cost import IN_A_PRODUCT

ROUNDS = 2  # of measuring, that resolve all that the Jacobian's own rounding leaves


class Damped(NamedTuple):
    basis: jax.Array  # its rows are orthonormal under the damped matrix over 2F
    share: jax.Array  # the damping's part of that, between them

    @property
    def num_held(self) -> jax.Array:
        """About how many directions owe more to the damping than to the model."""
        return xp.diagonal_of(self.share).sum()


class Seen(NamedTuple):
    """A batch at one point."""

    survey: Survey  # its V is under the diagonal of the matrix
    basis: jax.Array  # a direction in each row
    matrix: jax.Array  # between those, with the ridge

    def damped(self, size: jax.Array, damping: Scalar, sizes: jax.Array) -> Damped:
        """With 2λF / sⱼ² on the diagonal, for the `size` F of the objective."""
        relative = self.basis / sizes
        root = inverse_root(self.matrix / (2 * size) + damping * _gram(relative))
        relative = xp.small_matmul(root, relative)
        return Damped(relative * sizes, damping * _gram(relative))


def _gram(rows: jax.Array) -> jax.Array:
    return xp.small_matmul(rows, rows.T)


Look = Callable[[PyTree, jax.Array], Seen]  # at some batch: from a point and a basis


def own_sizes(point: jax.Array) -> jax.Array:
    """Each parameter's size, and 1 for one that is zero."""
    return xp.where(point == 0, 1, abs(point))


def first_basis(point: jax.Array) -> jax.Array:
    return xp.diag(own_sizes(point))


def measure(objective: FiniteSum, batch: Batch, params: PyTree, basis: jax.Array) -> Seen:
    def look(chunk: Examples) -> tuple[outputs.Linearised, jax.Array]:
        values, found = objective.call(outputs.linearised, chunk, params, basis, directions=size)
        return found, Means.of(values, values).over(chunk)

    size = len(basis)
    most = objective.rows_at_once(size)
    rows = objective.data.at_once(most) if isinstance(batch, Everything) else None
    found, means = look(rows) if rows else objective.mean(look, batch, most=most)
    grad, matrix, squares = found
    if objective.penalty.ridge() is not None:
        matrix = matrix + matmul(basis * ravel(objective.ridge_diagonal(params))[0], basis.T)
    diagonal = xp.diagonal_of(matrix)
    variation = xp.where(diagonal > 0, squares / diagonal, 0).sum()
    survey = Survey(params, ravel(params)[1](grad), means, xp.asarray(batch.size, xp.int32), None)
    return Seen(survey.with_mean("variation", variation), basis, matrix)


class GaussNewton(NamedTuple):
    """How it is measured, at what price, and its fit as a rented P.

    Attributes:
        rows: In the sample of that fit.
        directions: Along which a Jacobian takes derivatives.
        row_cost: The operations for one example.
        is_rented: Whether it is the run's P too, so that its passes may be worth a program.
    """

    rows: int
    directions: int
    row_cost: float
    is_rented: bool = False
    whole: bool = True

    @staticmethod
    def of(objective: FiniteSum, size: int, rows: int) -> "GaussNewton":
        assert objective.tail is not None
        directions = objective.tail.size if outputs.backwards(objective, size) else size
        gradient = objective.cost.gradient / (1 if objective.modes.reverse else size)
        products = objective.tail.size * size * (4 + 2 * size * IN_A_PRODUCT)
        return GaussNewton(rows, directions, gradient * (1 + directions) / 2 + products)

    def cost(self, rows: int, size: int) -> float:
        return rows * self.row_cost + 3 * factoring_cost(size)

    def measure(self, objective: FiniteSum, batch: Batch, params: PyTree, basis: jax.Array) -> Seen:
        return objective.over(batch, measure, params, basis, often=self.is_rented)

    def fit(self, objective: FiniteSum, at: Survey, batch: Batch, key: jax.Array) -> Fit:
        """It vouches for nothing if the matrix is singular, which two equal parts would make it."""
        (point, unravel), unit = ravel(at.params), 2 * at.magnitude
        if self.rows < objective.size:
            batch = Subsample(batch, key, self.rows, self.rows)

        def one_round(last: tuple) -> tuple:
            survey, basis, matrix = self.measure(objective, batch, at.params, last[0])
            diagonal = xp.diagonal_of(matrix) / unit
            scale = xp.where(diagonal > 0, xp.rsqrt(diagonal), 1)
            root = inverse_root(matrix / unit * scale * scale[:, None])
            sound = is_sound(root, xp.eps(point.dtype)) & (diagonal > 0).all()
            return matmul(root * scale, basis), sound, survey.variation, last[3] + 1

        first = first_basis(point), xp.bool_(False), 0 * unit, xp.int32(0)
        basis, sound, variation, rounds = while_loop(
            lambda last: ~last[1] & (last[3] < ROUNDS), one_round, first
        )
        lengths, read = abs(basis).max(axis=0), xp.real(rounds) * self.rows
        return Fit(
            Factored(unravel(lengths * xp.rsqrt(unit)), basis / lengths),
            Work(read * self.directions, read),
            Quality(assumed=xp.where(sound, SETTINGS.fisher_curvature, 0)),
            variation=variation,
        )
