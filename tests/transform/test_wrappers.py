"""What `_transform/wrappers.py` assumes of optax, which optax does not promise.

If these fail after an upgrade of optax, mend that file or put an upper bound on optax. Do not skip
them: users of `masked` and `partition` could get a wrong gradient and no error.
"""

import inspect

import jax
import jax.numpy as jnp
import optax
import pytest
from common import KEY

import scsg_jax as sj
from scsg_jax._transform import wrappers

MASK = {"a": True, "b": False}
AROUND = {
    "masked": lambda tx: optax.masked(tx, MASK),
    "masked twice": lambda tx: optax.masked(optax.masked(tx, MASK), MASK),
    "partition": lambda tx: optax.partition({True: tx, False: optax.identity()}, MASK),
    "chain between": lambda tx: optax.masked(optax.chain(tx), MASK),
    "cond between": lambda tx: optax.masked(optax.apply_if_finite(tx, 3), MASK),
}


def handed_over(wrap, params, **extra):
    """What a transformation inside `wrap` is given, and what `unmasked` finds from there."""
    seen = {}

    def update(updates, state, params, **extra):
        seen.update(params=params, extra=extra, unmasked=wrappers.unmasked())
        return updates, state

    tx = wrap(optax.GradientTransformationExtraArgs(lambda _: (), update))
    tx.update(params, tx.init(params), params, **extra)
    return seen


@pytest.mark.parametrize("way", AROUND)
def test_the_hidden_parameters_are_on_the_stack(way):
    params = {"a": jnp.ones(()), "b": jnp.zeros(())}
    assert handed_over(AROUND[way], params)["unmasked"] is params, (
        f"In optax {optax.__version__}, the update of `masked` no longer keeps all the parameters "
        "in a variable `params`, in the module of `optax.masked`. Mend `wrappers.unmasked`."
    )


def test_optax_still_hands_over_too_little():
    seen = handed_over(AROUND["masked"], {"a": 1.0, "b": 2.0}, grad_fn=abs)
    assert (seen["params"], seen["extra"]) == (
        {"a": 1.0, "b": optax.MaskedNode()},
        {"grad_fn": abs},
    ), "`masked` hands over something new. If it has the hidden parameters, delete `unmasked`."
    takes = inspect.signature(optax.lookahead(optax.identity(), 3, 0.5).update).parameters
    assert list(takes) == ["updates", "state", "params"], (
        "`lookahead` takes something new. If it passes keywords on, stop refusing it."
    )


def first_inner_step(wrap, params):
    """On ½(Σ leaves)², which takes any tree, so that nothing objects if a leaf is missing."""
    grad_fn = jax.grad(lambda p: sum(jax.tree.leaves(p)) ** 2 / 2)
    tx = wrap(sj.scsg_transform(1.0, 1, key=KEY, inner_length="fixed"))
    state = tx.init(params)
    for _ in range(2):
        updates, state = tx.update(grad_fn(params), state, params, grad_fn=grad_fn)
    return updates["a"]


@pytest.mark.parametrize("way", AROUND)
def test_a_loss_of_any_tree_sees_the_hidden_parameters(way):
    def step(params):
        return first_inner_step(AROUND[way], params)

    params = {"a": jnp.float32(1), "b": jnp.float32(2)}
    assert step(params) == jax.jit(step)(params) == -3


def test_parameters_that_the_user_masked():
    assert first_inner_step(lambda tx: tx, {"a": jnp.float32(1), "b": optax.MaskedNode()}) == -1


def test_a_jit_between_would_freeze_the_hidden_parameters():
    def wrap(tx):
        return optax.masked(tx._replace(update=jax.jit(tx.update, static_argnames="grad_fn")), MASK)

    with pytest.warns(RuntimeWarning, match="put the jit around them"):
        assert first_inner_step(wrap, {"a": jnp.float32(1), "b": jnp.float32(2)}) == -3
