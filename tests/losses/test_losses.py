"""Ready-made losses against SciPy, scikit-learn and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
import statsmodels.api as sm
from common import KEY, A, N, Y
from scipy import optimize, special, stats

import scsg_jax as sj
from scsg_jax._losses.expansion import expand
from scsg_jax._losses.linear import HeldLoss
from scsg_jax._tracing.functions import trace

MARGINS = np.array([-1e6, -1e3, -80, -20, -6.1, -5.9, -1, 0, 1e-3, 3, 9, 30, 80, 1e3, 1e6])
RNG = np.random.default_rng(1)
BINARY = Y / 4 + RNG.logistic(size=N) > 0
CLASSES = (A[:, :3] + RNG.gumbel(size=(N, 3))).argmax(axis=1)


def probit(z, y):
    t = np.where(y > 0, z, -z)
    return -special.log_ndtr(t), -np.sign(y - 0.5) * np.sqrt(2 / np.pi) / special.erfcx(-t / 2**0.5)


@pytest.mark.parametrize(
    ("loss", "link", "target"),
    [
        (sj.losses.least_squares(), reference.least_squares, 2.5),
        (sj.losses.logistic(), reference.logistic, 0),
        (sj.losses.huber(), reference.huber, 2.5),
        (sj.losses.probit(), probit, 0),
        (sj.losses.probit(), probit, 1),
        (sj.losses.poisson(), reference.poisson, 0),
        (sj.losses.poisson(), reference.poisson, 7),
        (sj.losses.softmax(2, reference_class=True), reference.logistic, 0),
    ],
)
def test_value_and_slope_at_extreme_margins(loss, link, target):
    margins = MARGINS[MARGINS < 85] if loss.name == "Poisson" else MARGINS  # exp(z) must fit
    params = loss.init((np.ones((1, 1), np.float32), np.zeros(1)))

    def at(z):
        return loss(params | {"intercept": params["intercept"] + z}, (jnp.ones(1), target))

    found = jax.jit(jax.vmap(jax.value_and_grad(at)))(margins)
    np.testing.assert_allclose(found, link(margins, np.float64(target))[:2], rtol=2e-5, atol=1e-36)
    curvatures = jax.jit(jax.vmap(jax.hessian(at)))(margins)
    assert (curvatures > -1e-6).all() and curvatures.max() <= 1.001 * (loss.smoothness or np.inf)
    assert (found[1] ** 2).max() <= (loss.m1 or np.inf)


@pytest.mark.parametrize("reference_class", [False, True])
def test_softmax_in_closed_form_equals_autodiff(reference_class):
    loss = sj.losses.softmax(4, reference_class=reference_class)
    z = jnp.asarray(RNG.normal(size=(60, loss.num_outputs)) * np.logspace(-1, 4, 60)[:, None])
    labels = jnp.arange(60) % 4
    held = HeldLoss(trace(loss.of_predictions(), z[0], labels[0]), loss)

    @jax.jit
    def parts(z):
        both = held.expand(z, labels, 60), expand(held.link, z, labels, 60)
        return [(e.values, e.residuals, e.product(jnp.sin(z)[None]), e.hessians()) for e in both]

    closed, automatic = parts(z)
    for left, right in zip(closed, automatic, strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-5, atol=1e-6)
    logits = np.pad(np.asarray(z, float), ((0, 0), (int(reference_class), 0)))
    expected = -special.log_softmax(logits, axis=1)[np.arange(60), labels]
    np.testing.assert_allclose(closed[0], expected, rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize("loss", [sj.losses.logistic(), sj.losses.least_squares()])
def test_the_closed_forms_with_one_output_are_those_of_autodiff(loss):
    z, y = (x.ravel() for x in np.meshgrid([-80.0, -3, 0, 1e-9, 3, 80], [-1.0, 0, 0.3, 0.9, 1]))
    z = jnp.asarray(z)[:, None]
    automatic = expand(trace(lambda z, y: loss.rho(z[0], y), z[0], y[0]), z, y, 30)
    held = HeldLoss(trace(loss.of_predictions(), z[0], y[0]), loss)
    closed = held.expand(z, y, 30)
    np.testing.assert_allclose(closed.values, automatic.values, rtol=1e-5)
    np.testing.assert_allclose(closed.residuals, automatic.residuals, rtol=1e-5)
    slopes = jax.jvp(lambda z: held.expand(z, y, 30).residuals, (z,), (z * 0 + 1,))[1][:, 0]
    for second in (closed.traces(), slopes):
        np.testing.assert_allclose(second, automatic.traces(), rtol=1e-5, atol=1e-7)


def fit(loss, data, step_size=0.02, **options):
    method = sj.svrg(step_size)
    return sj.minimize(
        loss, loss.init(data), data, method, key=KEY, num_stages=80, **options
    ).params


def flat(params):
    return np.column_stack([np.atleast_1d(params["intercept"]), np.atleast_2d(params["coef"])])


def test_logistic_takes_every_spelling_of_its_labels():
    expected = sm.Logit(BINARY, sm.add_constant(A.astype(float))).fit(disp=0).params
    for y in BINARY, 2.0 * BINARY - 1, 1.0 * BINARY, BINARY[:, None].astype(int):
        np.testing.assert_allclose(flat(fit(sj.losses.logistic(), (A, y)))[0], expected, atol=1e-4)


def test_probit_and_softmax_match_statsmodels():
    design = sm.add_constant(A.astype(float))
    found = fit(sj.losses.probit(), (A, BINARY))
    np.testing.assert_allclose(
        flat(found)[0], sm.Probit(BINARY, design).fit(disp=0).params, atol=1e-4
    )
    found = fit(sj.losses.softmax(3, reference_class=True), (A, CLASSES))
    np.testing.assert_allclose(
        flat(found), sm.MNLogit(CLASSES, design).fit(disp=0).params.T, atol=1e-4
    )


def test_huber_and_an_own_link_match_scipy():
    def robust(kind, scale):
        options = {"loss": kind, "f_scale": scale, "ftol": 1e-14}
        return optimize.least_squares(lambda w: A @ w[1:] + w[0] - Y, np.zeros(5), **options).x

    found = fit(sj.losses.huber(0.5), (A, Y[:, None]))
    np.testing.assert_allclose(flat(found)[0], robust("huber", 0.5), atol=1e-3)
    found = fit(sj.losses.linear(lambda z, y: jnp.sqrt(1 + (z - y) ** 2)), (A, Y))
    np.testing.assert_allclose(flat(found)[0], robust("soft_l1", 1), atol=1e-3)


def test_bradley_terry_matches_a_logit_on_differences():
    first, second = RNG.integers(5, size=(2, 600))
    wins = RNG.random(600) < stats.logistic.cdf((first - second) / 2)
    data = np.where(wins, first, second), np.where(wins, second, first)
    scores = fit(sj.losses.bradley_terry(5), data, 0.1)["coef"]
    design = (np.eye(5)[first] - np.eye(5)[second])[:, 1:]
    expected = sm.Logit(wins, design).fit(disp=0).params
    np.testing.assert_allclose(scores[1:] - scores[0], expected, atol=1e-4)


@pytest.mark.parametrize("minibatch", [1, 8])
def test_the_fast_path_takes_the_steps_of_autodiff(minibatch):
    loss, data = sj.losses.softmax(3), (A, CLASSES)
    method = sj.scsg(0.05, 40, minibatch_size=minibatch, inner_source="batch")
    fast, plain = (
        sj.minimize(f, loss.init(data), data, method, key=KEY, max_passes=4, weights=abs(Y))
        for f in (loss, lambda params, example: loss(params, example))
    )
    np.testing.assert_allclose(flat(fast.params), flat(plain.params), atol=2e-6)


@pytest.mark.parametrize("layout", ["even", "ragged", "own loss"])
def test_sparse_features_take_the_steps_of_dense_ones(layout):
    dense = (RNG.normal(size=(N, 60)) * (RNG.random((N, 60)) < 0.03)).astype(np.float32)
    dense[7] = 0
    if layout == "even":
        dense = np.where((dense != 0).cumsum(axis=1) <= 3, dense, 0)
    else:
        dense[[3, -1]] = 0.2
    loss, method = sj.losses.softmax(3), sj.scsg(0.1, 100, minibatch_size=4)
    own = (lambda params, example: loss(params, example)) if layout == "own loss" else loss
    sparse = scipy.sparse.coo_matrix(dense), CLASSES
    found = sj.minimize(own, loss.init(sparse), sparse, method, key=KEY, max_passes=9)
    expected = sj.minimize(loss, loss.init(sparse), (dense, CLASSES), method, key=KEY, max_passes=9)
    np.testing.assert_allclose(flat(found.params), flat(expected.params), atol=2e-6)


def test_a_bad_label_that_no_check_saw_is_never_fitted():
    loss, y = sj.losses.logistic(), np.zeros(200_000, np.int8)
    y[1] = 2  # between the rows that are checked up front
    data = np.zeros((len(y), 1), np.float32), y

    def run(data):
        return sj.minimize(loss, loss.init(data), data, sj.sgd(0.1, len(y)), key=KEY)

    with pytest.raises(ValueError, match="y holds 2"):
        run(data)
    assert jax.jit(run)(data).status == sj.Status.DIVERGED
