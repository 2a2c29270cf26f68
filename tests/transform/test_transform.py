"""The optax transformation."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import (
    DATA,
    KEY,
    START,
    A,
    N,
    Y,
    assert_same_bits,
    grad,
    inner_positions,
    loss,
    stage_keys,
)
from scipy import stats

import scsg_jax as sj
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import sample_subset

BATCHES = np.random.default_rng(0).integers(N, size=(40, 8))


def batch_loss(w, rows):
    w = sum(jax.tree.leaves(w))
    return jax.vmap(loss, (None, 0))(w, (jnp.asarray(A)[rows], jnp.asarray(Y)[rows])).mean()


def call(tx, params, state, rows, **extra):
    def grad_fn(p):
        return jax.grad(batch_loss)(p, rows)

    updates, state = tx.update(grad_fn(params), state, params, grad_fn=grad_fn, **extra)
    return optax.apply_updates(params, updates), state


def train(tx, params=START, batches=BATCHES):
    params = jax.tree.map(jnp.asarray, params)
    return jax.lax.scan(
        lambda c, rows: (call(tx, *c, rows), None), (params, tx.init(params)), batches
    )[0]


def fixed(inner, steps=3):
    return sj.scsg_transform(inner, steps, key=KEY, inner_length="fixed")


def test_same_batches_and_lengths_give_the_iterates_of_the_core():
    tx = sj.scsg_transform(0.02, 2, key=KEY)
    update = jax.jit(lambda *args: call(tx, *args), donate_argnums=(0, 1))
    params = jnp.asarray(START)
    state, lengths = tx.init(params), []
    for j in range(12):
        batch_key, length_key = prng.split(stage_keys(KEY, j)[0], 2)
        batch = sample_subset(batch_key, N, 8).at(jnp.arange(8)).index
        lengths.append(int(prng.sample_geometric(length_key, 2.0)))
        state = state._replace(length=jnp.int32(lengths[-1]))
        for rows in [*batch.reshape(2, 4), *inner_positions(KEY, j, lengths[-1], N, 4)]:
            params, state = update(params, state, rows)
        assert state.num_stages == j + 1 and state.calls == 0
    core = sj.minimize(
        loss, START, DATA, sj.scsg(0.02, 8, minibatch_size=4), key=KEY, num_stages=12
    )
    assert 0 in lengths
    np.testing.assert_allclose(params, core.params, rtol=1e-5)


def test_anchor_calls_move_nothing_and_never_run_grad_fn():
    inner = optax.adamw(optax.linear_schedule(0.1, 0.0, 9), weight_decay=0.5)
    tx, params, calls = fixed(inner), jnp.ones(4), []

    def grad_fn(p):
        jax.debug.callback(lambda: calls.append(1))
        return p

    for update in (tx.update, jax.jit(tx.update, static_argnames="grad_fn")):
        state = tx.init(params)
        calls.clear()
        for k in range(3):
            updates, state = update(params * k, state, params, grad_fn=grad_fn)
            assert not updates.any() and not calls
        assert_same_bits((state.inner_state, state.anchor_grad), (inner.init(params), params))
        assert update(params, state, params, grad_fn=grad_fn)[0].all()
        jax.effects_barrier()
        assert calls == [1]


def test_lengths_are_geometric_with_zero():
    tx = sj.scsg_transform(0.1, 2, key=KEY)

    def advance(state, _):
        return tx.update(0.0, state, 0.0, grad_fn=lambda p: p)[1], state.num_stages

    lengths = np.bincount(jax.lax.scan(advance, tx.init(0.0), length=40_000)[1])[:-1] - 2
    law = stats.geom(1 / 3, loc=-1)
    expected = np.append(law.pmf(np.arange(10)), law.sf(9)) * len(lengths)
    assert stats.chisquare(np.bincount(np.minimum(lengths, 10)), expected).pvalue > 1e-3


def test_value_fn_and_extras():
    seen = []

    def spy(updates, state, params, *, rows, flavour, value_fn):
        seen.append(flavour)
        return jax.tree.map(lambda x: -0.1 * x, updates), state

    tx = fixed(optax.GradientTransformationExtraArgs(lambda _: (), spy), 1)
    params, state = jnp.asarray(START), tx.init(START)
    for rows in BATCHES[:4]:
        grads = jax.grad(batch_loss)(params, rows)
        updates, state = tx.update(grads, state, params, value_fn=batch_loss, rows=rows, flavour=7)
        params += updates
    assert seen == [7, 7]
    np.testing.assert_allclose(params, train(fixed(0.1, 1), batches=BATCHES[:4])[0], rtol=1e-5)


def test_missing_arguments_show_the_call():
    tx = fixed(0.1)
    with pytest.raises(ValueError, match=r"needs the parameters; call tx.update\(grad_fn"):
        tx.update(START, tx.init(START), grad_fn=jnp.sin)
    with pytest.raises(ValueError, match=r"needs grad_fn .* params, grad_fn=grad_fn\)"):
        tx.update(START, tx.init(START), START)


WAYS_TO_WRITE_SGD = {
    "chain inside": lambda: fixed(optax.chain(optax.clip(1e3), optax.sgd(0.1))),
    "chain outside": lambda: optax.chain(fixed(1.0), optax.scale(0.1)),
    "schedule": lambda: fixed(optax.constant_schedule(0.1)),
    "inject inside": lambda: fixed(optax.inject_hyperparams(optax.sgd)(0.1)),
    "inject outside": lambda: optax.inject_hyperparams(sj.scsg_transform)(
        0.1, 3, key=KEY, inner_length="fixed"
    ),
    "finite inside": lambda: fixed(optax.apply_if_finite(optax.sgd(0.1), 3)),
    "finite outside": lambda: optax.apply_if_finite(fixed(0.1), 3),
    "masked": lambda: fixed(optax.masked(optax.sgd(0.1), {"w": True})),
    "partition": lambda: fixed(
        optax.partition({"a": optax.sgd(0.1), "b": optax.adam(1)}, {"w": "a"})
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_WRITE_SGD)
def test_combinations(way):
    found = train(WAYS_TO_WRITE_SGD[way](), {"w": START})[0]["w"]
    np.testing.assert_allclose(found, train(fixed(0.1))[0], rtol=1e-5)


@pytest.mark.parametrize("params", [jnp.ones(4, jnp.bfloat16), jnp.full(4, 1.0)])
def test_the_type_of_the_state_never_changes(params):
    tx = fixed(optax.adam(optax.cosine_decay_schedule(0.1, 9)), 1)
    state = tx.init(params)
    types = jax.tree.map(jax.typeof, state)
    for rows in BATCHES[:3]:
        params, state = call(tx, params, state, rows)
        assert jax.tree.map(jax.typeof, state) == types
    assert state.anchor_grad.dtype == jnp.float32 and state.anchor.dtype == params.dtype


def test_vmap_over_keys():
    def run(key):
        return train(sj.scsg_transform(0.1, 3, key=key))[0]

    keys = jax.random.split(KEY, 2)
    np.testing.assert_allclose(jax.vmap(run)(keys), [run(key) for key in keys], rtol=1e-5)


def test_a_bare_multi_steps():
    steps = optax.MultiSteps(optax.sgd(0.1), 2)
    assert_same_bits(train(fixed(steps)), train(fixed(steps.gradient_transformation())))


def test_an_injected_warm_up_starts_at_zero():
    warm_up = optax.linear_schedule(0.0, 0.1, 10)
    tx = optax.inject_hyperparams(sj.scsg_transform)(warm_up, 1, key=KEY, inner_length="fixed")
    params = jnp.ones(())
    state = tx.init(params)
    for _ in range(4):
        updates, state = tx.update(params, state, params, grad_fn=lambda p: p)
        params += updates
    assert params == pytest.approx(0.99 * 0.97)


BRANCHES = {
    "partition": lambda tx: optax.partition({"x": tx, "y": optax.sgd(0.1)}, {"a": "x", "b": "y"}),
    "masked twice": lambda tx: optax.chain(
        optax.masked(optax.masked(tx, {"a": True, "b": False}), {"a": True, "b": False}),
        optax.masked(optax.sgd(0.1), {"a": False, "b": True}),
    ),
}


@pytest.mark.parametrize("way", BRANCHES)
def test_as_one_branch_of_a_model_whose_parts_are_coupled(way):
    def grad_fn(p, shift):
        return jax.grad(lambda p: (p["a"] + shift * p["b"] - 3) ** 2 + (p["b"] - 1) ** 2)(p)

    tx = BRANCHES[way](fixed(0.1, 2))

    def step(params, state, shift):
        own = lambda p: grad_fn(p, shift)  # noqa: E731
        updates, state = tx.update(own(params), state, params, grad_fn=own)
        return optax.apply_updates(params, updates), state

    for update in (step, jax.jit(step)):
        params = {"a": jnp.zeros(()), "b": jnp.zeros(())}
        state, a, b = tx.init(params), 0, 0
        for k, shift in enumerate([1.0, 2.0, 0.5, 1.5] * 2):
            params, state = update(params, state, shift)
            slope = 2 * (a + shift * b - 3)
            if k % 4 < 2:
                anchor, mean = a, slope / 2 + (k % 4 and mean)  # noqa: F821
            else:
                a -= 0.1 * (2 * (a - anchor) + mean)
            b -= 0.1 * (shift * slope + 2 * (b - 1))
        assert (params["a"], params["b"]) == pytest.approx((a, b))


def test_a_grad_fn_that_was_written_for_the_branch_alone():
    tx, params = optax.masked(fixed(0.5, 1), {"a": True, "b": False}), {"a": 1.0, "b": 1.0}
    target = {"a": 3.0, "b": optax.MaskedNode()}
    state = tx.init(params)
    for _ in range(2):
        grad_fn = lambda p: optax.tree.sub(p, target)  # noqa: E731
        updates, state = tx.update({"a": -2.0, "b": 0.0}, state, params, grad_fn=grad_fn)
    assert updates["a"] == 1


def descend(tx, params, calls, **extra):
    """On ½‖p‖² without noise, where an inner call's gradient is the plain one."""

    def step(carry, _):
        params, state = carry
        updates, state = tx.update(getattr(params, "fast", params), state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), length=calls)[0][0]


