"""The default call and `optax.lbfgs` on one of the `models`, and the gaps that they leave."""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import scsg_jax as sj
from benchmarks.support.common import KEY
from benchmarks.support.models import MODELS as TABLES
from benchmarks.support.research import RESEARCH

MODELS = TABLES | RESEARCH
GAP, MEMORY, PATIENCE = 1e-5, 20, 3


def add_races(parser: argparse.ArgumentParser, default: Sequence[str]) -> None:
    def known(name: str) -> str:  # Python 3.11 cannot combine `choices` with a list as the default
        if name not in MODELS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(MODELS)}")
        return name

    text = (
        f"by default {', '.join(default)}; also {', '.join(x for x in MODELS if x not in default)}"
    )
    parser.add_argument("races", nargs="*", type=known, default=default, metavar="RACE", help=text)


def lbfgs_step(tx: Any, objective: Callable[[Any], jax.Array], params: Any, state: Any) -> Any:
    """The new parameters and state, and the objective before the step."""
    value, grad = optax.value_and_grad_from_state(objective)(params, state=state)
    updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=objective)
    return optax.apply_updates(params, updates), state, value


class Contest:
    """`ours` and `lbfgs` take `arguments` first, and return parameters, for each lane if mapped."""

    def __init__(self, name: str) -> None:
        model = MODELS[name]()
        self.arguments = jax.block_until_ready(jax.device_put((model.data, model.weights)))
        self.model = model._replace(data=None, weights=None)
        self.stages: int | None = None
        self.ours = self._mapped(lambda *x: self.solve(*x).params)
        self.lbfgs = self._mapped(self._lbfgs, 0)

    def hindsight(self, ends: Sequence[Any]) -> tuple[np.ndarray, Callable[[Any], float]]:
        """The objective at which L-BFGS may stop, and a function for the worst lane's gap.

        A gap is (f − f*) / (f(start) − f*). f* is the least that was reached, at one of `ends` or
        by L-BFGS without a target.
        """
        values = functools.partial(self._mapped(self._objective, 0), *self.arguments)
        at_start = functools.partial(self._objective, params=self.model.start)
        first = np.asarray(self._mapped(at_start)(*self.arguments))
        # A function of its own, so that no later call of `lbfgs` finds this trace in a cache.
        unstopped = jax.jit(lambda *x: self.lbfgs(*x))(
            *self.arguments, np.full_like(first, -np.inf)
        )
        least = np.nanmin([values(end) for end in (unstopped, *ends)], axis=0)

        def gap(params: Any) -> float:
            return float(np.max((np.asarray(values(params)) - least) / (first - least)))

        return least + GAP * (first - least), gap

    def until_level_with_lbfgs(self) -> float:
        """Cuts our budget, with hindsight, to the first stage that beats L-BFGS's whole budget.

        Returns the loss that L-BFGS ends with.
        """
        ends = jax.jit(lambda *x: self.lbfgs(*x))(*self.arguments, -np.inf)
        value = functools.partial(jax.jit(self._objective), *self.arguments)
        target, model = float(value(ends)), self.model
        options = {"penalty": sj.penalties.l2(model.l2)}
        result = sj.minimize(
            model.loss, model.start, self.arguments[0], key=KEY, num_stages=1, **options
        )
        while value(result.params) > target and result.status == sj.Status.BUDGET_SPENT:
            stages = int(result.num_stages) + 1
            result = sj.resume(
                model.loss, result.state, self.arguments[0], num_stages=stages, **options
            )
        self.stages = int(result.num_stages)
        return target

    def solve(self, data: Any, weights: Any) -> sj.Result:
        model = self.model
        penalty = sj.penalties.l2(model.l2) if model.l2 else None
        options = {"penalty": penalty, "weights": weights}
        options |= {"num_stages": self.stages} if self.stages else {"max_passes": model.budget}
        return sj.minimize(model.loss, model.start, data, key=KEY, **options)

    def value(self, params: Any) -> float:
        return float(self._objective(*self.arguments, params))

    def _mapped(self, function: Callable[..., Any], *more: int) -> Callable[..., Any]:
        axes = self.model.axes
        return function if axes is None else jax.vmap(function, (*axes, *more))

    def _objective(self, data: Any, weights: Any, params: Any) -> jax.Array:
        losses = jax.vmap(self.model.loss, (None, 0))(params, data)
        squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))
        return jnp.average(losses, weights=weights) + self.model.l2 / 2 * squares

    def _lbfgs(self, data: Any, weights: Any, target: jax.Array) -> Any:
        """It stops at `target`, at the budget, or after `PATIENCE` steps in a row without gain."""
        tx = optax.lbfgs(memory_size=MEMORY)
        objective = functools.partial(self._objective, data, weights)

        def proceed(loop: Any) -> jax.Array:
            _, state, steps, fruitless = loop
            arrived = optax.tree.get(state, "value") <= target
            return ~arrived & (steps < self.model.budget) & (fruitless < PATIENCE)

        def step(loop: Any) -> Any:
            params, state, steps, fruitless = loop
            params, state, before = lbfgs_step(tx, objective, params, state)
            gained = optax.tree.get(state, "value") < before
            return params, state, steps + 1, jnp.where(gained, 0, fruitless + 1)

        loop = self.model.start, tx.init(self.model.start), 0, 0
        loop = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), loop)  # or traced twice
        return jax.lax.while_loop(proceed, step, loop)[0]
