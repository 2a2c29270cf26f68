"""The minimum of a linear model's objective in float64, by NumPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import special


def _link(kind: str, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Losses (n,), residuals (n, K) and Hessians (n, K, K), from predictions (n, K)."""
    if kind == "softmax":
        logs, own = special.log_softmax(z, axis=1), np.eye(z.shape[1])[y.astype(int)]
        p = np.exp(logs)
        return -(logs * own).sum(axis=1), p - own, p[:, :, None] * (np.eye(z.shape[1]) - p[:, None])
    z = z[:, 0]
    if kind == "least_squares":
        parts = (z - y) ** 2 / 2, z - y, np.ones_like(z)
    elif kind == "logistic":
        p = special.expit(z)
        parts = np.logaddexp(0, np.where(y > 0, -z, z)), p - y, p * special.expit(-z)
    elif kind == "poisson":
        rate = np.exp(np.minimum(z, 500))
        parts = rate - y * z + special.xlogy(y, y) - y, rate - y, rate
    else:  # Huber's tails get a little of the curvature of reweighted least squares
        size = np.maximum(abs(z - y), 1)
        parts = special.huber(1, z - y), (z - y) / size, np.where(size > 1, 1e-3 / size, 1)
    return parts[0], parts[1][:, None], parts[2][:, None, None]


class Model(NamedTuple):
    """Weights have shape (K, d + 1), with the intercept last."""

    kind: str
    X: np.ndarray
    y: np.ndarray
    l1: float = 0.0
    l2: float = 0.0

    def value(self, weights: np.ndarray) -> float:
        coef = weights[:, :-1]
        losses = _link(self.kind, self.X @ coef.T + weights[:, -1], self.y)[0]
        return losses.mean() + self.l1 * abs(coef).sum() + self.l2 / 2 * (coef**2).sum()

    def minimum(self, start: np.ndarray) -> float:
        """Newton's method on standardised columns. |w| becomes √(w² + μ²), and μ goes to 0."""
        mean, spread = self.X.mean(axis=0), self.X.std(axis=0)
        spread = np.where(np.ptp(self.X, axis=0) > 0, spread, np.maximum(abs(mean), 1))
        A = np.column_stack([(self.X - mean) / spread, np.ones(len(self.X))])
        lasso, ridge = np.append(self.l1 / spread, 0), np.append(self.l2 / spread**2, 0)
        w = np.column_stack([start[:, :-1] * spread, start[:, -1] + start[:, :-1] @ mean])
        size = max(abs(w).max(), 1)
        for softness in size * np.logspace(-2, -12, 6) if self.l1 else [1.0]:
            w = self._newton(A, w, lasso, ridge, softness)
        return (
            _link(self.kind, A @ w.T, self.y)[0].mean() + (lasso * abs(w) + ridge * w**2 / 2).sum()
        )

    def variation(self, weights: np.ndarray) -> float:
        """tr(H⁻¹ Cov ∇fᵢ), for one output. The minimiser of B rows has a gap of this over 2B."""
        A = np.column_stack([self.X, np.ones(len(self.X))])
        _, residuals, curvatures = _link(self.kind, A @ weights.T, self.y)
        ridge = np.diag(np.append(np.full(self.X.shape[1], self.l2), 0))
        hessian = (A.T * curvatures[:, 0, 0]) @ A / len(A) + ridge
        return float(np.trace(np.linalg.solve(hessian, np.cov(A * residuals, rowvar=False))))

    def _newton(self, A, w, lasso, ridge, softness):
        def value(w):
            penalty = lasso * np.hypot(w, softness) + ridge * w**2 / 2
            return _link(self.kind, A @ w.T, self.y)[0].mean() + penalty.sum()

        outputs, now = range(len(w)), value(w)
        for _ in range(300):
            _, residuals, curvatures = _link(self.kind, A @ w.T, self.y)
            norm = np.hypot(w, softness)
            grad = (residuals.T @ A / len(A) + lasso * w / norm + ridge * w).ravel()
            hessian = np.block(
                [[(A.T * curvatures[:, k, j]) @ A for j in outputs] for k in outputs]
            )
            own = lasso * (softness**2 / norm**3 + 1e-6 / norm) + ridge
            hessian = hessian / len(A) + np.diag(own.ravel())
            unit = (np.diag(hessian) + 1e-14 * np.diag(hessian).min(initial=1) + 1e-100) ** -0.5
            scaled = hessian * unit * unit[:, None] + 1e-13 * np.eye(len(unit))
            step = (unit * np.linalg.solve(scaled, unit * grad)).reshape(w.shape)
            for length in 0.5 ** np.arange(80):
                if (new := value(w - length * step)) <= now - 0.1 * length * grad @ step.ravel():
                    break
            if not new < now:
                break
            w, gain, now = w - length * step, now - new, new
            if gain < 1e-13 * abs(now) or now < 1e-14:
                break
        return w
