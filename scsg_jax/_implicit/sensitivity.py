"""How the mean gradient of the loss changes with the inputs, and the transpose of that.

Each reads the data once, in chunks. The `weights` of these inputs have been divided by their mean.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, where_rows, zeros_like
from scsg_jax._basics.tree import PyTree, detached, signature, strong
from scsg_jax._data.base import Data, Visit
from scsg_jax._implicit.inputs import Inputs, is_empty, merged, those_of
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._sampling.batches import Batch, Examples

_MOST_CHUNKS = 64  # in reverse mode, each adds to a whole copy of the data that moves


def push(objective: FiniteSum, params: PyTree, batch: Batch, tangents: Inputs) -> PyTree:
    """The change in the gradient at `params`."""

    def visit(total: PyTree, chunk: Examples, spare: PyTree) -> PyTree:
        rows, weights = jax.tree.map(
            xp.gather, (tangents.rows, tangents.weights), _places(objective, tangents, chunk)
        )
        chunk = chunk._replace(rows=(*chunk.rows, rows, weights))
        return add(total, objective.call(_push, chunk, params, spare, tangents.loss)[1])

    return _scan(objective, batch, tangents, visit, zeros_like(params))


def pull(
    objective: FiniteSum, params: PyTree, batch: Batch, moving: Inputs, direction: PyTree
) -> Inputs:
    """The gradient, with respect to `moving`, of the slope at `params` along `direction`."""
    structure, shapes = signature(moving._replace(penalty=None))
    which = jax.tree.map(lambda _: 0, moving)

    def enter(total: jax.Array, places: jax.Array, own: jax.Array) -> jax.Array:
        # Only copies repeat a row, and a program's padding.
        once = xp.known(objective.data.copies is None)
        return xp.scatter(total, places, own.astype(total.dtype), "set" if once else "add")

    def visit(total: Inputs, chunk: Examples, spare: PyTree) -> Inputs:
        own, shared = objective.call(_pull, chunk, params, spare, which, direction)
        places = _places(objective, moving, chunk)
        rows, weights = jax.tree.map(enter, (total.rows, total.weights), places, own)
        return Inputs(add(total.loss, shared), None, rows, weights)

    return _scan(objective, batch, moving, visit, zeros_like(structure.unflatten(shapes)))


def mean(
    function: Callable[[FiniteSum, PyTree, Examples], PyTree],
    objective: FiniteSum,
    params: PyTree,
    inputs: Inputs,
    bounded: bool = False,
) -> PyTree:
    """Of a `function` of each chunk, in a loop that JAX can differentiate in any modes.

    It is not for the host. Unless they are `bounded`, chunks grow with n.
    """

    def with_tangent(value: jax.Array, given: jax.Array) -> jax.Array:
        return value + jnp.where(jnp.isfinite(given), given - detached(given), 0).astype(
            value.dtype
        )

    def visit(_: None, chunk: Examples, spare: PyTree) -> PyTree:
        places = _places(objective, inputs, chunk)
        given = jax.tree.map(xp.gather, (inputs.rows, inputs.weights), places)
        weights, chunk = chunk.rows[1], _sound(chunk, objective, detached(params), spare)
        own = jax.tree.map(with_tangent, (those_of(inputs.rows, chunk.rows), weights), given)
        moved, rows = _moved(chunk, objective, Inputs(inputs.loss, None, *own))
        return function(moved, params, rows)

    (data, visit_chunk), batch = _visitor(objective, inputs, visit), objective.reported()
    size = data.chunk_size(batch.size, objective.most_in_a_chunk)
    size = size if bounded else max(size, batch.size // _MOST_CHUNKS)

    @jax.checkpoint
    def term(first: jax.Array) -> PyTree:
        picks, positions = data.chunk_of(batch, first + xp.iota(size))
        return visit_chunk(None, data.take(picks), positions)

    firsts = jnp.arange(0, batch.size, size, dtype=jnp.int32)
    start = zeros_like(jax.eval_shape(term, firsts[0]))
    return jax.lax.scan(lambda total, k: (add(total, term(k)), None), start, firsts)[0]


def _places(objective: FiniteSum, moving: Inputs, chunk: Examples) -> tuple[PyTree, Any]:
    """Where the chunk's rows and weights are in the arrays that move."""
    data, weights = objective.data, objective.data.weights
    index = data.row_of(chunk.index)
    rows = jax.tree.map(lambda _: data.stored_at(index), moving.rows)
    moves = weights is not None and moving.weights is not None
    return rows, weights.stored_at(index) if moves else None  # type: ignore[union-attr]


