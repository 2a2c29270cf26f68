"""Losses for which JAX lacks a mode of differentiation, or the second derivative."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, START, A, N, Y, loss
from fitting import gap_from_null
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special
from scipy import optimize, stats

import scsg_jax as sj
from scsg_jax._tracing.derivatives import Modes, modes_of
from scsg_jax._tracing.functions import trace

LOGISTIC = sj.losses.logistic()


def reverse_only(function):
    ruled = jax.custom_vjp(function)
    ruled.defvjp(lambda *args: (ruled(*args), args), lambda args, c: jax.vjp(function, *args)[1](c))
    return ruled


def forward_only(function):
    def looped(*args):
        def once(loop):
            return False, function(*args)

        return lax.while_loop(lambda loop: loop[0], once, (True, jnp.float32(0)))[1]

    return looped


def opaque(x):
    """x, times a 1 that has no derivative."""
    return x * (1 + 0 * lax.igamma_grad_a(1 + jnp.tanh(x.sum()) ** 2, 1.0))


def first_only(function):
    """Its gradient goes through an operation that has no derivative."""
    ruled = jax.custom_jvp(function)

    @ruled.defjvp
    def _(args, tangents):
        grads = jax.grad(function, (0, 1))(*args)
        terms = jax.tree.map(lambda g, t: (opaque(g) * t).sum(), grads, tangents)
        return function(*args), sum(jax.tree.leaves(terms))

    return ruled


KINDS = {
    reverse_only: Modes(forward=False, second=False),
    forward_only: Modes(reverse=False),
    first_only: Modes(second=False),
}


def test_the_trace_shows_which_derivatives_exist():
    def rule_on_the_data(w, e):
        return loss(w, e) * reverse_only(jnp.cos)(e[1])

    found = [modes_of(trace(kind(loss), START, (A[0], Y[0]))) for kind in KINDS]
    assert found == list(KINDS.values())
    assert modes_of(trace(rule_on_the_data, START, (A[0], Y[0]))) == Modes()


def raw_table(case):
    """Columns whose weakest direction has 1e-10 of the strongest one's curvature."""
    rng = np.random.default_rng(0)
    U = rng.normal(size=(3000, 4))
    X, z = U * [1, 1, 1e-4, 1e5], U.sum(axis=1) / 2
    if case == "a year and its square":
        X[:, 0] = np.round(2000 + 15 * U[:, 0])
        X[:, 1], z = X[:, 0] ** 2, z + U[:, 0] ** 2 - 1 - U[:, 1] / 2
    else:
        X[:, 1] = U[:, 0] + 3e-5 * U[:, 1]
    return X.astype(np.float32), (z + rng.logistic(size=len(z)) > 0).astype(np.float32)


@pytest.mark.parametrize(
    "kind, wrap",
    [*((kind, lambda f: f) for kind in KINDS), (reverse_only, jax.jit), (forward_only, jax.jit)],
)
def test_raw_columns_are_fitted_as_well_as_with_any_loss(kind, wrap):
    own = kind(lambda params, example: LOGISTIC(params, example))
    fit = wrap(lambda data: sj.minimize(own, LOGISTIC.init(data), data, key=KEY))
    for case in ("a year and its square", "nearly collinear"):
        data = raw_table(case)
        result = fit(data)
        assert result.status == sj.Status.CONVERGED
        assert gap_from_null("logistic", result.params, *data) < 1e-5


@pytest.mark.parametrize("kind", KINDS)
def test_a_link_with_several_outputs(kind):
    link = kind(lambda z, y: jnp.sum((z - y) ** 2 + (z - y) ** 4))
    model = sj.losses.linear(link, num_outputs=2, intercept=False)
    data = A * [1e-3, 1, 1, 1e3], A[:, :2] + A[:, 2:]
    result = sj.minimize(model, model.init(data), data, key=KEY)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(model.predict(result.params, data[0]), data[1], atol=1e-4)


def test_more_rows_than_one_batch():
    rng = np.random.default_rng(1)
    X = (rng.normal(size=(50_000, 4)) + 3) * [1e-3, 1, 1e2, 1e5]
    y = X @ [1e3, 1, 1e-2, 1e-5] + rng.normal(size=len(X))
    result = sj.minimize(reverse_only(loss), START, (X, y), key=KEY)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, y)[0], rtol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_other_methods_and_the_theory(kind):
    for method in (sj.svrg(0.02), sj.saga(0.02)):
        found = sj.minimize(kind(loss), START, DATA, method, key=KEY, max_passes=40).params
        np.testing.assert_allclose(found, OPTIMUM, atol=1e-3)
    largest = sj.theory.smoothness(kind(loss), START, DATA).value
    assert largest == pytest.approx((A**2).sum(axis=1).max(), rel=1e-3)


@pytest.mark.parametrize("kind", [reverse_only, forward_only])
def test_the_minimiser_has_its_derivatives(kind):
    def fit(y, weights):
        return sj.minimize(kind(loss), START, (A, y), key=KEY, weights=weights).params

    def exact(y, weights):
        return jnp.linalg.solve((A.T * weights) @ A, A.T @ (weights * y))

    point, tangents = (Y, np.ones(N, np.float32)), (A[:, 0], A[:, 1])

    def both_modes(function):
        gradient = jax.grad(lambda *x: function(*x).sum(), (0, 1))(*point)
        return jax.jvp(function, point, tangents)[1], *gradient

    for found, expected in zip(both_modes(fit), both_modes(exact), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3 * abs(expected).max())


