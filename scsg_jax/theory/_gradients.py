"""How large the examples' gradients are at a point: the measures of Table 2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import norm_sq
from scsg_jax._basics.tree import Loss, PyTree
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program
from scsg_jax._runtime.settings import relaxed
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Examples
from scsg_jax.theory._scan import Point


class Estimate(NamedTuple):
    """A value from a subsample, with its standard error."""

    value: jax.Array
    stderr: jax.Array


def grad_norms_sq(objective: FiniteSum, params: PyTree, examples: Examples) -> jax.Array:
    return objective.grad_norms_sq(params, examples)


@program()
def value_and_grad(objective: FiniteSum, params: PyTree) -> tuple[jax.Array, PyTree]:
    anchor = objective.anchor(params)
    return anchor.value, anchor.grad


@relaxed
def heterogeneity(loss: Loss, params: PyTree, data: PyTree) -> jax.Array:
    """The mean of ‖∇fᵢ(params)‖², which is H at a minimiser.

    It is exact, and works in chunks: n gradients are never in memory at once.

    Example:
        ```python
        import jax.numpy as jnp, scsg_jax as sj

        loss, data = lambda x, i: (x - i) ** 2 / 2, jnp.arange(1.0, 12.0)
        assert abs(sj.theory.heterogeneity(loss, 6.0, data) - (11**2 - 1) / 12) < 1e-5
        ```
    """
    return Point.of(loss, params, data).summarise(grad_norms_sq).mean


@relaxed
def estimate_heterogeneity(
    loss: Loss, params: PyTree, data: PyTree, *, key: jax.Array, sample_size: int = 10_000
) -> Estimate:
    """`heterogeneity` from `sample_size` examples, drawn without replacement."""
    point, seed = Point.of(loss, params, data), prng.seed_of(checks.key(key))
    n = point.objective.size
    size = min(checks.count("sample_size", sample_size, least=2), n)
    summary = point.summarise(grad_norms_sq, prng.keys_of(seed, 0)[0], size)
    variance = jnp.maximum(summary.mean_sq - summary.mean**2, 0) / max(size - 1, 1)
    return Estimate(summary.mean, jnp.sqrt(variance * (1 - size / n)))


@relaxed
def gradient_variance(loss: Loss, params: PyTree, data: PyTree) -> jax.Array:
    """The mean of ‖∇fᵢ − ∇f‖² at `params`. Its supremum over all points is H*."""
    point = Point.of(loss, params, data)
    _, grad = point.call(value_and_grad)
    return jnp.maximum(point.summarise(grad_norms_sq).mean - norm_sq(grad), 0)


@relaxed
def max_gradient_norm_sq(loss: Loss, params: PyTree, data: PyTree) -> jax.Array:
    """The largest ‖∇fᵢ‖² at `params`. Its supremum over all points is G²."""
    return Point.of(loss, params, data).summarise(grad_norms_sq).largest
