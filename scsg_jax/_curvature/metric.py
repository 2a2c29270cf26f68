"""What every model of the curvature offers. P approximates the Hessian, ridge included."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add,
    cast_like,
    mul,
    norm_sq,
    sub,
    vdot,
)
from scsg_jax._basics.tree import PyTree, Scalar, flatten, pytree, working_dtype
from scsg_jax._objective.derivatives import TINY
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import each, repeat
from scsg_jax._sampling import prng

ABSENT = TINY**-0.5  # the scale of a parameter that nothing in the batch depends on


class Step(NamedTuple):
    """A move, in two forms that rounding keeps from being derived from each other."""

    change: PyTree  # in which a tiny step is not lost
    point: PyTree  # in which what the penalty sets to zero is exactly zero


def random_signs(key: jax.Array, like: PyTree, count: int, column: Scalar = 0) -> PyTree:
    """`count` trees of independent ±1, stacked."""
    leaves, structure = flatten(like)
    return structure.unflatten(
        prng.signs(key, (count, *x.shape), column * len(leaves) + i).astype(x.dtype)
        for i, x in enumerate(leaves)
    )


Product = Callable[[PyTree], PyTree]  # a multiplication by the Hessian of the loss


@pytree
class Metric:
    """A diagonal P. Subclasses add correlations.

    It is held as 1/√Pⱼⱼ, because the square of a large or small feature leaves float32's range.
    """

    scale: PyTree

    @property
    def hidden_gain(self) -> Scalar:
        """What directions may hold that rounding keeps P from resolving."""
        return 0.0

    def scaled(self, tree: PyTree) -> PyTree:
        return mul(tree, self.scale)

    def solve(self, grad: PyTree) -> PyTree:
        """P⁻¹ grad."""
        return self.scaled(self.scaled(grad))

    def correlate(self, signs: PyTree) -> PyTree:
        """Turns independent random `signs` into a direction with covariance P⁻¹."""
        return self.scaled(signs)

    def step(self, objective: FiniteSum, params: PyTree, grad: PyTree, size: Scalar) -> Step:
        """A proximal step under P, for a `grad` that includes the ridge."""
        change = cast_like(optax.tree.scale(-size, self.solve(grad)), params)
        free, nonsmooth = add(params, change), objective.penalty.nonsmooth()
        if nonsmooth is None:
            return Step(change, free)
        sizes = jax.tree.map(lambda scale: size * scale * scale, self.scale)
        point, shrinkage = nonsmooth.prox_and_shrinkage(free, sizes)
        change = sub(change, shrinkage)
        return Step(
            jax.tree.map(lambda x, p, d: xp.where(p == 0, -x, d), params, point, change), point
        )

    def probes(self, key: jax.Array, count: int) -> PyTree:
        """Stacked random directions with covariance P⁻¹."""
        return each(self.correlate, random_signs(key, self.scale, count))

    def norm_sq(self, change: PyTree) -> jax.Array:
        """changeᵀ P change. Only metrics that serve a penalty that is not smooth need it."""
        return norm_sq(self.unscaled(change))

    def unscaled(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x, scale: xp.where(scale > 0, x / scale, 0), tree, self.scale)

    def decrement(self, objective: FiniteSum, params: PyTree, grad: PyTree) -> jax.Array:
        """The decrease that a Newton step under P predicts."""
        if objective.penalty.nonsmooth() is None:
            return abs(vdot(grad, self.solve(grad))) / 2
        return self.norm_sq(self.step(objective, params, grad, 1).change) / 2

    def left_after(
        self, objective: FiniteSum, step: Step, grad: PyTree, end_grad: PyTree
    ) -> jax.Array:
        """What a second Newton step would gain after `step`. Only the whole Hessian can tell."""
        return xp.full((), xp.inf, working_dtype(grad))

    def for_minibatches(self) -> "Metric":
        """The P of inner steps, if this one was fitted without `spare_passes`."""
        return self

    def rounding(self, params: PyTree, dtypes: tuple[Any, ...] = ()) -> jax.Array:
        """Σ Pⱼⱼ (ε xⱼ)². Rounding the parameters adds about a fortieth of this to the objective."""
        used = jax.tree.map(lambda x, scale: xp.where(scale == ABSENT, 0, x), params, self.scale)
        leaves = jax.tree.leaves(self.unscaled(used))
        errors = zip(leaves, dtypes or [x.dtype for x in leaves], strict=True)
        return norm_sq([x * xp.eps(dtype) for x, dtype in errors])


def pooled(objective: FiniteSum, scale: PyTree) -> PyTree:
    """`scale`, made as coarse as the penalty's proximal map needs it to be."""
    nonsmooth = objective.penalty.nonsmooth()
    return scale if nonsmooth is None else nonsmooth.pooled(scale)


class Spectrum(NamedTuple):
    """Of P⁻¹H, for the Hessian H of some examples."""

    largest: jax.Array  # its largest eigenvalue, which bounds a step
    trace: jax.Array  # without the ridge: the mean smoothness of an example, which sets the noise


POWER_ITERATIONS = 6


def spectrum(objective: FiniteSum, metric: Metric, product: Product, probe: PyTree) -> Spectrum:
    """Power iteration from a `probe` of covariance P⁻¹, whose first product gives the trace."""

    def iterate(turn: jax.Array, known: tuple[PyTree, Spectrum]) -> tuple[PyTree, Spectrum]:
        probe, (_, trace) = known
        bare = product(probe)
        image = objective.with_ridge(probe, bare)
        vector = metric.solve(image)
        length = xp.sqrt(abs(vdot(image, vector))) + TINY
        vector = jax.tree.map(lambda x: (x / length).astype(x.dtype), vector)
        return vector, Spectrum(length, xp.where(turn == 0, abs(vdot(probe, bare)), trace))

    zero = xp.zeros((), working_dtype(probe))
    return repeat(POWER_ITERATIONS, iterate, (probe, Spectrum(zero, zero)))[1]
