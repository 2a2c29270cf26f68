"""Data as people really bring it. All cases share one shape, and so one compiled program."""

import numpy as np

CASES = [
    "plain",
    "unscaled",
    "uncentred",
    "degenerate columns",
    "rare columns",
    "huge rows",
    "sorted",
    "rare class",
    "correlated",
]


def features_and_margins(case, rng, n, d):
    X = rng.normal(size=(n, d))
    if case == "correlated":
        X = 0.02 * X + rng.normal(size=(n, 2)) @ rng.normal(size=(2, d))
    z = X @ rng.normal(size=d) / np.sqrt(d)
    if case == "unscaled":
        X = (X + 3) * np.logspace(-3, 6, d)
    elif case == "uncentred":
        X = X + np.logspace(0, 3, d)
    elif case == "degenerate columns":
        X[:, 0], X[:, 1], X[:, 2], X[:, 3] = 7.3, 0, X[:, 4], 1
        X[:, 5:8] = np.eye(3)[rng.integers(3, size=n)]
    elif case == "rare columns":
        X[:, :4] = 0
        for column, size in enumerate([1, 1, 1e-2, 1e3]):
            rows = rng.choice(n, 6, replace=False)
            X[rows, column], z[rows] = size, z[rows] + column - 1.5
    elif case == "huge rows":
        X[rng.choice(n, 3, replace=False)] *= 1e3
    elif case == "rare class":
        z = z - 7
    return X, z


def make(case, kind, n=30_000, d=12, seed=0):
    rng = np.random.default_rng(seed)
    X, z = features_and_margins(case, rng, n, d)
    y = {
        "logistic": lambda: z + rng.logistic(size=n) > 0,
        "least_squares": lambda: z + rng.normal(size=n),
        "huber": lambda: 100 * (z + rng.standard_t(2, size=n)),
        "poisson": lambda: rng.poisson(np.exp(z / 2 + 3)),
    }[kind]()
    order = np.argsort(y) if case == "sorted" else np.arange(n)
    return X[order].astype(np.float32), y[order].astype(np.float32)
