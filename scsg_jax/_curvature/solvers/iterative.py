"""The Newton step of a wide model with a penalty that is not smooth, from products."""

import dataclasses
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    add,
    add_scale,
    sub,
    vdot,
    zeros_like,
)
from scsg_jax._basics.tree import PyTree, working_dtype
from scsg_jax._curvature.layered import Layered
from scsg_jax._curvature.metric import (
    POWER_ITERATIONS,
    Metric,
    Product,
    Step,
    spectrum,
)
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._objective.derivatives import Secant, one_at_a_time
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._runtime.control import cond, kernel, while_loop
from scsg_jax._sampling.batches import Examples, power_of_two

_FORCING = 1e-6  # of the squared residual: Nocedal and Wright's η is 1e-3


class Model(NamedTuple):
    """grad · d + ½ dᵀ H d + h(params + d), where H is the Hessian of `rows` with the ridge."""

    objective: FiniteSum
    params: PyTree
    grad: PyTree
    metric: Metric
    rows: Examples
    secant: Secant
    predictions: jax.Array | None = None  # of a linear model, if `rows` lack some of its features

    @staticmethod
    def of(
        objective: FiniteSum, params: PyTree, grad: PyTree, metric: Metric, secant: Secant
    ) -> "Model":
        """With all the data."""
        rows = objective.data.all_for_a_kernel(working_dtype(grad))
        objective = objective.centred(objective.centre.simplified()).for_kernels()
        return Model(objective, params, grad, metric, rows, secant)

    def loss_product(self) -> Product:
        """Multiplication by H without the ridge."""
        if self.predictions is None:
            return one_at_a_time(self.objective.products(self.params, self.rows, self.secant, 1))
        assert isinstance(self.objective, LinearSum)
        link = self.objective.link(self.predictions, self.rows)
        return one_at_a_time(self.objective.products_for(link, self.rows, self.secant))


def solve(model: Model, probe: PyTree, most: jax.Array, n: int) -> Solution:
    """In at `most` so many products. `probe` has covariance P⁻¹."""
    objective, penalty = model.objective, model.objective.penalty
    width = max(256, 2 * power_of_two(n))  # a lasso uses at most n features; as many are candidates
    lasso = objective.structure.dense_linear and penalty.is_elastic_net()
    if lasso and 2 * width <= model.params["coef"].shape[-1]:
        return on_working_set(model, probe, most, width)
    return proximal_gradients(model, probe, most)


class _Iterate(NamedTuple):
    step: Step
    image: PyTree  # H change


