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
from scsg_jax._covariance import basis, moments
from scsg_jax._covariance.clusters import Clusters
from scsg_jax._curvature import at_minimum, saddle, underflow
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.models import Whole
from scsg_jax._curvature.survey import Layout, Survey, num_probes
from scsg_jax._curvature.whole import Hessian
from scsg_jax._implicit.kinks import rests_on_kinks
from scsg_jax._objective import centring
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
    matrix: jax.Array  # all NaN if one of the last six is bad
    offsets: jax.Array  # how far each entry is from that of the minimiser
    finite: jax.Array  # whether the loss and its gradient are
    in_range: jax.Array  # whether the squares of its slopes are clear of underflow
    smooth: jax.Array
    at_minimum: jax.Array
    resolved: jax.Array  # whether the linear solves can be trusted
    clusters: jax.Array | None


@program("whole", "sandwich", "batch_size")
def compute(
    objective: FiniteSum,
    params: PyTree,
    targets: jax.Array | None,
    clusters: Clusters | None,
    key: jax.Array,
    whole: bool,
    sandwich: bool,
    batch_size: int | None,
) -> Findings:
    """`targets` has the gradient of each entry. None stands for the parameters themselves."""
    params, (batch_key, key) = widen(params), prng.split(key, 2)
    batch = objective.everything()
    if batch_size is not None:
        batch = Stratified(batch_key, objective.size, batch_size)
    objective = centring.centred(objective, centring.find_centre(objective, params)[0])
    params, targets = centring.to_local(objective, params), _local(objective, params, targets)

    model = Whole(Layout()) if whole else None
    measured = at_minimum.measure(objective, params, batch, None, key, model)
    seen, metric = measured.seen, measured.metric
    if isinstance(metric, Hessian):
        directions, flat, resolved = basis.from_hessian(metric, targets)
    else:
        directions, flat, resolved = basis.from_solves(objective, batch, measured, targets)

    (here, unravel), loadings = ravel(params), matmul(targets, directions.T)
    step = -matmul(directions, ravel(objective.with_ridge(params, seen.grad))[0])
    there = unravel(here + matmul(step, directions))
    hessian, scatter = objective.over(batch, moments.measure, there, directions)
    if objective.may_have_saddles:  # along a symmetry, all that is left of H is the fit's error
        sizes = saddle.along(objective, params, batch, as_stack(directions, params))[0]
        hessian = xp.where((sizes > _CANCELLED) | (sizes > _CANCELLED)[:, None], 0, hessian)
    count = None
    if clusters is not None:
        scatter, count = objective.over(batch, moments.clustered, there, directions, clusters)

    values, vectors = xp.eigh(hessian)
    steady = (values > 1 / _STEADY) & (values < _STEADY)
    parts = matmul(loadings, vectors)
    flat |= (parts**2 * ~steady).sum(axis=1) > _SHARE * (parts**2).sum(axis=1)
    solved = matmul(parts * xp.where(steady, 1 / values, 0), vectors.T)
    matrix = matmul(
        solved, matmul(scatter, solved.T) if sandwich else loadings.T / _mass(objective)
    )

    finite = xp.isfinite(seen.value + ravel(seen.grad)[0].sum())
    smooth = objective.is_ready_made or ~rests_on_kinks(
        objective, seen, batch, metric, key, _KINKED
    )
    minimum = _is_near(objective, batch, seen, metric, key) & (values[0] > -1 / _STEADY)
    in_range = ~underflow.is_too_small(params, seen.magnitude, metric.rounding(params))
    sound = finite & in_range & smooth & minimum & resolved
    sound &= count is None or count >= FEWEST_CLUSTERS
    matrix = xp.where(sound, _with_infinities(matrix, flat), xp.nan).astype(matrix.dtype)
    checks = finite, in_range, xp.asarray(smooth), minimum, resolved
    return Findings(matrix, matmul(loadings, step), *checks, count)


def _local(objective: FiniteSum, params: PyTree, targets: jax.Array | None) -> jax.Array:
    if targets is None:
        targets = xp.eye(optax.tree.size(params), dtype=ravel(params)[0].dtype)
    return as_rows(each(lambda x: centring.local_grad(objective, x), as_stack(targets, params)))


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
        allowed += 3 * xp.fmax(seen.weight_sq, 1) * (optax.tree.size(params) + 5) / batch.size
    excess = vdot(grad, metric.solve(grad)) - metric.rounding(params, objective.dtypes)
    return excess * curvature <= allowed * slopes_sq


def _squares(objective: FiniteSum, batch: Batch, params: PyTree, probes: PyTree) -> jax.Array:
    def of_chunk(chunk: Examples) -> jax.Array:
        plain, chunk = centring.applied(objective, chunk)
        found = plain.inspect(params, chunk, probes)
        return chunk.means([found.slopes_sq, found.curvatures])

    return objective.mean(of_chunk, batch)


def _with_infinities(matrix: jax.Array, flat: jax.Array) -> jax.Array:
    diagonal, matrix = xp.eye(len(flat), dtype=bool), (matrix + matrix.T) / 2
    matrix = xp.where(diagonal, xp.maximum(matrix, 0), matrix)
    return xp.where(diagonal & flat, xp.inf, xp.where(flat | flat[:, None], xp.nan, matrix))
