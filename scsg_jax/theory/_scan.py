"""One number for each example, summarised over the data in chunks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from scsg_jax._basics import checks, pairs
from scsg_jax._basics.tree import Loss, PyTree, is_traced, under_jit, widen, working_dtype
from scsg_jax._data.load import Access
from scsg_jax._data.total import Total
from scsg_jax._objective.build import checked_terms
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program
from scsg_jax._sampling.batches import Examples, sample_subset
from scsg_jax._solve.placement import Placement

Quantity = Callable[[Any, PyTree, Examples], jax.Array]


class Summary(NamedTuple):
    mean: jax.Array
    mean_sq: jax.Array
    largest: jax.Array


class Point(NamedTuple):
    """An objective, and the parameters at which to look at it."""

    objective: FiniteSum
    params: PyTree

    @staticmethod
    def of(loss: Loss, params: PyTree, data: PyTree) -> "Point":
        params = checks.params(params)
        terms = checked_terms(loss, params, data)
        traced = is_traced((params, terms.intake.values)) or under_jit()
        access = Access.TRACED if traced else Access.PROGRAM
        objective = terms.objective(access, working_dtype(params))
        objective.data.check_passable("sj.theory")
        return Point(objective, widen(pairs.split(params)))

    def call(self, function: Callable[..., PyTree]) -> PyTree:
        """`function(objective, params)`, wherever the data lives."""
        return Placement.of(self.params, self.objective).call(function, *self)

    def summarise(self, quantity: Quantity, key: Any = None, size: int | None = None) -> Summary:
        """Over all the data, or over `size` examples drawn without replacement."""
        size = min(size or self.objective.size, self.objective.size)
        return self.call(lambda *point: _summarise(*point, key, quantity, size))


@program("quantity", "size")
def _summarise(
    objective: FiniteSum, params: PyTree, key: Any, quantity: Quantity, size: int
) -> Summary:
    def visit(carry: tuple[Total, jax.Array], chunk: Examples, _: jax.Array) -> PyTree:
        values = quantity(objective, params, chunk).astype(carry[1].dtype)  # padding repeats a row
        total = carry[0].add(chunk.mean(jnp.stack([values, values**2], axis=1)))
        return total, jnp.maximum(carry[1], values.max())

    batch, dtype = sample_subset(key, objective.size, size), working_dtype(params)
    start = Total(jnp.zeros(2, dtype), jnp.zeros(2, dtype)), jnp.full((), -jnp.inf, dtype)
    total, largest = objective.data.scan(batch, visit, start, most=objective.most_rows(params))
    return Summary(total.sum[0], total.sum[1], largest)
