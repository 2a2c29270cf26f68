"""The derivative of a minimiser x, forward and in reverse.

Let g and H be the gradient and the Hessian of the objective's smooth part, and a dot mark a change
with the inputs at a fixed x. Without a kink in the penalty, H ẋ = −ġ. With one, x is a fixed point
of x ↦ p(x − t g), where p is the proximal map. If D is the Jacobian of p, then ẋ = ṗ + D y, where

    ((D − D²) / t + D H D) y = D (ṗ / t − H ṗ − ġ).

That system is symmetric too, and for l1 it is H on the coefficients that are not zero.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, mul, pick, select, sub, zeros_like
from scsg_jax._basics.logic import negated
from scsg_jax._basics.tree import PyTree, Scalar, signature, strong, widen
from scsg_jax._curvature import at_minimum, effects
from scsg_jax._curvature.metric import Metric, Product, random_signs
from scsg_jax._curvature.models import is_wide
from scsg_jax._curvature.products import batch_hessian
from scsg_jax._curvature.solvers import residuals
from scsg_jax._curvature.whole import Hessian
from scsg_jax._implicit import conditioning, sensitivity
from scsg_jax._implicit.face import on_face
from scsg_jax._implicit.inputs import Inputs, is_empty, merged, those_of
from scsg_jax._implicit.kinks import rests_on_kinks
from scsg_jax._methods.interface import Method
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.control import kernel, when
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch
from scsg_jax._state import State, Status

_AIM = 1e-7  # the squared relative error of the solve, like the relative gap that `auto` aims at
_LOOSEST = 1e-4  # that a requested gap can make it
_FREE_BYTES = 2**27  # of data that products may read on their way to full precision
_KINKED = (
    1.0  # of the curvature: milder kinks seldom hold a minimiser, and so leave it a derivative
)
_MOST_SCALE = 1e15  # whose square is within range


class _Point(NamedTuple):
    """Where the penalty is differentiated."""

    params: PyTree  # x
    landing: PyTree  # x − t g
    steps: PyTree  # t


class Derivative(NamedTuple):
    """The conditions for a minimum, linearised. All but its two maps is in centred coordinates."""

    objective: FiniteSum
    batch: Batch
    point: _Point
    hessian: Product
    metric: Metric
    effort: residuals.Effort
    exists: jax.Array  # whether the run has not diverged, and the loss is smooth enough
    grad: PyTree  # what the run has left of it, if it was meant to leave none; else zeros
    key: jax.Array

    @staticmethod
    def at(objective: FiniteSum, state: State, method: Method) -> "Derivative":
        """It reads the batch that the method's result rests on, if that is not all the data."""
        key, params = prng.keys_of(state.seed, state.num_stages)[0], widen(state.params)
        warm = method._warm_start(objective, state)
        batch, guide, error = warm or (objective.reported(), None, 0.0)
        effort = _effort(objective, state, error)

        centre = objective.find_centre(params)[0]
        objective = dataclasses.replace(objective.centred(centre), has_tol=False)
        params = objective.centre.to_local(params)
        if guide is not None:
            guide = guide._replace(origin=objective.centre.to_local(guide.origin))
        anchor, metric, bound, ill_conditioned = at_minimum.measure(
            objective, params, batch, guide, key
        )
        hessian, kinked = batch_hessian(objective, params, batch), objective.penalty.nonsmooth()
        exists = state.status != Status.DIVERGED
        if effects.has_effects(objective):
            effort, exists = effort._replace(bound=bound), exists & negated(ill_conditioned)
        if not objective.is_ready_made:
            exists &= ~rests_on_kinks(objective, anchor, batch, metric, key, _KINKED)
        if kinked is None and objective.size < optax.tree.size(params):
            exists &= ~conditioning.drowns(metric, objective.penalty.ridges(params))
        grad = objective.with_ridge(params, anchor.grad)
        exact = (state.status == Status.CONVERGED) & ~(xp.asarray(error) > 0)
        others = effort, exists, select(exact, grad, zeros_like(grad)), key
        if kinked is None:
            point = _Point(params, params, params)
            return Derivative(
                objective, batch, point, hessian, at_minimum.definite(metric), *others
            )

        scale = jax.tree.map(
            lambda x: xp.where(x > 0, x, xp.inf).clip(max=_MOST_SCALE), metric.scale
        )
        scale = kinked.pooled(scale)
        steps = mul(scale, scale)
        point = _Point(params, sub(params, mul(steps, grad)), steps)
        metric = on_face(
            metric, scale, lambda v: _free(kinked, point, v), not kinked.is_elastic_net(), key
        )
        return Derivative(objective, batch, point, hessian, metric, *others)

    def forward(self, tangents: Inputs) -> PyTree:
        """ẋ, in at least float32."""
        objective, params = self.objective, self.point.params
        grad, shift = sensitivity.push(objective, params, self.batch, tangents), None
        if not is_empty(tangents.penalty):
            ridge, shift = _push_penalty(objective.penalty, self.point, tangents.penalty)
            grad = add(grad, ridge)
        if shift is None:
            return objective.centre.shifted(self._solve(_negative(grad)), -1)
        pull = sub(self._off(shift), grad)
        return objective.centre.shifted(add(shift, self._solve(pull)), -1)

    def backward(self, moving: Inputs, cotangent: PyTree) -> tuple[Inputs, jax.Array]:
        """The transpose of `forward` for the `moving` inputs, and whether to doubt it."""
        objective, params = self.objective, self.point.params
        cotangent = objective.centre.transposed(widen(cotangent), -1)
        solved = self._solve(cotangent)
        found = sensitivity.pull(objective, params, self.batch, moving, _negative(solved))
        amplified = conditioning.amplifies(self.metric, cotangent, solved)
        if is_empty(moving.penalty):
            return found._replace(penalty=moving.penalty), amplified
        shift = None if objective.penalty.nonsmooth() is None else add(cotangent, self._off(solved))
        cotangents = _negative(solved), shift
        by_penalty = _pull_penalty(objective.penalty, self.point, moving.penalty, cotangents)
        return found._replace(penalty=by_penalty), amplified

    def checked(self, moving: Inputs, vector: PyTree, transposed: bool) -> PyTree:
        """Either map. It is NaN if it changes with the errors that x and the solve may have."""
        penalty, params = self.objective.penalty, self.point.params
        if penalty.ridge() is None or penalty.nonsmooth() is not None:
            return self.backward(moving, vector)[0] if transposed else self.forward(vector)
        wide = is_wide(self.objective, params)
        # Forward, the error is not in the solution's size, so P has to tell.
        noise = self.metric.unscaled(pick(random_signs(self.key, params, 1), 0))
        weak = wide or conditioning.amplifies(self.metric, noise, self.metric.solve(noise))

        iterative = wide and not isinstance(self.metric, Hessian)

        def nudged(x: PyTree) -> PyTree:
            """With another error, and a Newton step further if P is good for one."""
            x = x if iterative else sub(x, self.metric.solve(self.grad))
            return conditioning.shaken(x, self.key)

        def trial(again: Scalar) -> tuple[PyTree, Scalar]:
            aim = self.effort.aim * xp.where(again, 1e-4, 1e-2 if iterative else 1)
            other, x = self._replace(effort=self.effort._replace(aim=aim)), params
            if iterative:  # iterations leave an error along the directions that only the ridge sees
                x = sub(x, other._solve(self.grad))
            other = other._replace(point=self.point._replace(params=when(again, nudged, x)))
            if not transposed:
                return other.forward(vector), xp.asarray(weak)
            shaken = select(again, conditioning.shaken(widen(vector), self.key), widen(vector))
            return other.backward(moving, shaken)

        return conditioning.confirmed(trial)

    def inverse(self, target: PyTree, transposed: bool = False) -> PyTree:
        """H⁻¹ target. With a kink, the matrix is the Jacobian of x − p(x − t g) instead."""
        if self.objective.penalty.nonsmooth() is None:
            return self._solve(target)
        first, then = (self._solve, self._off) if transposed else (self._off, self._solve)
        return add(target, then(first(target)))

    def _off(self, direction: PyTree) -> PyTree:
        """(1/t − H) direction."""
        return sub(_divided(direction, self.point.steps), self.hessian(direction))

    def _solve(self, target: PyTree) -> PyTree:
        """D y, for the y that solves the system with D `target` on the right."""
        kinked = self.objective.penalty.nonsmooth()
        if kinked is None:
            return residuals.solve(self.hessian, self.metric, target, self.effort)

        def free(direction: PyTree) -> PyTree:
            return _free(kinked, self.point, direction)

        def product(direction: PyTree) -> PyTree:
            moved = free(direction)
            return free(add(_divided(sub(direction, moved), self.point.steps), self.hessian(moved)))

        return free(residuals.solve(product, self.metric, free(target), self.effort))


