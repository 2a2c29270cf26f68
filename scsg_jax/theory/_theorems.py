"""The guarantees of section 3 for Algorithm 2, as functions of plain numbers."""

import math
from typing import Any, NamedTuple

from scsg_jax._basics import checks


class Guarantee(NamedTuple):
    """Bounds for the last iterate x: on E f(x) − f(x*), and on E‖x − x*‖²."""

    gap: float
    distance_sq: float


class HypothesisError(ValueError):
    """A theorem does not apply."""


def number(name: str, value: Any, *, or_zero: bool = False) -> float:
    return checks.positive(name, float(value), or_zero=or_zero)


def _require(holds: bool, theorem: str, hypothesis: str, found: float) -> None:
    if not holds:
        symbol = hypothesis.split()[0]
        raise HypothesisError(f"Theorem {theorem} needs {hypothesis}, but {symbol} = {found:.4g}.")


def _common(
    step_size: float, size: int, num_stages: int, smoothness: Any, initial_gap: float
) -> tuple[float, int, int, float, float]:
    """η, n, T, ηL and Δf."""
    eta = number("step_size", step_size)
    return (
        eta,
        checks.count("size", size),
        checks.count("num_stages", num_stages),
        eta * number("smoothness", smoothness),
        number("initial_gap", initial_gap, or_zero=True),
    )


def _strong_convexity(value: float, smoothness: Any, theorem: str) -> float:
    _require(value > 0, theorem, "μ > 0", value)
    _require(value <= float(smoothness) * (1 + 1e-6), theorem, "μ ≤ L", value)
    return float(value)


def _batch(batch_size: int, n: int, heterogeneity: float, theorem: str) -> tuple[int, float]:
    """B, and H · I(B < n). Both theorems rest on one for a single stage, which needs B ≥ 8."""
    batch = min(checks.count("batch_size", batch_size), n)
    _require(batch >= 8, theorem, "B ≥ 8", batch)
    return batch, number("heterogeneity", heterogeneity, or_zero=True) * (batch < n)


def rsvrg_bound(
    *,
    step_size: float,
    size: int,
    num_stages: int,
    smoothness: float,
    initial_distance_sq: float,
    initial_gap: float,
) -> float:
    """Theorem 3.2 (1): with B = n and ηL ≤ 1/3, the expected gap of `average_params` is at most

        (4η²LnΔf + Δx) / (2ηnT(1 − 2ηL)).

    Args:
        step_size: η.
        size: n.
        num_stages: T.
        smoothness: L.
        initial_distance_sq: Δx.
        initial_gap: Δf.
    """
    eta, n, stages, eta_l, gap = _common(step_size, size, num_stages, smoothness, initial_gap)
    _require(eta_l <= 1 / 3 + 1e-12, "3.2", "ηL ≤ 1/3", eta_l)
    distance = number("initial_distance_sq", initial_distance_sq, or_zero=True)
    return (4 * eta * eta_l * n * gap + distance) / (2 * eta * n * stages * (1 - 2 * eta_l))


def rsvrg_strongly_convex_bound(
    *,
    step_size: float,
    size: int,
    num_stages: int,
    smoothness: float,
    strong_convexity: float,
    initial_distance_sq: float,
    initial_gap: float,
) -> Guarantee:
    """Theorem 3.2 (2): with B = n, ηL ≤ 1/3 and μ > 0, the last iterate has

        E‖x − x*‖² + 2ηn (E f(x) − f(x*)) ≤ λᵀ (Δx + 4ηnΔf),

    where λ = max(2ηL, 1 / (1 + μηn(1 − 3ηL))).
    """
    eta, n, stages, eta_l, gap = _common(step_size, size, num_stages, smoothness, initial_gap)
    _require(eta_l <= 1 / 3 + 1e-12, "3.2", "ηL ≤ 1/3", eta_l)
    mu = _strong_convexity(strong_convexity, smoothness, "3.2")
    distance = number("initial_distance_sq", initial_distance_sq, or_zero=True)
    log_rate = max(math.log(2 * eta_l), -math.log1p(mu * eta * n * max(0, 1 - 3 * eta_l)))
    total = math.exp(stages * log_rate) * (distance + 4 * eta * n * gap)
    return Guarantee(total / (2 * eta * n), total)


def scsg_bound(
    *,
    step_size: float,
    batch_size: int,
    size: int,
    num_stages: int,
    smoothness: float,
    heterogeneity: float,
    initial_distance_sq: float,
    initial_gap: float,
) -> float:
    """Theorem 3.5: with ηL < 1/13 and B ≥ 8, the expected gap of `average_params` is at most

        (4ηBΔf + Δx) / (2ηBT(1 − 13ηL)) + 9ηH / (2(1 − 13ηL)).

    The second term is 0 if B = n.
    """
    eta, n, stages, eta_l, gap = _common(step_size, size, num_stages, smoothness, initial_gap)
    _require(eta_l < 1 / 13, "3.5", "ηL < 1/13", eta_l)
    batch, noise = _batch(batch_size, n, heterogeneity, "3.5")
    distance = number("initial_distance_sq", initial_distance_sq, or_zero=True)
    start = (4 * eta * batch * gap + distance) / (eta * batch * stages)
    return (start + 9 * eta * noise) / (2 * (1 - 13 * eta_l))


def scsg_strongly_convex_bound(
    *,
    step_size: float,
    batch_size: int,
    size: int,
    num_stages: int,
    smoothness: float,
    strong_convexity: float,
    heterogeneity: float,
    initial_gap: float,
) -> Guarantee:
    """Theorem 3.7: with B ≥ 8 and φ = 2 − 8ηL − (1 + 13ηL)(1 + μηB) > 0, the last iterate has

        E‖x − x*‖² ≤ 4Δf / (μ(1 + μηB)ᵀ) + 9ηH/μ,

    and an expected gap of at most that over 2ηB. The term in H is 0 if B = n.
    """
    eta, n, stages, eta_l, gap = _common(step_size, size, num_stages, smoothness, initial_gap)
    mu = _strong_convexity(strong_convexity, smoothness, "3.7")
    batch, noise = _batch(batch_size, n, heterogeneity, "3.7")
    _require(eta_l <= 1 / 8, "3.7", "ηL ≤ 1/8", eta_l)
    phi = 2 - 8 * eta_l - (1 + 13 * eta_l) * (1 + mu * eta * batch)
    _require(phi > 0, "3.7", "φ > 0, where φ = 2 − 8ηL − (1 + 13ηL)(1 + μηB)", phi)
    distance = (4 * gap * math.exp(-stages * math.log1p(mu * eta * batch)) + 9 * eta * noise) / mu
    return Guarantee(distance / (2 * eta * batch), distance)
