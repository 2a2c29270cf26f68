"""Which losses have a convex tail, and the Gauss–Newton matrix that it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats

import scsg_jax as sj
from scsg_jax._basics import xp
from scsg_jax._curvature import gauss_newton
from scsg_jax._data.load import Access
from scsg_jax._objective.build import checked_terms

_rng = np.random.default_rng(0)
DATA = tuple(np.float32(_rng.uniform(0.5, 2, (12, 3))) for _ in range(2))
POINT, WEIGHTS = np.float32([1.2, 0.4]), np.float32([[2, 1, 0], [1, 2, 0], [0, 0, 1]])


def model(p, x):
    return p[0] * jnp.exp(-p[1] * x) + jnp.sin(p[1]) ** 2


SQUARES = {
    "power": lambda m, y: ((m - y) ** 2).sum() / 2,
    "float power": lambda m, y: jnp.power(y - m, 2.0).mean(),
    "product": lambda m, y: (0.5 * (m - y) * (m - y)).sum(),
    "negated product": lambda m, y: -0.5 * ((y - m) * (m - y)).sum(),
    "dot": lambda m, y: (m - y) @ WEIGHTS @ (m - y),
    "norm": lambda m, y: jnp.linalg.norm(m - y) ** 2,
    "absolute": lambda m, y: (abs(m - y) ** 2).sum(),
    "expanded": lambda m, y: (m**2 - 2 * m * y + y**2).sum(),
    "weighted": lambda m, y: (y * ((m - y) / 0.1) ** 2).sum(),
    "masked": lambda m, y: jnp.where(y > 1, jnp.square(m - y), 0).sum(),
    "optax": jax.jit(lambda m, y: optax.l2_loss(m, y).sum()),
    "normal": lambda m, y: -stats.norm.logpdf(y, m, 0.3).sum(),
    "complex": lambda m, y: (abs(m * jnp.exp(1j * y) - y) ** 2).sum(),
    "conjugate": lambda m, y: jnp.vdot(r := m * jnp.exp(1j * y) - y, r).real,
}
OTHERS = {
    "Huber": lambda m, y: optax.huber_loss(m, y, delta=0.4).sum(),
    "Huber by hand": lambda m, y: jnp.where(
        abs(m - y) < 0.4, (m - y) ** 2 / 2, 0.4 * (abs(m - y) - 0.2)
    ).sum(),
    "pseudo-Huber": lambda m, y: jnp.sqrt(1 + (m - y) ** 2).sum(),
    "log cosh": lambda m, y: optax.log_cosh(m, y).sum(),
    "fourth power": lambda m, y: ((m - y) ** 4).sum(),
    "power 1.5": lambda m, y: (abs(m - y) ** 1.5).sum(),
    "Poisson": lambda m, y: (jnp.exp(m) - y * m).sum(),
    "Poisson mean": lambda m, y: (m - y * jnp.log(m)).sum(),
    "Poisson pmf": lambda m, y: -stats.poisson.logpmf(jnp.round(y), m).sum(),
    "logistic": lambda m, y: optax.sigmoid_binary_cross_entropy(m, y > 1).sum(),
    "softmax": lambda m, y: optax.softmax_cross_entropy_with_integer_labels(m, y.argmax()),
}
NO_TAIL = {
    "concave": lambda p, e: -0.5 * ((model(p, e[0]) - e[1]) ** 2).sum(),
    "Cauchy": lambda p, e: jnp.log1p((model(p, e[0]) - e[1]) ** 2).sum(),
    "absolute": lambda p, e: abs(model(p, e[0]) - e[1]).sum(),
    "cube": lambda p, e: ((model(p, e[0]) - e[1]) ** 3).sum(),
    "mixture": lambda p, e: -jax.nn.logsumexp(-((model(p, e[0]) - e[1]) ** 2)),
    "free scale": lambda p, e: -stats.norm.logpdf(e[1], model(p, e[0]), p[1]).sum(),
    "linear": lambda p, e: optax.huber_loss(p[0] * e[0] + p[1], e[1]).sum(),
    "log-linear": lambda p, e: -stats.poisson.logpmf(1, jnp.exp(e[0][:2] @ p)),
}


@pytest.mark.parametrize("name", SQUARES | OTHERS)
def test_the_matrix_is_the_hessian_of_the_tail_of_the_tangent(name):
    tail = (SQUARES | OTHERS)[name]

    def loss(p, example):
        return tail(model(p, example[0]), example[1])

    def of_the_tangent(move):
        values, slopes = jax.jvp(lambda p: model(p, DATA[0]), (POINT,), (move,))
        return jax.vmap(tail)(values + slopes, DATA[1]).mean()

    found = sj.structure(loss, POINT, DATA)
    assert found == {"params": "direct"} and found.tail in repr(found)
    assert found.tail.startswith("square of") or name in OTHERS
    objective = checked_terms(loss, POINT, DATA).objective(Access.TRACED, np.float32)
    basis, zeros = np.float32([[1, 2], [0, 3]]), np.zeros(2, np.float32)
    with xp.using_host(False):
        seen = jax.jit(lambda x: gauss_newton.measure(x, x.everything(), POINT, basis))(objective)
    wanted = jax.jit(lambda x: (jax.grad(of_the_tangent)(x), jax.hessian(of_the_tangent)(x)))(zeros)
    np.testing.assert_allclose(seen.survey.grad, wanted[0], rtol=1e-3)
    np.testing.assert_allclose(seen.matrix, basis @ wanted[1] @ basis.T, rtol=1e-3)


@pytest.mark.parametrize("name", NO_TAIL)
def test_other_losses_have_none(name):
    assert sj.structure(NO_TAIL[name], POINT, DATA).tail is None


def test_the_sign_of_a_number_is_read_at_every_call():
    def with_factor(factor):
        return lambda p, e: factor * ((model(p, e[0]) - e[1]) ** 2).sum()

    tails = [sj.structure(with_factor(x), POINT, DATA).tail for x in (0.5, -0.5, 2.5)]
    assert tails == ["square of 3 outputs", None, "square of 3 outputs"]
