"""MSVRG: SVRG that takes the step size of SGD when that is larger."""

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree, Scalar, is_traced
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State


class MSVRG(Method):
    step_size: Scalar  # a leaf, so that sweep and compare can vary it
    sgd_step_size: Scalar  # c / √T

    def init(self, objective: Objective, params: PyTree) -> PyTree:
        return jax.tree.map(jnp.copy, params)  # state.memory: the iterate picked so far

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        # The pick is from this stage with probability 1 / (stages so far).
        bounds = jnp.array([state.num_stages + 1, objective.size])
        stage, step = jax.random.randint(key, (2,), 0, bounds)
        carry = state.params, state.memory, jnp.where(stage == 0, step, -1)
        return Stage(carry, length=objective.size, anchor=objective.anchor(state.params))

    def inner_step(
        self, objective: Objective, stage: Stage, carry: PyTree, examples: Examples
    ) -> PyTree:
        assert stage.anchor is not None
        x, picked, countdown = carry
        direction = objective.variance_reduced_grad(x, stage.anchor, examples)
        moved = objective.descend(x, direction, jnp.maximum(self.step_size, self.sgd_step_size))
        return moved, optax.tree.where(countdown == 0, x, picked), countdown - 1

    def end(self, objective: Objective, stage: Stage, carry: PyTree) -> tuple[PyTree, PyTree]:
        return carry[0], carry[1]


def msvrg(
    step_size: Scalar, *, sgd_constant: Scalar = 0.0, total_steps: int | None = None
) -> Method:
    """MSVRG: stages of n SVRG steps, with the step size max(`step_size`, c/√T).

    Its guarantee is for an iterate picked at random, which is `result.state.memory`. As for every
    method, `result.params` is the last stage end.

    Args:
        step_size: The step size of SVRG.
        sgd_constant: c. It depends on f(start) − f* and a bound on the gradients, so the default
            leaves it out.
        total_steps: T, the inner steps of the whole run.

    References:
        Reddi, Hefny, Sra, Póczós and Smola, Stochastic Variance Reduction for Nonconvex
        Optimization, arXiv:1603.06160.
    """
    checks.positive("sgd_constant", sgd_constant, or_zero=True)
    if total_steps is None and (is_traced(sgd_constant) or sgd_constant > 0):
        raise ValueError("sgd_constant needs total_steps, the inner steps of the whole run.")
    steps = 1 if total_steps is None else checks.count("total_steps", total_steps)
    return MSVRG(checks.positive("step_size", step_size), sgd_constant / steps**0.5)
