"""Second and third derivatives of the minimiser, against closed forms and Optimistix."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from common import KEY, A, N, Y, loss
from scipy import sparse

import scsg_jax as sj

pytestmark = pytest.mark.usefixtures("x64")

X, TARGETS = A.astype(float), Y.astype(float)
RNG = np.random.default_rng(1)
WEIGHTS, TURNS = RNG.uniform(0.5, 2, N), RNG.normal(size=(N, 6))
WEIGHTS[3] = 0
POINT = np.array([0.3, 0.1, -0.2, 0.5])


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def inputs(t):
    """A strength, weights, features and targets, each of which moves with an entry of `t`."""
    weights = WEIGHTS + (t[1] - POINT[1]) * TURNS[:, 0] ** 2
    return t[0] ** 2, weights, X + t[2] * TURNS[:, 1:5], TARGETS + jnp.sin(t[3]) * TURNS[:, 5]


def closed_form(t):
    strength, weights, X, y = inputs(t)
    share = weights / weights.sum()
    coef = jnp.linalg.solve((X.T * share) @ X + strength * jnp.eye(4), X.T @ (share * y))
    return jnp.cos(coef).sum()


def fitted(t):
    strength, weights, *data = inputs(t)
    options = {"weights": weights, "penalty": sj.penalties.l2(strength), "key": KEY}
    return jnp.cos(sj.minimize(loss, np.zeros(4), tuple(data), **options).params).sum()


@pytest.mark.parametrize("second", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("first", [jax.jacfwd, jax.jacrev])
def test_every_nesting_of_the_modes(first, second):
    assert_close(second(first(fitted))(POINT), jax.hessian(closed_form)(POINT))


def test_under_jit_and_vmap():
    points = np.stack([POINT, POINT * [2, 1, -1, 0]])
    found = jax.jit(jax.vmap(jax.hessian(fitted)))(points)
    assert_close(found, jax.vmap(jax.hessian(closed_form))(points))


def test_a_third_derivative_in_what_the_loss_holds():
    def log_rate(tilt):
        poisson = lambda z, y: jnp.exp(z + tilt * y) - z  # noqa: E731
        return sj.minimize(poisson, 0.0, TARGETS / 9, key=KEY).params

    def third(function):
        return jax.grad(jax.jacfwd(jax.grad(function)))(0.4)

    assert_close(third(log_rate), third(lambda t: -jnp.log(jnp.exp(t * TARGETS / 9).mean())))


@pytest.mark.parametrize("name", ["logistic", "probit", "poisson", "softmax"])
def test_ready_made_losses_agree_with_optimistix(name):
    ready = sj.losses.softmax(2) if name == "softmax" else getattr(sj.losses, name)()
    features, labels = X + 40 * np.eye(4)[3], (TARGETS + 6 * TURNS[:, 0] > 0).astype(int)
    start = ready.init((features, labels))
    given = sparse.csr_array(features) if name == "probit" else features

    def ours(t):
        penalty, data = sj.penalties.l2(jnp.exp(t)), (given, labels)
        return sj.minimize(ready, start, data, key=KEY, penalty=penalty).params

    def theirs(t):
        def objective(params, t):
            mean = jax.vmap(ready, (None, 0))(params, (features, labels)).mean()
            unique = params["intercept"].sum() ** 2 if name == "softmax" else 0
            return mean + unique + jnp.exp(t) / 2 * (params["coef"] ** 2).sum()

        newton = optimistix.Newton(1e-10, 1e-10)
        return optimistix.root_find(jax.grad(objective), newton, start, t).value

    def prediction(fit):
        return lambda t: jnp.ravel(jax.nn.log_softmax(ready.predict(fit(t), features[:2])))[0]

    expected = jax.jit(jax.hessian(prediction(theirs)))(-2.0)
    assert_close(jax.hessian(prediction(ours))(-2.0), expected, 1e-5)


def test_a_lasso_on_its_active_set():
    def lasso(t):
        options = {"penalty": sj.penalties.elastic_net(t[0], t[1]), "key": KEY}
        return sj.minimize(loss, np.zeros(4), (X, TARGETS), **options).params

    def on_the_set(t):
        rows = X[:, 1:]
        matrix = rows.T @ rows / N + t[1] * jnp.eye(3)
        return jnp.pad(jnp.linalg.solve(matrix, rows.T @ TARGETS / N - t[0]), (1, 0))

    t = np.array([1.5, 0.2])
    assert_close(lasso(t), on_the_set(t))
    assert_close(jax.hessian(lasso)(t), jax.hessian(on_the_set)(t))


def test_a_group_lasso_whose_face_is_curved():
    def shrunk(t):
        distance = lambda centre, a: ((centre - a - t[1:]) ** 2).sum() / 2  # noqa: E731
        penalty = sj.penalties.group_lasso(t[0], [0, 0, 0])
        return sj.minimize(distance, np.zeros(3), X[:, :3], key=KEY, penalty=penalty).params

    def by_hand(t):
        mean = X[:, :3].mean(axis=0) + t[1:]
        return mean * (1 - t[0] / jnp.linalg.norm(mean))

    t = np.array([0.5, 1.0, -2.0, 0.3])
    assert_close(jax.jacrev(jax.jacfwd(shrunk))(t), jax.hessian(by_hand)(t), 1e-5)


def test_minimize_is_the_outer_solver_of_a_bilevel_problem():
    X, y = TURNS[:, :4], TURNS[:, :4].sum(axis=1) / 4 + TURNS[:, 5]

    def held_out(t, example):
        penalty = sj.penalties.l2(jnp.exp(t))
        inner = sj.minimize(loss, np.zeros(4), (X[:30], y[:30]), key=KEY, penalty=penalty)
        return loss(inner.params, example)

    def by_hand(t):
        matrix = X[:30].T @ X[:30] / 30 + np.exp(t) * np.eye(4)
        return np.mean((X[30:] @ np.linalg.solve(matrix, X[:30].T @ y[:30] / 30) - y[30:]) ** 2)

    result = sj.minimize(held_out, 1.0, (X[30:], y[30:]), key=KEY)
    assert result.status == sj.Status.CONVERGED
    assert result.params == pytest.approx(min(np.arange(-4, 4, 0.001), key=by_hand), abs=0.005)


def test_what_has_no_second_derivative_is_refused(tmp_path):
    @jax.custom_vjp
    def square(r):
        return r * r

    square.defvjp(lambda r: (r * r, r), lambda r, g: (2 * r * g,))

    def fit(strength, own, data):
        return sj.minimize(own, 0.0, data, key=KEY, penalty=sj.penalties.l2(strength)).params

    with pytest.raises(NotImplementedError, match="differentiate three times"):
        jax.hessian(fit)(0.1, lambda m, y: square(m - y), TARGETS)
    np.save(tmp_path / "y.npy", TARGETS)
    with pytest.raises(NotImplementedError, match="from disk"):
        jax.hessian(fit)(0.1, lambda m, y: (m - y) ** 2, np.load(tmp_path / "y.npy", "r"))
