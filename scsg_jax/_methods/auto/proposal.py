"""A stage's first half: the batch gradient, the preconditioner, and the step or its settings."""

from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import (
    pick,
    zeros_like,
)
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._methods.auto import damping, importance, tuning
from scsg_jax._methods.auto.importance import Moments, Pool
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.newton import admm, iterative
from scsg_jax._methods.auto.newton.solution import Solution
from scsg_jax._methods.auto.plan import Plan
from scsg_jax._methods.auto.preconditioners import base
from scsg_jax._methods.auto.preconditioners.base import Fit, Metric, Site, Step
from scsg_jax._methods.auto.preconditioners.general import WIDTH
from scsg_jax._methods.auto.preconditioners.hessian import (
    Hessian,
    decouple,
    explicit_product,
    fit_hessian,
)
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._objective.view import Anchor
from scsg_jax._runtime.control import choose, cond, each
from scsg_jax._sampling.batches import Batch, Examples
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
    objective: FiniteSum, plan: Plan, old: AutoMemory, params: PyTree, key: jax.Array
) -> Proposal:
    """For data small enough that every measurement uses all of it."""
    n, (fit_key, probe_key) = objective.size, split(key, 2)
    anchor, moments = importance.plain_anchor(objective, params)
    site = _site(anchor, moments, old, newton=True)._replace(added_share=0.0)
    can_lengthen: Scalar = False
    if plan.fit is None:
        fit = fit_hessian(objective, site, objective.everything())
        probes = _probes(plan, fit.metric, params, probe_key)
        solution = _solve_small(objective, site, fit.metric, old, xp.bool_(True))
    else:
        fit = plan.fit(objective, site, objective.data.take(Examples(xp.iota(n))), fit_key)
        probes = _probes(plan, fit.metric, params, probe_key)
        solution, can_lengthen = _solve_wide(objective, plan, site, fit.metric, old, probes)
    slopes_sq = objective.mean(
        lambda rows: _slopes_sq(objective, params, probes, rows), objective.everything()
    )
    settings = tuning.Settings(xp.int32(0), 1.0, 0.0, old.stretch)
    reads = word(solution.products) * n
    return Proposal(
        *(anchor, moments, fit, solution, True, settings, probes, slopes_sq, can_lengthen),
        examples=reads,
        gradients=reads + word(fit.gradients) + n * plan.probes,
    )


def inner_steps(
    objective: FiniteSum, plan: Plan, old: AutoMemory, params: PyTree, batch: Batch, key: jax.Array
) -> Proposal:
    """For larger data. A small model still takes a Newton step once the batch is all of it."""
    pool_key, sample_key, fit_key, probe_key, trial_key = split(key, 5)
    anchor, moments, pool = importance.anchor_with_pool(
        objective, params, batch, old, pool_key, plan
    )
    newton = (anchor.size == objective.size) & (plan.fit is None)
    site = _site(anchor, moments, old, newton)
    trial = objective.data.take(pool.sample(trial_key, plan.minibatch))
    size: Scalar
    metric: Metric
    if plan.fit is None:
        size = xp.where(newton, plan.sample, min(plan.first_batch // 4, plan.sample))
        smooth = objective.penalty.nonsmooth() is None
        sample = pool.batch(sample_key, size, plan.sample)
        fit = fit_hessian(objective, site, sample, refine=smooth | newton)
        assert isinstance(fit.metric, Hessian)
        metric = fit.metric if smooth else decouple(objective, fit.metric)
        product = explicit_product(objective, params, fit.metric, trial)
    else:
        size = plan.sample
        fit = plan.fit(objective, site, objective.data.take(pool.sample(sample_key, size)), fit_key)
        metric = fit.metric
        no_secant = site.secant._replace(share=0 * site.secant.share)
        product = objective.hessian_product(params, trial, no_secant, WIDTH)

    decrement = metric.decrement(objective, params, objective.with_ridge(params, anchor.grad))
    solution = still = Solution(Step(zeros_like(params), params), decrement, excess=0 * decrement)
    if plan.fit is None:
        solution = cond(
            newton, lambda: _solve_small(objective, site, fit.metric, old, newton), lambda: still
        )
    probes = _probes(plan, fit.metric, params, probe_key)
    if metric is not fit.metric:
        probes = choose(newton, probes, _probes(plan, metric, params, probe_key))
    probe = jax.tree.map(lambda x: x.sum(axis=0) / len(x) ** 0.5, probes)
    spectrum = base.spectrum(objective, metric, product, probe)
    settings = strong(tuning.settings(objective, plan, old, anchor, spectrum, solution.decrement))
    no_steps = strong(tuning.Settings(0, 1.0, 0.0, 1.0), settings)
    settings = choose(newton | ~xp.isfinite(settings.step_size), no_steps, settings)
    return Proposal(
        *(anchor, moments, fit, solution, newton, settings, probes),
        slopes_sq=_slopes_sq(objective, params, probes, trial),
        noise=xp.clip(spectrum.trace, 1, xp.real(anchor.size)),
        inner_metric=metric,
        pool=pool,
        examples=size + plan.minibatch,
        gradients=fit.gradients + plan.minibatch * (base.POWER_ITERATIONS + plan.probes),
    )


def _site(anchor: Anchor, moments: Moments, old: AutoMemory, newton: Scalar) -> Site:
    """A Newton step takes the secant term as its damping. Inner steps keep all of that term."""
    typical = moments.typical
    share = xp.where(newton, 0.05 * xp.maximum(old.damping, 1e-6), base.SECANT_SHARE)
    secant = Secant(share.astype(typical.dtype), xp.where(newton, 0.01 * typical, moments.bulk))
    added = old.damping * damping.ADDED_EXAMPLES / xp.real(anchor.size)
    return Site(anchor, moments.bulk, secant, added, moments.extents, old.diagonal)


def _solve_small(
    objective: FiniteSum, site: Site, hessian: Metric, old: AutoMemory, due: jax.Array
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
    hidden = hessian.unresolved
    return solution._replace(decrement=solution.decrement + hidden, excess=solution.excess + hidden)


def _solve_wide(
    objective: FiniteSum, plan: Plan, site: Site, metric: Metric, old: AutoMemory, probes: PyTree
) -> tuple[Solution, jax.Array]:
    """The step, and whether a later stage may have more iterations."""
    grad = objective.with_ridge(site.anchor.params, site.anchor.grad)
    model = iterative.Model.of(objective, site, grad, metric)
    work = objective.size * objective.data.row_bytes + 64 * optax.tree.size(grad)
    limit = max(256, min(4096, _MOST_BYTES // work))
    most = xp.minimum(_FIRST_ITERATIONS * old.stretch, limit).astype(xp.int32)
    if objective.penalty.nonsmooth() is None:
        solution = iterative.conjugate_gradients(model, most)
    elif plan.working_set is None:
        solution = iterative.proximal_gradients(model, pick(probes, 0), most)
    else:
        solution = iterative.on_working_set(model, pick(probes, 0), most, plan.working_set)
    return solution, most < limit


def _probes(plan: Plan, metric: Metric, params: PyTree, key: jax.Array) -> PyTree:
    return each(metric.correlate, base.random_signs(key, params, plan.probes))


def _slopes_sq(objective: FiniteSum, params: PyTree, probes: PyTree, rows: Examples) -> jax.Array:
    return rows.mean((objective.slopes(params, probes, rows) ** 2).mean(axis=0))
