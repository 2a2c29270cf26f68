"""Independent answers in float64 NumPy: objectives of linear models, and their minima."""

import numpy as np
from scipy import optimize, special


def least_squares(z, y):
    return (z - y) ** 2 / 2, z - y, np.ones_like(z)


def logistic(z, y):
    p = special.expit(z)
    return np.logaddexp(0, np.where(y > 0, -z, z)), p - (y > 0), p * special.expit(-z)


def poisson(z, y):
    rate = np.exp(np.minimum(z, 300))
    return rate - y * z + special.xlogy(y, y) - y, rate - y, rate


def huber(z, y):
    return special.huber(1.0, z - y), np.clip(z - y, -1, 1), 1 / np.maximum(abs(z - y), 1)


def value(link, params, X, y, l2=0.0, l1=0.0):
    coef, intercept = (np.asarray(params[k], float) for k in ("coef", "intercept"))
    X, y = X.astype(float), y.astype(float)
    z = X @ coef.T + intercept
    if link == "softmax":
        losses = special.logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)]
    else:
        losses = link(z, y)[0]
    return losses.mean() + l2 / 2 * (coef**2).sum() + l1 * abs(coef).sum()


def minimum(link, X, y, l2=0.0, l1=0.0):
    """The least value, by damped Newton steps on standardised columns; L-BFGS-B with l1."""
    X, y = X.astype(float), y.astype(float)
    mean, scale = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    A = np.column_stack([(X - mean) / scale, np.ones(len(X))])
    ridge, lasso = np.append(l2 / scale**2, 0), np.append(l1 / scale, 0)

    def smooth(w):
        losses, slopes, _ = link(A @ w, y)
        return losses.mean() + ridge @ w**2 / 2, A.T @ slopes / len(A) + ridge * w

    if l1:

        def split(v):
            f, grad = smooth(np.subtract(*np.split(v, 2)))
            return f + np.tile(lasso, 2) @ v, np.concatenate([lasso + grad, lasso - grad])

        start, options = np.zeros(2 * A.shape[1]), {"ftol": 1e-15, "gtol": 1e-12, "maxcor": 50}
        bounds = [(0, None)] * len(start)
        return optimize.minimize(split, start, jac=True, bounds=bounds, options=options).fun
    w = np.zeros(A.shape[1])
    for _ in range(500):
        f, grad = smooth(w)
        hessian = (A.T * link(A @ w, y)[2]) @ A / len(A) + np.diag(ridge)
        unit = 1 / np.sqrt(np.diag(hessian) + 1e-30)
        step = unit * np.linalg.lstsq(hessian * unit * unit[:, None], unit * grad, 1e-13)[0]
        if grad @ step < 1e-13 * f:
            break
        while not smooth(w - step)[0] <= f:
            step /= 2
        w -= step
    return smooth(w)[0]
