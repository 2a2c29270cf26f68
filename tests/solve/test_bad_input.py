"""Each mistake gets one sentence that names it, before the solver is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import DATA, KEY, START, A, N, Y, loss

import scsg_jax as sj

LINEAR = {"coef": START, "intercept": 0.0}
SOFTMAX = {"coef": np.zeros((3, 4)), "intercept": np.zeros(3)}
LABELS = np.arange(N) % 3


def run(loss=loss, params=START, data=DATA, method=sj.scsg(0.01, 20), key=KEY, **options):  # noqa: B008
    return sj.minimize(loss, params, data, method, key=key, **options)


def linear(loss, y, params=LINEAR):
    return run(loss, params, (A, y))


def state():
    return sj.init(loss, START, DATA, sj.svrg(0.1), key=KEY)


MISTAKES = {
    r"data\[1\] has 202 rows but data\[0\] has 203": lambda: run(data=(A, Y[1:])),
    "data is empty": lambda: run(data=(A[:0], Y[:0])),
    r"data\[1\] is a scalar": lambda: run(data=(A, 1.0)),
    r"data\[1\] has dtype <U": lambda: run(data=(A, Y.astype(str))),
    "at most 2,100,000,000": lambda: run(data=sj.RowSource(np.cos, 3 * 10**9)),
    "only X may be a sparse": lambda: linear(sj.losses.huber(), scipy.sparse.csr_array(A)),
    "all outputs share it": lambda: run(
        sj.losses.softmax(3), SOFTMAX, (A, LABELS), penalty=sj.penalties.l2(np.ones((3, 4)))
    ),
    "several sparse": lambda: run(data=(scipy.sparse.csr_array(A),) * 2),
    r"scalar.*returned shape \(4,\)": lambda: run(loss=lambda w, e: w),
    "returned a tuple": lambda: run(loss=lambda w, e: (w.sum(), w)),
    "in the order loss, params": lambda: run(loss=START, params=START),
    r"params\['n'\] has dtype int": lambda: run(params={"w": START, "n": np.arange(2)}),
    r"params\[1\] is a function": lambda: run(params=(START, loss)),
    "params holds no arrays": lambda: run(params={}),
    "step_size must be positive": lambda: sj.scsg(0, 10),
    "step_size must be positive and finite, but it is nan": lambda: sj.svrg(np.nan),
    "step_size must be a number": lambda: sj.saga("0.1"),
    "step_size must be a single number": lambda: run(method=sj.svrg(jnp.ones(2))),
    "batch_size must be a positive integer, but it is -1": lambda: sj.sgd(0.1, -1),
    "batch_size must be a positive integer, but it is 0.5": lambda: sj.scsg(0.1, 0.5),
    "batch_size .* cannot be traced": lambda: jax.jit(lambda b: sj.scsg(0.1, b))(3),
    "did you mean 'geometric'": lambda: sj.scsg(0.1, 9, inner_length="geometrical"),
    "inner_source must be 'data' or 'batch'": lambda: sj.scsg(0.1, 9, inner_source="all"),
    "growth must be at least 1": lambda: sj.scsg(0.1, 9, growth=0.5),
    "one positive, finite number per example": lambda: sj.scsg(0.1, 9, batch_scores=[1, 0]),
    "inner_scores has 2 entries": lambda: run(method=sj.scsg(0.1, 9, inner_scores=[1, 2])),
    "method must be": lambda: run(method="scsg"),
    r"pass key=jax.random.key\(42\)": lambda: run(key=42),
    "key must be one key": lambda: run(key=jax.random.split(KEY)),
    "max_passes must be non-negative": lambda: run(max_passes=-1),
    "num_stages must be an integer": lambda: run(num_stages=1.5),
    "tol must be non-negative": lambda: run(tol=-1),
    "record_at must list points": lambda: run(record_at=[]),
    "metrics needs record_at": lambda: run(metrics=jnp.sum),
    "do not work under jit": lambda: jax.jit(lambda: run(progress=True))(),
    "state must be a State": lambda: sj.resume(loss, START, DATA),
    "made for another method": lambda: sj.resume(loss, state(), DATA),
    "upgrade scsg_jax": lambda: sj.resume(loss, state()._replace(version=2), DATA),
    "weights must be finite and non-negative": lambda: run(weights=Y),
    "weights are all zero": lambda: run(weights=0 * Y),
    r"weights has shape \(4,\)": lambda: run(weights=np.ones(4)),
    "penalty must come from sj.penalties": lambda: run(penalty=1e-4),
    "strength must be non-negative": lambda: sj.penalties.l1(-1),
    "mask .* does not match params": lambda: run(penalty=sj.penalties.l2(1, mask={"w": True})),
    "y holds 2, .* 0/1": lambda: linear(sj.losses.logistic(), LABELS),
    "y holds -1, .* 0/1": lambda: linear(sj.losses.probit(), LABELS - 1),
    "y holds 3, .* from 0 to 2": lambda: linear(sj.losses.softmax(3), LABELS + 1, SOFTMAX),
    r"needs y with shape \(n,\)": lambda: linear(sj.losses.softmax(3), np.eye(3)[LABELS], SOFTMAX),
    "counts that are not negative": lambda: linear(sj.losses.poisson(), Y),
    r"loss.init\(data\) makes them": lambda: linear(sj.losses.logistic(), Y > 0, START),
    r"needs X with shape \(n, d\)": lambda: sj.losses.huber().init((Y, Y)),
    "items are numbered 0 to 1": lambda: run(
        sj.losses.bradley_terry(2), {"coef": np.zeros(2)}, (LABELS, LABELS)
    ),
    "no step size to vary": lambda: sj.sweep(
        loss, START, DATA, sj.auto(), key=KEY, num_seeds=2, step_sizes=[1]
    ),
    "methods must be a dict": lambda: sj.compare(loss, START, DATA, [sj.auto()], key=KEY),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message, compilations):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        MISTAKES[message]()
    assert "\n" not in str(caught.value)
    assert not any("advance" in name for name in compilations)
