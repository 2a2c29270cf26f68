"""Many small arrays are solved as a few, and the user sees only their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_same_bits

import scsg_jax as sj
from scsg_jax._tracing.functions import trace
from scsg_jax._tracing.merging import with_merged_terms

N, K = 3000, 20
_rng = np.random.default_rng(0)
X = _rng.standard_normal((N, K, 3), np.float32)
Y = (X[..., 0].sum(axis=1) + 2 + _rng.normal(size=N)).astype(np.float32)
START = {f"w{k}": np.zeros(3) for k in range(K)} | {"bias": 0.0}
PENALTY = sj.penalties.l2(0.5, mask=dict.fromkeys(START, True) | {"bias": False})


def loss(p, row):
    return (p["bias"] + sum(row[0][k] @ p[f"w{k}"] for k in range(K)) - row[1]) ** 2 / 2


def fit(data=(X, Y), penalty=PENALTY, **options):
    return sj.minimize(loss, START, data, key=KEY, penalty=penalty, **options)


def ridge(strength):
    A = np.column_stack([X.reshape(N, -1), np.ones(N)])
    return np.linalg.solve(A.T @ A / N + np.diag([strength] * 3 * K + [0]), A.T @ Y / N)


def flat(params):
    return jnp.hstack([*(params[f"w{k}"] for k in range(K)), params["bias"]])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_result_and_the_state_have_the_users_arrays(transform):
    result = transform(lambda data: fit(data, record_at=[1], metrics=lambda p: p["w7"]))((X, Y))
    np.testing.assert_allclose(flat(result.params), ridge(0.5), atol=1e-4)
    np.testing.assert_allclose(result.history.metrics[0], ridge(0.5)[21:24], atol=0.05)
    first = sj.init(loss, START, (X, Y), sj.auto(), key=KEY, penalty=PENALTY)
    assert jax.tree.map(jax.typeof, result.state) == jax.tree.map(jax.typeof, first)


def test_a_callbacks_state_resumes_with_the_same_bits():
    states = []
    fit(num_stages=1, callback=states.append)
    assert_same_bits(sj.resume(loss, states[0], (X, Y), penalty=PENALTY), fit())


def test_the_fit_has_its_derivative():
    def bias(strength):
        penalty = sj.penalties.l2(strength, mask=dict.fromkeys(START, True) | {"bias": False})
        return fit(penalty=penalty).params["w0"][0]

    assert jax.grad(bias)(0.5) == pytest.approx((ridge(0.501)[0] - ridge(0.499)[0]) / 0.002, 1e-3)


def test_a_program_hardly_grows_with_the_number_of_scalars():
    def kernels(count):
        def own(p, row):
            return (jnp.stack(p) @ row[0] - row[1]) ** 2

        data = X.reshape(N, -1)[:, :count], Y
        solve = jax.jit(lambda data: sj.minimize(own, [0.0] * count, data, key=KEY).params)
        return solve.lower(data).as_text().count("\n")

    assert kernels(60) < 1.5 * kernels(15)


def parts(w):
    return jnp.split(w, 6)


def tables(w, row):
    return sum(part[row[1][k]] for k, part in enumerate(parts(w)))


SUMS = {  # each with the products and the lookups that are left of it
    "products": (lambda w, e: sum(e[0][k] @ x for k, x in enumerate(parts(w))), 1),
    "in another order": (lambda w, e: sum(x @ e[0][5 - k] for k, x in enumerate(parts(w))) + 1, 1),
    "matrices": (
        lambda w, e: sum(e[0][k, :2] @ x.reshape(2, 2) for k, x in enumerate(parts(w)))[1],
        1,
    ),
    "one negated": (
        lambda w, e: sum(e[0][k] @ (-x if k else x) for k, x in enumerate(parts(w))),
        6,
    ),
    "tables": (tables, 0),
    "computed codes": (lambda w, e: tables(w, (e[0], [k + e[1][0] for k in range(6)])), 0),
}


@pytest.mark.parametrize("name", SUMS)
def test_merged_terms_give_the_same_values_and_gradients(name):
    terms, left = SUMS[name]
    rng = np.random.default_rng(1)
    w, features = rng.standard_normal(24, np.float32), rng.standard_normal((6, 4), np.float32)

    def own(w, row):
        return jnp.sin(terms(w, row))

    for codes in np.array([[0, 1, 2, 3, -1, -4], [3, 9, -9, 0, 2, 1]], np.int32):
        row = features, codes
        merged = with_merged_terms(trace(own, w, row))
        found, expected = (jax.value_and_grad(f)(w, row) for f in (merged, own))
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-5)
    names = [x.primitive.name for x in merged.computation.listing.operations]
    assert names.count("dot_general") + names.count("dynamic_slice") == left
