"""A fit under bounds, as one without them in which the entries at a bound are constants."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import total
from scsg_jax._basics.tree import PyTree
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._penalties.base import Penalty
from scsg_jax._penalties.elastic_net import ElasticNet
from scsg_jax._penalties.strengths import PerArray
from scsg_jax._sampling.batches import Batch
from scsg_jax._tracing.differentiable import differentiable
from scsg_jax._tracing.functions import Function


def held_at(objective: FiniteSum, params: PyTree, batch: Batch) -> PyTree:
    """The entries that a bound keeps from going downhill. One that would leave it is not held."""
    bounds = objective.penalty.nonsmooth()
    assert bounds is not None
    grad = objective.with_ridge(params, objective.anchor(params, batch).grad)

    def stays(sign: int) -> PyTree:
        beyond = jax.tree.map(lambda x: x + sign * (abs(x) + 1), params)
        return jax.tree.map(xp.equal, bounds.enter(beyond), params)

    return jax.tree.map(
        lambda g, up, down: (up & (g <= 0)) | (down & (g >= 0)), grad, *map(stays, (1, -1))
    )


def without(objective: FiniteSum, params: PyTree, held: PyTree) -> FiniteSum:
    """Each `held` entry gets a curvature of 1 on its own, which keeps the Hessian definite."""

    def loss(function: Function, held: PyTree, point: PyTree, x: PyTree, row: PyTree) -> jax.Array:
        moves = jax.tree.map(lambda h, a, b: jnp.where(h, a - b, 0) ** 2 / 2, held, x, point)
        return function(jax.tree.map(jnp.where, held, point, x), row) + total(moves)

    with xp.using_host(False):
        function = differentiable(
            Partial(loss, objective.function, held, params), *objective.function.arguments
        )
    penalty = Penalty()
    if objective.penalty.ridge() is not None:
        ridges = jax.tree.map(
            lambda h, x: xp.where(h, 0, x), held, objective.ridge_diagonal(params)
        )
        penalty = ElasticNet(l2=PerArray(jax.tree.leaves(ridges)))
    return dataclasses.replace(objective, function=function, penalty=penalty, tail=None)
