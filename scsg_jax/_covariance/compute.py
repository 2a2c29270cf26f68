"""The covariance of some functions of a minimiser, and what stands against trusting it.

In a basis that is orthonormal under the Hessian, float32 loses nothing to collinear columns. The
Hessian is measured there again, one Newton step further on, and must come out as the identity. A
direction in which it does not is rounding, or leads to a minimum at infinity.
"""

from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, as_stack, ravel, vdot
from scsg_jax._basics.tree import PyTree, widen
from scsg_jax._basics.xp import matmul
from scsg_jax._covariance import basis, bounds, leverage, moments
from scsg_jax._covariance.clusters import Clusters
from scsg_jax._curvature import at_minimum, saddle, underflow
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.models import Whole
from scsg_jax._curvature.survey import Layout, Survey, num_probes
from scsg_jax._curvature.whole import Hessian
from scsg_jax._implicit.kinks import rests_on_kinks
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each, program
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples, Stratified

FEWEST_CLUSTERS = 5
_STEADY = 1.6  # the factor within which a curvature must stay; an exponential tail gives e
_SHARE = 0.02  # of an entry's variance that may lie along directions that do not
_CANCELLED = 100  # times their mean that the examples' curvatures may be in size
_SLOPED = 1e-2  # of the scatter along other directions, from which such a one is a valley
_KINKED = 0.1  # of the curvature: what kinks may add to it
_SHORT = 0.3  # of a variance, that the sandwich may miss; three periods for each effect give 1/3
_FEWEST_ROWS = 2.5  # Kish's effective number of those that it rests on; two or three give 2
_FAR = 0.03  # gᵀH⁻¹g, over an example's squared slope at curvature 1


class Findings(NamedTuple):
    """Without a comment, a field has an entry for each entry of the estimate."""

    matrix: jax.Array  # all NaN unless every one of the `checks` has passed
    errors: jax.Array
    offsets: jax.Array  # from that of the minimiser
    thin: jax.Array | None  # whether its sandwich rests on too few rows
    checks: "Checks"
    held: PyTree  # for each parameter, if there are bounds
    clusters: jax.Array | None  # their number


class Checks(NamedTuple):
    finite: jax.Array  # the loss and its gradient
    in_range: jax.Array  # whether the squares of its slopes are clear of underflow
    smooth: jax.Array
    at_minimum: jax.Array
    resolved: jax.Array  # whether the linear solves can be trusted


@program("whole", "sandwich", "batch_size", "can_warn")
def compute(
    objective: FiniteSum,
    params: PyTree,
    targets: jax.Array | None,
    clusters: list[Clusters],
    key: jax.Array,
    whole: bool,
    sandwich: bool,
    batch_size: int | None,
    can_warn: bool,
) -> Findings:
    """`targets` has the gradient of each entry. None stands for the parameters themselves."""
    params, (batch_key, key), held = widen(params), prng.split(key, 2), None
    batch = objective.everything()
    if batch_size is not None:
        batch = Stratified(batch_key, objective.size, batch_size)
    if targets is None:
        targets = xp.eye(optax.tree.size(params), dtype=ravel(params)[0].dtype)
    if objective.penalty.nonsmooth() is not None:
        held = bounds.held_at(objective, params, batch)
        objective = bounds.without(objective, params, held)
        targets = xp.where(xp.concatenate([x.ravel() for x in jax.tree.leaves(held)]), 0, targets)
    objective = objective.centred(objective.find_centre(params)[0])
    params, targets = objective.centre.to_local(params), _local(objective, params, targets)

    model = Whole(Layout()) if whole else None
    measured = at_minimum.measure(objective, params, batch, None, key, model)
    seen, metric = measured.seen, measured.metric
    units = abs(targets * ravel(metric.scale)[0]).max(axis=1)  # whose squares may be out of range
    units = xp.where((units > 0) & xp.isfinite(units), units, 1)
    targets = targets / units[:, None]
    if isinstance(metric, Hessian):
        directions, flat, resolved = basis.from_hessian(metric, targets)
    else:
        directions, flat, resolved = basis.from_solves(objective, batch, measured, targets)

    (here, unravel), loadings = ravel(params), matmul(targets, directions.T)
    step = -matmul(directions, ravel(objective.with_ridge(params, seen.grad))[0])
    there = unravel(here + matmul(step, directions))
    mixtures = xp.nan_to_num(loadings * xp.rsqrt((loadings**2).sum(axis=1))[:, None])
    mixtures = mixtures if sandwich and can_warn else mixtures[:0]
    hessian, scatter, fourth = objective.over(batch, moments.measure, there, directions, mixtures)
    cancelled = xp.ones_like(step)
    if objective.may_have_saddles:
        sizes, means = saddle.along(objective, params, batch, as_stack(directions, params))
        cancelled = xp.fmax(sizes / xp.fmax(abs(means), 1), 1)
        lost = _is_a_symmetry(sizes, xp.diagonal_of(scatter))
        hessian = xp.where(lost | lost[:, None], 0, hessian)

    values, vectors = xp.eigh(hessian)
    steady = (values > 1 / _STEADY) & (values < _STEADY)
    thin = None
    if len(mixtures):
        ways: list[jax.Array | None] = [x.numbered()[0] for x in clusters[:2]]
        given = objective, batch, there, metric, matmul(vectors.T * steady[:, None], directions)
        turned = matmul(mixtures, vectors)
        shares = [leverage.shortfall(*given, turned, x, key) for x in ways or [None]]
        thin = xp.stack(shares).max(axis=0) > _SHORT * matmul(mixtures**2, cancelled) ** 2
        second = (matmul(mixtures, scatter) * mixtures).sum(axis=1)
        thin |= (second * float(objective.size * batch.size)) ** 2 < _FEWEST_ROWS * fourth
    count = None
    if clusters:
        scatter, count = _clustered(objective, batch, there, directions, clusters)

    parts = matmul(loadings, vectors)
    flat |= (parts**2 * ~steady).sum(axis=1) > _SHARE * (parts**2).sum(axis=1)
    solved = matmul(parts * xp.where(steady, 1 / values, 0), vectors.T)
    matrix = matmul(
        solved, matmul(scatter, solved.T) if sandwich else loadings.T / _mass(objective)
    )
    checks = Checks(
        finite=xp.isfinite(seen.value + ravel(seen.grad)[0].sum()),
        in_range=~underflow.is_too_small(params, seen.magnitude, metric.rounding(params)),
        smooth=xp.asarray(
            objective.is_ready_made or ~rests_on_kinks(objective, seen, batch, metric, key, _KINKED)
        ),
        at_minimum=_is_near(objective, batch, seen, metric, key) & (values[0] > -1 / _STEADY),
        resolved=resolved,
    )
    sound = xp.stack(checks).all() & (count is None or count >= FEWEST_CLUSTERS)
    matrix, errors = (
        xp.where(sound, x, xp.nan).astype(matrix.dtype)
        for x in _in_units(matrix, units, flat, may_be_negative=len(clusters) > 1)
    )
    return Findings(matrix, errors, units * matmul(loadings, step), thin, checks, held, count)


