"""The gradient of a validation loss with respect to 784 ridge strengths, on MNIST softmax."""

import functools
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import jaxopt
import lineax
import numpy as np
import optax
import optimistix
from scipy import special
from scipy.sparse import linalg

import scsg_jax as sj
from benchmarks.support import common
from benchmarks.support.common import KEY, header, timed
from benchmarks.support.results import Table, Tables

TRAINING, LOSS, ERROR = 50_000, sj.losses.softmax(10), 0.01
STRENGTHS = np.full(784, 1e-4, np.float32)
START = {"coef": np.zeros((10, 784), np.float32), "intercept": np.zeros(10, np.float32)}


def mean_loss(params: Any, data: Any) -> jax.Array:
    logits = data[0] @ params["coef"].T + params["intercept"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, data[1]).mean()


def fit(strengths: Any, training: Any, gap: float | None = None) -> Any:
    penalty = sj.penalties.l2(strengths)
    return sj.minimize(LOSS, START, training, key=KEY, penalty=penalty, gap=gap).params


def ours(strengths: Any, training: Any, validation: Any, gap: float | None = None) -> jax.Array:
    return jax.jit(mean_loss)(fit(strengths, training, gap), validation)


def objective(params: Any, strengths: jax.Array, training: Any) -> jax.Array:
    """The last term makes the peers' linear system regular, and changes no prediction."""
    ridge = (strengths * params["coef"] ** 2).sum() / 2
    return mean_loss(params, training) + ridge + params["intercept"].sum() ** 2 / 200


def with_jaxopt(strengths: Any, training: Any, validation: Any, steps: int, cg: int) -> jax.Array:
    solve = functools.partial(jaxopt.linear_solve.solve_cg, maxiter=cg, tol=0)
    solver = jaxopt.LBFGS(
        lambda params, strengths: objective(params, strengths, training),
        maxiter=steps, tol=0, history_size=30, implicit_diff_solve=solve,
    )  # fmt: skip
    return mean_loss(solver.run(START, strengths).params, validation)


def with_optimistix(strengths: Any, training: Any, validation: Any, steps: int, cg: int) -> Any:
    """Its CG gives NaN at a curvature below about 0.2, so the objective is scaled up."""
    found = optimistix.minimise(
        lambda params, strengths: 1e4 * objective(params, strengths, training),
        optimistix.LBFGS(0, 0, history_length=30), jax.device_put(START), strengths,
        adjoint=optimistix.ImplicitAdjoint(lineax.CG(0, 0, max_steps=cg, stabilise_every=None)),
        tags=frozenset([lineax.positive_semidefinite_tag]), max_steps=steps, throw=False,
    )  # fmt: skip
    return mean_loss(found.value, validation)


def reference(training: Any, validation: Any) -> np.ndarray:
    """In float64 NumPy: Newton steps from our fit, and then the adjoint system, by SciPy's CG."""
    A, B = (np.column_stack([X, np.ones(len(X))]) for X, _ in (training, validation))
    found, ridge = fit(STRENGTHS, training), np.append(STRENGTHS, 0)
    W = np.column_stack([found["coef"], found["intercept"]]).astype(float)
    inverse = np.linalg.inv(A.T @ A / len(A) / 100 + np.diag(ridge))

    def grad(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return (special.softmax(rows @ W.T, axis=1) - np.eye(10)[labels]).T @ rows / len(rows)

    def solve(target: np.ndarray, tolerance: float) -> np.ndarray:
        p = special.softmax(A @ W.T, axis=1)

        def product(V: np.ndarray) -> np.ndarray:
            moves = p * (A @ V.T)
            return (moves - p * moves.sum(axis=1, keepdims=True)).T @ A / len(A) + ridge * V

        H, M = (
            linalg.LinearOperator((W.size, W.size), lambda v, f=f: f(v.reshape(W.shape)).ravel())
            for f in (product, lambda V: V @ inverse)
        )
        return linalg.cg(H, target.ravel(), rtol=tolerance, M=M)[0].reshape(W.shape)

    W -= solve(grad(A, training[1]) + ridge * W, 1e-2)
    return -(solve(grad(B, validation[1]), 1e-5) * W).sum(axis=0)[:-1]


def costs(table: Table, data: Any, error: Callable[[Any], float]) -> None:
    for name, gap in (("the default call", None), ("with `gap=1e-4`", 1e-4), ("under jit", None)):
        value = functools.partial(ours, gap=gap)
        calls, arguments = [value, jax.value_and_grad(value)], (STRENGTHS, *data)
        if name == "under jit":
            arguments = jax.device_put(arguments)
            calls = [jax.jit(call).lower(*arguments).compile() for call in calls]
            memory, gradient = (
                calls[1].memory_analysis().temp_size_in_bytes,
                calls[1](*arguments)[1],
            )
        else:  # the host's arrays, beside which those of its kernels are small
            tracemalloc.start()
            gradient = jax.block_until_ready(calls[1](*arguments)[1])
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        bound = [functools.partial(call, *arguments) for call in calls]
        alone, both = np.min([[timed(call)[0] for call in bound] for _ in range(2)], axis=0)
        table.add(name, alone, both, 100 * error(gradient), 100 * memory / data[0][0].nbytes)


def peers(table: Table, data: Any, error: Callable[[Any], float]) -> None:
    """Each gets more work until its gradient is within `ERROR`. Compiling is left out."""
    arguments = jax.device_put((STRENGTHS, *data))
    for name, peer in {"JAXopt": with_jaxopt, "Optimistix": with_optimistix}.items():
        for steps, cg in ((200, 150), (300, 200), (450, 300)):
            call = jax.jit(jax.value_and_grad(functools.partial(peer, steps=steps, cg=cg)))
            seconds, found = timed(functools.partial(call.lower(*arguments).compile(), *arguments))
            title = f"{name}, {steps} L-BFGS steps and {cg} of CG"
            table.add(title, None, seconds, 100 * error(found[1]), None)
            if error(found[1]) <= ERROR:
                break


def main() -> Tables:
    X, y = common.images()
    data = (X[:TRAINING], y[:TRAINING]), jax.device_put((X[TRAINING:], y[TRAINING:]))
    header("A validation loss and its gradient in 784 strengths")
    table = Table("seconds", "value", "value and gradient", "error, %", "memory, %")
    first = timed(lambda: jax.value_and_grad(ours)(STRENGTHS, *data))[0]
    table.add("the first call", None, first, None, None)
    truth = reference(data[0], jax.device_get(data[1]))

    def error(gradient: Any) -> float:
        return float(np.linalg.norm(gradient - truth) / np.linalg.norm(truth))

    costs(table, data, error)
    peers(table, data, error)
    return Tables(times=table)
