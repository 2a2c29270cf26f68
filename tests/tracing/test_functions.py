"""A function is what its trace says, however it changes, and whatever object it is."""

import dataclasses
import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY
from jax.extend.backend import get_backend
from jax.tree_util import Partial

import scsg_jax as sj
from scsg_jax._runtime import programs

X = np.linspace(0, 2, 11, dtype=np.float32)
DESCENT = sj.sgd(0.5, 11)  # which solves these problems in one step
SHIFT = 0.0


def shifted(shift, m, x):
    return (m - x - shift) ** 2


def solve(loss, method=None, **options):
    return sj.minimize(loss, 0.0, X, method, key=KEY, num_stages=9, **options)


def shift_of(loss, method=None):
    return pytest.approx(float(solve(loss, method).params) - 1, abs=1e-4)


class Mutable:
    def __init__(self):
        self.settings = {"shift": np.zeros(1, np.float32)}

    def __call__(self, m, x):
        return shifted(self.settings["shift"][0], m, x)

    def method(self, m, x):
        return shifted(jnp.asarray(self.settings["shift"]).sum(), m, x)


@dataclasses.dataclass
class Unhashable:
    shift: float

    def __call__(self, m, x):
        return shifted(self.shift, m, x) + jax.nn.relu(jax.nn.softplus(x))  # with custom rules


class Module(eqx.Module):
    shift: jax.Array
    name: str = "text is a leaf too"

    def __call__(self, m, x):
        return shifted(self.shift, m, x)


@pytest.mark.parametrize("method", [None, DESCENT])
def test_an_object_that_changed_gives_its_new_answer(method, compilations):
    nested, plain = Mutable(), Unhashable(0.0)
    for shift in (1.0, 1.001):
        nested.settings["shift"][0] = plain.shift = shift
        assert all(shift_of(loss, method) == shift for loss in (nested, nested.method, plain))
    compilations.clear()
    assert all(shift_of(loss, method) == shift for loss in (nested, nested.method, plain))
    assert not compilations


@pytest.mark.parametrize("method", [None, DESCENT])
def test_a_function_follows_whatever_it_reads(method, monkeypatch):
    settings = {"doubled": False, "extra": 0}

    def loss(m, x):
        return shifted((SHIFT + settings["extra"]) * (2 if settings["doubled"] else 1), m, x)

    for value, extra, doubled in [(0, 0, False), (0.5, 0, False), (1, 0, False), (1, 2, True)]:
        monkeypatch.setitem(globals(), "SHIFT", value)
        settings.update(extra=extra, doubled=doubled)
        assert shift_of(loss, method) == (value + extra) * (1 + doubled)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_an_array_that_changed_in_place(dtype, shape, compilations):
    """JAX would keep its rounded copy of a 64-bit array for as long as anything held that."""
    array = np.ones(shape, dtype)
    gc.disable()
    try:
        for value in (1, 2, 3):
            array[...] = value
            compilations.clear()
            assert shift_of(lambda m, x: shifted((array + 0 * x).mean(), m, x)) == value
            assert value == 1 or not compilations
    finally:
        gc.enable()


def test_whole_powers_and_indices_are_a_part_of_the_computation():
    for power in (1.0, 2.0, 2.5, 0.5):
        found = solve(lambda m, x, power=power: (m - x**power) ** 2, DESCENT).params
        assert found == pytest.approx(np.mean(X**power))
    for k in (0, 1):
        assert shift_of(lambda m, x, k=k: shifted(jnp.arange(2)[k] + k, m, x), DESCENT) == 2 * k


def clipped(kind, settings):
    """r², with its slope clipped by a rule that reads the limit only when it runs."""

    def slope(r):
        return jnp.clip(2 * r, -settings["limit"], settings["limit"])

    if kind in ("reverse", "in a branch"):
        square = jax.custom_vjp(jnp.square)
        square.defvjp(lambda r: (r**2, r), lambda r, c: (slope(r) * c,))
        return square if kind == "reverse" else lambda r: jax.lax.cond(r < 9, square, square, r)
    square = jax.custom_jvp(jnp.square)
    square.defjvp(lambda p, t: (square(p[0]), slope(p[0]) * t[0]))
    if kind == "in a loop":
        return lambda r: jax.lax.scan(lambda c, _: (c + square(r), None), 0.0, length=1)[0]
    return square


