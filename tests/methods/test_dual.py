"""APSDCA, APCG and SPDC against their papers' pseudocode, and the duality gap against the truth."""

import numpy as np
import pytest
import reference
from common import KEY, A, N, Y, assert_same_bits, inner_positions, loss
from scipy import optimize, sparse, special

import scsg_jax as sj

X, LABELS = A.astype(float), (Y + 3 * np.random.default_rng(1).normal(size=N) > 0).astype(float)
RIDGE, LASSO, STAGES = 1e-3, 0.02, 4
PENALTY, START = sj.penalties.elastic_net(LASSO, RIDGE), {"coef": np.zeros(4)}
LENGTHS_SQ = (X**2).sum(axis=1)
METHODS = {"apsdca": sj.apsdca(), "apcg": sj.apcg(), "spdc": sj.spdc()}
LOSSES = {
    "least_squares": (sj.losses.least_squares(intercept=False), Y.astype(float), 1),
    "huber": (sj.losses.huber(intercept=False), Y.astype(float), 1),
    "logistic": (sj.losses.logistic(intercept=False), LABELS, 4),
}


def conjugate(name, u, y):
    return (
        -special.entr(u + y) - special.entr(1 - u - y) if name == "logistic" else u**2 / 2 + u * y
    )


def maximiser(name, y, slope, curvature):
    """Of slope · u − ρ*(u) − curvature · u² / 2."""
    if name != "logistic":
        u = (slope - y) / (1 + curvature)
        return np.clip(u, -1, 1) if name == "huber" else u
    t = optimize.brentq(
        lambda t: t + curvature * (special.expit(t) - y) - slope, -1e6, 1e6, xtol=1e-14
    )
    return special.expit(t) - y


def shrink(x, cut):
    return np.sign(x) * np.maximum(abs(x) - cut, 0)


def indices(stage):
    return inner_positions(KEY, stage, N, N)[:, 0]


def primal_less_dual(name, y, x, u, kappa=0.0, centre=0.0):
    """For the objective plus (κ/2)‖x − centre‖²."""
    primal = getattr(reference, name)(X @ x, y)[0].mean() + LASSO * abs(x).sum()
    primal += (RIDGE + kappa) / 2 * x @ x - kappa * np.sum(centre * x)
    pull = shrink(kappa * centre - X.T @ u / N, LASSO)
    return primal + conjugate(name, u, y).mean() + pull @ pull / (2 * (RIDGE + kappa))


def spdc(name, y, gamma):
    radius = np.sqrt(LENGTHS_SQ.max())
    tau, sigma = np.sqrt([gamma / (N * RIDGE), N * RIDGE / gamma]) / (2 * radius)
    theta = 1 - 1 / (N + radius * np.sqrt(N / (RIDGE * gamma)))
    x, ahead, u = np.zeros(4), np.zeros(4), np.zeros(N)
    for i in np.concatenate([indices(stage) for stage in range(STAGES)]):
        new = maximiser(name, y[i], X[i] @ ahead + u[i] / sigma, 1 / sigma)
        moved = shrink(x - tau * (X.T @ u / N + (new - u[i]) * X[i]), tau * LASSO) / (
            1 + tau * RIDGE
        )
        x, ahead, u[i] = moved, moved + theta * (moved - x), new
    return x, u


def apcg(name, y, gamma):
    """The paper's plain form, whose every step updates all n variables."""
    smoothness = (LENGTHS_SQ + RIDGE * gamma * N) / (RIDGE * N**2)
    alpha = np.sqrt(gamma / N / smoothness.max()) / N
    x, z = np.zeros(N), np.zeros(N)
    for i in np.concatenate([indices(stage) for stage in range(STAGES)]):
        mixed = (x + alpha * z) / (1 + alpha)
        partial = (gamma * mixed[i] - X[i] @ shrink(-X.T @ mixed / N, LASSO) / RIDGE) / N
        new, weight = (1 - alpha) * z + alpha * mixed, N * alpha * smoothness[i]
        new[i] = maximiser(name, y[i], N * (weight * new[i] - partial), N * weight - gamma)
        x, z = mixed + N * alpha * (new - z) + N * alpha**2 * (z - mixed), new
    return shrink(-X.T @ x / N, LASSO) / RIDGE, x