def test_censored_gamma_regression_on_a_raw_column():
    rng = np.random.default_rng(2)
    income = rng.uniform(2e4, 9e4, 500)
    life, end = rng.gamma(2.5, np.exp(2e-5 * income)), rng.uniform(1, 20, 500)
    t, seen = np.minimum(life, end), life < end

    def own(p, e):
        shape, scale = jnp.exp(p[0]), jnp.exp(p[1] + p[2] * e[2])
        alive = jnp.log(special.gammaincc(shape, e[0] / scale))
        return -jnp.where(e[1], jax.scipy.stats.gamma.logpdf(e[0], shape, scale=scale), alive)

    def reference(p):
        law = stats.gamma(np.exp(p[0]), scale=np.exp(p[1] + p[2] * income))
        return -np.where(seen, law.logpdf(t), law.logsf(t)).mean()

    best = optimize.minimize(lambda p: reference(p * [1, 1, 1e-5]), [1.0, 0, 2]).fun
    result = sj.minimize(own, np.array([0.0, 1, 0]), (t, seen, income), key=KEY)
    assert result.status == sj.Status.CONVERGED
    assert reference(np.asarray(result.params, float)) - best < 1e-6


def by_odeint(k, t):
    return odeint(lambda u, _, k: -k * u, 1.0, jnp.array([0.0, t]), k, rtol=1e-6, atol=1e-6)[1]


def by_equinox(k, t):
    def step(loop):
        return loop[0] + 1, loop[1] * jnp.exp(-k * t / 3)

    return eqxi.while_loop(lambda x: x[0] < 3, step, (0, 1.0), max_steps=4, kind="checkpointed")[1]


@pytest.mark.parametrize("decay", [by_odeint, by_equinox])
def test_a_slow_decay_through_a_solver(decay, compilations):
    t = np.linspace(1e3, 3e4, 16)
    for rate in (5e-5, 7e-5):
        compilations.clear()
        data = t, np.exp(-rate * t) + 1e-4 * (-1) ** np.arange(16)
        found = sj.minimize(lambda k, e: (decay(k, e[0]) - e[1]) ** 2, 1e-4, data, key=KEY).params
        assert found == pytest.approx(rate, rel=1e-3)
    assert not compilations


def test_a_rule_that_refuses_an_operand_is_known_by_the_gradient():
    def scaled(factor):
        product = jax.custom_jvp(jnp.multiply)

        def rule(args, tangents):
            assert isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
            return args[0] * args[1], factor() * tangents[0]

        product.defjvp(rule, symbolic_zeros=True)
        return trace(lambda m, x: product(m, x), 1.0, 1.0).computation

    assert scaled(lambda: 2.0) is scaled(lambda: 2.0) is not scaled(lambda: 3.0)


def closes_over_the_example(w, example):
    ruled = jax.custom_jvp(lambda z: (z - example[1]) ** 2 / 2)
    ruled.defjvp(lambda z, t: (ruled(*z), (z[0] - example[1]) * t[0]))
    return ruled(example[0] @ w)


def with_a_custom_gradient(w, example):
    ruled = jax.custom_gradient(
        lambda z: ((z - example[1]) ** 2, lambda c: 2 * (z - example[1]) * c)
    )
    return ruled(example[0] @ w)


@pytest.mark.parametrize("own", [closes_over_the_example, with_a_custom_gradient])
def test_a_rule_that_closes_over_the_example(own, compilations):
    def fit(y, **options):
        return sj.minimize(own, START, (A, y), key=KEY, **options).params

    for _ in range(2):
        compilations.clear()
        np.testing.assert_allclose(fit(Y), OPTIMUM, atol=1e-3)
    assert not compilations
    np.testing.assert_allclose(
        jax.jit(lambda y: fit(y, method=sj.svrg(0.01)))(Y), OPTIMUM, atol=0.01
    )
    with pytest.raises(NotImplementedError, match="pass that part to the rule as an argument"):
        jax.grad(lambda y: fit(y).sum())(Y)


def test_a_rule_that_closes_over_a_mapped_value():
    def first_step(slope):
        square = jax.custom_jvp(jnp.square)
        square.defjvp(lambda r, t: (r[0] ** 2, slope * r[0] * t[0]))
        step = sj.sgd(0.5, N)
        return sj.minimize(lambda m, y: square(m - y), 0.0, Y, step, key=KEY, num_stages=1).params

    for slopes in np.float32([[1, 2], [3, 4]]):
        np.testing.assert_allclose(jax.vmap(first_step)(slopes), slopes * Y.mean() / 2, rtol=1e-4)


def test_a_loss_without_any_derivative_is_refused_with_the_cure():
    def outside(w, e):
        return jax.pure_callback(np.sum, jnp.float32(0), w, vmap_method="sequential")

    for broken, cause in [(outside, "callbacks"), (forward_only(reverse_only(loss)), "while_loop")]:
        with pytest.raises(TypeError, match=f"cannot differentiate the loss.*{cause}.*custom_vjp"):
            sj.minimize(broken, START, DATA, key=KEY)
