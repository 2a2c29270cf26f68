"""Large hand-written models, against closed forms and against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
import scipy.sparse
from common import KEY
from fitting import solve
from jax.flatten_util import ravel_pytree
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import scsg_jax as sj

N, LEVELS, WIDTH = 3000, 1100, 12
softplus = jax.nn.softplus


def group_means(p, example):
    return (p[example[0]] - example[1]) ** 2 / 2


def groups(n, levels, skew):
    rng = np.random.default_rng(0)
    ids = (rng.zipf(skew, n) - 1) % levels
    y = 2 * rng.normal(size=levels)[ids] + rng.normal(size=n)
    return (ids, y), np.bincount(ids, y, levels) / np.maximum(1, np.bincount(ids, minlength=levels))


# Ways to write a term of a margin: the shape of its parameters, and the term.
DENSE = [
    ((WIDTH,), lambda p, e: e["x"] @ p),
    ((WIDTH + 1,), lambda p, e: jnp.sum(p[1:] * e["x"]) - p[0]),
    ((3, 4), lambda p, e: jax.jit(jnp.vdot)(p.T, e["x"])),
    ((WIDTH, 2), lambda p, e: (e["x"] @ p) @ jnp.array([1.0, -0.5])),
]
LOOKED_UP = [
    ((LEVELS,), lambda p, e: p[e["ids"][0]]),
    ((LEVELS,), lambda p, e: p[e["ids"][0]] - p[e["ids"][1]]),
    ((LEVELS - 1,), lambda p, e: jnp.take(jnp.pad(2 * p, (1, 0)), e["ids"]).sum()),
    ((LEVELS, 2), lambda p, e: p[e["ids"][1]] @ e["x"][:2]),
]
LINKS = [
    lambda z, y: (z() - y) ** 2,
    lambda z, y: softplus(z()) - (y > 0) * z(),
    lambda z, y: jnp.exp(z() / 4) - jnp.round(abs(y)) * z() / 4,
]


def generated(seed):
    """A convex loss, with its start and its data."""
    rng = np.random.default_rng(seed)
    shapes, terms = zip(DENSE[seed % 4], LOOKED_UP[rng.integers(4)], strict=True)
    link, prior = LINKS[seed % 3], rng.choice([0, 1e-3])

    def loss(params, example):
        def margin():
            return params[2] + sum(term(p, example) for term, p in zip(terms, params, strict=False))

        return link(margin, example["y"]) + prior * (params[1] ** 2).sum()

    x = (rng.normal(size=(N, WIDTH)) + 2) * np.logspace(-1, 1, WIDTH)
    ids = (rng.zipf(1.3, (N, 2)) - 1) % LEVELS
    y = rng.normal(size=LEVELS)[ids[:, 0]] + x[:, 6] - 2 + rng.normal(size=N)
    start = [np.zeros(shape, np.float32) for shape in (*shapes, ())]
    return loss, start, {"x": x.astype(np.float32), "ids": ids, "y": y.astype(np.float32)}


def in_a_scan(loss):
    """The same loss, where the trace does not show its layers."""
    return lambda p, e: jax.lax.scan(lambda _, __: (loss(p, e), None), 0.0, length=1)[0]


def relative_gaps(loss, start, data, l2, ends):
    with jax.enable_x64():
        x, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), start))

        @jax.jit
        @jax.value_and_grad
        def objective(x):
            return jax.vmap(loss, (None, 0))(unravel(x), data).mean() + l2 / 2 * x @ x

        options = {"maxiter": 5000, "ftol": 1e-14, "gtol": 1e-10, "maxcor": 30}
        best = optimize.minimize(objective, x, jac=True, method="L-BFGS-B", options=options).fun
        values = [objective(ravel_pytree(end)[0].astype(float))[0] for end in ends]
        return (np.array(values) - best) / float(objective(x)[0] - best)


@pytest.mark.parametrize("seed", range(6))
def test_structure_changes_only_the_speed(seed):
    (loss, start, data), l2 = generated(seed), 1e-3
    assert "looked up" in sj.structure(loss, start, data)["params[1]"]
    assert set(sj.structure(in_a_scan(loss), start, data).values()) == {"direct"}
    found, general = (
        sj.minimize(x, start, data, key=KEY, penalty=sj.penalties.l2(l2))
        for x in (loss, in_a_scan(loss))
    )
    assert found.status == general.status == sj.Status.CONVERGED
    assert (abs(relative_gaps(loss, start, data, l2, [found.params, general.params])) < 1e-5).all()
    assert found.gradient_passes < general.gradient_passes


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_skewed_group_means_take_few_passes(transform):
    data, means = groups(20_000, 1500, 1.3)
    result = transform(lambda d: sj.minimize(group_means, np.zeros(1500), d, key=KEY))(data)
    assert result.status == sj.Status.CONVERGED and result.passes <= 30
    np.testing.assert_allclose(result.params, means, atol=1e-2)


def test_much_data_with_weights_is_read_where_it_lies_and_resumes_with_the_same_bits():
    (ids, y), _ = groups(70_000, 1500, 1.3)
    weights = np.random.default_rng(1).poisson(1, len(y))
    data, start = (ids, np.where(weights > 0, y, np.nan)), np.zeros(1500)
    result = sj.minimize(group_means, start, data, key=KEY, weights=weights)
    means = np.bincount(ids, weights * y) / np.maximum(1, np.bincount(ids, weights))
    np.testing.assert_allclose(result.params, means, atol=1e-2)
    half = sj.minimize(group_means, start, data, key=KEY, weights=weights, num_stages=1)
    assert half.num_stages < result.num_stages
    resumed = sj.resume(group_means, half.state, data, weights=weights)
    np.testing.assert_array_equal(resumed.params, result.params)


@pytest.mark.parametrize(("levels", "skew"), [(4000, 1.3), (500, 1.6)])
def test_a_gap_allows_for_the_levels_that_a_batch_lacks(levels, skew):
    (ids, y), means = groups(1_500_000, levels, skew)
    for seed in range(3):
        key = jax.random.key(seed)
        result = sj.minimize(group_means, np.zeros(levels), (ids, y), key=key, gap=0.03)
        true = np.mean((np.asarray(result.params, float) - means)[ids] ** 2) / 2
        assert result.status == sj.Status.CONVERGED and true <= result.gap <= 0.03
        assert result.state.memory.batch_size < len(y)


def test_levels_that_can_be_separated():
    (ids, y), _ = groups(6000, 900, 1.3)

    def loss(p, example):
        return softplus(p[example[0]]) - example[1] * p[example[0]]

    result = sj.minimize(loss, np.zeros(900), (ids, y > 0), key=KEY)
    shares = np.bincount(ids, y > 0)[ids] / np.bincount(ids)[ids]
    assert result.status == sj.Status.CONVERGED and result.passes < 200
    np.testing.assert_allclose(jax.nn.sigmoid(result.params[ids]), shares, atol=2e-3)


def test_effects_that_may_not_be_negative():
    data, means = groups(20_000, 2500, 1.3)
    penalty = sj.penalties.constraint(optax.projections.projection_non_negative)
    result = sj.minimize(group_means, np.zeros(2500), data, key=KEY, penalty=penalty)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, np.maximum(means, 0), atol=2e-2)


def test_a_factorisation_reaches_the_truncated_svd():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 40)) + rng.normal(size=(200, 40))
    data = *np.indices(table.shape).reshape(2, -1), table.ravel()

    def loss(p, e):
        return (p[0][e[0]] @ p[1][e[1]] - e[2]) ** 2

    result = sj.minimize(loss, [rng.normal(size=(k, 3)) / 10 for k in table.shape], data, key=KEY)
    least = (np.linalg.svd(table)[1][3:] ** 2).mean() * 37 / table.size
    assert result.status == sj.Status.CONVERGED and result.passes < 100
    assert np.mean((result.params[0] @ result.params[1].T - table) ** 2) < least * (1 + 1e-5)


def raw_table(n, d):
    """Neighbours that are nearly collinear, dummies, any units, and a year."""
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.normal(size=(n, d)) / 20, axis=1) + rng.normal(size=(n, 1))
    X[:, ::3] = X[:, ::3] > 1
    margins = (X - X.mean(axis=0)) @ rng.normal(size=d)
    X = np.column_stack([X * np.exp(2 * rng.normal(size=d)), 2000 + rng.integers(20, size=n)])
    y = 2 * margins / margins.std() + rng.logistic(size=n) > 0
    return X.astype(np.float32), y.astype(np.float32)


@pytest.mark.parametrize(("own", "l1"), [(True, 0.0), (False, 0.0), (True, 1e-3)])
def test_a_raw_table_of_over_a_thousand_columns(own, l1, optimised):
    X, y = raw_table(3000, 1030)
    result = solve(sj.losses.logistic(), X, y, l2=1e-3, l1=l1, own=own)
    assert result.status == sj.Status.CONVERGED and result.passes < 400
    # The conditions for a minimum, in units where each column has a variance of 1.
    coef, X = np.asarray(result.params["coef"], float), X.astype(float)
    residuals = 1 / (1 + np.exp(-X @ coef - float(result.params["intercept"]))) - y
    grad = (X - X.mean(axis=0)).T @ residuals / len(y) + 1e-3 * coef
    excess = np.where(coef == 0, np.maximum(abs(grad) - l1, 0), abs(grad + l1 * np.sign(coef)))
    assert (excess / np.sqrt(X.var(axis=0) + 1e-3)).max() < 1e-4
    if not l1:
        best = reference.minimum(reference.logistic, X, y, 1e-3)
        assert reference.value(reference.logistic, result.params, X, y, 1e-3) - best < 1e-5 * best


def test_rare_features_that_a_sample_misses_do_not_halt_inner_steps():
    """At the start, a feature in one row of each class has no slope to guess its curvature by."""
    rng, n, d = np.random.default_rng(0), 9000, 1100
    X = (rng.random((n, d)) < np.geomspace(0.3, 3e-4, d)).astype(np.float32)
    y = (X[:, :20] - X[:, :20].mean(axis=0)) @ rng.normal(size=20) + rng.logistic(size=n) > 0
    fitted = LogisticRegression(C=1 / (n * 1e-3), l1_ratio=1, solver="saga", tol=1e-3).fit(
        scipy.sparse.csr_matrix(X), y
    )
    best = {"coef": fitted.coef_[0], "intercept": fitted.intercept_[0]}
    for options, within in ({"num_stages": 2}, 1e-2), ({"gap": 1e-4}, 1e-4):
        result = solve(sj.losses.logistic(), X, y, l1=1e-3, own=True, **options)
        ours, theirs = (
            reference.value(reference.logistic, x, X, y, 0, 1e-3) for x in (result.params, best)
        )
        assert ours < theirs + within
    assert result.status == sj.Status.CONVERGED


def test_inner_steps_hand_over_for_the_last_digits():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 600), np.float32)
    y = X @ rng.normal(size=(600, 6)) / 25 + rng.normal(size=(len(X), 6))

    def fit(**options):
        start = {"coef": np.zeros((600, 6)), "intercept": np.zeros(6)}
        loss = lambda p, e: ((e[0] @ p["coef"] + p["intercept"] - e[1]) ** 2).sum() / 2  # noqa: E731
        return sj.minimize(loss, start, (X, y), key=KEY, **options)

    result = fit()
    steps = [int(x.state.memory.inner_steps) for x in (fit(num_stages=2), result)]
    assert result.status == sj.Status.CONVERGED and steps[0] > 0 == steps[1]
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0]
    np.testing.assert_allclose(result.params["coef"], expected[:-1], atol=3e-4)


def test_no_array_of_rows_by_parameters_is_formed():
    n, levels = 10**6, 10**5

    def loss(p, e):
        return softplus(p[0][e[0]] @ p[1][e[0]] + e[1] @ p[2]) + (p[0] ** 2).mean()

    def fit(start, data):
        return sj.minimize(loss, start, data, key=KEY).params

    shape = jax.ShapeDtypeStruct
    start = *[shape((levels, 2), np.float32)] * 2, shape((4,), np.float32)
    program = (
        jax.jit(fit).lower(start, (shape((n,), np.int32), shape((n, 4), np.float32))).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 200 * 4 * (4 * levels)
