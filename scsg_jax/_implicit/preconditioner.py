"""The preconditioner of `auto`, fitted at the minimiser and made fit for a linear system."""

import dataclasses
from collections.abc import Callable

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, as_stack, mul, ravel
from scsg_jax._basics.tree import PyTree, strong
from scsg_jax._methods.auto import importance
from scsg_jax._methods.auto.memory import AutoMemory, first_memory
from scsg_jax._methods.auto.plan import Plan, plan_for
from scsg_jax._methods.auto.preconditioners.base import Metric, Site, random_signs
from scsg_jax._methods.auto.preconditioners.hessian import ABSENT, Hessian, fit_hessian
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._objective.view import Anchor
from scsg_jax._runtime.control import each
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Batch, Examples

_ADDED_EXAMPLES = 1  # to the sample, at each parameter's extent; see `auto.damping`
_FLAT = 32  # a singular value below this many ε of the largest counts as 0


def measure(
    objective: FiniteSum, params: PyTree, batch: Batch, memory: AutoMemory | None, key: jax.Array
) -> tuple[Anchor, Metric]:
    """The batch gradient, and a P that is definite in every parameter that the data depends on.

    `memory` says which examples matter. Without it, a small model's Hessian is fitted twice.
    """
    plan = plan_for(objective, params)
    if memory is None:
        memory = first_memory(params, plan.minibatch, plan.probes)
        if plan.fit is None and not plan.direct:
            anchor, metric = _fit(objective, plan, params, batch, memory, key)
            probes = each(metric.correlate, random_signs(key, params, plan.probes))
            known = {"noise": optax.tree.size(params), "level": abs(anchor.value)}
            memory = strong(memory._replace(probes=probes, **known), memory)
    anchor, metric = _fit(objective, plan, params, batch, memory, key)

    def unless_absent(scale: jax.Array, grad: jax.Array) -> jax.Array:
        return xp.where((grad == 0) & (scale > ABSENT / 2), 0, scale)

    scale = jax.tree.map(unless_absent, metric.scale, anchor.grad)
    return anchor, dataclasses.replace(metric, scale=scale)


def _fit(
    objective: FiniteSum, plan: Plan, params: PyTree, batch: Batch, old: AutoMemory, key: jax.Array
) -> tuple[Anchor, Metric]:
    pool_key, sample_key, fit_key = prng.split(key, 3)
    if plan.direct:
        (anchor, moments), pool = importance.plain_anchor(objective, params), None
    else:
        anchor, moments, pool = importance.anchor_with_pool(
            objective, params, batch, old, pool_key, plan
        )
    added = 0.0 if plan.direct else _ADDED_EXAMPLES / plan.sample
    no_secant = Secant(0 * moments.bulk, moments.bulk)
    site = Site(anchor, moments.bulk, no_secant, added, moments.extents, old.diagonal)
    if plan.fit is None:
        size = xp.where(
            anchor.size < objective.size, min(plan.first_batch, plan.sample), plan.sample
        )
        rows = objective.everything() if pool is None else pool.batch(sample_key, size, plan.sample)
        return anchor, fit_hessian(objective, site, rows).metric
    picks = pool.sample(sample_key, plan.sample) if pool else Examples(xp.iota(objective.size))
    return anchor, plan.fit(objective, site, objective.data.take(picks), fit_key).metric


def definite(metric: Metric) -> Metric:
    """A direction that is flat in the sample need not be flat in the batch, so it stays in P."""
    if not isinstance(metric, Hessian):
        return metric
    values = xp.where(metric.flat, 1, metric.values)
    return dataclasses.replace(metric, values=values, determined=metric.flat | True)


def on_face(
    metric: Metric, scale: PyTree, free: Callable[[PyTree], PyTree], curved: bool, key: jax.Array
) -> Metric:
    """The same for (D − D²)/t + D P D. D is `free`, t is `scale`², and unless `curved` D² = D."""
    if not isinstance(metric, Hessian):
        noise = jax.tree.map(lambda x: prng.uniform(key, xp.iota(x.size)).reshape(x.shape), scale)
        moves = jax.tree.map(lambda x: x != 0, free(strong(noise, scale)))
        return dataclasses.replace(metric, scale=mul(metric.scale, moves))
    (coarse, unravel), fine = ravel(scale), ravel(metric.scale)[0]
    eps = xp.eps(fine.dtype)
    jacobian = as_rows(each(free, as_stack(xp.eye(len(fine), dtype=fine.dtype), scale)))
    factor = metric.factor() * ~metric.flat[:, None] * xp.where(fine > 0, coarse / fine, 0)
    factor = xp.matmul(factor, jacobian)
    if curved:
        values, vectors = xp.eigh(jacobian - xp.matmul(jacobian, jacobian))
        factor = xp.vstack([factor, xp.sqrt(xp.maximum(values, 0))[:, None] * vectors.T])
    lengths = xp.sqrt((factor**2).sum(axis=0))
    present = (lengths > 0) & (abs(jacobian).max(axis=0) > _FLAT * eps)
    unit = xp.where(present, 1 / lengths, 0)
    _, roots, turn = xp.linalg.svd(xp.nan_to_num(factor * unit), full_matrices=False)
    flat = roots <= _FLAT * eps * roots[0]
    return definite(
        Hessian(unravel(coarse * unit), present, turn.T, roots**2, ~flat, 0 * roots[0], flat)
    )
