"""Any optax optimiser as a method, on the minibatches that `sgd` draws."""

# The solver hands a method of this package the whole objective, and not just its public view.
# mypy: disable-error-code="override"

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import add, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, static, wide_types, working_dtype
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import sample_subset
from scsg_jax._state import State
from scsg_jax._tracing.functions import trace

Factory = Callable[[Any], optax.GradientTransformation]


class FromOptax(Method):
    """Both functions take the step size first. In a run, their traces take their place."""

    first_state: Any
    update: Any
    batch_size: int = static()
    searches: bool = static(default=False)  # whether it evaluates the loss for itself

    def _traced(self, params: PyTree) -> Method:
        params, number = wide_types(params), np.ones((), working_dtype(params))
        first_state = trace(self.first_state, number, params)
        try:
            update = trace(self.update, number, params, first_state.result, params, number)
        except TypeError as error:
            if "value_fn" not in str(error):
                raise
            return dataclasses.replace(self, first_state=first_state, searches=True)
        return dataclasses.replace(self, first_state=first_state, update=update)

    def takes_any_size(self, n: int) -> bool:
        return self.batch_size < n

    def init(self, objective: FiniteSum, params: PyTree) -> PyTree:
        return self.first_state(getattr(self, "step_size", 1.0), params)

    def begin(self, objective: FiniteSum, state: State, key: jax.Array) -> Stage:
        params, batch = state.params, sample_subset(key, objective.size, self.batch_size)
        anchor = objective.anchor(params, batch)
        charge, pull = jax.value_and_grad(objective.penalty.value)(params)
        extras = {}
        if self.searches:
            rows = objective.data.take(batch.at(jnp.arange(batch.limit, dtype=jnp.int32)))
            extras["value_fn"] = lambda x: (
                rows.mean(objective.losses(x, rows)) + objective.penalty.value(x)
            )
        grad, step_size = add(anchor.grad, pull), getattr(self, "step_size", 1.0)
        updates, memory = self.update(
            step_size, grad, state.memory, params, anchor.value + charge, **extras
        )
        params = optax.apply_updates(params, updates)
        return Stage(objective.descend(params, zeros_like(params), 1e-20), 0, anchor, memory)

    def end(self, objective: FiniteSum, stage: Stage, carry: PyTree) -> tuple[PyTree, PyTree]:
        return carry, stage.notes


class FromFactory(FromOptax):
    step_size: Scalar = 1.0


def _first_state(factory: Factory, step_size: Scalar, params: PyTree) -> PyTree:
    return _built(factory, step_size).init(params)


def _update(
    factory: Factory,
    step_size: Scalar,
    grad: PyTree,
    state: PyTree,
    params: PyTree,
    value: Scalar,
    **extras: Any,
) -> tuple[PyTree, PyTree]:
    return _built(factory, step_size).update(grad, state, params, value=value, grad=grad, **extras)


def _built(factory: Factory, step_size: Scalar) -> optax.GradientTransformationExtraArgs:
    optimizer = factory(step_size)
    if not _is_an_optimizer(optimizer):
        raise TypeError(f"optimizer(step_size) must be an optax optimiser, not {optimizer!r}.")
    return optax.with_extra_args_support(optimizer)


def _is_an_optimizer(x: Any) -> bool:
    return hasattr(x, "init") and hasattr(x, "update")


def from_optax(
    optimizer: optax.GradientTransformation | Factory,
    batch_size: int,
    *,
    step_size: Scalar | optax.Schedule | None = None,
) -> Method:
    """Minibatch steps by an optax optimiser. A stage is one step, on the batch that `sgd` draws.

    The optimiser gets the gradient of the penalty with that of the loss, so l1 leaves no exact
    zeros. A constraint projects each step, which with an adaptive optimiser suits only bounds.
    `state.memory` is the optimiser's state. What its line search evaluates is not counted as cost.

    Args:
        optimizer: Such as `optax.adam(1e-3)`. Or a function of the learning rate, such as
            `optax.adam`, whose `step_size` `sweep` and `compare` can then vary.
        batch_size: The examples in a step, drawn without replacement. It is capped at n.
        step_size: For a function: a number, or a schedule of the step number. A sweep's
            `step_sizes` multiply a schedule.

    Example:
        ```python
        import jax, jax.numpy as jnp, optax, scsg_jax as sj

        loss, data = lambda m, x: (m - x) ** 2 / 2, jnp.linspace(0, 2, 1000)
        adam = sj.from_optax(optax.adam, 10, step_size=optax.cosine_decay_schedule(0.1, 500))
        result = sj.minimize(loss, 0.0, data, adam, key=jax.random.key(0), num_stages=500)
        assert abs(result.params - 1) < 0.05
        ```
    """
    given: Any = optimizer
    batch_size = checks.count("batch_size", batch_size)

    def parts(factory: Factory) -> tuple[Any, Any]:
        first_state, update = (functools.partial(x, factory) for x in (_first_state, _update))
        return Partial(first_state), Partial(update)

    if _is_an_optimizer(given):
        if step_size is not None:
            raise TypeError(
                "optimizer has its learning rate already; with step_size, pass the function that "
                "makes it, such as optax.adam."
            )
        return FromOptax(*parts(lambda _: given), batch_size)
    if not callable(given) or step_size is None:
        raise TypeError(
            "optimizer must be an optax optimiser, such as optax.adam(1e-3), or else a function "
            "of the learning rate, as in from_optax(optax.adam, 32, step_size=1e-3)."
        )
    if callable(schedule := step_size):
        return FromFactory(*parts(lambda scale: given(lambda k: scale * schedule(k))), batch_size)
    return FromFactory(*parts(given), batch_size, step_size=checks.positive("step_size", step_size))
