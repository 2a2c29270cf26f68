"""The Newton step of a wide model with a penalty that is not smooth, from products."""

from typing import Any, NamedTuple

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
from scsg_jax._runtime.control import kernel, while_loop
from scsg_jax._sampling.batches import Examples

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
        linear: Any = self.objective
        link = linear.link(self.predictions, self.rows)
        return one_at_a_time(linear.products_for(link, self.rows, self.secant))


class _Iterate(NamedTuple):
    step: Step
    image: PyTree  # H change


@kernel
def proximal_gradients(model: Model, probe: PyTree, most: jax.Array) -> Solution:
    """FISTA with backtracking (Beck and Teboulle), and restarts (O'Donoghue and Candès).

    It takes at `most` so many products. `probe` has covariance P⁻¹.
    """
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
