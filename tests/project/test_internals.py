"""What the package assumes of JAX beyond its documentation, one call at a time."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, START, loss
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import scsg_jax as sj
from scsg_jax._basics import internals
from scsg_jax._basics.tree import is_on_a_mesh, under_jit
from scsg_jax._data.load import is_local

X = jnp.arange(2.0)


def traced(function):
    closed = jax.make_jaxpr(function)(1.0)
    return closed, internals.jaxpr_of(closed).eqns


def test_a_jaxpr_is_found_with_or_without_its_old_attribute():
    closed, _ = traced(jnp.sin)
    assert internals.closed(internals.jaxpr_of(closed)).consts == []
    future = types.SimpleNamespace(eqns=[], consts=[])
    assert internals.jaxpr_of(future) is internals.closed(future) is future


def test_function_name():
    (call,) = traced(jax.nn.relu)[1]
    assert internals.function_name(call.params["call_jaxpr"]) == "relu"


def test_pruned_keeps_the_names_of_constants():
    closed, _ = traced(lambda x: (jnp.sin(x), x * X)[1])
    found = internals.pruned(internals.jaxpr_of(closed))
    assert "sin" not in [x.primitive.name for x in found.eqns]
    assert found.invars[0] is internals.jaxpr_of(closed).constvars[0]


def test_some_equations_other_settings_and_other_constants():
    closed, (_, last) = traced(lambda x: jax.lax.integer_pow(jnp.sin(x), 2))
    jaxpr = internals.jaxpr_of(closed)
    assert internals.as_function(jaxpr, [last], last.invars, last.outvars)(3.0) == [9]
    cubed = internals.with_equations(closed, [jaxpr.eqns[0], last.replace(params={"y": 3})])
    assert cubed(1.0)[0] == pytest.approx(np.sin(1) ** 3)
    assert internals.evaluate(traced(lambda x: (x * X).sum())[0], [X + 1], 2.0) == [6]


def test_bind_keeps_a_rule_and_the_rule_can_be_traced():
    double = jax.custom_jvp(lambda x: x)
    double.defjvp(lambda x, dx: (x[0], 2 * dx[0]))
    (call,) = traced(double)[1]
    assert jax.grad(lambda x: internals.bind(call.primitive, call.params, x)[0])(1.0) == 2
    rule, consts = internals.jvp_rule(call.params, [False])
    assert internals.evaluate(rule, consts, 1.0, 3.0) == [1, 6]


def test_an_equation_is_bound_again_with_its_settings_and_its_name():
    def function(x):
        with jax.threefry_partitionable(False), jax.named_scope("mine"):
            return jnp.sin(x)

    context, source = internals.origin_of(traced(function)[1][0])

    def again(x):
        with internals.as_traced(context, source):
            assert not internals.setting("jax_threefry_partitionable")
            return jnp.cos(x)

    assert "mine" in str(internals.origin_of(traced(again)[1][0])[1].name_stack)
    assert hash(context) == hash(internals.origin_of(traced(function)[1][0])[0])


def test_callback_of():
    equations = traced(lambda x: jax.pure_callback(np.sin, x, jnp.cos(x)))[1]
    assert list(map(internals.callback_of, equations)) == [None, np.sin]


def test_refs_and_effects():
    ref = jax.new_ref(X)
    closed, _ = traced(lambda x: x * ref[...])
    jaxpr = internals.jaxpr_of(closed)
    assert [internals.is_ref(x.aval) for x in (*jaxpr.constvars, *jaxpr.invars)] == [True, False]
    assert internals.unknown_effects(closed) == ["ReadEffect"]
    assert not internals.unknown_effects(traced(lambda x: jax.debug.print("{}", x))[0])


def test_varying_axes():
    def body(x):
        assert internals.varying_axes(jax.typeof(x)) == {"d"}
        assert not internals.varying_axes(internals.with_varying_axes(jax.typeof(x), frozenset()))
        return x

    mesh = Mesh(np.array(jax.devices()[:1]), ("d",))
    jax.eval_shape(jax.shard_map(body, mesh=mesh, in_specs=P("d"), out_specs=P("d")), X)


def test_a_trace_can_be_left_and_entered_again():
    def function(x):
        with internals.eagerly() as again:
            assert not under_jit()
            with again():
                return x + under_jit()

    assert jax.jit(function)(1) == 2


def test_settings():
    with jax.enable_x64(), jax.default_matmul_precision("highest"):
        assert internals.setting("jax_enable_x64") is True
        assert internals.setting("jax_default_matmul_precision") == "highest"
    assert internals.setting("jax_explicit_x64_dtypes").name == "WARN"


@pytest.mark.parametrize("names", [(), ("d",)])
def test_a_named_sharding_of_one_device_is_not_sharded_data(names):
    mesh = Mesh(np.array(jax.devices()[0]).reshape([1] * len(names)), names)
    start, data = jax.device_put((START, DATA), NamedSharding(mesh, P()))
    assert is_local(data[0]) and not is_on_a_mesh(start.sharding)
    result = sj.minimize(loss, start, data, key=KEY)
    assert (result.params == sj.minimize(loss, START, DATA, key=KEY).params).all()
    np.testing.assert_allclose(result.params, OPTIMUM, atol=1e-4)
