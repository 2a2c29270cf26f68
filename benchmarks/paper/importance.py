"""Where drawing by importance helps: least squares in which 1% of the rows are 20 times longer."""

import jax
import jax.numpy as jnp
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header
from benchmarks.support.results import Table, Tables


def main() -> Tables:
    rng, n, d = np.random.default_rng(0), 50_000, 20
    X = rng.normal(size=(n, d)) * np.where(rng.random((n, 1)) < 0.01, 20, 1) * np.logspace(0, -1, d)
    y = X.sum(axis=1) + rng.normal(size=n)
    hessian, best = jnp.asarray(X.T @ X / n), jnp.asarray(np.linalg.lstsq(X, y, rcond=None)[0])
    loss, data = sj.losses.least_squares(intercept=False), jax.device_put((X, y))
    scores = sj.theory.example_smoothness(loss, loss.init(data), data)
    methods = {
        "uniform": sj.scsg(1e-3, 2000),
        "`inner_scores`": sj.scsg(1e-3, 2000, inner_scores=scores),
        "`batch_scores` too": sj.scsg(
            1e-3, 2000, inner_scores=scores, batch_scores=jnp.sqrt(scores)
        ),
    }

    def gap(params: dict[str, jax.Array]) -> jax.Array:
        return (params["coef"] - best) @ hessian @ (params["coef"] - best) / 2

    header("log10(f − f*) with tuned step sizes: mean over seeds ± standard error")
    options = {"max_passes": 0.5, "step_sizes": "tune", "metric": gap, "num_seeds": 20}
    curves = sj.compare(loss, loss.init(data), data, methods, key=KEY, **options).curves
    table = Table("draws", "log10(f − f*) after half a pass")
    for name, curve in curves.items():
        table.add(name, f"{curve.mean[-1]:.2f} ± {curve.stderr[-1]:.2f}".replace("-", "−"))
    return Tables(gaps=table)
