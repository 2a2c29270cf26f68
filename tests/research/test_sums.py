"""Penalties that add up, against closed forms and a proximal gradient loop in NumPy."""

import collections
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import DATA, KEY, START, A, D, N, Y, assert_same_bits, grad, loss
from scipy import optimize, sparse

import scsg_jax as sj
from scsg_jax.penalties import constraint, custom, elastic_net, group_lasso, l1, l2, smooth

GRAM, MOMENT = A.T.astype(float) @ A / N, A.T.astype(float) @ Y / N
STEPS = np.diff(np.eye(D), axis=0)
GROUPS, UNEVEN = np.array([5, 5, 2, 2]), np.array([0.1, 2.0, 0.0, 0.5])
SPLIT = {"a": START[:2], "b": START[2:]}
ONLY_A, ONLY_B = {"a": True, "b": False}, {"a": False, "b": True}
BOX = optax.projections.projection_box


def roughness(w, strength):
    return strength / 2 * jnp.sum(jnp.diff(w) ** 2)


def split_loss(p, example):
    return loss(jnp.concatenate(jax.tree.leaves(p)), example)


def flat(params):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(params)])


def soft(x, cut):
    return np.sign(x) * np.maximum(abs(x) - cut, 0)


def shrunk(x, cuts):
    pairs = x.reshape(-1, 2)
    lengths = np.linalg.norm(pairs, axis=1) + 1e-30
    return (pairs * np.maximum(1 - cuts / lengths, 0)[:, None]).ravel()


def minimiser(matrix, *proxes):
    """Of the loss, ½ wᵀ matrix w and some functions, by consensus ADMM, which composes no maps."""
    copies, duals = np.zeros((2, len(proxes), D))
    for _ in range(500):
        right = MOMENT + (copies - duals).sum(axis=0)
        w = np.linalg.solve(GRAM + matrix + len(proxes) * np.eye(D), right)
        copies = np.array([prox(w + u) for prox, u in zip(proxes, duals, strict=True)])
        copies, duals = copies.reshape(-1, D), duals + w - copies.reshape(-1, D)
    return w


def on_b(function):
    return lambda x: np.concatenate([x[:2], function(x[2:])])


NONE = np.zeros((D, D))
SUMS = {
    "smooth and l1": (
        START,
        smooth(roughness, 2.0) + l1(0.5),
        (2 * STEPS.T @ STEPS, lambda x: soft(x, 0.5)),
    ),
    "sparse groups and a ridge": (
        START,
        l1(0.9) + group_lasso([0.2, 1.0], GROUPS) + l2(0.3),
        (0.3 * np.eye(D), lambda x: soft(x, 0.9), lambda x: shrunk(x, np.array([1.0, 0.2]))),
    ),
    "groups and an uneven ridge": (
        START,
        group_lasso(1.0, GROUPS) + l2(UNEVEN),
        (np.diag(UNEVEN), lambda x: shrunk(x, 1.0)),
    ),
    "l1 within bounds": (
        START,
        constraint(BOX, 0.5, 2.5) + l1(0.8),
        (NONE, lambda x: soft(x, 0.8), lambda x: x.clip(0.5, 2.5)),
    ),
    "each array its own": (
        SPLIT,
        elastic_net({"a": 1.2, "b": None}, {"a": [0.1, 2.0], "b": 0.5})
        + constraint(optax.projections.projection_l2_ball, 2.0, mask=ONLY_B),
        (
            np.diag([0.1, 2, 0.5, 0.5]),
            lambda x: soft(x, np.array([1.2, 1.2, 0, 0])),
            on_b(lambda x: x * min(1, 2 / np.linalg.norm(x))),
        ),
    ),
}


@pytest.mark.parametrize("method", [sj.auto(), sj.svrg(0.02)], ids=["auto", "svrg"])
@pytest.mark.parametrize("name", SUMS)
def test_the_minimum_of_a_sum(name, method):
    start, penalty, reference = SUMS[name]
    result = sj.minimize(split_loss, start, DATA, method, key=KEY, penalty=penalty, max_passes=60)
    np.testing.assert_allclose(flat(result.params), minimiser(*reference), atol=2e-3)
    assert result.status == (sj.Status.CONVERGED if method.stops_by_itself else 1)


@pytest.mark.parametrize("method", [sj.saga(0.02), sj.catalyst(sj.svrg(0.02), kappa=0.5)])
def test_other_methods_take_a_smooth_part_and_an_uneven_ridge(method):
    penalty = sum([smooth(roughness, 2.0), group_lasso(1.0, GROUPS), l2(UNEVEN)])
    result = sj.minimize(loss, START, DATA, method, key=KEY, penalty=penalty, max_passes=60)
    wanted = minimiser(2 * STEPS.T @ STEPS + np.diag(UNEVEN), lambda x: shrunk(x, 1.0))
    np.testing.assert_allclose(result.params, wanted, atol=2e-3)


