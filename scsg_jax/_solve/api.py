"""`minimize`, `resume`, `init` and `step`."""

from collections.abc import Callable
from typing import Any

import jax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import Loss, PyTree, Scalar, detached, is_traced
from scsg_jax._data.base import Weighting
from scsg_jax._data.load import Access
from scsg_jax._methods.interface import Method
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.settings import relaxed
from scsg_jax._solve import run
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import check_state, pose
from scsg_jax._solve.result import Result
from scsg_jax._state import State

_WHOLE_RUN = frozenset([Access.HOST, Access.ANY_SIZE])
_ONE_STAGE = frozenset([Access.HOST])  # giving the data spare rows would cost O(n)


@relaxed
def minimize(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    method: Method | None = None,
    *,
    key: jax.Array,
    max_passes: Scalar | None = None,
    num_stages: Scalar | None = None,
    tol: Scalar | None = None,
    gap: Scalar | None = None,
    record_at: Any = None,
    metrics: Callable[[PyTree], PyTree] | None = None,
    weights: Any = None,
    penalty: Penalty | None = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
    implicit: bool | None = None,
) -> Result:
    """Minimises the mean of `loss(params, example)` over the rows of `data`, plus a penalty.

    It compiles itself, and also works under `jit`, `vmap`, `grad` and `lax.scan`.

    Args:
        loss: Takes the parameters and one example, and returns a real scalar. It is traced at every
            call, and compiled again only if its operations have changed.
        params: The starting point, a pytree of real or complex floating-point arrays.
        data: A pytree of arrays that share a leading axis of length n. They may be data frames
            or lists, or be on disk, sharded or sparse. For a random loss, see `with_keys`.
        method: `auto()` by default.
        key: A typed or legacy JAX key. The same key gives the same bits, except on a GPU, where
            scatter-adds have no fixed order.
        max_passes: No stage starts once this many times n examples have been drawn. A stage is
            never cut short.
        num_stages: No stage starts once this many are done. With neither budget, `auto` gets 200
            stages, a dual method 1,000, and every other method 20 passes.
        tol: Stop at a stage's starting point if the norm of the batch gradient there, plus two
            standard errors, is at most this. With a penalty that is not smooth, the gradient
            mapping takes the gradient's place. With neither this nor `gap`, `auto` and the dual
            methods stop by themselves, and the others spend their budget.
        gap: Stop as soon as f − f* is at most this, in the objective's own units, with about 95%
            confidence. That need not read all the data. For `auto`; a dual method stops on its
            duality gap.
        record_at: Points, in passes. The first stage end at or past each is recorded in
            `history`; 0 records the starting point. Recording is not counted as cost.
        metrics: What to record: a function from parameters to a pytree. The default is
            `{"loss", "grad_norm_sq"}` over all the data, penalty included.
        weights: n non-negative numbers. An integer weight equals repeated rows.
        penalty: A member of `sj.penalties`, or a sum of them.
        progress: Show a progress bar. Not under `jit`.
        callback: Called with the `State` between runs of stages, a few times a second at most
            once under way, and after the last. If it raises `StopIteration`, the run ends with
            that state. Not under `jit`.
        implicit: Give `params` and `average_params` the derivatives of the minimiser, in both
            modes, with respect to the penalty, `weights`, the data and what the loss holds. That
            is the default for `auto`. Otherwise forward mode differentiates the iterations.

    Returns:
        A `Result`. Check its `status`. Outside `jit` and `vmap`, a `RuntimeWarning` says if the
        run diverged, stalled, or did not stop by itself within the default budget.

    Example:
        ```python
        import jax, jax.numpy as jnp, scsg_jax as sj

        A = jax.random.normal(jax.random.key(1), (10_000, 3))
        y = A @ jnp.array([1.0, 2.0, 3.0]) + 0.1 * jax.random.normal(jax.random.key(2), (10_000,))

        def loss(params, example):
            a, y = example
            return 0.5 * (a @ params["w"] - y) ** 2

        result = sj.minimize(loss, {"w": jnp.zeros(3)}, (A, y), key=jax.random.key(0))
        assert result.status == sj.Status.CONVERGED
        ```
    """
    params, key = checks.params(params), checks.key(key)
    checks.trainable(params)
    options = Options(max_passes, num_stages, tol, record_at, gap)
    problem = pose(
        loss, params, data, method, options,
        metrics=metrics, weights=weights, penalty=penalty, others=key, offers=_WHOLE_RUN,
        implicit=implicit,
    )  # fmt: skip
    start = run.Start(params if problem.inputs is None else detached(params), key)
    return run.solve(problem, start, progress, callback)


