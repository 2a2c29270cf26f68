"""What users have stored must open, and go on."""

import functools
import json
import pickle

import checkpoint_runs as runs
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import released_plans
import released_results
import released_runs
from common import DATA, KEY, OPTIMUM, ROOT, START, assert_same_bits, loss, python
from sklearn.linear_model import Lasso, Ridge

import scsg_jax as sj

RELEASED = ROOT / "tests/checkpoints/format_1"


@pytest.mark.outside
def test_orbax_restores_in_a_new_process_and_the_bits_go_on(tmp_path):
    saved = runs.further(runs.first())
    runs.save(tmp_path / "before", saved)
    python(runs.__file__, tmp_path / "before", tmp_path / "after")
    assert_same_bits(runs.restore(tmp_path / "after"), runs.further(saved))


def templates():
    rivals = {
        "saga": sj.saga(0.01),
        "svrg++": sj.svrg_plus_plus(0.01),
        "katyusha": sj.katyusha(0.01),
    }
    small = jax.tree.map(lambda x: x[:3], DATA)
    return runs.first() | {k: sj.init(loss, START, small, m, key=KEY) for k, m in rivals.items()}


def test_format_1_still_opens_and_draws_the_same_examples():
    """Never rewrite format_1.json. A new layout needs a new version, a migration and a new file."""
    stored = json.loads((ROOT / "tests/format_1.json").read_text())

    def rebuild(path, like):
        dtype, values = stored["saved"].pop(jax.tree_util.keystr(path))
        assert (dtype, np.shape(values)) == (str(like.dtype), like.shape)
        return np.array(values, dtype)

    opened = jax.tree.map_with_path(rebuild, templates())
    assert not stored["saved"]
    later = runs.further(opened)
    np.testing.assert_allclose(later["scsg"].params, stored["later"]["scsg"], rtol=1e-5)
    np.testing.assert_allclose(later["optax"][0], stored["later"]["optax"], rtol=1e-5)
    assert sj.resume(loss, later["auto"], DATA).status == sj.Status.CONVERGED


def test_an_orbax_checkpoint_of_the_first_release_opens_as_its_docs_say_and_goes_on():
    opened = ocp.StandardCheckpointer().restore(RELEASED, released_runs.first())
    again = runs.further(runs.first())
    for name in ("scsg", "optax"):
        jax.tree.map(
            functools.partial(np.testing.assert_allclose, rtol=1e-5), opened[name], again[name]
        )

    # That release could stop at a point that had blown up.
    for state in (opened["auto"], opened["auto"]._replace(params=1e12 * opened["auto"].params)):
        result = sj.resume(loss, state, DATA)
        assert result.status == sj.Status.CONVERGED
        np.testing.assert_allclose(result.params, OPTIMUM, atol=1e-4)

    squares, data, penalty = released_runs.PROBLEMS["linear"]
    result = sj.resume(squares, opened["linear"], data, penalty=penalty)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params["coef"], Lasso(0.1, tol=1e-6).fit(*data).coef_, 1e-4)


def test_a_wide_model_of_the_first_release_goes_on():
    opened = ocp.StandardCheckpointer().restore(RELEASED, released_runs.first())
    squares, data, penalty = released_runs.PROBLEMS["wide"]
    result = sj.resume(squares, opened["wide"], data, penalty=penalty)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params["coef"], Ridge(3.0).fit(*data).coef_, atol=1e-4)


@pytest.mark.parametrize("name", released_results.METHODS)
@pytest.mark.parametrize("release", ["fa50ca5", "187ef7a"])
def test_a_whole_result_of_either_release_opens_and_goes_on(release, name):
    folder, like = RELEASED.parent / "results" / release / name, released_results.result(name, 0)
    places = ocp.checkpoint_utils.construct_restore_args(like)
    args = ocp.args.PyTreeRestore(like, places, partial_restore=True)
    opened = ocp.PyTreeCheckpointer().restore(folder, args=args)
    if (release == "187ef7a") == (name == "auto"):
        assert_same_bits(ocp.StandardCheckpointer().restore(folder, like), opened)

    stored = ocp.StandardCheckpointer().restore(folder)
    for field in ("params", "average_params", "status", "num_stages", "passes", "gradient_passes"):
        np.testing.assert_array_equal(getattr(opened, field), stored[field])
    assert opened.history.metrics["loss"][0] == pytest.approx(np.mean(DATA[1] ** 2) / 2)
    gap = stored.get("_gap", -1)
    np.testing.assert_array_equal(opened.gap, gap if gap >= 0 else np.nan)

    later = sj.resume(loss, opened.state, DATA, released_results.METHODS[name], num_stages=9)
    np.testing.assert_allclose(later.params, released_results.result(name, 9).params, rtol=1e-4)


@functools.cache
def stored_plans(release):
    """The states that Orbax restores. The pickled ones must be the same."""
    folder = RELEASED.parent / "plans" / release
    like = {
        name: dict.fromkeys(released_plans.STAGES, released_plans.state(name, 0))
        for name in released_plans.PROBLEMS
    }
    opened = ocp.StandardCheckpointer().restore(folder / "orbax", like)
    assert_same_bits(pickle.loads((folder / "states.pickle").read_bytes()), opened)
    return opened


@pytest.mark.parametrize("name", released_plans.PROBLEMS)
def test_a_run_of_any_release_goes_on_to_the_minimum_however_it_was_stepping(name, subtests):
    own, _, data, penalty = released_plans.arguments(name)
    l1, l2 = released_plans.PROBLEMS[name][2:]
    peer = Lasso(l1, tol=1e-10, max_iter=10**5) if l1 else Ridge(l2 * len(data[1]))
    expected = peer.fit(*(x.astype(float) for x in data)).coef_
    for release in ("fa50ca5", "187ef7a", "18a6dbf"):
        for when, state in stored_plans(release)[name].items():
            with subtests.test(f"{release}, {when}"):
                result = sj.resume(own, state, data, penalty=penalty, num_stages=300)
                assert result.status == sj.Status.CONVERGED
                np.testing.assert_allclose(result.params["coef"], expected, atol=2e-3)
