"""The minimum of any hand-written loss in float64, by SciPy's optimisers."""

import warnings
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

from benchmarks.support.likelihoods import Likelihood


class Judge:
    """JAX supplies only the derivatives."""

    def __init__(self, model: Likelihood) -> None:
        with jax.enable_x64():
            self.start, unravel = ravel_pytree(jax.tree.map(np.float64, model.start))
            self.data = jax.device_put(model.data)

        def mean(x: jax.Array, data: Any) -> jax.Array:
            return jax.vmap(model.loss, (None, 0))(unravel(x), data).mean()

        self.both, self.hessian = jax.jit(jax.value_and_grad(mean)), jax.jit(jax.hessian(mean))

    def value(self, params: Any) -> float:
        with jax.enable_x64():
            return float(self.both(_flat(params), self.data)[0])

    def minimum(self, params: Any) -> float:
        """The local minimum below `params`: BFGS in units from the Hessian, until it is stuck."""
        x, least = _flat(params), np.inf
        with jax.enable_x64(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(20):
                x, value = self._descend(x)
                if not value < least - 1e-12 * abs(value):
                    break
                least = value
        return min(least, value)

    def _descend(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        hessian = np.asarray(self.hessian(x, self.data))
        unit = (abs(hessian.diagonal()) + 1e-30) ** -0.5
        values, vectors = np.linalg.eigh(hessian * unit * unit[:, None])
        basis = unit[:, None] * vectors / np.sqrt(np.maximum(abs(values), 1e-10))

        def both(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = self.both(x + basis @ z, self.data)
            return np.nan_to_num(float(value), nan=np.inf), np.asarray(grad) @ basis

        found = optimize.minimize(both, 0 * x, jac=True, method="BFGS", options={"gtol": 1e-8})
        return x + basis @ found.x, found.fun


def _flat(params: Any) -> np.ndarray:
    return np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(params)])