@pytest.mark.parametrize("method", [sj.apsdca(), sj.apcg(), sj.spdc()])
def test_dual_methods_take_a_sum(method):
    linear, (_, penalty, reference) = sj.losses.least_squares(intercept=False), [*SUMS.values()][1]
    result = sj.minimize(linear, linear.init(DATA), DATA, method, key=KEY, penalty=penalty)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params["coef"], minimiser(*reference), atol=5e-3)


def test_the_prox_and_the_value_of_a_sum():
    x, penalty = np.array([3.0, -0.2, 1.0, -2.0], "f"), SUMS["sparse groups and a ridge"][1]

    def value(u):
        lengths = np.linalg.norm(u.reshape(2, 2), axis=1)
        return 0.9 * abs(u).sum() + lengths @ [1.0, 0.2] + 0.15 * u @ u

    options = {"xatol": 1e-7, "fatol": 1e-12, "maxiter": 10**4}
    objective = lambda u: value(u) + (u - x) @ (u - x)  # noqa: E731
    wanted = optimize.minimize(objective, x.astype(float), method="Nelder-Mead", options=options)
    assert objective(np.asarray(penalty.prox(x, 0.5), float)) <= wanted.fun + 1e-6
    assert penalty.value(x) == pytest.approx(value(x))
    assert l2({"a": 2.0, "b": [0.0, 1.0]}).value({"a": x[:2], "b": x[2:]}) == pytest.approx(11.04)


def test_a_prior_that_is_not_convex():
    def student(w):
        return jnp.sum(2 * jnp.log1p(w**2 / 0.5))

    result = sj.minimize(loss, START, DATA, key=KEY, penalty=smooth(student))
    w = np.asarray(result.params, float)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(grad(w) + 4 * w / (0.5 + w**2), 0, atol=2e-3)


@pytest.mark.parametrize("features", [A, sparse.csr_array(A)], ids=["dense", "sparse"])
def test_a_smooth_penalty_spares_the_intercept_of_a_ready_made_loss(features):
    linear, data = sj.losses.least_squares(), {"X": features, "y": Y + 10}
    everything = smooth(lambda p: optax.tree.norm(p, squared=True) / 2)
    found = sj.minimize(linear, linear.init(data), data, key=KEY, penalty=everything).params
    design = np.column_stack([A, np.ones(N)])
    wanted = np.linalg.solve(design.T @ design + N * np.diag([1, 1, 1, 1, 0]), design.T @ (Y + 10))
    np.testing.assert_allclose(flat(found), wanted, atol=2e-3)


def test_a_rough_penalty_on_many_levels():
    rng, size = np.random.default_rng(0), 700
    codes = rng.integers(0, size, 3000)
    y = (np.sin(codes / 50) + rng.normal(size=3000)).astype("f")
    result = sj.minimize(
        lambda w, e: (w[e[0]] - e[1]) ** 2 / 2, np.zeros(size, "f"), (codes, y),
        key=KEY, penalty=smooth(roughness, 0.5),
    )  # fmt: skip
    steps = np.diff(np.eye(size), axis=0)
    hessian = np.diag(np.bincount(codes, minlength=size) / 3000) + 0.5 * steps.T @ steps
    assert result.status == sj.Status.CONVERGED
    wanted = np.linalg.solve(hessian, np.bincount(codes, y, size) / 3000)
    np.testing.assert_allclose(result.params, wanted, atol=5e-3)


def test_derivatives_and_vmap_in_the_strengths_of_a_sum():
    def fit(x):
        rough = smooth(lambda p, s: roughness(jnp.concatenate([p["a"], p["b"]]), s), x[0])
        penalty = rough + l2({"a": x[1], "b": x[2]}) + l1(x[3], mask=ONLY_A)
        penalty += group_lasso(x[4:], np.zeros(2), mask=ONLY_B)
        return sj.minimize(split_loss, SPLIT, DATA, key=KEY, penalty=penalty).params["b"][0]

    def exact(x):
        matrix = x[0] * STEPS.T @ STEPS + np.diag(x[1:3].repeat(2))
        cuts = np.array([x[3], x[3], 0, 0])
        return minimiser(matrix, lambda u: soft(u, cuts), on_b(lambda u: shrunk(u, x[4])))[2]

    x = np.array([1.0, 0.2, 0.4, 0.3, 0.5])
    slopes = optimize.approx_fprime(x, exact, 1e-6)
    np.testing.assert_allclose(jax.grad(fit)(jnp.asarray(x)), slopes, atol=3e-3)
    both = jax.vmap(fit)(jnp.stack([x, 2 * x]))
    np.testing.assert_allclose(both, [exact(x), exact(2 * x)], atol=2e-3)


