"""SCSG's variance-reduced steps, for a model that is too large for its whole Hessian.

They are drawn by importance from the batch, and preconditioned by P. Their size and number follow
from what P leaves of the curvature and of the noise.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, add_scale, cast_like, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar
from scsg_jax._curvature.general import WIDTH
from scsg_jax._curvature.metric import (
    POWER_ITERATIONS,
    SECANT_SHARE,
    Fit,
    Metric,
    Spectrum,
    Step,
    spectrum,
)
from scsg_jax._curvature.models import Damping
from scsg_jax._curvature.pool import Urn, UrnDraws
from scsg_jax._curvature.survey import Survey
from scsg_jax._methods.auto import gap
from scsg_jax._methods.auto.memory import AutoMemory
from scsg_jax._methods.auto.stepper import Proposal
from scsg_jax._methods.auto.stopping import AIM, Evidence, Remainder
from scsg_jax._objective import centring
from scsg_jax._objective.finite_sum import FiniteSum, Secant
from scsg_jax._objective.view import Anchor
from scsg_jax._sampling.batches import Batch, Draws, Examples
from scsg_jax._sampling.prng import split

_ADDED_EXAMPLES = 300  # for μ = 1. On MNIST, 20 lets stages overshoot and 2,000 slows them.
_LEAST_STEPS = 16
_NOISE_MARGIN = 0.6  # of b / (mean smoothness); steps are unstable from about 1 on
_SPIKE = 9  # a step may be three times as long as the recent ones
_SLOW = 0.4  # of the decrement: a stage that leaves more was too short; below its square, too long


class Steps(NamedTuple):
    """What an inner step reads. No shape in it depends on n."""

    centre: jax.Array | None
    anchor: Anchor  # in centred coordinates
    metric: Metric
    step_size: jax.Array
    momentum: jax.Array


class Own(NamedTuple):
    steps: Steps
    urn: Urn


class Carry(NamedTuple):
    step: Step  # from the anchor
    velocity: PyTree
    taken: jax.Array  # steps so far
    usual_size: jax.Array  # of recent steps, for `_clip`


@dataclass(frozen=True)
class InnerSteps:
    minibatch: int
    takes_steps: ClassVar[bool] = True

    def damping(self, memory: AutoMemory, anchor: Survey) -> Damping:
        return Damping(
            Secant(xp.full_like(anchor.bulk, SECANT_SHARE), anchor.bulk),
            added_share=memory.damping * _ADDED_EXAMPLES / xp.real(anchor.size),
            new_batch=(anchor.size != memory.batch_size) | (memory.damping > 1),  # or in doubt
            overshot=memory.undone > 0,
        )

    def propose(
        self,
        objective: FiniteSum,
        anchor: Survey,
        batch: Batch,
        fit: Fit,
        memory: AutoMemory,
        key: jax.Array,
        request: Scalar,
    ) -> Proposal:
        assert anchor.pool is not None
        (urn_key, trial_key), params, metric = split(key, 2), anchor.params, fit.metric
        urn = anchor.pool.urn(anchor.size, urn_key, max(4096, self.minibatch))
        trial = objective.data.take(urn.sample(trial_key, self.minibatch))
        product = objective.hessian_product(
            params, trial, Secant(0 * anchor.bulk, anchor.bulk), WIDTH
        )
        probe = jax.tree.map(lambda x: x.sum(axis=0) / len(x) ** 0.5, memory.probes)
        decrement = metric.decrement(objective, params, objective.with_ridge(params, anchor.grad))
        memory = self._settings(
            objective, anchor, spectrum(objective, metric, product, probe), decrement, memory
        )
        plain = Anchor(params, anchor.grad, anchor.value, anchor.size, 0 * anchor.value)
        steps = Steps(
            objective.centre, plain, metric.unwhitened(), memory.step_size, memory.momentum
        )
        still = zeros_like(params)
        return Proposal(
            memory,
            Own(steps, urn),
            Carry(Step(still, params), still, xp.int32(0), 0 * anchor.value),
            examples=self.minibatch,
            gradients=self.minibatch * POWER_ITERATIONS,
        )

    def _settings(
        self,
        objective: FiniteSum,
        anchor: Survey,
        seen: Spectrum,
        decrement: jax.Array,
        old: AutoMemory,
    ) -> AutoMemory:
        """Curvature bounds one step, and noise bounds the reach: the step with its momentum."""
        n, batch_size, dtype = objective.size, xp.real(anchor.size), anchor.value.dtype
        reach = old.boldness * _NOISE_MARGIN * self.minibatch / xp.maximum(seen.trace, 1)
        step_size = xp.minimum(old.boldness / xp.maximum(seen.largest, 0.25), reach)

        # Draw as many examples as the batch has, but take enough steps to get somewhere, and no
        # more than solve the batch's problem many times over.
        steps = xp.maximum(batch_size / self.minibatch, xp.minimum(64, 8 / step_size))
        steps = xp.maximum(xp.minimum(steps, 30 / step_size), _LEAST_STEPS)

        rate = xp.where(old.batch_size == n, decrement / old.decrement, _SLOW)
        factor = xp.where(rate > _SLOW, 2, xp.where(rate < _SLOW**2, 1 / 2, 1))
        most = most_drawn(n, optax.tree.size(anchor.params)) / self.minibatch
        stretch = xp.clip(old.stretch * factor, 1, xp.fmax(1, most / steps))
        steps = xp.ceil(steps * stretch)
        momentum = xp.minimum(1 - step_size / reach, 1 - 6 / steps)  # it must fade within the stage
        return old._replace(
            inner_steps=xp.where(xp.isfinite(steps), steps, 0).astype(xp.int32),
            step_size=xp.asarray(step_size, dtype),
            momentum=xp.asarray(momentum, dtype),
            stretch=stretch,
            decrement=decrement,
            noise=xp.clip(seen.trace, 1, batch_size),
        )

    def step(self, own: Own, carry: Carry) -> Step:
        return carry.step

    def may_extend(self, objective: FiniteSum, anchor: Survey, memory: AutoMemory) -> Scalar:
        return False

    def review(
        self, objective: FiniteSum, own: Own, fit: Fit, evidence: Evidence, memory: AutoMemory
    ) -> tuple[Remainder, AutoMemory]:
        found, decrement, overshot = evidence.found, memory.decrement, evidence.overshot
        # Along a direction that it could not finish, a stage gains the decrement times its reach.
        reach = xp.real(memory.inner_steps) * memory.step_size / (1 - memory.momentum)
        share = fit.least_curvature * reach
        exposure = xp.minimum(100 * share, 1)  # for the margin between the aim and the promise
        hidden = xp.maximum(abs(found.whole_rise) - found.slack, 0) / exposure
        remainder = Remainder(
            gap=xp.maximum(hidden, decrement) / 10,
            bound=xp.maximum(decrement, found.gain) * 100 * fit.overdamping,
            unfinished=gap.series(objective, evidence, memory, 1 / (2 * share)),
            quadratic=(found.length == 1) & (found.gain <= 1.3 * decrement),
            least_gain=10 * AIM * exposure,
            patience=4,
            wants_new_batch=True,
        )
        # At the end damping must go altogether, or it would pass for convergence.
        finishing = (memory.batch_size == objective.size) & (found.gain <= 1e-5 * evidence.scale)
        relief = xp.where(evidence.held_back, 8, 1)
        relief = xp.where(finishing, xp.clip(fit.overdamping, 1, 1e3), relief)
        trust = xp.where(overshot, xp.where(found.length > 0.05, 1 / 2, 1 / 8), 1.5)
        return remainder, memory._replace(
            unrest=memory.damping * xp.where(overshot, 2, 1 / relief),
            trust=memory.boldness * trust,
            stretch=xp.maximum(memory.stretch * xp.where(overshot, 1 / 2, 1), 1),
        )


def most_drawn(n: int, size: int) -> int:
    """The examples beyond which a stage is not stretched."""
    return max(2 * n, min(2**19, 2**28 // size))


def draws(objective: FiniteSum, urn: Urn, minibatch: int, key: jax.Array) -> Draws:
    return UrnDraws(urn, key, minibatch, max(2 * _LEAST_STEPS, objective.size // minibatch))


def take_step(
    objective: FiniteSum, steps: Steps, length: Scalar, carry: Carry, examples: Examples
) -> Carry:
    """A proximal step under P with Nesterov's momentum, along SCSG's direction."""
    centre, anchor, metric, step_size, momentum = steps
    objective, examples = centring.applied(centring.centred(objective, centre), examples)
    coast = cast_like(optax.tree.scale(momentum, carry.velocity), carry.velocity)
    ahead = add(anchor.params, add(carry.step.change, coast))
    direction = objective.variance_reduced_grad(ahead, anchor, examples)  # ν_k
    direction = objective.with_ridge(ahead, direction)
    # Steps fall to 0 over the second half of a stage: as quiet as averaging, and zeros stay.
    step_size *= xp.minimum(1, 2 * (1 - carry.taken / length))
    step = metric.step(objective, ahead, direction, step_size)
    size = metric.size_of(objective, step, direction, step_size)
    factor, usual_size = _clip(size, carry.usual_size)
    velocity = add_scale(coast, factor, step.change)
    # Only the last point is used, and the last step is too short for clipping to matter.
    step = Step(add(carry.step.change, velocity), step.point)
    return Carry(step, velocity, carry.taken + 1, usual_size)


def _clip(size: jax.Array, usual: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor that keeps a step of squared length `size` in its trust region, and the new usual.

    An example that was fitted well at the anchor has almost no curvature in P. If the fit moves
    against it, its gradient returns all at once, and the step would overshoot by far.
    """
    most = xp.where(usual > 0, _SPIKE * usual, xp.inf)
    factor = xp.where(size > most, xp.sqrt(most / size), 1)
    return factor, xp.where(usual > 0, 0.95 * usual + 0.05 * xp.minimum(size, most), size)
