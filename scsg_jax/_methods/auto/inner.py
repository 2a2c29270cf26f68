"""SCSG's variance-reduced steps, for a model that is too large for its whole Hessian.

They are drawn by importance from the batch, and preconditioned by P. Their size and number follow
from what P leaves of the curvature and of the noise.
"""

from typing import NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, cast_like, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.fit import Fit
from scsg_jax._curvature.general import WIDTH
from scsg_jax._curvature.metric import POWER_ITERATIONS, Metric, Spectrum, Step, spectrum
from scsg_jax._curvature.reservoir import ImportanceDraws, ImportanceSampler
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import gap
from scsg_jax._methods.auto.state import AutoState, StepState
from scsg_jax._methods.auto.stopping import Evidence, Remainder
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.derivatives import Secant, one_at_a_time
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.view import Anchor
from scsg_jax._sampling.batches import Draws, Examples
from scsg_jax._sampling.prng import split
from scsg_jax._settings import SETTINGS

PRODUCTS = POWER_ITERATIONS  # with the Hessian of a minibatch, that set the steps of a stage
_LEAST_STEPS, _USUAL_STEPS = 16, 64


class Steps(NamedTuple):
    """What an inner step reads. No shape in it depends on n."""

    centre: Centre
    anchor: Anchor  # in centred coordinates
    metric: Metric
    step_size: jax.Array
    momentum: jax.Array


class Proposal(NamedTuple):
    steps: Steps
    sampler: ImportanceSampler
    state: AutoState  # with their settings and the decrement


class Carry(NamedTuple):
    step: Step  # from the anchor
    velocity: PyTree
    taken: jax.Array  # steps so far


def handed_over(old: AutoState, anchor: Survey, limit: float | None, b: int, n: int) -> AutoState:
    """Inner steps end for good after a stage on all the data that drew many, and gained little.

    They reach a modest accuracy from far fewer rows than steps on the whole batch. But a drawn row
    costs several times as much as one that is read in order, and curvature that P has missed calls
    for ever more of them.
    """
    if limit is None:
        return old
    many = xp.real(old.steps.inner_steps) * b >= limit * (xp.real(anchor.size) / n)
    little = (old.steps.stretch > 1) | (old.progress.gain < SETTINGS.modest_gain * anchor.magnitude)
    late = old.progress.on_all & (old.steps.handed_over | (many & little))
    return old._replace(steps=old.steps._replace(handed_over=late))


def propose(
    objective: FiniteSum,
    anchor: Survey,
    metric: Metric,
    state: AutoState,
    b: int,
    slots: int,
    key: jax.Array,
) -> Proposal:
    """For minibatches of `b` examples from a reservoir of so many `slots`.

    `state` has this stage's batch and guide.
    """
    assert anchor.reservoir is not None
    (sampler_key, trial_key), params, guide = split(key, 2), anchor.params, state.curvature.guide
    sampler = anchor.reservoir.sampler(anchor.size, sampler_key, max(4096, b), slots)
    trial = objective.data.take(sampler.sample(trial_key, b))
    undamped = Secant(0 * anchor.magnitude, anchor.magnitude)
    product = one_at_a_time(objective.products(params, trial, undamped, WIDTH))
    own_metric = metric.for_minibatches()
    probe = jax.tree.map(
        lambda x, scale: xp.where(scale > 0, x.sum(axis=0) / len(x) ** 0.5, 0),
        guide.probes,
        own_metric.scale,
    )
    seen = spectrum(objective, own_metric, product, probe)
    decrement = metric.decrement(objective, params, objective.with_ridge(params, anchor.grad))
    settings = _settings(objective, anchor, seen, decrement, state, b)
    guide = guide._replace(smoothness=xp.clip(seen.trace, 1, xp.real(anchor.size)))
    state = state._replace(
        curvature=state.curvature._replace(guide=guide),
        steps=settings,
        progress=state.progress._replace(decrement=decrement),
    )
    plain = Anchor(params, anchor.grad, anchor.value, anchor.size, 0 * anchor.value)
    centre = objective.centre.simplified()
    steps = Steps(centre, plain, own_metric, settings.step_size, settings.momentum)
    return Proposal(steps, sampler, state)


def first_carry(anchor: Survey) -> Carry:
    still = zeros_like(anchor.params)
    return Carry(Step(still, anchor.params), still, xp.int32(0))