@kernel
def proximal_gradients(model: Model, probe: PyTree, most: jax.Array) -> Solution:
    """FISTA with backtracking (Beck and Teboulle), and restarts (O'Donoghue and Candès)."""
    objective, params, grad, metric, *_ = model
    loss_product = model.loss_product()
    eps = xp.eps(jax.tree.leaves(params)[0].dtype)

    def iterate(loop: tuple) -> tuple:
        now, old, age, smoothness, _, first, count = loop
        momentum = age / (age + 3)
        ahead = add_scale(now.step.change, momentum, sub(now.step.change, old.step.change))
        image = add_scale(now.image, momentum, sub(now.image, old.image))
        move, point = metric.step(objective, add(params, ahead), add(grad, image), 1 / smoothness)
        change = jax.tree.map(
            lambda x, p, d: xp.where(p == 0, -x, d), params, point, add(ahead, move)
        )
        new = _Iterate(Step(change, point), objective.with_ridge(change, loss_product(change)))
        size, stride = metric.norm_sq(move), sub(change, now.step.change)
        length = metric.norm_sq(stride)
        roundoff = (100 * eps) ** 2 * metric.norm_sq(change)
        too_long = (vdot(stride, sub(new.image, now.image)) > 1.3 * smoothness * length) & (
            length > roundoff
        )
        uphill = metric.norm_sq(sub(stride, move)) > length + size
        return (
            new,
            now,
            xp.where(uphill | too_long, 0, age + 1),
            xp.where(too_long, 1.5 * smoothness, smoothness),
            size,
            xp.where(count == 0, size, first),
            count + 1,
        )

    def solved(loop: tuple) -> jax.Array:
        *_, smoothness, size, first, count = loop
        floor = metric.rounding(params) / (16 * smoothness**2) + eps**2 * metric.norm_sq(
            loop[0].step.change
        )
        return (count > 0) & ~(size > _FORCING * first + floor)

    smoothness = 1.1 * xp.maximum(spectrum(objective, metric, loss_product, probe).largest, 1)
    still, zero = zeros_like(params), 0 * smoothness
    start = _Iterate(Step(still, params), still)
    end = while_loop(
        lambda loop: ~solved(loop) & (loop[-1] < most),
        iterate,
        (start, start, zero, smoothness, zero, zero, xp.int32(0)),
    )
    (step, image), count = end[0], end[-1]
    rise = vdot(add_scale(grad, 0.5, image), step.change)
    nonsmooth = objective.penalty.nonsmooth()
    assert nonsmooth is not None
    # The penalty is known at the rounded point. Near the minimum its slope is that of the loss.
    rise += nonsmooth.change(step.point, params)
    rise -= vdot(add(grad, image), sub(step.change, sub(step.point, params)))
    decrement = xp.maximum(-rise, metric.decrement(objective, params, grad) / smoothness)
    return Solution(step, decrement, solved(end), products=count + POWER_ITERATIONS)


def on_working_set(model: Model, probe: PyTree, most: jax.Array, width: int) -> Solution:
    """`proximal_gradients` on the `width` features that are in use or would gain most.

    If those in use nearly fill the set, it works on all features.
    """
    objective, params, grad, metric, rows, secant, _ = model
    assert isinstance(objective, LinearSum) and isinstance(metric, Layered)
    trial = metric.unscaled(metric.step(objective, params, grad, 1).change)["coef"]
    pull = abs(metric.scaled(metric.centred(grad))["coef"])
    used = xp.atleast_2d(params["coef"] != 0).any(axis=0)
    # A feature that would stay at zero is ranked below the others, by how near it is to moving.
    score = xp.atleast_2d(xp.where(trial != 0, abs(trial), -1 / pull)).max(axis=0)
    columns = xp.largest(xp.where(used, xp.inf, score), width)
    fits = used.sum() <= 0.9 * width
    inside = xp.scatter(xp.zeros(len(used), bool), columns, True, "set")

    def narrow(tree: PyTree) -> PyTree:
        return tree | {"coef": tree["coef"][..., columns]}

    def widen(part: PyTree) -> PyTree:
        return part | {
            "coef": xp.scatter(zeros_like(params["coef"].T), columns, part["coef"].T, "set").T
        }

    def on_the_set() -> Solution:
        (features, *others), (block,) = rows.rows, metric.blocks
        small = Model(
            dataclasses.replace(objective, penalty=objective.penalty.on_features(columns)),
            *(narrow(params), narrow(grad)),
            Layered(
                narrow(metric.scale), (dataclasses.replace(block, centre=block.centre[columns]),)
            ),
            rows._replace(rows=(xp.take(features, columns, axis=1), *others)),
            secant,
            objective.predict(params, rows),
        )
        saving = len(used) // width  # a product with the set is this many times cheaper
        part = proximal_gradients(small, narrow(probe), fits * most * saving)
        step = Step(*map(widen, part.step))
        # The model is solved only if no feature outside the set would move from there.
        slope = add(grad, objective.with_ridge(step.change, model.loss_product()(step.change)))
        outside = xp.where(inside, 0, metric.step(objective, step.point, slope, 1).point["coef"])
        left = ((outside / metric.scale["coef"]) ** 2).sum() / 2
        complete = part.complete & (left == 0)
        return Solution(step, part.decrement + left, complete, products=part.products // saving + 1)

    return cond(fits, on_the_set, lambda: proximal_gradients(model, probe, ~fits * most))