def _scan(
    objective: FiniteSum, batch: Batch, moving: Inputs, visit: Callable[..., Any], total: PyTree
) -> PyTree:
    if not is_empty((moving.rows, moving.weights)):
        batch = batch if objective.data.is_unlimited else objective.everything()
    elif is_empty(moving.loss):
        return total
    data, visit_chunk = _visitor(objective, moving, visit)
    return data.scan(batch, visit_chunk, total, most=objective.most_in_a_chunk)


def _visitor(objective: FiniteSum, moving: Inputs, visit: Callable[..., Any]) -> tuple[Data, Visit]:
    """Calls `visit(total, chunk, spare)`. The chunk's `rows` are its rows and its moving weights.

    A weight of 0 has a derivative too, so such a row is then read. If its loss is not finite, the
    `spare` row stands in for it.
    """
    data, spare = objective.data, None
    weights, weighting = data.weights, data.weighting
    if moving.weights is not None and weighting is not None:
        data = dataclasses.replace(data, weights=None, weighting=None)
        first = weighting.heaviest.reshape(1) * (data.copies.count if data.copies else 1)
        spare = data.take_for_kernel(Examples(first)).rows

    def visit_chunk(total: PyTree, chunk: Examples, _: jax.Array) -> PyTree:
        chunk, own = data.for_a_kernel(chunk), None
        if spare is not None and weights is not None and weighting is not None:
            own = weights.read(data.row_of(chunk.index)) / weighting.mean
        return visit(total, chunk._replace(rows=(chunk.rows, own)), spare)

    return data, visit_chunk


def _sound(examples: Examples, objective: FiniteSum, params: PyTree, spare: PyTree) -> Examples:
    """The examples with just their rows, none of which spoils the mean."""
    rows, weights = examples.rows[:2]
    examples = examples._replace(rows=rows)
    if spare is None:
        return examples
    counts = examples.weigh(weights) > 0
    usable = counts | jnp.isfinite(objective.losses(params, examples))
    rows = jax.tree.map(lambda x, other: where_rows(usable, x, other), rows, spare)
    return examples._replace(rows=rows).reweighted(usable)


def _moved(examples: Examples, objective: FiniteSum, to: Inputs) -> tuple[FiniteSum, Examples]:
    examples = examples._replace(rows=merged(to.rows, examples.rows))
    return (
        dataclasses.replace(objective, function=merged(to.loss, objective.function)),
        examples if to.weights is None else examples.reweighted(to.weights),
    )


def _now(examples: Examples, objective: FiniteSum, which: Inputs, weights: Any) -> Inputs:
    loss, rows = those_of(which.loss, objective.function), those_of(which.rows, examples.rows)
    return Inputs(loss, None, rows, weights)


def _push(
    examples: Examples, objective: FiniteSum, params: PyTree, spare: PyTree, loss: PyTree
) -> tuple[None, PyTree]:
    _, weights, rows, new_weights = examples.rows
    examples = _sound(examples, objective, params, spare)
    counts = (examples if weights is None else examples.reweighted(weights)).weight != 0
    rows = jax.tree.map(lambda x: where_rows(counts, x, 0), rows)  # type: ignore[arg-type]
    tangents = Inputs(loss, None, rows, new_weights)
    now = _now(examples, objective, tangents, weights)

    def grad(inputs: Inputs) -> PyTree:
        moved, rows = _moved(examples, objective, inputs)
        return moved.grad(params, rows)

    def losses(inputs: Inputs) -> jax.Array:
        moved, rows = _moved(examples, objective, inputs)
        return rows.weigh(moved.losses(params, rows))

    return None, objective.modes.change(grad, losses, now, strong(tangents, now))[1]


def _pull(
    examples: Examples,
    objective: FiniteSum,
    params: PyTree,
    spare: PyTree,
    which: Inputs,
    direction: PyTree,
) -> tuple[PyTree, PyTree]:
    weights, examples = examples.rows[1], _sound(examples, objective, params, spare)

    def by_inputs(x: PyTree) -> Inputs:
        def mean(inputs: Inputs) -> jax.Array:
            moved, rows = _moved(examples, objective, inputs)
            return rows.mean(moved.losses(x, rows))

        return objective.modes.grad(mean, _now(examples, objective, which, weights))

    found = objective.change(by_inputs, params, direction, examples)[1]
    return (found.rows, found.weights), found.loss
