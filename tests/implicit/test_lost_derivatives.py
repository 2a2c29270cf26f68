"""A derivative that cannot be had is NaN, with a warning. In float32, it is otherwise right."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KEY, START, A, N, Y
from fitting import with_warning

import scsg_jax as sj

pytestmark = pytest.mark.filterwarnings("ignore:the run")

DESIGN = np.column_stack([np.ones(N, np.float32), A[:, :3]])
KINKED = {"median": jnp.abs, "quantile": lambda r: jnp.maximum(0.9 * r, -0.1 * r)}
SMOOTH = {"Huber": optax.huber_loss, "a narrow bend": lambda r: jnp.sqrt(r**2 + 0.05**2)}


def intercept(of_residual):
    """As a function of a shift in the targets, which it follows one for one."""

    def loss(w, example):
        return of_residual(example[1] - example[0] @ w)

    return lambda shift: sj.minimize(loss, START, (DESIGN, Y + shift), key=KEY).params[0]


@pytest.mark.parametrize(("name", "mode"), [("median", jax.grad), ("quantile", jax.jacfwd)])
def test_a_fit_that_rests_on_kinks_has_none(name, mode):
    derivative, warning = with_warning(mode(intercept(KINKED[name])), 0.0)
    assert np.isnan(derivative) and "rests on kinks" in warning


def test_it_is_nan_under_jit():
    assert np.isnan(jax.jit(jax.grad(intercept(jnp.abs)))(0.0))


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smoothed_kink_has_one(name):
    derivative, warning = with_warning(jax.grad(intercept(SMOOTH[name])), 0.0)
    assert derivative == pytest.approx(1, rel=1e-2) and "NaN" not in warning


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_wide_ridge_gives_the_right_value_or_none(mode):
    rng, n = np.random.default_rng(2), 40
    rows = rng.normal(size=(2 * n, 150)).astype(np.float32).astype(float)
    targets = rows[:, :10].sum(axis=1) / 3 + rng.normal(size=2 * n)
    data, model = (rows[:n], targets[:n]), sj.losses.least_squares(intercept=False)

    def held_out(strength):
        penalty = sj.penalties.l2(strength)
        coef = sj.minimize(model, model.init(data), data, key=KEY, penalty=penalty).params["coef"]
        return jnp.mean((rows[n:] @ coef - targets[n:]) ** 2)

    across = rows[n:] @ rows[:n].T
    for strength in (1e-1, 1e-2, 1e-4, 1e-5, 1e-6):
        gram = rows[:n] @ rows[:n].T / n + strength * np.eye(n)
        dual = np.linalg.solve(gram, targets[:n] / n)
        right = -2 * np.mean((across @ dual - targets[n:]) * (across @ np.linalg.solve(gram, dual)))
        found, warning = with_warning(mode(held_out), strength)
        if strength < 1e-2 and np.isnan(found):
            assert "nearly singular" in warning
        else:
            assert found == pytest.approx(right, rel=0.05)
