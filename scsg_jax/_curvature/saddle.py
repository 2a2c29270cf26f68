"""What a loss that is not convex needs: signs of that, damping, and a way down from a saddle."""

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, as_stack, largest, pick, ravel, zeros_like
from scsg_jax._basics.tree import PyTree
from scsg_jax._curvature.metric import Metric, Product, random_signs
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import repeat
from scsg_jax._sampling.batches import Batch, spread_over

_WITNESSES, _MOST_CURVATURES = 1024, 2**19
_MOST_PRODUCTS, _LEAST_PRODUCTS, _MOST_ENTRIES = 24, 4, 2**26


def bends_down(objective: FiniteSum, params: PyTree, batch: Batch, probes: PyTree) -> jax.Array:
    """Whether some examples show that the loss is not convex."""
    rows = objective.data.take(spread_over(batch, min(_WITNESSES, objective.size)))
    curvatures = objective.along(params, rows, probes)[1]
    return rows.mean(xp.minimum(curvatures, 0) + 1e-3 * abs(curvatures)).sum() < 0


def cancelled(objective: FiniteSum, params: PyTree, batch: Batch, scale: PyTree) -> jax.Array:
    """For each parameter, in units of its `scale`: the mean of |∂²fᵢ| less |the mean of ∂²fᵢ|.

    Where the examples' curvatures cancel, the Hessian is small, yet it holds for no longer a step.
    """
    sizes, means = along(objective, params, batch, as_stack(xp.diag(ravel(scale)[0]), params))
    return xp.fmax(sizes - abs(means), 0)


def along(
    objective: FiniteSum, params: PyTree, batch: Batch, stack: PyTree
) -> tuple[jax.Array, jax.Array]:
    """The mean size and the mean of some examples' curvatures along each direction."""
    count = min(_WITNESSES, objective.size, max(64, _MOST_CURVATURES // len(as_rows(stack))))
    rows = objective.data.take(spread_over(batch, count))
    curvatures = objective.along(params, rows, stack)[1]
    return rows.mean(abs(curvatures)), rows.mean(curvatures)


def num_products(params: PyTree) -> int:
    return max(_LEAST_PRODUCTS, min(_MOST_PRODUCTS, _MOST_ENTRIES // optax.tree.size(params)))


def downhill(hessian: Product, metric: Metric, key: jax.Array) -> PyTree:
    """A d with dᵀHd = −1, or zeros: Lanczos's estimate of the least eigenvector of P⁻¹H."""
    count = num_products(metric.scale)
    signs = pick(random_signs(key, metric.scale, 1), 0)
    first, unravel = ravel(metric.unscaled(signs))

    def step(k: jax.Array, loop: tuple) -> tuple:
        basis, diagonal, beside, before, now = loop
        unit = largest(jax.tree.map(abs, metric.scaled(unravel(now))))  # keeps squares in range
        now = xp.where(unit > 0, now / unit, 0)
        vector = ravel(metric.solve(unravel(now)))[0]
        length = xp.sqrt(abs(xp.matmul(now, vector)))
        now, vector = (xp.where(length > 0, x / length, 0) for x in (now, vector))
        image = ravel(hessian(unravel(vector)))[0]
        alpha, beta = xp.matmul(vector, image), xp.where(k > 0, unit * length, 0)
        rest = image - alpha * now - beta * before
        entries = zip((basis, diagonal, beside), (vector, alpha, beta), strict=True)
        return *(xp.scatter(x, k, entry, "set") for x, entry in entries), now, rest

    blanks = (xp.zeros(x, first.dtype) for x in ((count, len(first)), count, count))
    basis, diagonal, beside, *_ = repeat(count, step, (*blanks, zeros_like(first), first))
    values, vectors = xp.eigh(xp.diag(diagonal) + xp.diag(beside[1:], -1))
    direction = xp.matmul(vectors[:, 0], basis) * xp.rsqrt(-values[0])
    return unravel(xp.where(values[0] < -1e-4 * values[-1], direction, 0))
