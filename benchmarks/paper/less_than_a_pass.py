"""The paper's title: examples drawn to reach a fixed accuracy, against n. And H on MNIST."""

import jax
import jax.numpy as jnp
import numpy as np

import scsg_jax as sj
from benchmarks.support import common, figures
from benchmarks.support.common import KEY, header
from benchmarks.support.results import Table, Tables

ACCURACY, D, SEEDS = 1e-2, 10, 10
SIZES = [10**4, 10**5, 10**6, 10**7]


def loss(weights: jax.Array, example: tuple[jax.Array, jax.Array]) -> jax.Array:
    return (example[0] @ weights - example[1]) ** 2 / 2


def examples_needed(n: int) -> dict[str, float]:
    """The mean over seeds of the cost at the first stage end with a gap below ACCURACY."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, D), np.float32)
    y = X.sum(axis=1) / np.float32(np.sqrt(D)) + rng.standard_normal(n, np.float32)
    hessian = X.T.astype(float) @ X / n
    best = np.linalg.solve(hessian, X.T.astype(float) @ y / n)
    data, needed = jax.device_put((X, y)), {}
    # SVRG gets a short inner loop, which is enough here and costs it less than the usual n steps.
    for name, method in {"SCSG": sj.scsg(2e-3, 1000), "SVRG": sj.svrg(2e-3, 2000)}.items():
        costs = []
        for key in jax.random.split(KEY, SEEDS):
            state = sj.init(loss, jnp.zeros(D), data, method, key=key)
            while (state.params - best) @ hessian @ (state.params - best) / 2 > ACCURACY:
                state = sj.step(loss, state, data, method)
            costs.append(int(state.examples[1]))
        needed[name] = float(np.mean(costs))
    return needed


def heterogeneity_of_mnist() -> Table:
    header("MNIST with the paper's model")
    data = jax.device_put(common.images())
    model = sj.losses.softmax(10, reference_class=True)
    result = sj.minimize(model, model.init(data), data, key=KEY, tol=1e-3, record_at=[0])
    end = sj.resume(model, result.state, data, num_stages=0, record_at=[0]).history.metrics
    table = Table("", "measured")
    table.add("f, ‖∇f‖² at the point", (end["loss"][0], end["grad_norm_sq"][0]))
    table.add("H there", sj.theory.heterogeneity(model, result.params, data))
    plain = sj.losses.softmax(10, reference_class=True, intercept=False)
    bounds = (f"{sj.theory.m1_bound(plain, data, worst_case=worst):.2f}" for worst in (False, True))
    table.add("M₁ bounds without the intercept", list(bounds))
    return table


def main() -> Tables:
    header(f"Examples drawn to reach a gap of {ACCURACY}")
    needed = [examples_needed(n) for n in SIZES]
    table = Table("n", *needed[0])
    for n, costs in zip(SIZES, needed, strict=True):
        table.add(n, *map(round, costs.values()))
    canvas, (ax,) = figures.figure()
    for name in needed[0]:
        ax.loglog(SIZES, [costs[name] for costs in needed], "o-", label=name)
    ax.loglog(SIZES, SIZES, ":", color="grey", label="one pass")
    ax.set(xlabel="n", ylabel="examples drawn", title=f"Cost of reaching f − f* ≤ {ACCURACY}")
    ax.legend(frameon=False)
    figures.save(canvas, "less-than-a-pass")
    return Tables(examples=table, heterogeneity=heterogeneity_of_mnist())
