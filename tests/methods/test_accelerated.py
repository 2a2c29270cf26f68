"""MSVRG, AMSVRG and Catalyst against their pseudocode, and every accelerated method's rate."""

import inspect
import textwrap

import jax
import numpy as np
import pytest
from common import DATA, KEY, OPTIMUM, ROOT, START, N, assert_same_bits, grad, loss, stage_keys
from test_rivals import PENALTY, RIDGE, draws, prox, run

import scsg_jax as sj
from scsg_jax._methods.msvrg import MSVRG
from scsg_jax._sampling import prng


def test_msvrg_takes_the_larger_step_and_picks_one_of_its_iterates():
    x, eta, iterates = START.astype(float), 0.04 / np.sqrt(400), []
    for stage in range(3):
        anchor = x
        for i in draws(stage, N):
            iterates.append(x)
            x = prox(x - eta * (grad(x, i) - grad(anchor, i) + grad(anchor)), eta)
    result = run(sj.msvrg(1e-4, sgd_constant=0.04, total_steps=400), 3)
    np.testing.assert_allclose(result.params, x, rtol=1e-4)
    assert abs(np.array(iterates) - result.state.memory).max(axis=1).min() < 1e-4
    assert (result.passes, result.gradient_passes) == (6, 9)
    np.testing.assert_allclose(run(sj.msvrg(eta), 3).params, x, rtol=1e-4)


def test_msvrg_picks_uniformly():
    """With a gradient of −1 and a step of 1, an iterate is its own number."""
    options = {"key": KEY, "num_seeds": 1200, "num_stages": 3, "vectorize": True}
    runs = sj.sweep(lambda x, _: -x, 0.0, np.zeros(4), sj.msvrg(1.0), **options)
    counts = np.bincount(np.asarray(runs.results.state.memory, int))
    assert len(counts) == 12 and abs(counts - 100).max() < 35


def test_the_manual_shows_the_source_of_msvrg():
    page = (ROOT / "docs/comparing.md").read_text("utf-8")
    assert textwrap.dedent(inspect.getsource(MSVRG)) in page


@jax.jit
def shuffled(key, step):
    """A minibatch is the start of this. One of all n rows may come in any order."""
    return prng.permute(jax.random.fold_in(key, step), N, np.arange(N))


@pytest.mark.parametrize("restart", ["uphill", "pass"])
def test_amsvrg(restart, x64):
    eta, p, k, drawn, restarts, y = 0.05, 0.3, 0, 0, 0, np.zeros(4)
    for stage in range(8):
        if k == 0:
            anchor, z, drawn, restarts = y, y, drawn + N, restarts + 1
        end = drawn + N
        while drawn < end:
            size = int(np.ceil(N * (k + 2) / (p * (N - 1) + k + 2)))
            rows = np.asarray(shuffled(stage_keys(KEY, stage)[0], k))[:size]
            alpha = (k + 2) * eta / 4
            tau = 1 / (alpha / eta + 1 / 2)
            x = (1 - tau) * y + tau * z
            v = grad(x, rows) - grad(anchor, rows) + grad(anchor)
            new, z, k, drawn = (
                prox(x - eta * v, eta),
                prox(z - alpha * v, alpha),
                k + 1,
                drawn + size,
            )
            if restart == "uphill" and (x - new) @ (new - y) > 0:
                k = 0
                break
            y = new
        k *= restart == "uphill"
    method = sj.amsvrg(eta, p=p, restart=restart)
    data = jax.tree.map(np.float64, DATA)
    result = sj.minimize(loss, np.zeros(4), data, method, key=KEY, num_stages=8, penalty=PENALTY)
    np.testing.assert_allclose(result.params, y, rtol=1e-6)
    assert result.passes == pytest.approx(drawn / N) and restarts > 1
    assert result.gradient_passes == pytest.approx(2 * drawn / N - restarts)


