"""A finished run stays as it is, unless the problem has changed or more is asked of it."""

import jax
import numpy as np
import pytest
from common import KEY, assert_same_bits
from sklearn.linear_model import Lasso

import scsg_jax as sj

N, SQUARES = 40_000, sj.losses.least_squares()
_rng = np.random.default_rng(0)
X, LEVEL = _rng.standard_normal((N, 5), np.float32), _rng.integers(700, size=N)
Y = (X @ [1, -1, 0.5, 0, 0] + _rng.normal(size=700)[LEVEL] + _rng.normal(size=N)).astype(np.float32)
START = SQUARES.init((X, Y))


def effects(p, row):
    return (p[0][row[0]] + row[1] @ p[1] - row[2]) ** 2


RUNS = {
    "small": (SQUARES, START, (X, Y), {}),
    "large": (effects, (np.zeros(700), np.zeros(5)), (LEVEL, X, Y), {}),
    "l1": (SQUARES, START, (X, Y), {"penalty": sj.penalties.l1(0.1)}),
    "on a sample": (SQUARES, START, (X, Y), {"gap": 0.01}),
}


@pytest.mark.parametrize("name", RUNS)
def test_resuming_the_last_state_changes_nothing(name):
    loss, start, data, options = RUNS[name]
    states = []
    whole = sj.minimize(loss, start, data, key=KEY, callback=states.append, **options)
    assert whole.status == sj.Status.CONVERGED
    assert_same_bits(sj.resume(loss, states[-1], data, **options), whole)


def test_nor_does_it_under_jit():
    whole = jax.jit(lambda data: sj.minimize(SQUARES, START, data, key=KEY))((X, Y))
    assert_same_bits(jax.jit(lambda *x: sj.resume(SQUARES, *x))(whole.state, (X, Y)), whole)


def test_a_smaller_strength_goes_on_though_the_objective_at_zero_is_the_same():
    zero = sj.minimize(SQUARES, START, (X, Y), key=KEY, penalty=sj.penalties.l1(5.0))
    assert zero.status == sj.Status.CONVERGED and not zero.params["coef"].any()
    later = sj.resume(SQUARES, zero.state, (X, Y), penalty=sj.penalties.l1(0.1))
    np.testing.assert_allclose(later.params["coef"], Lasso(0.1).fit(X, Y).coef_, atol=1e-3)


def test_other_data_or_a_finer_request_goes_on():
    rough = sj.minimize(SQUARES, START, (X, Y), key=KEY, gap=0.01)
    design = np.column_stack([X, np.ones(N)])
    for y in (Y, Y + X[:, 3]):
        rough = sj.resume(SQUARES, rough.state, (X, y))
        np.testing.assert_allclose(
            rough.params["coef"], np.linalg.lstsq(design, y)[0][:5], atol=2e-3
        )


def test_a_gap_that_stalled_stays_so_and_a_coarser_request_is_met():
    with pytest.warns(RuntimeWarning, match="stalled"):
        stalled = sj.minimize(SQUARES, START, (X, Y), key=KEY, gap=1e-30)
        assert_same_bits(sj.resume(SQUARES, stalled.state, (X, Y), gap=1e-30), stalled)
    for gap in (None, 1e-3):
        assert sj.resume(SQUARES, stalled.state, (X, Y), gap=gap).status == sj.Status.CONVERGED


def test_step_always_takes_a_stage():
    whole = sj.minimize(SQUARES, START, (X, Y), key=KEY)
    assert sj.step(SQUARES, whole.state, (X, Y), sj.auto()).num_stages == whole.num_stages + 1
