"""SCSG as an optax transformation, for a training loop that brings its own batches."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree, is_traced, strong, widen
from scsg_jax._methods.scsg import INNER_LENGTHS
from scsg_jax._objective.view import variance_reduced
from scsg_jax._runtime.settings import as_the_user, relaxed
from scsg_jax._sampling import prng
from scsg_jax._state import FORMAT_VERSION
from scsg_jax._transform import wrappers

_CALL = "tx.update(grad_fn(params), opt_state, params, grad_fn=grad_fn)"
# `inject_hyperparams` would add a Python float to its state, which users have checkpointed.
_ONE = np.float32(1)


class TransformState(NamedTuple):
    """The state of `scsg_transform`. Users checkpoint it, so its layout is fixed.

    Attributes:
        anchor: The parameters at the start of the stage.
        anchor_grad: The mean of the anchor calls' gradients, in at least float32.
        inner_state: The state of the inner optimizer.
        seed: uint32 (2,). With `num_stages`, it determines the lengths.
        num_stages: int32 (), the stages completed.
        calls: int32 (), the calls so far in this stage. The first `anchor_steps` are anchor calls.
        length: int32 (), this stage's N.
        version: int32 (), the version of this layout.
    """

    anchor: PyTree
    anchor_grad: PyTree
    inner_state: optax.OptState
    seed: jax.Array
    num_stages: jax.Array
    calls: jax.Array
    length: jax.Array
    version: jax.Array


def scsg_transform(
    inner: optax.GradientTransformation | optax.MultiSteps | optax.ScalarOrSchedule,
    anchor_steps: int | optax.Schedule,
    *,
    key: jax.Array,
    inner_length: str = "geometric",
    inner_steps: int | optax.Schedule | None = None,
    coefficient: optax.ScalarOrSchedule = _ONE,
) -> optax.GradientTransformationExtraArgs:
    """SCSG around an optax optimizer, with one batch of yours for each call of `update`.

    The first `anchor_steps` calls of a stage average their gradients into g, return zero updates
    and leave `inner` untouched. Each of the next N calls hands `inner` the gradient

        ∇f_batch(x) + coefficient · (g − ∇f_batch(x₀)),

    where x₀ is where the stage began. Then the next stage starts. `anchor_steps`, `inner_steps` and
    `coefficient` may be schedules of the stage number 0, 1, …. A schedule's steps are rounded, and
    are at least 1.

    `update` needs `params`, and one of two keywords for the same batch as the gradient it is given:
    `grad_fn(params)` or `value_fn(params)`. That function runs in inner calls only. `value_fn` also
    gets the extra keywords that it names, and every keyword but `grad_fn` goes on to `inner`,
    unless that holds `sam`, which takes none.

    Args:
        inner: An optimizer, or a learning rate or schedule for `optax.sgd`. Clipping, weight
            decay, `MultiSteps`, `lookahead` and `sam` belong in here.
        anchor_steps: The batches that make up g.
        key: A JAX key for the lengths.
        inner_length: `"geometric"`: N is geometric on 0, 1, 2, … with mean `inner_steps`.
            `"fixed"`: N = `inner_steps`.
        inner_steps: The default is `anchor_steps`.
        coefficient: The default of 1 is SCSG, and 0 leaves the plain gradient.

    Example:
        ```python
        import jax, jax.numpy as jnp, optax, scsg_jax as sj

        tx = sj.scsg_transform(optax.sgd(0.2), anchor_steps=5, key=jax.random.key(0))
        params = jnp.zeros(())
        opt_state = tx.init(params)
        for batch in 3 + jax.random.normal(jax.random.key(1), (100, 256)):
            grad_fn = jax.grad(lambda p: jnp.mean((p - batch) ** 2))
            updates, opt_state = tx.update(grad_fn(params), opt_state, params, grad_fn=grad_fn)
            params = optax.apply_updates(params, updates)
        assert abs(params - 3) < 0.1
        ```
    """
    key = checks.key(key)
    checks.choice("inner_length", inner_length, INNER_LENGTHS)
    anchors_in = _steps("anchor_steps", anchor_steps)
    steps_in = anchors_in if inner_steps is None else _steps("inner_steps", inner_steps)
    if not callable(coefficient):
        checks.scalar("coefficient", checks.positive("coefficient", coefficient, or_zero=True))
    if isinstance(inner, optax.MultiSteps):
        inner = optax.GradientTransformationExtraArgs(inner.init, inner.update)  # type: ignore[arg-type]
    if not isinstance(inner, optax.GradientTransformation):
        if not callable(inner):  # a warm-up under inject_hyperparams starts at 0
            checks.positive("the learning rate", inner, or_zero=True)
        inner = optax.sgd(inner)
    optimizer = optax.with_extra_args_support(inner)

    def length_of(seed: jax.Array, stage: jax.Array) -> jax.Array:
        if inner_length == "fixed":
            return jnp.asarray(steps_in(stage), jnp.int32)
        return prng.sample_geometric(prng.keys_of(seed, stage)[0], mean=steps_in(stage))

    @relaxed
    def init(params: PyTree) -> TransformState:
        wrappers.refuse_lookahead_around()
        seed, point = prng.seed_of(key), wrappers.fast(params)
        state = TransformState(
            anchor=jax.tree.map(jnp.copy, point),  # so that both can be donated
            anchor_grad=optax.tree.zeros_like(widen(strong(point))),
            inner_state=optimizer.init(params),
            seed=seed,
            num_stages=jnp.zeros((), jnp.int32),
            calls=jnp.zeros((), jnp.int32),
            length=length_of(seed, jnp.int32(0)),
            version=jnp.full((), FORMAT_VERSION, jnp.int32),
        )
        return strong(state)

    @relaxed
    def update(
        updates: PyTree,
        state: TransformState,
        params: PyTree = None,
        *,
        grad_fn: Callable[[PyTree], PyTree] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, TransformState]:
        if params is None:
            raise ValueError(f"scsg_transform needs the parameters; call {_CALL}.")
        point, grads = wrappers.fast(params), strong(updates)
        given, sam = grad_fn or _grad_of_value_fn(extra), wrappers.holds_sam(state.inner_state)
        grad_at = wrappers.on_branch(wrappers.of_one_argument(given) if sam else given, point)
        like = grads if point is params else params  # the updates
        anchors = anchors_in(state.num_stages)

        def anchor_call() -> tuple[PyTree, TransformState]:
            def average(mean: jax.Array, grad: jax.Array) -> jax.Array:
                return jnp.where(state.calls == 0, 0, mean) + grad.astype(mean.dtype) / anchors

            anchor = jax.tree.map(jnp.copy, point)
            anchor_grad = jax.tree.map(average, state.anchor_grad, grads)  # g_j
            new = state._replace(anchor=anchor, anchor_grad=anchor_grad)
            return strong(optax.tree.zeros_like(like)), strong(new, like=state)

        def inner_call() -> tuple[PyTree, TransformState]:
            with as_the_user():
                at_anchor = grad_at(state.anchor)
            share = coefficient(state.num_stages) if callable(coefficient) else coefficient
            at_anchor, anchor_grad = optax.tree.scale(share, (widen(at_anchor), state.anchor_grad))

            def reduced(plain: PyTree) -> PyTree:
                change = optax.tree.sub(widen(plain), at_anchor)
                return strong(variance_reduced(change, anchor_grad), like=grads)  # ν_k

            own = {"grad_fn": lambda params, _: reduced(grad_at(params))} if sam else extra
            direction = reduced(grads)
            steps, inner_state = optimizer.update(direction, state.inner_state, params, **own)
            return strong(steps, like), strong(state._replace(inner_state=inner_state), state)

        anchoring = state.calls < anchors
        if is_traced(anchoring):
            steps, new = jax.lax.cond(anchoring, anchor_call, inner_call)
        else:  # outside jit, a `cond` would compile again at every call
            steps, new = anchor_call() if anchoring else inner_call()
        ended = state.calls + 1 >= anchors + state.length
        return steps, new._replace(
            num_stages=state.num_stages + ended,
            calls=jnp.where(ended, 0, state.calls + 1),
            length=jnp.where(ended, length_of(state.seed, state.num_stages + 1), state.length),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _steps(name: str, steps: Any) -> Callable[[jax.Array], Any]:
    """From the stage number to a positive integer."""
    if callable(steps):
        return lambda stage: jnp.maximum(jnp.round(steps(stage)), 1).astype(jnp.int32)
    count = steps if is_traced(steps) else checks.count(name, steps)  # under inject_hyperparams
    return lambda stage: count


def _grad_of_value_fn(extra: dict[str, Any]) -> Callable[[PyTree], PyTree]:
    """The gradient of `value_fn`, given the extras that it names, as optax's line searches do."""
    value_fn = extra.get("value_fn")
    if value_fn is None:
        raise ValueError(
            f"scsg_transform needs grad_fn (or value_fn) for the current batch; call {_CALL}, "
            "with grad_fn = lambda p: jax.grad(batch_loss)(p, batch). Put sam or lookahead inside "
            "scsg_transform, since they pass no keyword on."
        )
    _, *names = inspect.signature(value_fn).parameters.values()
    if any(name.kind is name.VAR_KEYWORD for name in names):
        given = set(extra) - {"value_fn", "value", "grad"}
    else:
        given = {name.name for name in names} & set(extra)
    grad = jax.grad(lambda params: value_fn(params, **{name: extra[name] for name in given}))
    return lambda params: optax.tree.conj(grad(params))  # optax descends along the conjugate
