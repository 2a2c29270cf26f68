"""What can be shown about GPU and TPU without one: the programs that would be sent there."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, START, loss

import scsg_jax as sj

N, D = 1_000_003, 96
SHAPES = jax.ShapeDtypeStruct((N, D), jnp.float32), jax.ShapeDtypeStruct((N,), jnp.float32)
SOFTMAX, LOGISTIC = sj.losses.softmax(10), sj.losses.logistic(intercept=False)


def minimize(method, loss=loss, **options):
    def run(data, key):
        start = loss.init(data) if loss in (SOFTMAX, LOGISTIC) else jnp.zeros(D)
        return sj.minimize(loss, start, data, method, key=key, **options)

    return run


def sweep(data, key):
    options = {"num_seeds": 8, "step_sizes": [0.1, 0.2], "record_at": [1]}
    return sj.sweep(loss, jnp.zeros(D), data, sj.scsg(0.1, 1000), key=key, **options)


def transform(data, key):
    tx, params = sj.scsg_transform(optax.adam(0.1), 4, key=key), jnp.zeros(D)
    grad_fn = jax.grad(lambda w: loss(w, (data[0][0], data[1][0])))
    return tx.update(grad_fn(params), tx.init(params), params, grad_fn=grad_fn)


def gradient(data, key):
    def fit(strength):
        run = minimize(sj.svrg(0.1), SOFTMAX, penalty=sj.penalties.l1(strength), implicit=True)
        return run(data, key).params["coef"].sum()

    return jax.grad(fit)(0.1)


def layers(data, key):
    """With effects that a column's sign looks up."""

    def own(p, example):
        a, y = example
        return (p[0] @ a + p[1] + p[2][(a[0] > 0).astype(int)] * jnp.exp(p[3]) - y).var()

    start = jnp.zeros((10, D)), jnp.zeros(10), jnp.zeros(100), 0.0
    return sj.minimize(own, start, data, key=key, gap=1e-3)


def effects(data, key):
    """Of two crossed factors, beside columns that are centred if they are raw."""

    def own(p, example):
        a, y = example
        return (p[0][a[0].astype(int)] + p[1][a[1].astype(int)] + p[2] @ a[2:5] - y) ** 2

    return sj.minimize(own, (jnp.zeros(900), jnp.zeros(300), jnp.zeros(3)), data, key=key)


def standard_errors(data, key):
    small = sj.covariance(loss, jnp.ones(D), data, batch_size=10**5, key=key)
    return small, sj.covariance(SOFTMAX, SOFTMAX.init(data), data, of=lambda p: p["coef"][0, :3])


def second_derivative(data, key):
    def fit(strength):
        run = minimize(sj.svrg(0.1), penalty=sj.penalties.l2(strength), implicit=True)
        return run(data, key).params.sum()

    return jax.hessian(fit)(0.1)


PROGRAMS = {
    "scsg": minimize(sj.scsg(0.1, 1000), tol=1e-3),
    "scsg from a growing batch": minimize(
        sj.scsg(0.1, 99, inner_source="batch", growth=2), SOFTMAX
    ),
    "svrg": minimize(sj.svrg(0.1), record_at=[1]),
    "sgd": minimize(sj.sgd(0.1, 128)),
    "saga": minimize(sj.saga(0.1), SOFTMAX),
    "svrg++": minimize(sj.svrg_plus_plus(0.1)),
    "katyusha": minimize(sj.katyusha(0.1)),
    "msvrg": minimize(sj.msvrg(0.1)),
    "amsvrg": minimize(sj.amsvrg(0.1)),
    "catalyst": minimize(sj.catalyst(sj.svrg(0.1))),
    **{
        method.__name__: minimize(method(), LOGISTIC, penalty=sj.penalties.l2(0.1))
        for method in (sj.apsdca, sj.apcg, sj.spdc)
    },
    "auto": minimize(sj.auto()),
    "auto, linear": minimize(sj.auto(), SOFTMAX),
    "auto, lasso": minimize(sj.auto(), SOFTMAX, penalty=sj.penalties.l1(0.1)),
    "auto, layers": layers,
    "auto, effects": effects,
    "gradient": gradient,
    "second derivative": second_derivative,
    "standard errors": standard_errors,
    "sweep": sweep,
    "transform": transform,
}
ON_TABLES = dict.fromkeys(["saga", "apsdca", "spdc"], frozenset(["broadcast_in_dim", "select"]))
ON_TABLES["apcg"] = ON_TABLES["saga"] | {"add", "multiply"}


@pytest.fixture(autouse=True)
def sized_for_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowering(name):
    for platform in ("cuda", "tpu"):
        export = jax.export.export(jax.jit(PROGRAMS[name]), platforms=[platform])
        text = export(SHAPES, KEY).mlir_module()
        assert "callback" not in " ".join(re.findall(r"custom_call @\S+", text))
        assert not re.search(r"[<x]f64>", text)
        assert max(map(len, re.findall(r"dense<[^>]*>", text))) < 10_000  # no data as a constant
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert name == "transform" or all("HIGHEST" in line for line in products)

        # Data is handed on and gathered from. Nothing else of its size is ever computed.
        computed = re.findall(r"= \"?stablehlo\.(\w+).*(?:->|:) tensor<([\dx]+)x\w+>", text)
        handed_on = {"while", "optimization_barrier", "case"}
        large = {op for op, shape in computed if str(N) in shape.split("x") or shape == str(N * D)}
        assert large <= handed_on | ON_TABLES.get(name, set())
        assert not re.search(rf"stablehlo\.sort.*{N}", text)


@pytest.mark.parametrize("loss", [lambda w, e: (e[0] @ w - e[1]) ** 2, sj.losses.least_squares()])
def test_only_a_cpu_multiplies_rows_and_a_vector_without_asking_for_precision(loss, monkeypatch):
    monkeypatch.undo()
    start = loss.init((np.ones((1, D)), np.ones(1))) if hasattr(loss, "init") else np.zeros(D)
    descent = sj.scsg(0.1, batch_size=1000, minibatch_size=1000)
    run = jax.jit(lambda data: sj.minimize(loss, start, data, descent, key=KEY, num_stages=1))
    for platform, full in (("cpu", False), ("cuda", True), ("tpu", True)):
        text = run.trace(SHAPES).lower(lowering_platforms=(platform,)).as_text()
        products = [x for x in text.splitlines() if "dot_general" in x and f"1000x{D}x" in x]
        assert products and {"HIGHEST" in line for line in products} == {full}


def test_masked_blocks_take_the_steps_of_the_counted_loop(monkeypatch):
    def run():
        jax.clear_caches()
        return sj.minimize(loss, START, DATA, sj.scsg(0.01, 20), key=KEY, num_stages=20)

    counted, chosen = run(), []

    def as_on_an_accelerator(carry, *, cpu, default):
        chosen.append(default.__name__)
        return default(carry)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_an_accelerator)
    masked = run()
    assert chosen[0] == "masked" and masked.passes == counted.passes
    np.testing.assert_allclose(masked.params, counted.params, rtol=1e-6)