def test_lookahead_goes_inside():
    inner = optax.lookahead(optax.sgd(0.1), 3, 0.5)
    params = optax.LookaheadParams.init_synced(jnp.ones(2))
    found = descend(fixed(inner, 2), params, 16, grad_fn=lambda p: p)
    np.testing.assert_allclose(found, descend(inner, params, 8), rtol=1e-6)
    with pytest.raises(ValueError, match=r"put it inside: scsg_transform\(optax.lookahead"):
        optax.lookahead(fixed(0.1), 3, 0.5).init(params)


@pytest.mark.parametrize("grad_fn", [lambda p: p, lambda p, step: p])
@pytest.mark.parametrize("opaque", [False, True])
def test_sam_goes_inside(grad_fn, opaque):
    def sam(optimizer):
        return optax.contrib.sam(optimizer, optax.sgd(0.05), opaque_mode=opaque)

    found = descend(fixed(sam(optax.sgd(0.1)), 2), jnp.ones(2), 16, grad_fn=grad_fn)
    expected = descend(sam(optax.sgd(0.1)), jnp.ones(2), 8, grad_fn=lambda p, _: p)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="Put sam or lookahead inside scsg_transform"):
        descend(sam(fixed(0.1)), jnp.ones(2), 1, grad_fn=lambda p, _: p)