@pytest.mark.parametrize("kind", ["forward", "reverse", "in a loop", "in a branch"])
def test_a_rule_that_changed(kind):
    def first_step(square, method=DESCENT):
        return sj.minimize(lambda m, x: square(m - x), 0.0, X, method, key=KEY, num_stages=1).params

    settings = {}
    square = clipped(kind, settings)
    for settings["limit"] in (1.0, 9.0):
        assert first_step(square) == pytest.approx(np.minimum(X, settings["limit"] / 2).mean())
    # The first trace's rule has changed since, so a new program must not be made from it.
    found = first_step(clipped(kind, {"limit": 1.0}), sj.sgd(0.5, 12))
    assert found == pytest.approx(np.minimum(X, 0.5).mean())


def test_a_rule_within_a_rule_that_changed():
    def curved(second):
        slope = jax.custom_jvp(lambda r: 2 * r)
        slope.defjvp(lambda p, t: (2 * p[0], second * t[0]))
        square = jax.custom_jvp(jnp.square)
        square.defjvp(lambda p, t: (p[0] ** 2, slope(p[0]) * t[0]))
        return lambda m, x: square(m - x)

    assert [sj.theory.smoothness(curved(c), 0.0, X).value for c in (2, 5)] == pytest.approx([2, 5])


def test_a_schedule_that_changed():
    rates = {}
    method = sj.sgd(lambda stage: rates["first"] * (stage == 0), 11)
    for rates["first"] in (0.5, 0.25):
        assert solve(KEPT, method).params == pytest.approx(2 * rates["first"])


@pytest.mark.parametrize("data", [X, sj.RowSource(X.take, 11)], ids=["memory", "disk"])
def test_a_setting_of_jax_that_changed(data):
    def noise():
        return jax.random.uniform(jax.random.key(1), (5,)).sum()

    def loss(m, x):
        return shifted(noise(), m, x)

    expected = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            expected.append(1 + noise())
            found = sj.minimize(loss, 0.0, data, DESCENT, key=KEY, num_stages=1).params
            assert found == pytest.approx(expected[-1])
    assert abs(expected[0] - expected[1]) > 0.01


def test_a_bound_dict_keeps_its_order():
    def loss(m, x, steps):
        return (m - functools.reduce(lambda x, step: step(x), steps.values(), x)) ** 2

    steps = {"shift": lambda x: x + 1, "scale": lambda x: 10 * x}
    for bind in (functools.partial, Partial):
        assert solve(bind(loss, steps=steps), DESCENT).params == pytest.approx(20)


def test_metrics_links_and_penalties_that_changed():
    changing = Unhashable(0.0)
    linear = sj.losses.linear(changing, intercept=False)

    class Floor:
        def __call__(self, x):
            return jnp.maximum(x, changing.shift)

    floor, data = Floor(), (np.ones((11, 1)), X)
    for changing.shift in (2.0, 3.0):
        found = sj.minimize(linear, linear.init(data), data, key=KEY).params["coef"]
        assert found == pytest.approx(1 + changing.shift)
        options = {"penalty": sj.penalties.constraint(floor), "metrics": floor, "record_at": [0]}
        result = solve(Partial(shifted, 0.0), **options)
        assert result.params == result.history.metrics[0] == changing.shift


FORMS = {
    "module": Module,
    "partial": functools.partial(Partial, shifted),
    "closure": lambda shift: lambda m, x: shifted(shift, m, x),
    "float": lambda shift: functools.partial(shifted, float(shift)),
    "jitted": lambda shift: jax.jit(lambda m, x: shifted(shift, m, x)),
    "with rules": lambda shift: lambda m, x: clipped("forward", {"limit": 99})(m - x - shift),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [None, DESCENT])
def test_a_new_function_with_new_values_compiles_nothing(form, method, compilations):
    first, second = jnp.float32(1), jnp.float32(2)
    assert shift_of(FORMS[form](first), method) == 1
    compilations.clear()
    assert shift_of(FORMS[form](second), method) == 2 and not compilations


def test_a_pytree_can_be_mapped():
    found = jax.vmap(lambda shift: solve(Module(shift), DESCENT).params)(jnp.arange(2.0))
    np.testing.assert_allclose(found, [1, 2], rtol=1e-6)