def test_covariance_has_the_curvature_of_every_part():
    penalty, extra = smooth(roughness, 2.0) + l2(UNEVEN), 2 * STEPS.T @ STEPS + np.diag(UNEVEN)
    w, inverse = minimiser(extra), np.linalg.inv(GRAM + extra)
    scores = A * (A @ w - Y)[:, None] + extra @ w
    wanted = {"hessian": inverse / N, "sandwich": inverse @ scores.T @ scores @ inverse / N**2}
    for kind, matrix in wanted.items():
        found = sj.covariance(loss, w.astype("f"), DATA, penalty=penalty, kind=kind)
        np.testing.assert_allclose(found.matrix, matrix, rtol=1e-3, atol=1e-7)


def test_a_checkpoint_resumes():
    options = {"penalty": SUMS["smooth and l1"][1]}
    first, whole = (
        sj.minimize(loss, START, DATA, key=KEY, num_stages=k, **options).state for k in (1, 9)
    )
    later = sj.resume(loss, pickle.loads(pickle.dumps(first)), DATA, num_stages=9, **options)
    assert_same_bits(later.state, whole)


def test_many_arrays_each_with_its_strength():
    rng, strengths = np.random.default_rng(0), np.linspace(0.1, 2, 20)
    X, y = rng.normal(size=(2, 100, 20)).astype("f")
    start = {f"{k:02}": np.zeros(1, "f") for k in range(20)}
    penalty = l2(dict(zip(start, strengths, strict=True)) | {"03": None})
    result = sj.minimize(split_loss, start, (X, y[:, 0]), key=KEY, penalty=penalty)
    strengths[3] = 0
    wanted = np.linalg.solve(X.T @ X + 100 * np.diag(strengths), X.T @ y[:, 0])
    np.testing.assert_allclose(flat(result.params), wanted, atol=1e-4)


def test_a_list_is_a_strength_for_each_feature_if_that_fits():
    pair = collections.namedtuple("pair", "w b")
    assert l1(pair(1.0, 10.0)).value(pair(jnp.ones(3), jnp.ones(()))) == 13
    assert l1([[1.0, 2.0], 10.0]).value([jnp.ones(2), jnp.ones(3)]) == 33
    assert l1([1.0, 10.0]).value({"w": jnp.ones((3, 2))}) == 33
    with pytest.warns(UserWarning, match="read as one for each feature"):
        assert l1((1.0, 10.0)).value((jnp.ones(2), jnp.zeros(2))) == 11
    assert jax.vmap(lambda x: x.value([jnp.ones(1)] * 2))(l1([1.0, 3.0])).tolist() == [2, 6]


def run(penalty, start=START, function=split_loss, method=None, data=DATA):
    return sj.minimize(function, start, data, method, key=KEY, penalty=penalty)


def ready(penalty, method=None, kind=sj.losses.least_squares, intercept=False):
    linear = kind(intercept=intercept)
    return run(penalty, linear.init(DATA), linear, method)


SIMPLEX = constraint(optax.projections.projection_simplex)
BAD = {
    r"sj.penalties.smooth\(function\)": lambda: run(lambda w: w @ w),
    "a plain function": lambda: l1(1.0) + (lambda w: w @ w),
    "must come from sj.penalties": lambda: 1.0 + l1(1.0),
    "params has l1 and a constraint": lambda: run(SIMPLEX + l1(1.0)),
    "a group lasso and a constraint": lambda: run(group_lasso(1.0) + constraint(BOX, 0, 1)),
    "l1 and a custom penalty": lambda: run(custom(lambda x, t: x / (1 + t), jnp.sum) + l1(1.0)),
    "the strengths have the structure": lambda: run(l2({"a": 1.0}), SPLIT),
    r"strength\['b'\] must be non-negative": lambda: l2({"a": 1.0, "b": -1.0}),
    r"shape \(3,\) but params\['b'\] has": lambda: run(l2({"a": 1.0, "b": [1, 2, 3]}), SPLIT),
    "one for each of 2 groups": lambda: run(group_lasso([1.0, 2.0, 3.0], GROUPS)),
    "must return a real scalar": lambda: run(smooth(lambda w: w**2)),
    "smooth needs a function": lambda: smooth(1.0),
    "gets None for what is masked": lambda: ready(
        smooth(lambda p: p["intercept"] ** 2), intercept=True
    ),
    "logistic loss needs labels": lambda: ready(smooth(lambda p: 0.0), kind=sj.losses.logistic),
    "has a smooth penalty": lambda: ready(l2(1.0) + smooth(lambda p: 0.0), sj.spdc()),
    "give all the same one": lambda: ready(l2(UNEVEN + 1) + group_lasso(1.0), sj.spdc()),
    "has no proximal map": lambda: (l1(1.0) + smooth(jnp.sum)).prox(START, 1.0),
    "l2 strength varies": lambda: (l2(UNEVEN) + SIMPLEX).prox(START, 1.0),
    "not smooth": lambda: sj.covariance(loss, START, DATA, penalty=l2(1.0) + l1(1.0)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()