@pytest.mark.parametrize("inner_steps", [None, 2, lambda stage: 5.2 - 3 * stage])
def test_schedules_of_the_stage_number(inner_steps):
    x, rows = START.astype(float), iter(BATCHES)
    with contextlib.suppress(StopIteration):
        for stage in range(len(BATCHES)):
            anchor, g = x, np.mean([grad(x, next(rows)) for _ in range(1 + stage)], axis=0)
            steps = max(1, 5 - 3 * stage) if callable(inner_steps) else inner_steps or 1 + stage
            for _ in range(steps):
                batch = next(rows)
                x = x - 0.1 * (grad(x, batch) + 0.8**stage * (g - grad(anchor, batch)))
    tx = sj.scsg_transform(
        0.1, lambda stage: 1 + stage, key=KEY, inner_length="fixed",
        inner_steps=inner_steps, coefficient=lambda stage: 0.8**stage,
    )  # fmt: skip
    np.testing.assert_allclose(train(tx)[0], x, rtol=1e-4)


def test_inner_steps_is_the_mean_of_a_geometric_length():
    def length(key):
        return sj.scsg_transform(0.1, 2, key=key, inner_steps=30).init(START).length

    assert jax.vmap(length)(jax.random.split(KEY, 4000)).mean() == pytest.approx(30, abs=1.5)


def test_injected_states_keep_their_layout():
    inject = optax.inject_hyperparams(sj.scsg_transform)
    assert set(inject(0.1, 3, key=KEY).init(START).hyperparams) == {"inner", "anchor_steps", "key"}
    found = train(inject(0.1, 3, key=KEY, inner_steps=2, coefficient=0.5))[0]
    expected = train(sj.scsg_transform(0.1, 3, key=KEY, inner_steps=2, coefficient=0.5))[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