@relaxed
def resume(
    loss: Loss,
    state: State,
    data: PyTree,
    method: Method | None = None,
    *,
    max_passes: Scalar | None = None,
    num_stages: Scalar | None = None,
    tol: Scalar | None = None,
    gap: Scalar | None = None,
    record_at: Any = None,
    metrics: Callable[[PyTree], PyTree] | None = None,
    weights: Any = None,
    penalty: Penalty | None = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
) -> Result:
    """Goes on from `state`, as a run that never stopped would: on a CPU, with the same bits.

    The arguments are those of `minimize`; pass the same method, weights and penalty again. Budgets
    and `record_at` are totals since `init`, and a point that `state` has already passed records
    `state` itself. A run that diverged can be resumed with a smaller step size. A finished run of
    `auto` stays as it is, unless the problem has changed or more is asked of it.
    """
    state = check_state(state)
    options = Options(max_passes, num_stages, tol, record_at, gap)
    problem = pose(
        loss, state.params, data, method, options,
        metrics=metrics, weights=weights, penalty=penalty, others=state, offers=_WHOLE_RUN,
    )  # fmt: skip
    return run.solve(problem._replace(resumes=True), state, progress, callback)


@relaxed
def init(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    method: Method,
    *,
    key: jax.Array,
    weights: Any = None,
    penalty: Penalty | None = None,
) -> State:
    """The `State` before the first stage. The arguments are those of `minimize`."""
    params, key = checks.params(params), checks.key(key)
    checks.trainable(params)
    problem = pose(
        loss,
        params,
        data,
        method,
        Options(num_stages=0),
        weights=weights,
        penalty=penalty,
        others=key,
        offers=_ONE_STAGE,
    )
    return problem.for_the_user(run.first_state(problem, run.Start(params, key)))


@relaxed
def step(
    loss: Loss,
    state: State,
    data: PyTree,
    method: Method,
    *,
    weights: Any = None,
    penalty: Penalty | None = None,
) -> State:
    """The `State` one stage later, with the same structure and dtypes.

    Pass the `weights` that `init` got: their sum is kept in the state, so that a step does not
    cost O(n).

    Example:
        ```python
        import jax, jax.numpy as jnp, scsg_jax as sj

        loss, data, method = lambda m, x: (m - x) ** 2, jnp.arange(100.0), sj.svrg(0.1)
        state = sj.init(loss, 0.0, data, method, key=jax.random.key(0))
        state = jax.lax.fori_loop(0, 5, lambda _, s: sj.step(loss, s, data, method), state)
        assert abs(state.params - 49.5) < 1e-3
        ```
    """
    state = check_state(state)
    summed = weights is not None and (is_traced(state.mean_weight) or float(state.mean_weight) > 0)
    weighting = Weighting(state.mean_weight, state.heaviest_row) if summed else None
    stages = state.num_stages if is_traced(state.num_stages) else int(state.num_stages)
    problem = pose(
        loss, state.params, data, method, Options(num_stages=stages + 1),
        weights=weights, penalty=penalty, weighting=weighting, others=state, offers=_ONE_STAGE,
    )  # fmt: skip
    return run.solve(problem, state).state
