"""Whether a derivative survives rounding, where only a weak ridge makes the minimiser unique.

The solve then divides the error of the fit, and its own, by that ridge.
"""

from collections.abc import Callable

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import norm_sq, ravel
from scsg_jax._basics.tree import PyTree, Scalar, strong
from scsg_jax._curvature.metric import Metric, random_signs
from scsg_jax._runtime.control import cond, placeholder, traced_once, while_loop

_AMPLIFIED = 1e3
_AGREEMENT = 0.03
_VISIBLE = 200  # ε of the diagonal


def amplifies(metric: Metric, target: PyTree, solved: PyTree) -> jax.Array:
    """Whether a solution is far larger than the diagonal of P would make it."""
    return ~(norm_sq(metric.unscaled(solved)) <= _AMPLIFIED**2 * norm_sq(metric.scaled(target)))


def drowns(metric: Metric, ridges: PyTree) -> jax.Array:
    """Whether rounding hides most parameters' ridge, which leaves a wide model's fit to chance."""
    shares = ravel(jax.tree.map(lambda x, ridge: ridge * x * x, metric.scale, ridges))[0]
    return 2 * ((shares > 0) & (shares < _VISIBLE * xp.eps(shares.dtype))).sum() > len(shares)


def shaken(tree: PyTree, key: jax.Array) -> PyTree:
    """With other last digits."""
    signs = random_signs(key, tree, 1)
    return jax.tree.map(lambda x, s: x + 2 * xp.eps(x.dtype) * s[0] * x, tree, signs)


def confirmed(trial: Callable[[Scalar], tuple[PyTree, jax.Array]]) -> PyTree:
    """`trial(False)` gives a result and whether to doubt it. If so, `trial(True)` must agree.

    A program holds only one copy of `trial`.
    """
    once = traced_once(lambda again: strong(trial(again)))

    def attempt(loop: tuple) -> tuple:
        again, _, first = loop
        new, doubt = once(again)
        agreed = cond(again, lambda: jax.tree.map(_agreed, first[0], new), lambda: new)
        return xp.bool_(True), doubt & ~again, (agreed, doubt)

    no = xp.bool_(False)
    return while_loop(lambda x: x[1], attempt, (no, ~no, placeholder(once, no)))[2][0]


def _agreed(first: jax.Array, second: jax.Array) -> jax.Array:
    if not first.size:
        return first
    close = abs(first - second).max() <= _AGREEMENT * abs(first).max()
    return xp.where(close, first, xp.nan).astype(first.dtype)
