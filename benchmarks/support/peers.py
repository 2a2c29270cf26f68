"""Other solvers for the mean loss plus (λ/2)‖coef‖², and ours, as curves of time against accuracy.

A solver is a function from an amount of work to parameters. It is run from the start with more and
more work, so that no time goes to measuring the gap. JAX solvers are compiled beforehand. Ours is
given a gap, and stops by itself.
"""

import functools
import importlib.util
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from sklearn.linear_model import Lasso, LogisticRegression

import scsg_jax as sj
from benchmarks.support.common import KEY, on_coefficients, timed
from benchmarks.support.contest import lbfgs_step
from benchmarks.support.shapes import Shape

Params = dict[str, Any]
Trace = list[tuple[float, float]]  # seconds, and f − f*


class Problem(NamedTuple):
    X: Any
    y: np.ndarray
    ridge: float
    loss: sj.losses.LinearLoss

    def value(self, params: Params) -> float:
        """The objective in float64, by NumPy."""
        return Shape(self.X, self.y, self.loss, l2=self.ridge).value(params)

    def minimum(self) -> float:
        """f*, from scikit-learn's Newton-CG in float64."""
        double = self._replace(X=self.X.astype(float))
        return self.value(scikit_learn(double, "newton-cg", tol=1e-7)(200))

    def mean_loss(self, params: Params, X: jax.Array, y: jax.Array) -> jax.Array:
        z = X @ params["coef"].T + params["intercept"]
        if z.ndim == 1:
            losses = optax.sigmoid_binary_cross_entropy(z, y)
        else:
            losses = optax.softmax_cross_entropy_with_integer_labels(z, y)
        return losses.mean() + self.ridge / 2 * (params["coef"] ** 2).sum()


def ladder(first: float = 1, factor: float = 1.5) -> Iterable[int]:
    rungs = (math.ceil(first * factor**k) for k in itertools.count())
    return (work for work, _ in itertools.groupby(rungs))


def trace(
    solver: Callable[[int], Params],
    gap: Callable[[Params], float],
    works: Iterable[int],
    until: Any,
) -> Trace:
    """Runs with each amount of work in turn, until `until` = (gap, seconds) is reached."""
    points = []
    for work in works:
        seconds, params = timed(functools.partial(solver, work))
        points.append((seconds, max(gap(params), 1e-9)))
        if not points[-1][1] > until[0] or seconds > until[1]:
            break
    return points


def time_to(points: Trace, target: float) -> float:
    """Read between the measured points, in log gap. Infinite if the target was not reached."""
    for before, (seconds, gap) in zip([None, *points], points, strict=False):
        if gap <= target:
            if before is None:
                return seconds
            share = math.log(before[1] / target) / math.log(before[1] / gap)
            return before[0] + share * (seconds - before[0])
    return math.inf


def ours(problem: Problem, key: jax.Array = KEY, loss: Any = None) -> Any:
    """From the NumPy arrays."""
    data = problem.X, problem.y
    penalty = on_coefficients(l2=problem.ridge)

    def solve(gap: float | None) -> sj.Result:
        start = problem.loss.init(data)
        return sj.minimize(loss or problem.loss, start, data, key=key, gap=gap, penalty=penalty)

    return solve


def scikit_learn(problem: Problem, solver: str, tol: float = 0) -> Callable[[int], Params]:
    def solve(work: int) -> Params:
        strength = 1 / (problem.ridge * len(problem.y))
        model = LogisticRegression(C=strength, solver=solver, tol=tol or 1e-12, max_iter=work)
        model.fit(problem.X, problem.y)
        return {"coef": model.coef_, "intercept": model.intercept_}

    return solve


