"""One report on how hard a problem is for SCSG."""

import dataclasses
import math
import textwrap

from scsg_jax._basics.tree import Loss, PyTree
from scsg_jax._losses.linear import LinearLoss
from scsg_jax._runtime.settings import relaxed
from scsg_jax.theory import _heterogeneity_bounds as bounds
from scsg_jax.theory._gradients import grad_norms_sq, value_and_grad
from scsg_jax.theory._plan import Plan, plan
from scsg_jax.theory._scan import Point
from scsg_jax.theory._smoothness import Smoothness, smoothness
from scsg_jax.theory._theorems import number

_STAGES = 10  # a modest run, for the rule of thumb


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. `str` of it is the report.

    Attributes:
        accuracy: ε.
        size: n.
        smoothness: L.
        heterogeneity: The mean of ‖∇fᵢ‖² at `params`.
        bound: The least upper bound on H that was found. It is only as sure as L is.
        bound_source: Which bound that is.
        batch_size: H/(Lε), or H/(με) if μ was given, for the lesser of those two values of H.
        plausible: Whether ten stages with that batch cost less than one pass: a rule of thumb.
        plan: The guarantee, if enough was given for one.
    """

    accuracy: float
    size: int
    smoothness: Smoothness
    heterogeneity: float
    bound: float
    bound_source: str
    batch_size: int
    plausible: bool
    plan: Plan | None

    def __str__(self) -> str:
        share = f"{100 * self.batch_size / self.size:.3g}% of the data"
        verdict = (
            f"Less than one pass is plausible: an accuracy of {self.accuracy:g} calls for batches "
            f"of about {self.batch_size:,}, {share}."
            if self.plausible
            else f"Less than one pass is unlikely: an accuracy of {self.accuracy:g} calls for "
            f"batches of about {self.batch_size:,}, {share}, so expect several passes."
        )
        guarantee = "For a guarantee, pass initial_distance_sq or strong_convexity."
        if self.plan is not None:
            caveat = "" if self.smoothness.exact else " This rests on the estimate of L."
            guarantee = f"{self.plan}{caveat}"
        lines = [
            f"n  {self.size:,}",
            f"L  {self.smoothness}",
            f"H  at most {self.bound:.4g} ({self.bound_source})",
            f"   mean ‖∇fᵢ‖² here is {self.heterogeneity:.4g}, which is H if this is a minimiser",
        ]
        return "\n".join([*lines, textwrap.fill(verdict, 88), textwrap.fill(guarantee, 88)])


@relaxed
def diagnose(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    *,
    accuracy: float = 1e-2,
    strong_convexity: float = 0.0,
    initial_distance_sq: float | None = None,
    lower_bound: float = 0.0,
    verbose: bool = True,
) -> Diagnosis:
    """Prints n, L and H, and what they mean for reaching `accuracy` from `params`.

    It reads all the data a few times.

    Args:
        loss: As in `minimize`, like `params` and `data`.
        accuracy: The wanted f − f*.
        strong_convexity: μ, if known.
        initial_distance_sq: A bound on ‖params − x*‖², if known.
        lower_bound: A number that the mean loss cannot fall below.
        verbose: Print the report.
    """
    epsilon = number("accuracy", accuracy)
    mu = number("strong_convexity", strong_convexity, or_zero=True)
    point, constant = Point.of(loss, params, data), smoothness(loss, params, data, local=True)
    here, n = float(point.summarise(grad_norms_sq).mean), point.objective.size
    if not (math.isfinite(here) and 0 < constant.value < math.inf):
        raise ValueError(
            f"at params, the curvature is {constant.value:g} and the mean squared gradient is "
            f"{here:g}; check the data for NaN, or diagnose at another point."
        )
    found = {
        "Proposition 4.2": bounds.reference_point_bound(
            loss, params, data, lower_bound=lower_bound, smoothness=constant
        )
    }
    if isinstance(loss, LinearLoss) and loss.m1 is not None:
        found["the M₁ bound"] = bounds.m1_bound(loss, data)
    if isinstance(loss, LinearLoss) and loss.name == "least-squares":
        found["the least-squares bound"] = bounds.least_squares_bound(loss, data)
    source = min(found, key=found.__getitem__)
    batch = max(1, math.ceil(min(here, found[source]) / ((mu or constant.value) * epsilon)))
    guarantee = None
    if mu or initial_distance_sq is not None:
        guarantee = plan(
            epsilon,
            size=n,
            smoothness=constant,
            heterogeneity=found[source],
            strong_convexity=mu,
            initial_distance_sq=initial_distance_sq,
            initial_gap=max(0, float(point.call(value_and_grad)[0]) - lower_bound),
        )
    plausible = 2 * _STAGES * batch < n
    report = Diagnosis(
        epsilon, n, constant, here, found[source], source, min(batch, n), plausible, guarantee
    )
    if verbose:
        print(report)
    return report