@pytest.mark.parametrize("mu, stages", [(RIDGE, 1), (0.0, 2)])
def test_catalyst(mu, stages):
    eta = 0.002
    kappa = (1 / eta - mu) / (N + 1) - mu
    q, x, y = mu / (mu + kappa), np.zeros(4), np.zeros(4)
    alpha = np.sqrt(q) if mu else 1.0
    for outer in range(3):
        w = y
        for stage in range(stages * outer, stages * (outer + 1)):
            anchor = w
            for i in draws(stage, N):
                free = w - eta * (grad(w, i) - grad(anchor, i) + grad(anchor) - kappa * y)
                w = prox(free, eta) * (1 + eta * RIDGE) / (1 + eta * (RIDGE + kappa))
        following = np.roots([1, alpha**2 - q, -(alpha**2)]).max()
        x, y, alpha = w, w + alpha * (1 - alpha) / (alpha**2 + following) * (w - x), following
    method = sj.catalyst(sj.svrg(eta), strong_convexity=None if mu else 0.0, stages=stages)
    result = run(method, 3 * stages)
    np.testing.assert_allclose(result.params, x, rtol=1e-4)
    assert result.gradient_passes == 9 * stages
    resumed = sj.resume(
        loss, run(method, 1).state, DATA, method, num_stages=3 * stages, penalty=PENALTY
    )
    assert_same_bits(resumed.state, result.state)


def test_catalyst_around_saga_is_swept_and_stops_at_tol():
    options = {
        "key": KEY,
        "num_seeds": 2,
        "step_sizes": [0.01, 9.0],
        "tol": 1e-4,
        "max_passes": 200,
    }
    runs = sj.sweep(loss, START, DATA, sj.catalyst(sj.saga(1.0)), **options)
    assert runs.results.status[:, 0].tolist() == [sj.Status.CONVERGED, sj.Status.DIVERGED]
    np.testing.assert_allclose(runs.results.params[0, 0], OPTIMUM, atol=3e-4)


def test_settings_that_cannot_work():
    with pytest.raises(TypeError, match="catalyst needs a method such as"):
        sj.catalyst(sj.auto())
    with pytest.raises(ValueError, match="sgd_constant needs total_steps"):
        sj.msvrg(0.1, sgd_constant=1.0)


RATES = {
    "svrg": sj.svrg(0.5),
    "amsvrg": sj.amsvrg(1.0),
    "catalyst": sj.catalyst(sj.svrg(0.5)),
    "apsdca": sj.apsdca(),
    "apcg": sj.apcg(),
    "spdc": sj.spdc(),
}


@pytest.mark.parametrize("name", RATES)
def test_how_the_cost_grows_with_the_condition_number(name, x64, optimised):
    """Rows have length 1, and the curvature goes down to λ, so that κ = 1/λ."""
    rng, n = np.random.default_rng(0), 50
    X = rng.normal(size=(n, 12)) * np.logspace(0, -4, 12)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    y, squares = rng.normal(size=n), sj.losses.least_squares(intercept=False)

    def cost(ridge):
        hessian = X.T @ X / n + ridge * np.eye(12)
        metric = jax.tree_util.Partial(excess, hessian, np.linalg.solve(hessian, X.T @ y / n))
        passes, gaps = sj.minimize(
            squares, {"coef": np.zeros(12)}, (X, y), RATES[name], key=KEY,
            penalty=sj.penalties.l2(ridge), max_passes=1 / ridge, tol=np.sqrt(ridge * 1e-9),
            record_at=np.geomspace(1, 1 / ridge, 200), metrics=metric,
        ).history  # fmt: skip
        return passes[gaps < 1e-7].min()

    exponent = np.log(cost(1e-6) / cost(1e-4)) / np.log(100)
    assert 0.9 < exponent < 1.1 if name == "svrg" else 0.4 < exponent < 0.7  # ½, with logarithms


def excess(hessian, best, params):
    return (params["coef"] - best) @ hessian @ (params["coef"] - best) / 2
