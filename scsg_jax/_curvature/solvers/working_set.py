"""FISTA on only some features of a wide, dense lasso, which uses at most n of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, zeros_like
from scsg_jax._basics.tree import PyTree, flatten
from scsg_jax._curvature.layered import Layered
from scsg_jax._curvature.metric import Step
from scsg_jax._curvature.solvers.iterative import Model, proximal_gradients
from scsg_jax._curvature.solvers.solution import Solution
from scsg_jax._runtime.control import cond
from scsg_jax._sampling.batches import power_of_two


def solve(model: Model, probe: PyTree, most: jax.Array, n: int) -> Solution:
    """`proximal_gradients`, on a working set if that leaves out most of the features."""
    structure, width = model.objective.structure, max(256, 2 * power_of_two(n))
    weights = structure.weights if structure.dense_linear else None
    lasso = model.objective.penalty.is_elastic_net()
    if weights and lasso and 2 * width <= weights.of(model.params).shape[-1]:
        return _on_working_set(model, probe, most, width)
    return proximal_gradients(model, probe, most)


def _on_working_set(model: Model, probe: PyTree, most: jax.Array, width: int) -> Solution:
    """The set has the `width` features that are in use or would gain most, unless they overflow."""
    objective: Any
    objective, params, grad, metric, rows, secant, _ = model
    assert isinstance(metric, Layered)
    weights = objective.structure.weights
    trial = weights.of(metric.unscaled(metric.step(objective, params, grad, 1).change))
    pull = abs(weights.of(metric.scaled(metric.centred(grad))))
    used = (weights.of(params) != 0).any(axis=0)
    # A feature that would stay at zero is ranked below the others, by how near it is to moving.
    score = xp.where(trial != 0, abs(trial), -1 / pull).max(axis=0)
    columns = xp.largest(xp.where(used, xp.inf, score), width)
    fits = used.sum() <= 0.9 * width
    inside = xp.scatter(xp.zeros(len(used), bool), columns, True, "set")

    def with_weights(change: Callable[[jax.Array], jax.Array], tree: PyTree) -> PyTree:
        leaves, structure = flatten(tree)
        leaves[weights.leaf] = change(leaves[weights.leaf])
        return structure.unflatten(leaves)

    def narrow(tree: PyTree) -> PyTree:
        return with_weights(lambda x: x[..., columns], tree)

    def widen(part: PyTree) -> PyTree:
        none = jax.tree.leaves(zeros_like(params))[weights.leaf].T
        return with_weights(lambda x: xp.scatter(none, columns, x.T, "set").T, part)

    def on_the_set() -> Solution:
        (narrowed, own_rows), (block,) = objective.on_features(columns, rows), metric.blocks
        block = dataclasses.replace(block, centre=block.centre[columns], moves=block.moves[columns])
        scaling, predictions = (
            Layered(narrow(metric.scale), (block,)),
            objective.predict(params, rows),
        )
        small = Model(
            narrowed, narrow(params), narrow(grad), scaling, own_rows, secant, predictions
        )
        saving = len(used) // width  # a product with the set is this many times cheaper
        part = proximal_gradients(small, narrow(probe), fits * most * saving)
        step = Step(*map(widen, part.step))
        # The model is solved only if no feature outside the set would move from there.
        slope = add(grad, objective.with_ridge(step.change, model.loss_product()(step.change)))
        outside = xp.where(
            inside, 0, weights.of(metric.step(objective, step.point, slope, 1).point)
        )
        left = ((outside / weights.of(metric.scale)) ** 2).sum() / 2
        complete = part.complete & (left == 0)
        return Solution(step, part.decrement + left, complete, products=part.products // saving + 1)

    return cond(fits, on_the_set, lambda: proximal_gradients(model, probe, ~fits * most))