def _clustered(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    directions: jax.Array,
    clusters: list[Clusters],
) -> tuple[jax.Array, jax.Array]:
    """The scatter and the number of clusters. Of two ways, the one with fewer counts."""
    found = [objective.over(batch, moments.clustered, params, directions, x) for x in clusters]
    if len(found) == 1:
        return found[0]
    (first, first_count), (second, second_count), (both, _) = found
    return first + second - both, xp.minimum(first_count, second_count)


def _is_a_symmetry(sizes: jax.Array, scatters: jax.Array) -> jax.Array:
    """Along a curved valley the examples' curvatures cancel too, but there they have slopes.

    Along a symmetry none has one, and all that is left of H is the fit's error.
    """
    plain = xp.where(sizes > _CANCELLED, 0, scatters).max()
    return (sizes > _CANCELLED) & ~(scatters > _SLOPED * xp.where(plain > 0, plain, xp.inf))


def _local(objective: FiniteSum, params: PyTree, targets: jax.Array) -> jax.Array:
    return as_rows(each(lambda x: objective.centre.transposed(x, -1), as_stack(targets, params)))


def _mass(objective: FiniteSum) -> jax.Array:
    weighting = objective.data.weighting
    return xp.real(objective.data.num_rows) * (1 if weighting is None else weighting.mean)


def _is_near(
    objective: FiniteSum, batch: Batch, seen: Survey, metric: Metric, key: jax.Array
) -> jax.Array:
    """Whether the way to the minimum is short beside the spread of single examples.

    That is what the matrix needs. It does not depend on n, or on the units of the loss.
    """
    params = seen.params
    probes = at_minimum.definite(metric).probes(key, num_probes(objective, params))
    slopes_sq, curvature = objective.over(batch, _squares, params, probes)
    grad, allowed = objective.with_ridge(params, seen.grad), _FAR
    if batch.size < objective.size:  # whose own minimum is elsewhere
        allowed += (
            3 * xp.fmax(seen.mean("weight_sq"), 1) * (optax.tree.size(params) + 5) / batch.size
        )
    excess = vdot(grad, metric.solve(grad)) - metric.rounding(params, objective.dtypes)
    return excess * curvature <= allowed * slopes_sq


def _squares(objective: FiniteSum, batch: Batch, params: PyTree, probes: PyTree) -> jax.Array:
    def of_chunk(chunk: Examples) -> jax.Array:
        found = objective.inspect(params, chunk, probes)
        return chunk.means([found.slopes_sq, found.curvatures])

    return objective.mean(of_chunk, batch)


def _in_units(
    matrix: jax.Array, units: jax.Array, flat: jax.Array, may_be_negative: bool
) -> tuple[jax.Array, jax.Array]:
    """The matrix and the errors. An error may be within range where its square is not."""
    diagonal, matrix = xp.eye(len(flat), dtype=bool), (matrix + matrix.T) / 2
    if not may_be_negative:
        matrix = xp.where(diagonal, xp.maximum(matrix, 0), matrix)
    errors = xp.where(flat, xp.inf, units * xp.sqrt(xp.diagonal(matrix)))
    limits = xp.finfo(matrix.dtype)
    lost = (errors != 0) & ~((errors > limits.tiny**0.5) & (errors < limits.max**0.5))
    matrix = xp.where(lost | lost[:, None], xp.nan, matrix * units * units[:, None])
    return xp.where(diagonal & flat, xp.inf, (matrix + matrix.T) / 2), errors
