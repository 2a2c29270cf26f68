"""The preconditioner of a hand-written model, against its Hessian from `jax.hessian`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import scsg_jax as sj
from scsg_jax._basics import xp
from scsg_jax._curvature.models import model_for
from scsg_jax._curvature.sampled import Damping
from scsg_jax._curvature.survey import Guide, survey
from scsg_jax._data.load import Access
from scsg_jax._objective.derivatives import Secant
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import pose

N, L, RIDGE = 2000, 600, 1e-3
WORDS = np.array([1, 2], np.uint32)
rng = np.random.default_rng(0)
IDS = ((rng.zipf(1.3, (N, 2)) - 1) % [L, 40]).astype(np.int32)
RAW = (rng.normal(size=(N, 300)) + rng.normal(size=(N, 1)) + 3) * np.logspace(-2, 2, 300)
DATA = IDS, RAW.astype(np.float32), rng.normal(size=N).astype(np.float32)


def fitted(loss, params):
    """P without any damping, and the Hessian."""
    options = {"penalty": sj.penalties.l2(RIDGE), "offers": {Access.HOST}}
    objective = pose(loss, params, DATA, None, Options(), **options).objective
    with xp.using_host():
        model, guide = model_for(objective, params), Guide.blank(objective, params)
        seen = survey(objective, params, objective.everything(), guide, model.layout, WORDS)
        given = objective, seen, objective.everything(), WORDS, Damping(Secant(0.0, 1.0)), guide
        metric = model.fit(*given, spare_passes=10**6).metric
    x, unravel = ravel_pytree(params)
    hessian = jax.jit(jax.hessian(lambda x: jax.vmap(loss, (None, 0))(unravel(x), DATA).mean()))(x)
    return metric, np.asarray(hessian, float) + RIDGE * np.eye(len(x))


def random(*shape):
    return rng.normal(size=shape).astype(np.float32)


def crossed(p, e):
    return jax.nn.softplus(p[0][e[0][0]] - p[1][e[0][1]] + p[2]) + (p[0] ** 4).mean()


def factorised(p, e):
    return (p[0][e[0][0]] @ p[1][e[0][1]] - e[2]) ** 2


def slopes(p, e):
    return jnp.cosh(p[e[0][0]] @ e[1][::100] / 1000)


def with_a_reference_level(p, e):
    return (jnp.concatenate([jnp.zeros(1), 3 * p])[e[0][0]] - e[2]) ** 2


@pytest.mark.parametrize(
    ("loss", "params"),
    [
        (crossed, (random(L), random(40), random())),
        (factorised, (random(L, 3), random(40, 3))),
        (slopes, random(L, 3)),
        (with_a_reference_level, random(L - 1)),
    ],
)
def test_the_diagonal_of_lookups_is_exact(loss, params):
    metric, hessian = fitted(loss, params)
    errors = abs(ravel_pytree(metric.scale)[0] ** -2 / np.diag(hessian) - 1)
    if loss in (factorised, slopes):  # a probe of a vector now and then misses an example
        assert errors.max() < 0.2
        errors = np.sort(errors)[:-20]
    assert errors.max() < 2e-3


@pytest.mark.parametrize(
    ("predict", "shape"),
    [
        (lambda p, x: p[:, 1:] @ x + p[:, 0], (3, 301)),
        (lambda p, x: x @ p[:-1] - p[-1], (301, 3)),
        (lambda p, x: (p.reshape(2, 300) * x).sum(axis=1), (600,)),
    ],
)
def test_a_block_undoes_raw_correlated_columns(predict, shape):
    metric, hessian = fitted(lambda p, e: ((predict(p, e[1]) - e[2]) ** 2).sum(), random(*shape))
    with xp.using_host():
        columns = [metric.solve(x.astype(np.float32).reshape(shape)).ravel() for x in hessian]
    values = np.linalg.eigvals(np.array(columns, float)).real
    assert np.linalg.cond(hessian) > 1e8
    assert values.min() > 0.7 and values.max() < 1.3
