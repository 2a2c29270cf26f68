"""Generated problems of the shapes that users bring, each with the peers that suit it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

import scsg_jax as sj
from benchmarks.support import common


class Shape(NamedTuple):
    X: Any
    y: np.ndarray
    loss: sj.losses.LinearLoss
    l1: float = 0.0
    l2: float = 0.0

    @property
    def penalty(self) -> sj.penalties.Penalty:
        return common.on_coefficients(self.l1, self.l2)

    def value(self, params: Any) -> float:
        """The objective in float64, by NumPy."""
        coef, intercept = (np.asarray(params[name], float) for name in ("coef", "intercept"))
        coef, total = np.atleast_2d(coef), 0.0
        for start in range(0, len(self.y), 20_000):
            z = self.X[start : start + 20_000] @ coef.T + intercept.ravel()
            y = self.y[start : start + 20_000]
            if self.loss.name == "least-squares":
                total += ((z[:, 0] - y) ** 2).sum() / 2
            elif self.loss.name == "logistic":
                total += np.logaddexp(0, np.where(y > 0, -z[:, 0], z[:, 0])).sum()
            else:
                total += (special.logsumexp(z, axis=1) - z[np.arange(len(z)), y]).sum()
        return total / len(self.y) + self.l1 * abs(coef).sum() + self.l2 / 2 * (coef**2).sum()


def _categories(rng: np.random.Generator, n: int, levels: tuple[int, ...]) -> Any:
    """One-hot columns for some factors, each with a few common levels and many rare ones."""
    starts = np.cumsum((0, *levels))
    picks = [
        s + rng.choice(k, n, p=rng.dirichlet(np.ones(k)))
        for s, k in zip(starts, levels, strict=False)
    ]
    entries = np.ones(n * len(levels), np.float32), np.ravel(picks, "F")
    return scipy.sparse.csr_matrix((*entries, np.arange(n + 1) * len(levels)), (n, starts[-1]))


def _labels(rng: np.random.Generator, X: Any) -> np.ndarray:
    return (X @ rng.normal(size=X.shape[1]) / 2 + rng.logistic(size=X.shape[0]) > 0).astype("f4")


def dummies(**penalty: float) -> Shape:
    """Three factors, and four raw columns in the thousands."""
    rng = np.random.default_rng(0)
    factors = _categories(rng, 327_000, (16, 3, 104))
    X = np.hstack([factors.toarray(), rng.gamma(2, 500, (327_000, 4)).astype(np.float32)])
    return Shape(X, _labels(rng, factors), sj.losses.logistic(), **penalty)


def sparse_dummies() -> Shape:
    rng = np.random.default_rng(0)
    X = _categories(rng, 327_000, (16, 3, 104, 12, 19, 4039))
    return Shape(X, _labels(rng, X), sj.losses.logistic(), l2=1e-5)


def lasso(n: int, d: int, correlation: float, share: float) -> Shape:
    """About 20 features count. The strength is a `share` of the one that zeroes them all."""
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((d, n), np.float32)
    for j in range(1, d):
        columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
    X = columns.T.copy()
    truth = (rng.normal(size=d) * (rng.random(d) < 20 / d)).astype(np.float32)
    y = X @ truth + rng.standard_normal(n, np.float32)
    return Shape(
        X, y, sj.losses.least_squares(), l1=share * float(abs((y - y.mean()) @ X).max()) / n
    )


def odd_against_even() -> Shape:
    X, y = common.images()
    return Shape(X, (y % 2).astype(np.float32), sj.losses.logistic(), l1=1e-4)


def many_rows() -> Shape:
    return Shape(*common.logistic_problem(5 * 10**6, 50), sj.losses.logistic(), l2=1e-6)


def mnist() -> Shape:
    return Shape(*common.images(), sj.losses.softmax(10), l2=1e-4)


SHAPES: dict[str, tuple[Callable[[], Shape], tuple[str, ...]]] = {
    "logistic, l2, 327,000 × 127 raw dummies": (
        lambda: dummies(l2=1e-4),
        ("newton-cholesky", "glum"),
    ),
    "the same with l1": (lambda: dummies(l1=1e-4), ("glum",)),
    "logistic, sparse, 327,000 × 4,193": (sparse_dummies, ("lbfgs", "newton-cg")),
    "lasso, 54,000 × 26": (lambda: lasso(54_000, 26, 0.5, 0.003), ("lasso", "glum")),
    "lasso, 200,000 × 300, correlated 0.95": (
        lambda: lasso(200_000, 300, 0.95, 0.003),
        ("lasso", "glum"),
    ),
    "l1 logistic, MNIST odd against even": (odd_against_even, ("glum", "liblinear")),
    "logistic, 5·10⁶ × 50": (many_rows, ("lbfgs", "newton-cholesky", "glum")),
    "lasso, 500 × 10,000": (lambda: lasso(500, 10_000, 0.9, 0.01), ("lasso",)),
}