def linear_map(
    objective: FiniteSum, state: State, method: Method, moving: Inputs, transposed: bool
) -> Callable[[PyTree], PyTree]:
    """`forward` or `backward`, with the dtypes that JAX expects. It is NaN if there is none."""
    derivative = Derivative.at(objective, state, method)
    structure, shapes = signature(moving if transposed else state.params)

    def apply(vector: PyTree) -> PyTree:
        found = derivative.checked(moving, vector, transposed)
        found = jax.tree.map(lambda x: xp.where(derivative.exists, x, xp.nan), found)
        return strong(found, structure.unflatten(shapes))

    return apply


def _effort(objective: FiniteSum, state: State, error: Scalar) -> residuals.Effort:
    """The solve is as accurate as the fit, and more so where that costs little."""
    size = optax.tree.size(state.params)
    free = _FREE_BYTES // (objective.size * objective.data.row_bytes + 64 * size)
    aim = 0.0 if objective.has_tol else xp.clip(error / 30, _AIM, _LOOSEST)
    most = xp.where(state.status == Status.DIVERGED, 0, residuals.most_iterations(state.params))
    return residuals.Effort(aim, xp.where(error > 0, 0, free), most)


def _negative(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: -x, tree)


def _divided(tree: PyTree, steps: PyTree) -> PyTree:
    return jax.tree.map(lambda x, step: x / step, tree, steps)


