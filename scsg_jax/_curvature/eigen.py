"""The eigenvectors of a small model's Hessian, resolved down to the rounding of the data.

A Hessian formed in float32 loses eigenvalues below 1e-7 of the largest, which raw tables often
have. Formed again in its own eigenbasis it keeps them down to 1e-13, as a QR factorisation would.
All here is in coordinates in which the Hessian has a unit diagonal.
"""

from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._settings import SETTINGS

_IN_A_GRADIENT = 100  # a slope that is read off a gradient rounds this much worse than a product's


class Eigen(NamedTuple):
    vectors: jax.Array
    values: jax.Array  # ascending
    # The rest is known once the Hessian has been measured again.
    slopes: jax.Array
    squares: jax.Array
    rounds: jax.Array  # of that


def decompose(matrix: jax.Array, error: float) -> tuple[Eigen, jax.Array]:
    """With a direction of curvature −1, or zeros. `error` is the relative error of `matrix`."""
    values, vectors = xp.eigh(matrix)
    none = xp.zeros_like(values)
    negative = values[0] < -SETTINGS.weak_eigenvalue * error * values[-1]
    downhill = xp.where(negative, vectors[:, 0] * xp.rsqrt(-values[0]), 0)
    return Eigen(vectors, values, none, none, xp.int32(0)), downhill


def needs_a_round(known: Eigen, error: float) -> jax.Array:
    """Whether to measure the Hessian again, between the vectors that are `known`."""
    eps = xp.eps(known.values.dtype)
    least = xp.where(
        known.rounds == 0, -1, SETTINGS.flat_eigenvalue * eps**2 / 4 * known.values[-1]
    )
    weakest = xp.where(abs(known.values) > least, abs(known.values), xp.inf).min()
    limit = xp.where(known.rounds == 0, SETTINGS.weak_eigenvalue * error, error) * known.values[-1]
    return (known.rounds < 2) & (weakest < limit)


def refine(known: Eigen, matrix: jax.Array, slopes: jax.Array, squares: jax.Array) -> Eigen:
    """Decomposes a nearly diagonal `matrix` through its root, which loses half the digits.

    `slopes` and `squares` are the mean and mean square of the examples' slopes along each vector.
    """
    eps = xp.eps(matrix.dtype)
    # A weak vector has traces of the strong ones, which give it more curvature than its own.
    # A small rotation takes them out.
    column = abs(xp.diagonal_of(matrix))
    row = column[:, None]
    stronger, weaker = xp.maximum(row, column), xp.minimum(row, column)
    traces = xp.where((stronger > 1e4 * weaker) & (stronger > eps), matrix / stronger, 0)
    purify = xp.eye(len(matrix), dtype=matrix.dtype) + xp.where(row > column, traces, -traces)
    matrix = matmul(purify, matmul(purify, matrix).T)

    unit = xp.sqrt(abs(xp.diagonal_of(matrix)) + eps**2 * known.values[-1])
    values, vectors = xp.eigh(matrix / unit / unit[:, None])
    root = xp.sqrt(abs(values))[:, None] * vectors.T * unit
    roots, turn = xp.right_singular(root)
    turn = matmul(turn[::-1], purify)
    return Eigen(
        vectors=matmul(known.vectors, turn.T),
        values=roots[::-1] ** 2 + 0 * values,  # which keeps a NaN
        slopes=matmul(turn, slopes),
        squares=matmul(turn**2, squares),
        rounds=known.rounds + 1,
    )


class Judgement(NamedTuple):
    values: jax.Array  # positive
    determined: jax.Array  # bool: the eigenvectors along which the gradient is more than roundoff
    flat: jax.Array  # bool: those of the others that have no curvature
    unresolved: jax.Array  # the gain that they may hide


def judge(
    found: Eigen, grad: jax.Array, offsets: jax.Array | None, ridge: jax.Array | None, sampled: bool
) -> Judgement:
    """Which eigenvalues are rounding.

    `offsets` is what centring took off each feature. If the Hessian is `sampled`, `grad` is that of
    more rows.
    """
    eps, refined = xp.eps(grad.dtype), found.rounds > 0
    values = abs(found.values)  # a loss that is not convex still gets a direction of descent
    dispersion = found.squares[-1] / values[-1]  # an example's squared slope at curvature 1
    # Rounding the products, or the features before they were centred, gives this much curvature.
    offset: Scalar = 0.0
    if offsets is not None:  # the bound keeps a faded feature from tainting every other direction
        offset = xp.sqrt(matmul(xp.minimum(abs(offsets), 2 / eps) ** 2, found.vectors**2))
    floor = eps**2 * (SETTINGS.flat_eigenvalue * values[-1] + offset**2)
    # Sums can make more of it, but not along a direction in which no example has a slope.
    from_ridge = 0.0 if ridge is None else matmul(ridge, found.vectors**2)
    shown, values = found.squares / dispersion + from_ridge, xp.maximum(values, from_ridge)
    error = xp.where((shown < values / 100) & (values < eps * values[-1]), values, 0).max()
    still = (shown < xp.maximum(floor, error / 10)) & (values <= xp.maximum(2 * error, 100 * floor))
    flat, values = ((values < floor) | still) & refined, xp.maximum(values, floor)

    def hidden_gain(slopes: jax.Array, margin: float, roundoff: Scalar) -> jax.Array:
        roundoff += margin * eps * (1 + offset / 8) * xp.sqrt(dispersion)
        return xp.where(flat & (abs(slopes) > roundoff), slopes**2 / (2 * values), 0).sum()

    # A flat direction that has a slope is real. Rounding hides it, or the sample lacks its rows.
    slopes, unresolved = matmul(grad, found.vectors), hidden_gain(found.slopes, 1, 0)
    if sampled:
        unresolved += hidden_gain(slopes, _IN_A_GRADIENT, 10 * xp.sqrt(found.squares))
    gains = slopes**2 / values
    idle = (values < 10 * eps) & (gains < 0.1 * eps * dispersion) & refined
    return Judgement(values, ~flat & ~idle, flat, unresolved)


def with_diagonal(
    vectors: jax.Array, judged: Judgement, added: jax.Array
) -> tuple[jax.Array, Judgement]:
    """The same for a sum, whose roots keep its small values. What was not determined is stiff."""
    values = xp.where(judged.determined, judged.values, 1)
    root = xp.vstack([xp.sqrt(values)[:, None] * vectors.T, xp.diag(xp.sqrt(added))])
    roots, turn = xp.right_singular(root)
    flat = roots < SETTINGS.flat_eigenvalue * xp.eps(roots.dtype) * roots[0]
    return turn.T, Judgement(roots**2 + 0 * judged.values, ~flat, flat, judged.unresolved)