def test_a_loss_that_needs_its_values_gets_them():
    def loss(m, x, shift):
        return shifted(np.sqrt(shift) if shift > 0 else 0, m, x)

    def late(m, x, time):
        return shifted(time - 10**10, m, x)

    assert [shift_of(Partial(loss, shift=s)) for s in (-1.0, 4.0)] == [0, 2]
    assert shift_of(functools.partial(late, time=1e10 + 1)) == 1  # which float32 would lose
    assert shift_of(Partial(late, time=np.array(10**10 + 2))) == 2


def test_a_numpy_array_in_a_pytree_can_be_indexed_by_the_example():
    def loss(table, m, x):
        return shifted(table[(x > 9).astype(int)], m, x)

    for bind in (Partial, functools.partial):
        assert shift_of(bind(loss, np.array([3.0, 4.0])), DESCENT) == 3


@pytest.mark.parametrize("where", ["loss", "link", "projection", "metrics", "reverse rule"])
def test_every_product_has_full_precision(where):
    def times(x):
        return np.eye(3, dtype=np.float32) @ x

    ruled = jax.custom_vjp(times)
    ruled.defvjp(lambda x: (x, None), lambda _, c: (times(c),))
    inner = {"loss": times, "reverse rule": ruled}.get(where, jnp.sin)
    loss, start = lambda w, e: inner(w).sum() * e[1], np.zeros(3)
    if where == "link":
        loss = sj.losses.linear(lambda z, y: times(z).sum() * y, num_outputs=3)
        start = loss.init((X[:, None], X))
    options = {
        "projection": {"penalty": sj.penalties.constraint(times)},
        "metrics": {"metrics": times, "record_at": [0]},
    }.get(where, {})
    run = jax.jit(lambda x: sj.minimize(loss, start, (x[:, None], x), DESCENT, key=KEY, **options))
    text = run.trace(X).lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def linear_fit(rho):
    loss, data = sj.losses.linear(rho), (X[:, None], X)
    return sj.minimize(loss, loss.init(data), data, key=KEY)


KEPT = Partial(shifted, 0.0)
USES = {
    "loss": (lambda: lambda m, x: (m - x) ** 2, solve),
    "object": (Mutable, lambda f: solve(f, DESCENT)),
    "in a pytree": (lambda: lambda s, m, x: (m - x) ** 2, lambda f: solve(Partial(f, 1.0))),
    "link": (lambda: lambda z, y: (z - y) ** 2, linear_fit),
    "metrics": (lambda: lambda m: m, lambda f: solve(KEPT, metrics=f, record_at=[0])),
    "projection": (lambda: lambda m: m, lambda f: solve(KEPT, penalty=sj.penalties.constraint(f))),
    "schedule": (lambda: lambda k: 0.5, lambda f: solve(KEPT, sj.sgd(f, 11))),
    "disk": (
        lambda: lambda m, x: (m - x) ** 2,
        lambda f: sj.minimize(f, 0.0, sj.RowSource(X.take, 11), DESCENT, key=KEY),
    ),
    "sweep": (
        lambda: lambda m, x: (m - x) ** 2,
        lambda f: sj.sweep(f, 0.0, X, DESCENT, key=KEY, num_seeds=2),
    ),
    "theory": (lambda: lambda m, x: (m - x) ** 2, lambda f: sj.theory.smoothness(f, 0.0, X)),
}


@pytest.mark.parametrize("use", USES)
def test_a_dropped_function_is_freed_and_its_like_compiles_nothing(use, compilations):
    make, call = USES[use]
    for _ in range(2):
        compilations.clear()
        function = make()
        call(function)
        alive = weakref.ref(function)
        del function
        gc.collect(), gc.collect()
        assert alive() is None
    assert not compilations


def test_only_the_latest_computations_keep_their_programs(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_OWNERS", 3)
    counts = []
    for power in range(3, 9):
        solve(lambda m, x, power=power: (m - x**power) ** 2, DESCENT)
        gc.collect()
        counts.append(len(get_backend().live_executables()))
    assert counts[-1] <= counts[2]


def test_a_new_closure_over_a_mapped_value_compiles_nothing(compilations):
    def fit(shift):
        def shifted(m, x):
            return (m - x - shift) ** 2

        return sj.minimize(shifted, 0.0, np.zeros(9), sj.svrg(0.1), key=KEY).params

    first, second = np.float32([[1, 2], [3, 4]])
    np.testing.assert_allclose(jax.vmap(fit)(first), first, rtol=1e-5)
    compilations.clear()
    np.testing.assert_allclose(jax.vmap(fit)(second), second, rtol=1e-5)
    assert not compilations
