"""The dual of a linear model with an l2 term. This is public, like `Objective`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, add_scale, sub, vdot, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, is_traced, rounded, working_dtype
from scsg_jax._sampling.batches import Examples

NEEDS = (
    "a dual method needs sj.losses.least_squares, logistic or huber with intercept=False, or "
    "bradley_terry, and a positive l2 strength on every coefficient"
)
_AIM = 1e-6  # the share of f(0) − f* below which a duality gap counts as closed
_NOISE = 4  # in ε times the mean squared dual variable: what rounding can leave of a gap


class DualityGap(NamedTuple):
    """What one pass over the data shows.

    Attributes:
        total: The primal objective less the dual one. It is at least f − f*.
        of_losses: The part of it that does not come from the penalty.
        noise: The gap that rounding can leave.
        closed: Whether it is below that or 10⁻⁶ of f(0) − f*. It is never so if there is a `tol`.
        mean: Of u a over all the examples, summed afresh.
    """

    total: jax.Array
    of_losses: jax.Array
    noise: jax.Array
    closed: jax.Array
    mean: PyTree


class Dual:
    """Each example has a dual variable u, which at the minimum is the slope ρ′(z) of its loss.

    Arrays over examples have shape (b, 1). Example weights are applied for you.
    """

    def __init__(self, objective: Any, params: PyTree) -> None:
        self._objective, self._like = objective, params
        loss, penalty = objective.loss, objective.penalty
        if loss.conjugate is None:
            raise ValueError(f"{NEEDS}, but this is the {loss.name} loss.")
        if loss.intercept:
            raise ValueError(f"{NEEDS}, but this loss has an intercept; use a column of ones.")
        ridge = penalty.ridges(params)["coef"]
        if not is_traced(ridge) and not np.min(jax.device_get(ridge)) > 0:
            raise ValueError(f"{NEEDS}, but some have none; pass penalty=sj.penalties.l2(1e-4).")
        if np.ndim(ridge) and not penalty.is_elastic_net():
            raise ValueError(f"{NEEDS}; beside a penalty other than l1, give all the same one.")

    @property
    def gamma(self) -> float:
        """γ, the strong convexity of the conjugate ρ*."""
        return 1 / self._objective.loss.smoothness

    def predict(self, params: PyTree, examples: Examples) -> jax.Array:
        """z, with any offset."""
        return self._objective.with_offset(self._objective.predict(params, examples), examples)

    def lengths_sq(self, examples: Examples) -> jax.Array:
        """‖a‖² times the weight."""
        return examples.weigh(self._objective.feature_norms_sq(self._like, examples))[:, None]

    def maximiser(self, slope: jax.Array, curvature: Scalar, examples: Examples) -> jax.Array:
        """The u that maximises slope · u − ρ*(u) − curvature · u² / 2, for a curvature above −γ."""
        y = self._labels(examples, slope)
        return self._objective.loss.conjugate.maximiser(slope, curvature, y).astype(slope.dtype)

    def mean(self, duals: jax.Array, examples: Examples) -> PyTree:
        """The mean of u a over `examples`, shaped like the parameters."""
        return self._objective.expand(examples.weigh(duals), examples, self._like)

    def primal(self, mean: PyTree, pull: Scalar = 0.0) -> PyTree:
        """The x that minimises mean · x + h(x) + (pull / 2) ‖x‖², for the penalty h."""
        penalty = self._objective.penalty
        steps = jax.tree.map(lambda ridge: 1 / (ridge + pull), penalty.ridges(mean))
        free = jax.tree.map(lambda x, t: (-t * x).astype(x.dtype), mean, steps)
        kinked = penalty.nonsmooth()
        return free if kinked is None else kinked.prox_and_shrinkage(free, steps)[0]

    def radius_sq(self) -> jax.Array:
        """R², the largest of `lengths_sq`. This is a pass over the data."""

        def visit(largest: jax.Array, examples: Examples, _: jax.Array) -> jax.Array:
            return jnp.maximum(largest, self.lengths_sq(examples).max())

        tiny = jnp.asarray(1e-30, working_dtype(self._like))
        return self._objective.scan(self._like, visit, tiny)

    def gap(self, params: PyTree, duals: jax.Array) -> DualityGap:
        """Between `params` and all n `duals`. This is a pass over the data.

        It is a sum of terms that are not negative, so it has none of the cancellation of f − f*.
        """
        objective, zero = self._objective, zeros_like(params)
        params = {"coef": rounded(params["coef"], *objective.dtypes)}  # as the user will get them

        def visit(sums: PyTree, examples: Examples, rows: jax.Array) -> PyTree:
            u, z = duals.at[rows].get(mode="clip"), self.predict(params, examples)
            y, at_zero = self._labels(examples, z), objective.with_offset(0 * u, examples)
            terms = [*(objective.loss.conjugate.gap(x, u, y) for x in (z, at_zero)), u**2]
            means = examples.mean(jnp.hstack(terms)), self.mean(u, examples)
            return add_scale(sums, len(rows) / objective.size, means)

        (here, at_zero, size), mean = objective.scan(
            params, visit, (jnp.zeros(3, duals.dtype), zero)
        )
        best = self.primal(mean)
        total, scale = add(
            (here, at_zero),
            tuple(
                objective.penalty.change(x, best) + vdot(mean, sub(x, best)) for x in (params, zero)
            ),
        )
        noise = _NOISE * xp.eps(size.dtype) * size
        closed = (total <= jnp.maximum(_AIM * scale, noise)) & (not objective.has_tol)
        return DualityGap(jnp.maximum(total, 0), here, noise, closed, mean)

    def _labels(self, examples: Examples, like: jax.Array) -> jax.Array:
        loss = self._objective.loss
        return loss.labels(loss.split(examples.rows)[1], like)