def stopping_by_itself(shape: Shape, peer: str, tol: float) -> Params:
    """A fit by glum, or by a solver of scikit-learn's."""
    n, d = shape.X.shape
    if peer == "glum":
        from glum import GeneralizedLinearRegressor

        model = GeneralizedLinearRegressor(
            family="binomial" if shape.loss.name == "logistic" else "normal",
            alpha=shape.l1 + shape.l2,
            l1_ratio=float(shape.l1 > 0),
            gradient_tol=tol,
        )
    elif peer == "lasso":
        model = Lasso(alpha=shape.l1, precompute=n > d, tol=tol, max_iter=10**5)
    else:
        model = LogisticRegression(
            C=1 / ((shape.l1 + shape.l2) * n),
            l1_ratio=float(shape.l1 > 0),
            solver=peer,
            tol=tol,
            max_iter=10**4,
            intercept_scaling=10,  # liblinear penalises the intercept, and this weakens that
        )
    model.fit(shape.X, shape.y)
    return {"coef": model.coef_, "intercept": model.intercept_}


def has_cyanure() -> bool:
    return importlib.util.find_spec("cyanure") is not None


def cyanure(problem: Problem, solver: str) -> Callable[[int], Params]:
    from cyanure.estimators import Classifier

    def solve(work: int) -> Params:
        model = Classifier(
            loss="multiclass-logistic" if problem.loss.num_outputs else "logistic",
            penalty="l2",
            lambda_1=problem.ridge,
            fit_intercept=True,
            solver=solver,
            max_iter=work,
            tol=1e-12,
            duality_gap_interval=10**6,
            verbose=False,
        ).fit(problem.X, problem.y)
        return {"coef": model.coef_.T, "intercept": model.intercept_}

    return solve


def lbfgs(problem: Problem, data: Any) -> Callable[[int], Params]:
    @jax.jit
    def solve(data: Any, work: int) -> Params:
        def value(params: Params) -> jax.Array:
            return problem.mean_loss(params, *data)

        def iterate(_: int, carry: Any) -> Any:
            return lbfgs_step(tx, value, *carry)[:2]

        tx, start = optax.lbfgs(memory_size=30), problem.loss.init(data)
        return jax.lax.fori_loop(0, work, iterate, (start, tx.init(start)))[0]

    solve(data, 0)
    return functools.partial(solve, data)


def nemos(problem: Problem, data: Any, step_size: float, batch: int) -> Callable[[int], Params]:
    from nemos.solvers._svrg import SVRG

    solver = SVRG(problem.mean_loss, stepsize=step_size, batch_size=batch, maxiter=1, tol=0)

    @jax.jit
    def solve(data: Any, work: int) -> Params:
        def epoch(number: int, params: Params) -> Params:
            state = solver.init_state(params, *data)._replace(key=jax.random.key(number))
            grad = jax.grad(problem.mean_loss)(params, *data)
            state = state._replace(full_grad_at_reference_point=grad)
            return solver._update_per_random_samples(params, state, None, *data).params

        return jax.lax.fori_loop(0, work, epoch, problem.loss.init(data))

    solve(data, 0)
    return functools.partial(solve, data)


def adam(problem: Problem, data: Any, batch: int) -> Callable[[float, int], Params]:
    """With shuffled epochs, which count its work. Its rate falls linearly to 0."""
    n = len(problem.y)

    @jax.jit
    def epoch(carry: Any, data: Any, order: jax.Array, rate: float, work: int) -> Any:
        def iterate(carry: Any, rows: jax.Array) -> Any:
            grad = jax.grad(problem.mean_loss)(carry[0], data[0][rows], data[1][rows])
            updates, state = tx.update(grad, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        tx = optax.adam(lambda step: rate * (1 - step / (work * len(order))))
        return jax.lax.scan(iterate, carry, order)[0]

    def solve(rate: float, work: int) -> Params:
        rng, start = np.random.default_rng(0), problem.loss.init(data)
        carry = start, optax.adam(lambda step: rate).init(start)
        for _ in range(work):  # NumPy shuffles several times faster than XLA does on a CPU
            order = rng.permutation(n)[: n - n % batch].reshape(-1, batch)
            carry = epoch(carry, data, order, rate, work)
        return carry[0]

    solve(0.1, 2)
    return solve