@kernel
def _free(penalty: Penalty, point: _Point, direction: PyTree) -> PyTree:
    """D direction."""
    return jax.jvp(
        lambda landing: penalty.prox_and_shrinkage(landing, point.steps)[0],
        (point.landing,),
        (direction,),
    )[1]


def _terms(penalty: Penalty, point: _Point, moved: PyTree) -> tuple[PyTree, PyTree]:
    """The ridge's part of g, and p or None."""
    penalty = merged(moved, penalty)
    params, kinked = point.params, penalty.nonsmooth()
    ridge = strong(mul(params, penalty.ridges(params)), params)
    return ridge, kinked and kinked.prox_and_shrinkage(point.landing, point.steps)[0]


@kernel
def _push_penalty(penalty: Penalty, point: _Point, tangent: PyTree) -> tuple[PyTree, Any]:
    now = those_of(tangent, penalty)
    return jax.jvp(lambda moved: _terms(penalty, point, moved), (now,), (strong(tangent, now),))[1]


@kernel
def _pull_penalty(penalty: Penalty, point: _Point, moving: PyTree, cotangents: PyTree) -> PyTree:
    pullback = jax.vjp(lambda moved: _terms(penalty, point, moved), those_of(moving, penalty))[1]
    return pullback(cotangents)[0]
