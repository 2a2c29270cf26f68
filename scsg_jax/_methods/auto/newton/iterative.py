"""The Newton step of a model with more parameters than a Hessian should hold, from products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from optax.tree import add, sub, vdot

from scsg_jax._core.tree import PyTree, add_scale, choose
from scsg_jax._methods.auto.newton.solution import Solution
from scsg_jax._methods.auto.preconditioners.base import (
    POWER_ITERATIONS,
    Metric,
    Site,
    Step,
    hessian_product,
    spectrum,
)
from scsg_jax._methods.auto.preconditioners.linear import Centred
from scsg_jax._objective.base import Objective
from scsg_jax._objective.linear import LinearObjective
from scsg_jax._sampling.batches import Examples

Product = Callable[[PyTree], PyTree]

_FORCING = 1e-6  # of the squared residual: Nocedal and Wright's η is 1e-3


class Model(NamedTuple):
    """grad · d + ½ dᵀ H d + h(params + d), where `product` is H without the ridge."""

    objective: Objective
    params: PyTree
    grad: PyTree
    product: Product
    metric: Metric


def conjugate_gradients(model: Model, most: jax.Array) -> Solution:
    """Preconditioned, and stopped at negative curvature (Nocedal and Wright, Algorithm 7.1)."""
    objective, params, grad, _, metric = model
    ridges = objective.penalty.ridges(params)

    def product(direction: PyTree) -> PyTree:
        # Without a ridge H may be singular, and rounding errors would grow along its null space.
        def damped(image: jax.Array, x: jax.Array, ridge: jax.Array) -> jax.Array:
            return image + jnp.where(ridge > 0, 0, 4 * jnp.finfo(x.dtype).eps * x)

        image = hessian_product(objective, model.product)(direction)
        return jax.tree.map(damped, image, metric.unscaled(metric.unscaled(direction)), ridges)

    def iterate(loop: tuple) -> tuple:
        change, residual, direction, size, decrease, count = loop
        image = product(direction)
        curvature = vdot(direction, image)
        length = jnp.where(curvature > 0, size / curvature, count == 0)
        residual = add_scale(residual, -length, image)
        solved = metric.solve(residual)
        new_size = jnp.where(curvature > 0, vdot(residual, solved), 0)
        return (
            add_scale(change, length, direction),
            residual,
            add_scale(solved, new_size / size, direction),
            new_size,
            decrease + length * size / 2,
            count + 1,
        )

    residual = optax.tree.scale(-1, grad)
    direction = metric.solve(residual)
    first = vdot(residual, direction)
    change, _, _, size, decrease, count = lax.while_loop(
        lambda loop: (loop[3] > _FORCING * first) & (loop[-1] < most),
        iterate,
        (optax.tree.zeros_like(params), residual, direction, first, 0 * first, jnp.int32(0)),
    )
    return Solution(Step(change, add(params, change)), decrease, size <= _FORCING * first, count)


class _Iterate(NamedTuple):
    step: Step
    image: PyTree  # H change


def proximal_gradients(model: Model, probe: PyTree, most: jax.Array) -> Solution:
    """FISTA with backtracking (Beck and Teboulle), and restarts (O'Donoghue and Candès)."""
    objective, params, grad, _, metric = model
    product = hessian_product(objective, model.product)
    eps = jnp.finfo(jax.tree.leaves(params)[0].dtype).eps

    def iterate(loop: tuple) -> tuple:
        now, old, age, smoothness, _, first, count = loop
        momentum = age / (age + 3)
        ahead = add_scale(now.step.change, momentum, sub(now.step.change, old.step.change))
        image = add_scale(now.image, momentum, sub(now.image, old.image))
        move, point = metric.step(objective, add(params, ahead), add(grad, image), 1 / smoothness)
        change = jax.tree.map(
            lambda x, p, d: jnp.where(p == 0, -x, d), params, point, add(ahead, move)
        )
        new = _Iterate(Step(change, point), product(change))
        size, stride = metric.norm_sq(move), sub(change, now.step.change)
        length = metric.norm_sq(stride)
        noise = (100 * eps) ** 2 * metric.norm_sq(change)
        too_long = (vdot(stride, sub(new.image, now.image)) > 1.3 * smoothness * length) & (
            length > noise
        )
        uphill = metric.norm_sq(sub(stride, move)) > length + size
        return (
            new,
            now,
            jnp.where(uphill | too_long, 0, age + 1),
            jnp.where(too_long, 1.5 * smoothness, smoothness),
            size,
            jnp.where(count == 0, size, first),
            count + 1,
        )

    def solved(loop: tuple) -> jax.Array:
        *_, smoothness, size, first, count = loop
        floor = metric.rounding(params) / (16 * smoothness**2) + eps**2 * metric.norm_sq(
            loop[0].step.change
        )
        return (count > 0) & ~(size > _FORCING * first + floor)

    smoothness = 1.1 * jnp.maximum(spectrum(objective, metric, model.product, probe).largest, 1)
    still, zero = optax.tree.zeros_like(params), 0 * smoothness
    start = _Iterate(Step(still, params), still)
    end = lax.while_loop(
        lambda loop: ~solved(loop) & (loop[-1] < most),
        iterate,
        (start, start, zero, smoothness, zero, zero, jnp.int32(0)),
    )
    (step, image), count = end[0], end[-1]
    rise = vdot(add_scale(grad, 0.5, image), step.change)
    nonsmooth = objective.penalty.nonsmooth()
    assert nonsmooth is not None
    # The penalty is known at the rounded point. Near the minimum its slope is that of the loss.
    rise += nonsmooth.change(step.point, params)
    rise -= vdot(add(grad, image), sub(step.change, sub(step.point, params)))
    decrement = jnp.maximum(-rise, metric.decrement(objective, params, grad) / smoothness)
    return Solution(step, decrement, solved(end), count + POWER_ITERATIONS)


def on_working_set(
    model: Model, site: Site, rows: Examples, probe: PyTree, most: jax.Array, width: int
) -> Solution:
    """`proximal_gradients` on the `width` features that are in use or would gain most.

    If those in use nearly fill the set, it works on all features.
    """
    objective, params, grad, _, metric = model
    assert isinstance(objective, LinearObjective) and isinstance(metric, Centred)
    trial = metric.unscaled(metric.step(objective, params, grad, 1).change)["coef"]
    pull = jnp.abs(metric.scaled(sub(grad, metric._shear_transposed(grad)))["coef"])
    used = jnp.atleast_2d(params["coef"] != 0).any(axis=0)
    # A feature that would stay at zero is ranked below the others, by how near it is to moving.
    score = jnp.atleast_2d(jnp.where(trial != 0, jnp.abs(trial), -1 / pull)).max(axis=0)
    columns = lax.top_k(jnp.where(used, jnp.inf, score), width)[1]
    fits = used.sum() <= 0.9 * width

    def narrow(tree: PyTree) -> PyTree:
        return tree | {"coef": tree["coef"][..., columns]}

    def widen(part: PyTree) -> PyTree:
        return part | {"coef": jnp.zeros_like(params["coef"]).at[..., columns].set(part["coef"])}

    product = objective.hessian_product(params, rows, site.secant, columns)
    narrowed = Centred(narrow(metric.scale), metric.centre[columns])
    small = Model(objective, narrow(params), narrow(grad), product, narrowed)
    saving = len(used) // width  # a product with the set is this many times cheaper
    part = proximal_gradients(small, narrow(probe), fits * most * saving)
    whole = proximal_gradients(model, probe, ~fits * most)
    step = Step(*map(widen, part.step))
    # The model is solved only if no feature outside the set would move from there.
    slope = add(grad, hessian_product(objective, model.product)(step.change))
    outside = metric.step(objective, step.point, slope, 1).point["coef"].at[..., columns].set(0)
    left = ((outside / metric.scale["coef"]) ** 2).sum() / 2
    part = Solution(
        step, part.decrement + left, part.complete & (left == 0), part.products // saving + 1
    )
    return choose(fits, part, whole)
