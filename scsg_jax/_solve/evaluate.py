"""`evaluate`: the objective's value, and its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from scsg_jax._basics import checks, pairs, xp
from scsg_jax._basics.algebra import vdot
from scsg_jax._basics.tree import (
    Loss,
    PyTree,
    detached,
    is_traced,
    strong,
    under_jit,
    widen,
    working_dtype,
)
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data.load import Access, is_local
from scsg_jax._implicit import sensitivity
from scsg_jax._implicit.inputs import Inputs, is_empty, merged, relative, those_of
from scsg_jax._objective.build import CHECKED_ROWS, checked_terms
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.control import program, to_host
from scsg_jax._runtime.settings import relaxed
from scsg_jax._sampling.batches import Examples
from scsg_jax._solve.placement import Placement
from scsg_jax._solve.result import Result


@relaxed
def evaluate(
    loss: Loss, params: PyTree, data: PyTree, *, penalty: Penalty | None = None, weights: Any = None
) -> jax.Array:
    """The objective that `minimize` minimises, at `params`: the mean loss plus the penalty.

    It reads the data in chunks, and works under `jit`, `vmap` and `grad`. A constraint counts as 0.
    For `with_keys` without `copies` it is an estimate, from a fixed sample of at least 65,536
    examples that has every row. The arguments are those of `minimize`.

    Example:
        ```python
        import jax.numpy as jnp, scsg_jax as sj

        loss, data = lambda m, x: (m - x) ** 2, jnp.array([1.0, 3.0])
        assert sj.evaluate(loss, 2.0, data, penalty=sj.penalties.l1(0.5)) == 2
        ```
    """
    if isinstance(params, Result):
        raise TypeError("params is a Result; pass result.params.")
    params = checks.params(params)
    terms, dtype = checked_terms(loss, params, data, weights, penalty), working_dtype(params)
    terms.intake.check_codes(CHECKED_ROWS)
    params, values = pairs.split(params), terms.intake.values
    arguments = params, terms.loss, terms.penalty, values
    if not under_jit() and on_cpu() and all(map(is_local, jax.tree.leaves(arguments[:3]) + values)):
        with xp.using_host():
            objective = terms.objective(Access.HOST, dtype)
            point = widen(strong(to_host(params)))
            return jnp.asarray(_mean_loss(objective, point) + objective.penalty.value(point), dtype)

    access = Access.TRACED if under_jit() or is_traced((params, values)) else Access.PROGRAM
    objective, inputs = terms.detached().objective(access, dtype), Inputs.of(terms)
    if inputs.weights is not None:
        counts = getattr(objective.data.weights, "counts", (objective.data.num_rows,))
        inputs = inputs._replace(weights=relative(inputs.weights, counts))

    def total(objective: FiniteSum, params: PyTree, inputs: Inputs, penalty: Penalty) -> jax.Array:
        params = widen(jax.tree.map(jnp.asarray, params))
        found = _with_derivatives(objective, params, inputs) + penalty.value(params)
        return found.astype(dtype)

    place = Placement.of(params, objective)
    return place.call(total, objective, params, inputs._replace(penalty=None), terms.penalty)


@program()
def _mean_loss(objective: FiniteSum, params: PyTree) -> jax.Array:
    def of_chunk(chunk: Examples) -> jax.Array:
        return chunk.mean(objective.values(params, chunk))

    return objective.mean(of_chunk, objective.reported())


@jax.custom_jvp
def _with_derivatives(objective: FiniteSum, params: PyTree, inputs: Inputs) -> jax.Array:
    """`objective` holds the values of `inputs` as constants."""
    return _mean_loss(objective, params)


@relaxed
def _rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The gradient in the parameters is the solver's own, which any loss has."""
    objective, params, inputs = primals
    _, move, changes = jax.tree.map(lambda x: None if type(x) is SymbolicZero else x, tangents)
    value, objective = _with_derivatives(*primals), detached(objective)
    change = jnp.zeros_like(value)
    if not is_empty(move):
        change += vdot(those_of(move, _gradient(objective, params, inputs)), move)
    if not is_empty(changes):
        now = those_of(changes, inputs)
        change += jax.jvp(lambda x: _value(objective, params, merged(x, inputs)), [now], [changes])[
            1
        ]
    return value, change.astype(value.dtype)


_with_derivatives.defjvp(_rule, symbolic_zeros=True)


@program()
def _gradient(objective: FiniteSum, params: PyTree, inputs: Inputs) -> PyTree:
    return sensitivity.mean(FiniteSum.grad, objective, params, inputs, bounded=True)


@program()
def _value(objective: FiniteSum, params: PyTree, inputs: Inputs) -> jax.Array:
    def of_chunk(objective: FiniteSum, params: PyTree, chunk: Examples) -> jax.Array:
        return chunk.mean(objective.losses(params, chunk))

    return sensitivity.mean(of_chunk, objective, params, inputs, bounded=is_empty(inputs.rows))
