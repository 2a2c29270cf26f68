"""A second derivative as a central difference of first ones.

No fixed step will do, since a direction has any length and the parameters have any units. So the
step is sought from the losses' own values: the longest over which they are still nearly linear.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add_scale, largest, vdot
from scsg_jax._basics.tree import PyTree, Scalar, working_dtype

Losses = Callable[[PyTree], jax.Array]  # from a point to some examples' losses

ERROR = 1e-4  # the usual relative error of the result
_BEND = 0.01  # the second difference of the losses, as a share of the first
_REACH = 0.03  # the most that a step changes a loss by, as a share of it
_MOST_TRIALS = 16
_GROWTH = 30.0  # a step grows slowly, because a solver inside the loss may not end on a wild one


def central(
    derivative: Callable[[PyTree], PyTree], losses: Losses, x: PyTree, direction: PyTree
) -> PyTree:
    """The change in `derivative`, a first derivative of `losses`, along `direction`."""
    length = largest(jax.tree.map(abs, direction))
    length = jnp.where(length > 0, length, 1)
    unit = jax.tree.map(lambda v: (v / length).astype(v.dtype), direction)
    step = _step(losses, x, unit)
    ends = _on_both_sides(derivative, x, step, unit)
    return jax.tree.map(lambda y: ((y[0] - y[1]) * (length / (2 * step))).astype(y.dtype), ends)


def _on_both_sides(
    function: Callable[..., PyTree], x: PyTree, step: Scalar, unit: PyTree
) -> PyTree:
    """A loop, so that `function` is compiled once, and both sides are rounded alike."""
    signs = jnp.array([1, -1], working_dtype(x))
    return lax.map(lambda sign: function(add_scale(x, sign * step, unit)), signs)


def _step(losses: Losses, x: PyTree, unit: PyTree) -> jax.Array:
    here, eps = losses(x), xp.eps(working_dtype(x))

    def differences(step: Scalar, unit: PyTree) -> tuple[jax.Array, jax.Array]:
        ahead, behind = _on_both_sides(losses, x, step, unit) - here
        return abs(ahead - behind) / 2, abs(ahead + behind)

    # What moving the last digits of x does to a loss is rounding, which a step must rise above.
    floor = 16 * differences(64 * eps, x)[1] + 100 * eps * abs(here)

    def excess(step: jax.Array) -> jax.Array:
        """Over 1 if `step` is too long for the examples that it moves most."""
        first, second = differences(step, unit)
        share = (first + second) / (first + second).max()
        bend = vdot(share, second) / vdot(share, _BEND * first + floor)
        reach = vdot(share, first) / vdot(share, _REACH * abs(here) + _GROWTH * floor + second)
        found = jnp.nan_to_num(jnp.maximum(bend, reach), nan=jnp.inf, posinf=jnp.inf)
        return jnp.where((first + second).max() == 0, 0, found)

    def trial(loop: tuple) -> tuple:
        step, _, count = loop
        ratio = excess(step)
        factor = jnp.clip(ratio**-0.7, 1 / _GROWTH, _GROWTH).astype(step.dtype)
        return step * factor, (ratio > 0.3) & (ratio < 3), count + 1

    size = vdot(*jax.tree.map(abs, (x, unit))) / jnp.maximum(vdot(unit, unit), 1)
    start = jnp.where(size > 0, 1e-3 * size, 1e-6).astype(working_dtype(x))
    return lax.while_loop(
        lambda loop: ~loop[1] & (loop[2] < _MOST_TRIALS), trial, (start, False, 0)
    )[0]
