"""A stage's first half: the batch gradient, the preconditioner, and the step or its settings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from scsg_jax._core.tree import PyTree, Scalar, choose, pick, strong
from scsg_jax._methods.auto import damping, importance, tuning
from scsg_jax._methods.auto.importance import Moments, Pool
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.newton import admm, iterative
from scsg_jax._methods.auto.newton.solution import Solution
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.preconditioners import base
from scsg_jax._methods.auto.preconditioners.base import Fit, Metric, Site, Step
from scsg_jax._methods.auto.preconditioners.hessian import Hessian, decouple, fit_hessian
from scsg_jax._objective.base import Anchor, Objective
from scsg_jax._sampling.batches import Batch, Everything, Examples
from scsg_jax._sampling.prng import split

_FIRST_ITERATIONS = 32
_MOST_BYTES = 2**34  # of data, that the products of one stage may read: a few seconds


class Proposal(NamedTuple):
    """A Newton step, or a step of zero with what the inner steps need."""

    anchor: Anchor
    moments: Moments
    fit: Fit
    solution: Solution
    newton: Scalar
    settings: tuning.Settings
    probes: PyTree  # stacked, with covariance P⁻¹
    slopes_sq: jax.Array  # the mean of (∇fᵢ · probe)²
    can_lengthen: Scalar = False
    noise: Scalar = 1.0
    inner_metric: Metric | None = None
    pool: Pool | None = None
    examples: Scalar = 0  # drawn beside the batch, and likewise gradients
    gradients: Scalar = 0


def newton_step(
    objective: Objective, plan: Plan, old: AutoMemory, params: PyTree, key: jax.Array
) -> Proposal:
    """For data small enough that every measurement uses all of it."""
    n, (fit_key, probe_key) = objective.size, split(key, 2)
    anchor, moments = importance.plain_anchor(objective, params)
    site = _site(anchor, moments, old, newton=True)._replace(added_share=0.0)
    grad = objective.with_ridge(params, anchor.grad)
    if plan.fit is None:
        fit = fit_hessian(objective, site, Everything(n))
        probes = _probes(plan, fit.metric, params, probe_key)
        solution = _solve_small(objective, site, fit.metric, old, jnp.bool_(True))
        slopes_sq = objective.mean(
            lambda rows: _slopes_sq(objective, params, probes, rows), Everything(n)
        )
        can_lengthen: Scalar = False
    else:
        rows = objective.data.take(Examples(lax.iota(jnp.int32, n)))
        fit = plan.fit(objective, site, rows, fit_key)
        probes = _probes(plan, fit.metric, params, probe_key)
        product = objective.hessian_product(params, rows, site.secant)
        model = iterative.Model(objective, params, grad, product, fit.metric)
        work = n * objective.data.row_bytes + 64 * optax.tree.size(params)
        limit = max(256, min(4096, _MOST_BYTES // work))
        most = jnp.minimum(_FIRST_ITERATIONS * old.stretch, limit).astype(jnp.int32)
        if objective.penalty.nonsmooth() is None:
            solution = iterative.conjugate_gradients(model, most)
        elif plan.working_set is None:
            solution = iterative.proximal_gradients(model, pick(probes, 0), most)
        else:
            solution = iterative.on_working_set(
                model, site, rows, pick(probes, 0), most, plan.working_set
            )
        slopes_sq, can_lengthen = _slopes_sq(objective, params, probes, rows), most < limit
    settings = tuning.Settings(jnp.int32(0), 1.0, 0.0, old.stretch)
    reads = jnp.asarray(solution.products, jnp.uint32) * n
    return Proposal(
        *(anchor, moments, fit, solution, True, settings, probes, slopes_sq, can_lengthen),
        examples=reads,
        gradients=reads + fit.gradients + n * plan.probes,
    )


def inner_steps(
    objective: Objective, plan: Plan, old: AutoMemory, params: PyTree, batch: Batch, key: jax.Array
) -> Proposal:
    """For larger data. A small model still takes a Newton step once the batch is all of it."""
    pool_key, sample_key, fit_key, probe_key, trial_key = split(key, 5)
    anchor, moments, pool = importance.survey(objective, params, batch, old, pool_key, plan)
    newton = (anchor.size == objective.size) & (plan.fit is None)
    site = _site(anchor, moments, old, newton)
    grad = objective.with_ridge(params, anchor.grad)
    still = Step(optax.tree.zeros_like(params), params)
    size: Scalar
    metric: Metric
    if plan.fit is None:
        least = min(plan.first_batch // 4, plan.sample)
        size = jnp.where(newton, plan.sample, least)
        sample = pool.batch(sample_key, size, plan.sample)
        smooth = objective.penalty.nonsmooth() is None
        fit = fit_hessian(objective, site, sample, refine=smooth | newton)
        assert isinstance(fit.metric, Hessian)
        metric = fit.metric if smooth else decouple(objective, fit.metric)
        solution = Solution(still, metric.decrement(objective, params, grad))
        solution = choose(newton, _solve_small(objective, site, fit.metric, old, newton), solution)
    else:
        size = plan.sample
        rows = objective.data.take(pool.sample(sample_key, size))
        fit = plan.fit(objective, site, rows, fit_key)
        metric = fit.metric
        solution = Solution(still, metric.decrement(objective, params, grad))

    probes = _probes(plan, fit.metric, params, probe_key)
    if metric is not fit.metric:
        probes = choose(newton, probes, _probes(plan, metric, params, probe_key))
    trial = objective.data.take(pool.sample(trial_key, plan.minibatch))
    probe = jax.tree.map(lambda x: x.sum(axis=0) / len(x) ** 0.5, probes)
    spectrum = base.spectrum(objective, metric, objective.hessian_product(params, trial), probe)
    settings = tuning.settings(objective, plan, old, anchor, spectrum, solution.decrement)
    no_steps = strong(tuning.Settings(0, 1.0, 0.0, 1.0), settings)
    settings = choose(newton | ~jnp.isfinite(settings.step_size), no_steps, strong(settings))
    return Proposal(
        *(anchor, moments, fit, solution, newton, settings, probes),
        slopes_sq=_slopes_sq(objective, params, probes, trial),
        noise=jnp.clip(spectrum.trace, 1, anchor.size),
        inner_metric=metric,
        pool=pool,
        examples=size + plan.minibatch,
        gradients=fit.gradients + plan.minibatch * (base.POWER_ITERATIONS + plan.probes),
    )


def _site(anchor: Anchor, moments: Moments, old: AutoMemory, newton: Scalar) -> Site:
    """A Newton step takes the secant term as its damping. Inner steps keep all of that term."""
    typical = moments.typical
    share = jnp.where(newton, 0.05 * jnp.maximum(old.damping, 1e-6), base.SECANT_SHARE)
    floor = jnp.where(newton, 0.01 * typical, moments.bulk)
    secant = base.secant(share.astype(typical.dtype), floor)
    added = old.damping * damping.ADDED_EXAMPLES / anchor.size
    return Site(anchor, moments.bulk, secant, added, moments.extents, old.diagonal)


def _solve_small(
    objective: Objective, site: Site, hessian: Metric, old: AutoMemory, due: jax.Array
) -> Solution:
    assert isinstance(hessian, Hessian)
    params, nonsmooth = site.anchor.params, objective.penalty.nonsmooth()
    grad = objective.with_ridge(params, site.anchor.grad)
    if nonsmooth is None:
        step = hessian.step(objective, params, grad, 1)
        solution = Solution(step, hessian.decrement(objective, params, grad))
    else:
        negligible = hessian.rounding(params) / 100 + 1e-8 * old.decrement
        solution = admm.solve(nonsmooth, hessian, params, grad, negligible, due)
    return solution._replace(decrement=solution.decrement + hessian.unresolved)


def _probes(plan: Plan, metric: Metric, params: PyTree, key: jax.Array) -> PyTree:
    return jax.vmap(metric.correlate)(base.random_signs(key, params, plan.probes))


def _slopes_sq(objective: Objective, params: PyTree, probes: PyTree, rows: Examples) -> jax.Array:
    slopes = jax.vmap(lambda probe: objective.slopes(params, probe, rows)[1])(probes)
    return rows.mean((slopes**2).mean(axis=0))
