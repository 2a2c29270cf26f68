"""SAGA, which remembers each example's last gradient."""

import logging
import math
import os
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.algebra import add_scale
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._methods.tables import read_once
from scsg_jax._objective.view import Objective, variance_reduced
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import Examples
from scsg_jax._state import State

_COPIES = 4  # the state and the stage under way, before and after a call


class Table(NamedTuple):
    grads: PyTree  # (n, ...): each example's gradient where it was last drawn
    mean: PyTree  # their mean, shaped like the parameters


class SAGA(Method):
    gradients_per_example: ClassVar[int] = 1

    step_size: Scalar

    def check_problem(self, objective: Any, params: PyTree) -> None:
        objective.data.check_passable()  # before its table is made

    def init(self, objective: Objective, params: PyTree) -> Table:
        shapes = objective.example_grad_shapes(params)
        _check_fits(
            objective.size * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
        )
        grads = jax.tree.map(lambda x: jnp.zeros((objective.size, *x.shape), x.dtype), shapes)
        return Table(grads, optax.tree.zeros_like(params))

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        n, params, first = objective.size, state.params, state.num_stages == 0

        def enter(table: Table, examples: Examples, rows: jax.Array) -> Table:
            grads = objective.example_grads(params, examples)
            mean = add_scale(table.mean, len(rows) / n, objective.expand(grads, examples, params))
            return Table(_store(table.grads, rows, grads), mean)

        table = when(first, lambda table: objective.scan(params, enter, table), state.memory)
        return Stage((params, table), n, extra_examples=first * n, extra_gradients=first * n)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: tuple[PyTree, Table], examples: Examples
    ) -> tuple[PyTree, Table]:
        params, table = carry
        new = objective.example_grads(params, examples)
        old = read_once(table.grads, examples.index)
        new = jax.tree.map(lambda x, y: jnp.where(y == y, x, y), new, old)  # the write needs `old`
        change = objective.expand(optax.tree.sub(new, old), examples, params)
        params = objective.descend(params, variance_reduced(change, table.mean), self.step_size)
        mean = add_scale(table.mean, 1 / objective.size, change)
        return params, Table(_store(table.grads, examples.index, new), mean)

    def end(
        self, objective: Objective, stage: Stage, carry: tuple[PyTree, Table]
    ) -> tuple[PyTree, Table]:
        return carry


def _store(table: PyTree, rows: jax.Array, grads: PyTree) -> PyTree:
    return jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), table, grads)


def _check_fits(size: int) -> None:
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
    if memory == math.inf and hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    message = f"SAGA's table of gradients takes {size / 1e9:.3g} GB"
    if _COPIES * size > memory:
        raise ValueError(
            f"{message}, and a run holds up to {_COPIES} copies, but the device has "
            f"{memory / 1e9:.3g} GB; use svrg, or a loss from sj.losses (a far smaller table)."
        )
    logging.getLogger("scsg_jax").log(logging.WARNING if size > 1e8 else logging.INFO, message)


def saga(step_size: Scalar) -> Method:
    """SAGA: x ← x − η (∇fᵢ(x) − φᵢ + mean φ), and then φᵢ ← that ∇fᵢ(x).

    A stage is n steps. The first also fills the table φ at the starting point, which costs a pass.
    With a loss from `sj.losses` the table holds n residuals. Otherwise it holds n whole gradients:
    its size is logged to the `scsg_jax` logger, as a warning above 100 MB, and one that cannot fit
    is refused.

    Args:
        step_size: η. Its paper takes 1/(3L).

    References:
        Defazio, Bach and Lacoste-Julien, SAGA, arXiv:1407.0202.
    """
    return SAGA(checks.positive("step_size", step_size))
