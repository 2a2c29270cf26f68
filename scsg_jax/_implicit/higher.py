"""The minimiser's derivative once more, in operations that JAX can differentiate again.

The minimiser x is a root of F = g, or with a kink in the penalty, of F = x − p(x − t g). So
∂F/∂x ẋ = −Ḟ. JAX differentiates that system, and each order solves it with the same matrix.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax

from scsg_jax._basics.algebra import add, mul, ravel, sub
from scsg_jax._basics.tree import PyTree, detached, strong, types_of, widen
from scsg_jax._implicit import sensitivity
from scsg_jax._implicit.derivative import Derivative
from scsg_jax._implicit.inputs import Inputs, merged, those_of
from scsg_jax._objective.finite_sum import FiniteSum


def differentiable_map(
    derivative: Derivative, params: PyTree, inputs: Inputs, moving: Inputs, transposed: bool
) -> Callable[[PyTree], PyTree]:
    """`derivative.forward` or its transpose. Only `params` and `inputs` carry tangents."""
    objective, (local, _, steps) = derivative.objective, derivative.point
    objective.data.check_passable("a second derivative through a fit")
    local = add(
        local, objective.centre.shifted(widen(sub(params, detached(params))), 1, exactly=False)
    )

    def condition(x: PyTree, inputs: Inputs) -> PyTree:
        moved = dataclasses.replace(objective, penalty=merged(inputs.penalty, objective.penalty))
        grad = sensitivity.mean(FiniteSum.grad, objective, x, inputs)
        grad = strong(moved.with_ridge(x, grad), x)
        if (kinked := moved.penalty.nonsmooth()) is None:
            return grad
        return sub(x, kinked.prox_and_shrinkage(sub(x, mul(steps, grad)), steps)[0])

    now, unravel = those_of(moving, inputs), ravel(local)[1]
    by_params = jax.linearize(lambda x: condition(x, inputs), local)[1]
    by_inputs = jax.linearize(lambda some: condition(local, merged(some, inputs)), now)[1]

    def flat(function: Callable[[PyTree], PyTree]) -> Callable[..., jax.Array]:
        """JAX cannot transpose a solve if some array of its target is known to be zero."""
        return lambda *args: ravel(function(unravel(args[-1])))[0]

    def forward(tangents: Inputs) -> PyTree:
        change = jax.lax.custom_linear_solve(
            flat(by_params),
            -ravel(by_inputs(strong(tangents, now)))[0],
            flat(derivative.inverse),
            flat(functools.partial(derivative.inverse, transposed=True)),
        )
        return strong(objective.centre.shifted(unravel(change), -1, exactly=False), params)

    if not transposed:
        return forward
    return lambda cotangent: jax.linear_transpose(forward, types_of(now))(cotangent)[0]
