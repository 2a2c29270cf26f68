"""Derivatives of the minimiser, against closed forms, finite differences and Optimistix."""

import gc
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from common import KEY, A, N, Y, loss
from jax.test_util import check_grads
from scipy import sparse

import scsg_jax as sj

pytestmark = pytest.mark.usefixtures("x64")

X, TARGETS, START = A.astype(float), Y.astype(float), np.zeros(4)
RNG = np.random.default_rng(1)
WEIGHTS, STRENGTHS = RNG.uniform(0.5, 2, N), np.array([0.1, 0.0, 0.5, 2.0])
NOISE = RNG.normal(size=N)
SQUARES = sj.losses.least_squares()
INPUTS = STRENGTHS, WEIGHTS, X, TARGETS


def assert_close(found, expected, tolerance=1e-6):
    """Relative to the largest entry of each array."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


def ridge(strengths, weights, X, y):
    share = weights / weights.sum()
    return jnp.linalg.solve((X.T * share) @ X + jnp.eye(X.shape[1]) * strengths, X.T @ (share * y))


def fitted(strengths, weights, X, y, **options):
    options = {"weights": weights, "penalty": sj.penalties.l2(strengths), "key": KEY} | options
    return sj.minimize(loss, np.zeros(X.shape[1], X.dtype), (X, y), **options).params


def outer(fit):
    return lambda *inputs: jnp.sum(jnp.cos(fit(*inputs)))


def gradient(fit, argnums=(0, 1, 2, 3)):
    return jax.grad(outer(fit), argnums)


def test_ridge_in_both_modes():
    assert_close(gradient(fitted)(*INPUTS), gradient(ridge)(*INPUTS))
    tangents = jax.tree.map(lambda x: np.random.default_rng(x.size).normal(size=x.shape), INPUTS)
    assert_close(jax.jvp(fitted, INPUTS, tangents), jax.jvp(ridge, INPUTS, tangents))
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_close(jacobian(fitted)(*INPUTS), jax.jacfwd(ridge)(*INPUTS))


def test_through_jit_vmap_and_scan():
    def path(fit):
        def tuned(strengths, *others):
            def step(strengths, _):
                return strengths + 0.1 * fit(strengths, *others) ** 2, None

            return jax.lax.scan(step, strengths, length=2)[0]

        return jax.jit(jax.vmap(tuned, (0, None, None, None)))

    inputs = np.stack([STRENGTHS, 2 * STRENGTHS]), *INPUTS[1:]
    assert_close(gradient(path(fitted))(*inputs), gradient(path(ridge))(*inputs))


def test_a_run_on_the_host_has_a_derivative_that_jit_can_take():
    linearised = jax.linearize(lambda s: fitted(s, *INPUTS[1:]), STRENGTHS)[1]
    assert_close(jax.jit(linearised)(np.ones(4)), jax.jacfwd(ridge)(*INPUTS).sum(axis=1))


class Scaled(eqx.Module):
    scale: jax.Array

    def __call__(self, w, example):
        return loss(w * self.scale, example)


def test_values_that_a_loss_closes_over_or_holds(compilations):
    def fit(bind):
        options = {"key": KEY, "penalty": sj.penalties.l2(0.3)}
        return lambda scale: sj.minimize(bind(scale), START, (X, TARGETS), **options).params

    def closure(scale):
        return lambda w, example: loss(w * scale, example)

    scale = 1 + STRENGTHS
    expected = gradient(lambda s: ridge(0.3, np.ones(N), X * s, TARGETS), 0)(scale)
    for bind in (Scaled, closure):
        assert_close(gradient(fit(bind), 0)(scale), expected)
    compilations.clear()
    gradient(fit(closure), 0)(2 * scale)
    assert not compilations


def test_a_traced_value_deep_in_a_function_that_has_run_before():
    held = {}

    def shifted(m, x):
        return (m - x - held["shift"]) ** 2

    def fit(shift):
        held["shift"] = shift
        return sj.minimize(shifted, 0.0, TARGETS, key=KEY).params

    fit(1.0)
    assert jax.grad(fit)(2.0) == pytest.approx(1)


def test_the_backward_pass_outlasts_the_loss():
    def fit(strengths):
        options = {"key": KEY, "penalty": sj.penalties.l2(strengths)}
        return sj.minimize(lambda w, x: loss(w, x), START, (X, TARGETS), **options).params

    pullback = jax.vjp(fit, STRENGTHS)[1]
    gc.collect()
    expected = jax.jacrev(ridge)(STRENGTHS, np.ones(N), X, TARGETS).sum(axis=0)
    assert_close(pullback(np.ones(4))[0], expected)


def linear_fit(model, data, **options):
    return sj.minimize(model, model.init(data), data, key=KEY, **options).params


def huber_link(delta):
    return sj.losses.linear(lambda z, y: optax.losses.huber_loss(z, y, delta=delta))


def shrink(x, step, strength):
    return jax.tree.map(lambda x: jnp.sign(x) * jnp.maximum(abs(x) - step * strength, 0), x)


PENALTIES = {
    "l1": (sj.penalties.l1, 1.5),
    "elastic net": (lambda s: sj.penalties.elastic_net(s, s / 2), np.array([2, 0.1, 0.5, 1])),
    "group lasso": (lambda s: sj.penalties.group_lasso(s, [0, 0, 1, 1]), 3.0),
    "box": (lambda s: sj.penalties.constraint(optax.projections.projection_box, -s, s), 2.5),
    "ball": (lambda s: sj.penalties.constraint(optax.projections.projection_l2_ball, s), 3.0),
    "simplex": (lambda s: sj.penalties.constraint(optax.projections.projection_simplex, s), 5.0),
    "closure": (lambda s: sj.penalties.custom(
        lambda x, t: shrink(x, t, s), lambda x: s * abs(x["coef"]).sum()), 1.5),
}  # fmt: skip


@pytest.mark.parametrize("name", PENALTIES)
def test_penalties_against_finite_differences(name):
    make, strength = PENALTIES[name]

    def fit(strength, weights, y):
        return linear_fit(SQUARES, (X, y), penalty=make(strength), weights=weights, tol=1e-10)

    plain = linear_fit(SQUARES, (X, TARGETS))["coef"]
    assert abs(fit(strength, WEIGHTS, TARGETS)["coef"] - plain).max() > 0.5  # the penalty binds
    check_grads(fit, (strength, WEIGHTS, TARGETS), order=1, atol=1e-4, rtol=1e-4)


def test_an_l1_strength_of_zero_has_its_one_sided_derivative():
    def fit(strengths):
        penalty = sj.penalties.l1(strengths)
        return linear_fit(SQUARES, (X, -TARGETS), penalty=penalty, weights=WEIGHTS, tol=1e-10)[
            "coef"
        ]

    assert_close(
        jax.jacfwd(fit)(np.zeros(4)).sum(1), (fit(np.full(4, 1e-3)) - fit(START)) / 1e-3, 1e-5
    )


@pytest.mark.parametrize("model", [sj.losses.logistic(), sj.losses.poisson()], ids=lambda x: x.name)
def test_labels_at_the_edge_of_their_range(model):
    """The gradient of these losses is linear in the label, with slope −a."""
    labels = (TARGETS + 3 * NOISE > 0).astype(float)
    found = jax.jacrev(lambda y: linear_fit(model, (X, y))["coef"])(labels)
    z, rows = model.predict(linear_fit(model, (X, labels)), X), np.column_stack([X, np.ones(N)])
    second = np.exp(z) if model.name == "Poisson" else jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)
    assert_close(found, np.linalg.solve((rows.T * second) @ rows, rows.T)[:4])


def test_a_link_that_closes_over_a_value_and_an_offset():
    def fit(delta, offset):
        return linear_fit(huber_link(delta), (X + 100, TARGETS, offset), tol=1e-9)

    check_grads(fit, (1.3, WEIGHTS), order=1, atol=1e-3, rtol=1e-3, eps=1e-5)


def test_softmax_with_all_classes_against_optimistix():
    labels, model = np.digitize(TARGETS + NOISE, [-2, 2]), sj.losses.softmax(3)

    def validation(params):
        return jax.vmap(model, (None, 0))(params, (X[150:], labels[150:])).mean()

    def ours(strengths):
        data = X[:150], labels[:150]
        return validation(linear_fit(model, data, penalty=sj.penalties.l2(strengths), tol=1e-9))

    def theirs(strengths):
        def whole(params):  # one intercept is fixed, so that their system is not singular
            return {"coef": params[0], "intercept": jnp.pad(params[1], (1, 0))}

        def objective(params, strengths):
            losses = jax.vmap(model, (None, 0))(whole(params), (X[:150], labels[:150]))
            return losses.mean() + (strengths * params[0] ** 2).sum() / 2

        solver, start = optimistix.BFGS(1e-12, 1e-12), (jnp.zeros((3, 4)), jnp.zeros(2))
        found = optimistix.minimise(objective, solver, start, strengths, max_steps=2000)
        return validation(whole(found.value))

    strengths = STRENGTHS / 10 + 0.01
    assert_close(jax.grad(ours)(strengths), jax.grad(theirs)(strengths), 1e-5)


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_collinear_columns_give_the_derivatives_of_predictions(dtype, tolerance):
    mixing = np.column_stack([np.eye(4), [2, 0, 0, 0], [0, 1, 1, 0], START])
    rows, y = (X @ mixing).astype(dtype), TARGETS.astype(dtype)
    expected = mixing @ jax.jacrev(lambda w: fitted(0.0, w, rows, y))(WEIGHTS.astype(dtype))
    assert_close(expected, jax.jacrev(ridge, 1)(0.0, WEIGHTS, X, TARGETS), tolerance)


def test_leaving_one_out_and_adding_one_in():
    model, labels = sj.losses.logistic(), TARGETS + 3 * NOISE > 0
    rows, weights = X.copy(), np.where(np.arange(N) < 3, 0.0, 1.0)
    rows[0] = np.nan

    def logit(weights):
        return model.predict(linear_fit(model, (rows, labels), weights=weights), X[0])

    value, slopes = jax.value_and_grad(logit)(weights)
    flips = (1 - 2 * weights) * np.eye(N)[1:25]
    assert slopes[0] == pytest.approx(0, abs=1e-8) and np.isfinite(
        jax.jvp(logit, (weights,), (weights,))[1]
    )
    errors = abs(flips @ slopes / np.array([logit(weights + flip) - value for flip in flips]) - 1)
    assert np.median(errors) < 0.03 and errors.max() < 0.3  # an example's leverage is second-order


@pytest.mark.parametrize("kind", ["sparse", "disk"])
def test_what_is_not_in_the_source(kind, tmp_path):
    dense = X * (np.random.default_rng(5).random(X.shape) < 0.6)
    np.save(tmp_path / "X.npy", dense)
    rows = (
        sparse.csr_array(dense) if kind == "sparse" else np.load(tmp_path / "X.npy", mmap_mode="r")
    )
    model = sj.losses.least_squares(intercept=False)

    def fit(strengths, weights, y, **options):
        penalty = sj.penalties.l2(strengths)
        return linear_fit(model, (rows, y), weights=weights, penalty=penalty, **options)["coef"]

    expected = gradient(ridge, (0, 1, 3))(STRENGTHS, WEIGHTS, dense, TARGETS)
    assert_close(gradient(fit, (0, 1, 2))(STRENGTHS, WEIGHTS, TARGETS), expected)
    compiled = {"method": sj.svrg(0.02), "implicit": True, "max_passes": 100}
    found = gradient(lambda *inputs: fit(*inputs, **compiled), (0, 1, 2))(
        STRENGTHS, WEIGHTS, TARGETS
    )
    assert_close(found, expected)


@pytest.mark.parametrize("shape", [(100, 1200), (5000, 1100), (70_000, 8)])
def test_wide_large_and_tall_problems_in_float32(shape):
    rng = np.random.default_rng(2)
    rows = rng.standard_normal(shape, np.float32) + rng.standard_normal((shape[0], 1), np.float32)
    inputs = (
        np.full(shape[1], 0.05, "f"),
        rng.uniform(0, 2, shape[0]).astype("f"),
        rows,
        rows[:, 0] ** 3,
    )
    model = sj.losses.least_squares(intercept=False)

    def fit(strengths, weights, X, y):
        return linear_fit(model, (X, y), weights=weights, penalty=sj.penalties.l2(strengths))[
            "coef"
        ]

    # Fixed, since one made from a wide fit would magnify what that has left in the null space.
    cotangent = rng.standard_normal(shape[1], np.float32)

    def slopes(fit):
        return jax.grad(lambda *inputs: fit(*inputs) @ cotangent, (0, 1))

    expected = slopes(ridge)(*(x.astype(float) for x in inputs))
    with jax.enable_x64(False):
        assert_close(slopes(fit)(*inputs), expected, 5e-3)


def test_a_wide_lasso():
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(100, 1200)) + 1
    data = rows, rows[:, :5].sum(axis=1) + rng.normal(size=100)
    coef, slope = jax.jvp(
        lambda s: linear_fit(SQUARES, data, penalty=sj.penalties.l1(s))["coef"], (0.2,), (1.0,)
    )
    used, expected = np.flatnonzero(coef), np.zeros(1200)
    expected[used] = -np.linalg.solve(np.cov(rows[:, used].T, bias=True), np.sign(coef[used]))
    assert_close(slope, expected, 1e-4)
    assert np.array_equal(np.flatnonzero(slope), used)


def test_with_a_gap_the_derivative_reads_a_sample():
    rng, read = np.random.default_rng(4), []
    rows = rng.normal(size=(10**6, 4)) + 0.5
    y = rows @ [1, 2, 3, 4] + rng.normal(size=len(rows))
    source = sj.RowSource(lambda index: read.append(len(index)) or (rows[index], y[index]), len(y))

    def fit(strengths):
        options = {"key": KEY, "gap": 1e-3, "penalty": sj.penalties.l2(strengths)}
        return sj.minimize(loss, START, source, **options).params

    found = jax.jacrev(lambda s: fit(s).sum())(STRENGTHS)
    assert sum(read) < len(y) / 2
    assert_close(found, jax.jacrev(ridge)(STRENGTHS, np.ones(len(y)), rows, y).sum(axis=0), 0.05)


def test_a_run_that_diverged_gives_nan():
    spoilt = np.where(np.arange(N) == 7, np.inf, TARGETS)
    with pytest.warns(RuntimeWarning, match="diverged"):
        found = gradient(fitted)(STRENGTHS, WEIGHTS, X, spoilt)
    assert all(np.isnan(x).all() for x in found)


def test_a_spent_budget_gives_the_formula_at_its_parameters():
    def fit(strength):
        options = {"key": KEY, "num_stages": 0, "penalty": sj.penalties.l2(strength)}
        return sj.minimize(loss, 1 + START, (X, TARGETS), **options).params

    assert_close(jax.jacrev(fit)(0.5), -np.linalg.solve(X.T @ X / N + 0.5 * np.eye(4), 1 + START))


def test_settings_get_zero_unless_the_iterations_are_differentiated():
    def fit(start, step_size, **options):
        method = sj.svrg(step_size, 1)  # one step of gradient descent
        return sj.minimize(
            loss, start, (X, TARGETS), method, key=KEY, num_stages=1, **options
        ).params

    tangents = np.ones(4), 1.0
    assert not jax.jvp(lambda *x: fit(*x, implicit=True), (START, 0.1), tangents)[1].any()
    assert_close(jax.jvp(lambda step: fit(START, step), (0.1,), (1.0,))[1], X.T @ TARGETS / N)
    assert not jax.grad(lambda x: sj.minimize(loss, x, (X, TARGETS), key=KEY).params[0])(
        START
    ).any()


def test_implicit_is_a_flag():
    with pytest.raises(TypeError, match="implicit must be True, False or None"):
        fitted(*INPUTS, implicit="yes")


def test_a_call_that_is_not_differentiated_has_the_same_program():
    def operations(implicit):
        fit = jax.jit(lambda *inputs: fitted(*inputs, method=sj.svrg(0.1), implicit=implicit))
        return sorted(re.findall(r"stablehlo\.(?!constant)\w+", fit.lower(*INPUTS).as_text()))

    assert operations(True) == operations(False)
