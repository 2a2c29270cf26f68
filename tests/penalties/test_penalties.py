"""Penalties and weights, against scikit-learn and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, START, A, N, Y, assert_same_bits, grad, loss
from scipy import optimize
from sklearn.linear_model import ElasticNet, MultiTaskLasso, Ridge

import scsg_jax as sj
from scsg_jax._tracing.entrywise import is_entrywise

SQUARES, SVRG = sj.losses.least_squares(), sj.svrg(0.02)


def fit(penalty=None, data=DATA, method=SVRG, **options):
    return sj.minimize(
        loss, START, data, method, key=KEY, num_stages=40, penalty=penalty, **options
    )


@pytest.mark.parametrize("shape", ["simplex", "l1_ball"])
def test_auto_knows_when_it_has_solved_under_a_projection(shape):
    """Frank and Wolfe's bound on the gap is the judge."""
    project = getattr(optax.projections, f"projection_{shape}")
    for size in (0.5, 1.0, 2.0, 3.0, 7.0):
        penalty = sj.penalties.constraint(project, size)
        result = sj.minimize(loss, START, DATA, key=KEY, penalty=penalty)
        slope = grad(result.params)
        steepest = -slope.min() if shape == "simplex" else abs(slope).max()
        assert result.status == sj.Status.CONVERGED
        assert abs(slope @ result.params + size * steepest) < 1e-3


def test_a_path_is_one_vmap_with_exact_zeros_and_a_free_intercept():
    data, strengths = (A, Y + 10), jnp.array([0.1, 1.5, 9.0])

    def path(strength):
        penalty = sj.penalties.elastic_net(strength, 0.5)
        options = {"penalty": penalty, "tol": 1e-4, "record_at": [8], "max_passes": 100}
        return sj.minimize(SQUARES, SQUARES.init(data), data, SVRG, key=KEY, **options)

    results = jax.vmap(path)(strengths)
    assert (results.status == sj.Status.CONVERGED).all()
    for i, l1 in enumerate(strengths.tolist()):
        model = ElasticNet(l1 + 0.5, l1_ratio=l1 / (l1 + 0.5), tol=1e-8).fit(*data)
        np.testing.assert_allclose(results.params["coef"][i], model.coef_, atol=2e-4)
        np.testing.assert_array_equal(results.params["coef"][i] == 0, model.coef_ == 0)
        assert results.params["intercept"][i] == pytest.approx(model.intercept_, abs=2e-4)
        value = np.mean((model.predict(A) - data[1]) ** 2) / 2
        value += l1 * abs(model.coef_).sum() + 0.25 * model.coef_ @ model.coef_
        assert results.history.metrics["loss"][i, 0] == pytest.approx(value, rel=1e-3)


def test_l2_with_a_mask():
    def own(params, example):
        return loss(params["w"], (example[0], example[1] - params["b"]))

    penalty = sj.penalties.l2(0.7, mask=lambda p: jax.tree.map(lambda x: x.ndim > 0, p))
    found = sj.minimize(own, {"w": START, "b": 0.0}, (A, Y + 5), SVRG, key=KEY, penalty=penalty)
    model = Ridge(0.7 * N).fit(A, Y + 5)
    np.testing.assert_allclose(found.params["w"], model.coef_, atol=1e-3)
    assert found.params["b"] == pytest.approx(model.intercept_, abs=1e-3)


def test_group_lasso_across_outputs_under_auto():
    data = A * np.array([0.1, 1, 10, 1], np.float32) + 2, np.stack([Y, A[:, 1]], axis=1)
    tasks = sj.losses.linear(lambda z, y: ((z - y) ** 2).sum() / 2, num_outputs=2)
    found = sj.minimize(tasks, tasks.init(data), data, key=KEY, penalty=sj.penalties.group_lasso(1))
    expected = MultiTaskLasso(1, tol=1e-8).fit(*data).coef_
    assert found.status == sj.Status.CONVERGED and not found.params["coef"][:, 0].any()
    np.testing.assert_allclose(found.params["coef"], expected, atol=1e-3)


def test_named_groups_meet_the_optimality_conditions():
    w = np.asarray(fit(sj.penalties.group_lasso(3.0, ["a", "a", "b", "b"])).params)
    assert not w[:2].any() and np.linalg.norm(grad(w)[:2]) < 3
    np.testing.assert_allclose(grad(w)[2:], -3 * w[2:] / np.linalg.norm(w[2:]), atol=1e-4)


def test_constraints_hold_from_the_start():
    box = sj.penalties.constraint(optax.projections.projection_box, 1.5, 3.0)
    expected = optimize.lsq_linear(A.astype(float), Y.astype(float), (1.5, 3.0), tol=1e-12).x
    np.testing.assert_allclose(fit(box).params, expected, atol=1e-4)
    assert (sj.init(loss, START, DATA, SVRG, key=KEY, penalty=box).params == 1.5).all()


def test_a_ball_under_auto_meets_the_optimality_conditions():
    ball = sj.penalties.constraint(optax.projections.projection_l2_ball, 2.0)
    result = fit(ball, method=sj.auto())
    w = np.asarray(result.params)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(w, -2 * grad(w) / np.linalg.norm(grad(w)), atol=1e-3)


def test_an_own_prox_equals_l1():
    def prox(x, step, strength):
        return jnp.sign(x) * jnp.maximum(abs(x) - step * strength, 0)

    own = sj.penalties.custom(prox, lambda x, strength: strength * abs(x).sum(), 1.5)
    np.testing.assert_allclose(fit(own).params, fit(sj.penalties.l1(1.5)).params, atol=1e-5)


@pytest.mark.parametrize("method", [sj.svrg(0.01), sj.auto()])
def test_integer_weights_repeat_rows_and_zero_drops_them(method):
    weights = np.arange(N) % 4
    spoilt = np.where(weights[:, None] == 0, np.nan, A), Y
    found = fit(sj.penalties.l2(0.5), spoilt, method, weights=weights)
    repeated = np.repeat(A, weights, axis=0), np.repeat(Y, weights)
    expected = Ridge(0.5 * weights.sum(), fit_intercept=False).fit(*repeated).coef_
    np.testing.assert_allclose(found.params, expected, atol=1e-3)


def test_steps_take_weights_and_a_penalty():
    options = {"weights": np.arange(N) % 4, "penalty": sj.penalties.l2(0.5)}
    state = sj.init(loss, START, DATA, SVRG, key=KEY, **options)
    for _ in range(40):
        state = sj.step(loss, state, DATA, SVRG, **options)
    assert_same_bits(state, fit(**options).state)


def test_a_prox_counts_as_entrywise_only_if_its_operations_show_it():
    tree = {"a": np.zeros(3, np.float32), "b": np.zeros(3, np.float32)}
    each = lambda function: lambda x: jax.tree.map(function, x)  # noqa: E731
    assert is_entrywise(each(lambda x: jnp.sign(x) * jax.nn.relu(abs(x) - jnp.arange(3))), tree)
    assert is_entrywise(each(lambda x: jnp.where(x > 1, x - 1, jnp.clip(x, -2, 0))), tree)
    assert not is_entrywise(each(lambda x: x / jnp.maximum(1, jnp.linalg.norm(x))), tree)
    assert not is_entrywise(each(lambda x: x[::-1]), tree)
    assert not is_entrywise(lambda x: {"a": x["b"], "b": x["a"]}, tree)
    assert not is_entrywise(lambda x: {"a": jnp.minimum(x["a"], x["b"]), "b": x["b"]}, tree)