def _settings(
    objective: FiniteSum,
    anchor: Survey,
    seen: Spectrum,
    decrement: jax.Array,
    state: AutoState,
    b: int,
) -> StepState:
    """Curvature bounds one step, and noise bounds the reach: the step with its momentum."""
    old, dtype = state.steps, anchor.value.dtype
    reach = old.trust * SETTINGS.noise_margin * b / xp.maximum(seen.trace, 1)
    step_size = xp.minimum(old.trust / xp.maximum(seen.largest, 1), reach)

    # Draw as many examples as the batch has, but take enough steps to get somewhere, and no more
    # than solve the batch's problem many times over.
    steps = xp.maximum(xp.real(anchor.size) / b, _USUAL_STEPS)
    steps = xp.maximum(xp.minimum(steps, 30 / step_size), _LEAST_STEPS)

    slow = SETTINGS.slow_stage
    rate = xp.where(state.progress.on_all, decrement / state.progress.decrement, slow)
    factor = xp.where(rate > slow, 2, xp.where(rate < slow**2, 1 / 2, 1))
    most: Scalar = most_drawn(objective.size, optax.tree.size(anchor.params)) / b
    if objective.data.is_unlimited:
        most *= xp.real(anchor.size) / objective.size
    stretch = xp.clip(old.stretch * factor, 1, xp.fmax(1, most / steps))
    steps = xp.ceil(steps * stretch)
    momentum = xp.minimum(1 - step_size / reach, 1 - 6 / steps)  # it must fade within the stage
    return old._replace(
        inner_steps=xp.where(xp.isfinite(steps), steps, 0).astype(xp.int32),
        step_size=xp.asarray(step_size, dtype),
        momentum=xp.asarray(momentum, dtype),
        stretch=stretch,
    )


def review(fit: Fit, evidence: Evidence, state: AutoState) -> tuple[Remainder, AutoState]:
    """What the steps have left to gain, and the state adapted to how they fared."""
    now, steps, decrement = evidence.found.tally, state.steps, state.progress.decrement
    # Along a direction that it could not finish, a stage gains the decrement times its reach.
    reach = xp.real(steps.inner_steps) * steps.step_size / (1 - steps.momentum)
    share, overshot = fit.quality.least * reach, evidence.overshot
    exposure = xp.minimum(100 * share, 1)  # for the margin between the aim and the promise
    hidden = abs(now.whole_rise) / exposure
    remainder = Remainder(
        gap=xp.maximum(hidden, decrement) / 10,
        bound=xp.maximum(decrement, now.gain) * 100 * fit.quality.overdamping,
        unfinished=gap.series(evidence, decrement, reach, 1 / (2 * share)),
        quadratic=(now.length == 1) & (now.gain <= 2 * decrement),
        least_gain=10 * SETTINGS.aim * exposure,
        patience=4,
    )
    # At the end damping must go altogether, or it would pass for convergence.
    on_all = (state.batch.size == evidence.n) | evidence.old.progress.on_all
    finishing = on_all & (now.gain <= 1e-5 * evidence.scale)
    relief = xp.where(evidence.held_back, SETTINGS.damping_factor, 1)
    relief = xp.where(finishing, xp.clip(fit.quality.overdamping, 1, 1e3), relief)
    damping = state.curvature.damping * xp.where(overshot, 2, 1 / relief)
    trust = steps.trust * xp.where(overshot, xp.where(now.length > 0.05, 1 / 2, 1 / 8), 1.5)
    return remainder, state._replace(
        curvature=state.curvature._replace(damping=damping),
        steps=steps._replace(trust=trust),
    )


def most_drawn(n: int, size: int) -> int:
    """The examples beyond which a stage is not stretched."""
    return max(2 * n, min(2**19, 2**28 // size))


def draws(
    objective: FiniteSum, sampler: ImportanceSampler, minibatch: int, key: jax.Array
) -> Draws:
    return ImportanceDraws(
        sampler, key, minibatch, max(2 * _LEAST_STEPS, objective.size // minibatch)
    )


def take_step(
    objective: FiniteSum, steps: Steps, length: Scalar, carry: Carry, examples: Examples
) -> Carry:
    """A proximal step under P with Nesterov's momentum, along SCSG's direction."""
    centre, anchor, metric, step_size, momentum = steps
    objective = objective.centred(centre)
    coast = cast_like(optax.tree.scale(momentum, carry.velocity), carry.velocity)
    ahead = add(anchor.params, add(carry.step.change, coast))
    direction = objective.variance_reduced_grad(ahead, anchor, examples)  # ν_k
    direction = objective.with_ridge(ahead, direction)
    # Steps fall to 0 over the second half of a stage: as quiet as averaging, and zeros stay.
    step_size *= xp.minimum(1, 2 * (1 - carry.taken / length))
    step = metric.step(objective, ahead, direction, step_size)
    velocity = cast_like(add(coast, step.change), coast)
    step = Step(add(carry.step.change, velocity), step.point)
    return Carry(step, velocity, carry.taken + 1)
