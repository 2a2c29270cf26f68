"""Settings from a target accuracy: the corollaries of section 3, with their constants chosen."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree
from scsg_jax._methods.interface import Method
from scsg_jax._methods.scsg import scsg
from scsg_jax._solve.result import Result
from scsg_jax.theory import _theorems
from scsg_jax.theory._theorems import HypothesisError, number

_COROLLARIES = ("3.3", "3.4", "3.6", "3.8", "3.9")
_MANY_PASSES = 20


@dataclasses.dataclass(frozen=True)
class Plan:
    """Settings with a guarantee. It prints as a short explanation.

    Attributes:
        step_size: η.
        batch_size: B.
        num_stages: T, for `minimize`.
        output: The field of the `Result` that the guarantee is about.
        target: `"gap"` for E f(x) − f(x*), or `"distance_sq"` for E‖x − x*‖².
        error: The guaranteed bound on that.
        passes: The expected cost, 2BT/n.
        corollary: Where the settings come from.
    """

    step_size: float
    batch_size: int
    num_stages: int
    output: str
    target: str
    error: float
    passes: float
    corollary: str

    @property
    def method(self) -> Method:
        """Algorithm 2 with these settings, for `minimize`."""
        return scsg(self.step_size, self.batch_size)

    def solution(self, result: Result) -> PyTree:
        """The parameters in `result` that the guarantee is about."""
        return getattr(result, self.output)

    def __str__(self) -> str:
        what = "E f(x) − f(x*)" if self.target == "gap" else "E‖x − x*‖²"
        text = (
            f"Corollary {self.corollary}: scsg({self.step_size:.4g}, {self.batch_size}) for "
            f"{self.num_stages:,} stages gives {what} ≤ {self.error:.3g} for result.{self.output}, "
            f"in {self.passes:,.3g} passes on average."
        )
        if self.passes > _MANY_PASSES:
            text += (
                " That is many passes: the theorems' constants are cautious, and sj.auto() will "
                "likely need far fewer, though without a guarantee."
            )
        return text


class _Setting(NamedTuple):
    corollary: str
    step_size: float
    batch_size: int
    output: str
    bound: Callable[..., Any]  # of step_size and num_stages


def plan(
    accuracy: float,
    *,
    size: int,
    smoothness: Any,
    heterogeneity: float,
    strong_convexity: float = 0.0,
    initial_distance_sq: float | None = None,
    initial_gap: float | None = None,
    target: str = "gap",
    corollary: str | None = None,
) -> Plan:
    """The cheapest settings that the paper guarantees to reach `accuracy`.

    Corollaries 3.3, 3.4, 3.6, 3.8 and 3.9 leave constants θ and γ open. This searches them, checks
    each theorem's own hypotheses, and takes the fewest stages at which its bound meets `accuracy`.
    When H is large, the result has B = n.

    Args:
        accuracy: ε.
        size: n.
        smoothness: L.
        heterogeneity: H, or an upper bound on it.
        strong_convexity: μ, or a lower bound on it.
        initial_distance_sq: Δx, or an upper bound. With μ > 0 it defaults to 2Δf/μ.
        initial_gap: Δf, or an upper bound. It defaults to LΔx/2.
        target: `"gap"`, or with μ > 0 `"distance_sq"`.
        corollary: Use only this one, such as `"3.6"`.

    Example:
        ```python
        import jax, jax.numpy as jnp, scsg_jax as sj

        loss, data = lambda m, x: (m - x) ** 2 / 2, jnp.linspace(0, 2, 100_000)  # H = 1/3
        plan = sj.theory.plan(1e-2, size=100_000, smoothness=1, strong_convexity=1,
                              heterogeneity=1 / 3, initial_gap=0.5)
        key = jax.random.key(0)
        result = sj.minimize(loss, 0.0, data, plan.method, key=key, num_stages=plan.num_stages)
        assert plan.passes < 1 and (plan.solution(result) - 1) ** 2 / 2 < 1e-2
        ```
    """
    epsilon, n = number("accuracy", accuracy), checks.count("size", size)
    lipschitz = number("smoothness", smoothness)
    mu = number("strong_convexity", strong_convexity, or_zero=True)
    noise = number("heterogeneity", heterogeneity, or_zero=True)
    checks.choice("target", target, ("gap", "distance_sq"))
    if corollary is not None:
        checks.choice("corollary", corollary, _COROLLARIES)
    if mu > lipschitz * (1 + 1e-6):
        raise ValueError(
            f"strong_convexity is {mu:g}, but it cannot exceed smoothness, {lipschitz:g}."
        )
    if not mu and (target != "gap" or corollary in ("3.8", "3.9")):
        raise ValueError("this guarantee needs a strongly convex f; pass strong_convexity > 0.")
    if initial_distance_sq is None:
        if initial_gap is None or not mu:
            raise ValueError(
                "plan needs to know how far away the start is; pass initial_distance_sq, or "
                "initial_gap together with strong_convexity."
            )
        initial_distance_sq = 2 * number("initial_gap", initial_gap, or_zero=True) / mu
    distance = number("initial_distance_sq", initial_distance_sq, or_zero=True)
    gap = lipschitz * distance / 2 if initial_gap is None else initial_gap

    settings = _settings(epsilon, n, lipschitz, mu, noise, distance, gap, target)
    plans = [_shortest(s, epsilon, n, target) for s in settings if corollary in (None, s.corollary)]
    if not any(plans):
        raise ValueError(
            f"{'no corollary' if corollary is None else f'Corollary {corollary} never'} guarantees "
            f"a {target} of {accuracy:g} with these constants; ask for less, or try another."
        )
    return min(filter(None, plans), key=lambda p: (p.passes, p.error))


def _settings(
    epsilon: float,
    n: int,
    lipschitz: float,
    mu: float,
    noise: float,
    distance: float,
    gap: float,
    target: str,
) -> Iterator[_Setting]:
    """Each corollary's formulas for η and B, over a grid of its constants."""

    def theorem(bound: Callable[..., Any], **more: Any) -> Callable[..., Any]:
        return functools.partial(bound, size=n, smoothness=lipschitz, initial_gap=gap, **more)

    def batch(wanted: float) -> int:
        return min(n, max(8, math.ceil(wanted)))

    full = theorem(_theorems.rsvrg_bound, initial_distance_sq=distance)
    strong = theorem(
        _theorems.rsvrg_strongly_convex_bound, strong_convexity=mu, initial_distance_sq=distance
    )
    for theta in np.geomspace(0.33, 1e-4, 30).tolist():
        if mu:
            yield _Setting("3.3", theta / lipschitz, n, "params", strong)
        if target == "gap":
            yield _Setting("3.3", theta / lipschitz, n, "average_params", full)
            yield _Setting("3.4", theta / (lipschitz * math.sqrt(n)), n, "average_params", full)
    for gamma in (1, 2, 4) if target == "gap" else ():
        size = batch(gamma * noise / (lipschitz * epsilon))
        bound = theorem(
            _theorems.scsg_bound, batch_size=size, heterogeneity=noise, initial_distance_sq=distance
        )
        for theta in (max(gamma, 4) * np.geomspace(0.22, 2e-3, 24)).tolist():
            yield _Setting("3.6", theta / (lipschitz * size), size, "average_params", bound)
    name, scale = ("3.8", mu) if target == "gap" else ("3.9", mu**2)
    for gamma in (5, 6, 8, 12, 20, 40) if mu else ():
        size = batch(gamma * max(noise, lipschitz * epsilon) / (scale * epsilon))
        bound = theorem(
            _theorems.scsg_strongly_convex_bound,
            batch_size=size,
            heterogeneity=noise,
            strong_convexity=mu,
        )
        # The paper's θ ≤ γ/22 does not imply φ > 0, which the theorem itself checks.
        for theta in np.geomspace(min(1, gamma / 22), 0.02, 16).tolist():
            yield _Setting(name, theta / max(mu * size, gamma * lipschitz), size, "params", bound)


def _shortest(setting: _Setting, epsilon: float, n: int, target: str) -> Plan | None:
    def error(stages: int) -> float:
        bound = setting.bound(step_size=setting.step_size, num_stages=stages)
        return getattr(bound, target, bound)

    try:
        enough = next((2**k for k in range(0, 53, 4) if error(2**k) <= epsilon), None)
    except HypothesisError:
        return None
    if enough is None:
        return None
    stages = 1 + bisect.bisect_left(range(1, enough), True, key=lambda t: error(t) <= epsilon)
    passes = 2 * setting.batch_size * stages / n
    corollary, step_size, batch_size, output, _ = setting
    return Plan(step_size, batch_size, stages, output, target, error(stages), passes, corollary)