def apsdca(name, y, gamma):
    kappa = LENGTHS_SQ.max() / (gamma * N) - RIDGE
    eta = np.sqrt(RIDGE / 2 / (RIDGE / 2 + kappa))
    last, centre, u = np.zeros(4), np.zeros(4), np.zeros(N)
    xi = (1 + eta**-2) * primal_less_dual(name, y, last, u)

    def primal():
        return shrink(kappa * centre - X.T @ u / N, LASSO) / (RIDGE + kappa)

    for stage in range(STAGES):
        for i in indices(stage):
            curvature = LENGTHS_SQ[i] / ((RIDGE + kappa) * N)
            u[i] = maximiser(name, y[i], X[i] @ primal() + curvature * u[i], curvature)
        x = primal()
        if primal_less_dual(name, y, x, u, kappa, centre) <= eta / (2 * (1 + eta**-2)) * xi:
            last, centre, xi = x, x + (1 - eta) / (1 + eta) * (x - last), (1 - eta / 2) * xi
    assert centre.any()
    return x, u


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("transcription", [spdc, apcg, apsdca])
def test_against_the_pseudocode(transcription, name, x64):
    (model, y, gamma), method = LOSSES[name], METHODS[transcription.__name__]
    x, u = transcription(name, y, gamma)
    result = sj.minimize(model, START, (X, y), method, key=KEY, penalty=PENALTY, num_stages=STAGES)
    np.testing.assert_allclose(result.params["coef"], x, rtol=1e-7)
    assert result.gap == pytest.approx(primal_less_dual(name, y, x, u), rel=1e-6)
    assert result.passes == result.gradient_passes == 2 * STAGES + 1 + (transcription is apsdca)


@pytest.mark.parametrize("method", METHODS)
def test_in_float32_with_weights_offsets_sparse_rows_and_a_strength_for_each_feature(method):
    rng, model = np.random.default_rng(2), LOSSES["logistic"][0]
    rows, offset, weights = X * (rng.random(X.shape) < 0.7), rng.normal(size=N), np.arange(N) % 3
    signs, strengths = np.where(weights > 0, 2 * LABELS - 1, np.nan), np.array([1, 2, 5, 1]) / 100

    def value(x):
        losses = reference.logistic(rows @ x + offset, LABELS)[0]
        return np.average(losses, weights=weights) + strengths @ np.square(x) / 2

    least = optimize.minimize(value, np.zeros(4), tol=1e-10).fun
    data, options = (
        (sparse.csr_array(rows), signs, offset),
        {"weights": weights, "penalty": sj.penalties.l2(strengths)},
    )
    rough = sj.minimize(model, START, data, METHODS[method], key=KEY, gap=1e-3, **options)
    fine = sj.resume(model, rough.state, data, METHODS[method], **options)
    assert rough.status == fine.status == sj.Status.CONVERGED and rough.passes < fine.passes
    assert value(np.float64(rough.params["coef"])) - least <= rough.gap <= 1e-3
    assert value(np.float64(fine.params["coef"])) - least < 1e-6
    assert_same_bits(
        fine.state, sj.minimize(model, START, data, METHODS[method], key=KEY, **options).state
    )


@pytest.mark.parametrize("method", ["apsdca", "apcg"])
def test_rounding_in_a_running_mean_of_many_terms_does_not_stall_the_run(method, optimised):
    rng, model = np.random.default_rng(0), LOSSES["least_squares"][0]
    rows = rng.normal(0.2, 0.3, (400_000, 4))
    data, penalty = (rows, rows.sum(axis=1) + rng.normal(size=len(rows))), sj.penalties.l2(1.0)
    result = sj.minimize(
        model, START, data, METHODS[method], key=KEY, penalty=penalty, num_stages=25
    )
    assert result.status == sj.Status.CONVERGED


def test_pairwise_outcomes():
    pairs, model = (
        tuple(np.random.default_rng(3).integers(5, size=(2, 60))),
        sj.losses.bradley_terry(5),
    )
    found, expected = (
        sj.minimize(model, model.init(pairs), pairs, method, key=KEY, penalty=sj.penalties.l2(0.1))
        for method in (sj.spdc(), sj.auto())
    )
    np.testing.assert_allclose(found.params["coef"], expected.params["coef"], atol=2e-3)


def test_a_gap_that_rounding_hides_is_not_claimed_and_a_nan_diverges():
    model, y, _ = LOSSES["logistic"]
    options = {"key": KEY, "penalty": sj.penalties.l2(0.1), "num_stages": 100}
    assert (
        sj.minimize(model, START, (X, y), sj.spdc(), gap=1e-12, **options).status
        == sj.Status.BUDGET_SPENT
    )
    with pytest.warns(RuntimeWarning, match="diverged"):
        sj.minimize(model, START, (X, np.append(y[1:], np.nan)), sj.spdc(), **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model, penalty, cause",
    [
        (loss, PENALTY, "this loss is your own"),
        (sj.losses.poisson(intercept=False), PENALTY, "this is the Poisson loss"),
        (sj.losses.logistic(), PENALTY, "has an intercept"),
        (sj.losses.logistic(intercept=False), None, "some have none"),
        (sj.losses.logistic(intercept=False), sj.penalties.l1(0.1), "some have none"),
        (sj.losses.logistic(intercept=False), sj.penalties.l2([1, 0, 1, 1]), "some have none"),
    ],
)
def test_anything_else_is_told_what_they_need(method, model, penalty, cause):
    start = np.zeros(4) if model is loss else model.init((X, LABELS))
    with pytest.raises(ValueError, match=f"a dual method needs .* positive l2 strength.*{cause}"):
        sj.minimize(model, start, (X, LABELS), METHODS[method], key=KEY, penalty=penalty)
