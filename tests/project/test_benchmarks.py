"""The benchmarks can be found and started, and the counter counts right. None of them is run."""

import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROOT
from jax import lax

FOLDER = ROOT / "benchmarks"
FILES = [path for path in FOLDER.glob("*/[!_]*.py") if path.parent.name != "support"]


@pytest.fixture
def load(monkeypatch):
    """Imports from `benchmarks`, which is not installed."""
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT)])
    return lambda name: importlib.import_module(f"benchmarks.{name}")


def test_every_benchmark_is_listed_with_its_summary(load, capsys):
    load("__main__").main([])
    lines = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    assert len({path.stem for path in FILES}) == len(FILES) > 0
    for path in FILES:
        assert [path.stem, path.read_text("utf-8").splitlines()[0].strip('"')] in lines


@pytest.mark.parametrize("name", sorted(f"{path.parent.name}.{path.stem}" for path in FILES))
def test_it_answers_help_and_can_be_imported(name, load, capsys):
    short = name.split(".")[1]
    with pytest.raises(SystemExit) as stop:
        load("__main__").main([short, "--help"])
    assert stop.value.code == 0
    assert f"python -m benchmarks {short}" in capsys.readouterr().out
    try:
        assert callable(load(name).main)
    except ModuleNotFoundError as error:
        if error.name.split(".")[0] in ("benchmarks", "scsg_jax"):
            raise
        pytest.skip(f"needs {error.name}")


@pytest.mark.parametrize("arguments", [["nothing"], ["races", "nothing"], ["disk", "--nothing"]])
def test_what_is_unknown_is_refused(arguments, load, capsys):
    with pytest.raises(SystemExit) as stop:
        load("__main__").main(arguments)
    assert stop.value.code and "nothing" in f"{stop.value.code}{capsys.readouterr().err}"


def nested(x, rounds):
    """Round i has a loop of i trips, a loop of 3 whose length is known, and a conditional."""

    def one_round(i, x):
        x = lax.fori_loop(0, i, lambda _, x: jnp.sin(x), x)
        x = lax.fori_loop(0, 3, lambda _, x: jnp.cos(x), x)
        return lax.cond(i % 2 == 0, jnp.tanh, jnp.exp, x)

    return lax.fori_loop(0, rounds, one_round, x)


def test_counts_of_nested_loops_and_a_conditional(load, optimised):
    counts, result = load("support.counter").count(nested, np.ones(8, np.float32), 4)
    assert counts.trips == 4 + (0 + 1 + 2 + 3) + 4 * 3
    assert counts.loop_tests == 5 + (1 + 2 + 3 + 4)
    assert (counts.conditionals, counts.callbacks) == (4, 0)
    # At least the function of each trip or branch and each test; at most the counters too.
    least = 6 + 12 + 4 + counts.loop_tests
    assert least <= counts.kernels <= least + 2 * counts.trips
    np.testing.assert_allclose(result, nested(np.ones(8, np.float32), 4), rtol=1e-6)


def test_a_mapped_loop_runs_until_its_last_lane_ends(load):
    def lane(x, steps):
        def step(_, x):
            return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")

        return lax.fori_loop(0, steps, step, x)

    counts, _ = load("support.counter").count(jax.vmap(lane), jnp.ones(3), np.array([2, 7, 0]))
    assert (counts.trips, counts.loop_tests, counts.callbacks) == (7, 8, 7)


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (0.996, "1.0"),
        (0.0449, "0.045"),
        (1234.5, "1,200"),
        (1234, "1,234"),
        (0.0, "0"),
        (9.97e-5, "10⁻⁴"),
        (-3.04e-12, "−3·10⁻¹²"),
        (-0.0251, "−0.025"),
        (["glum", 2.71], "glum, 2.7"),
        (None, ""),
    ],
)
def test_a_measurement_is_shown_to_two_digits(cell, text, load):
    assert load("support.results").shown(cell) == text


def test_a_table_goes_through_its_file_into_a_page(load, monkeypatch, tmp_path):
    results, manual = load("support.results"), load("support.manual")
    monkeypatch.setattr(results, "FOLDER", tmp_path)
    table = results.Table("race", "seconds", "gap")
    table.add("easy", np.float32([1.26, 0.5]), np.nan)
    with pytest.raises(ValueError, match="1 cells"):
        table.add("short")
    results.save("trial", results.Tables(times=table), "abc1234")
    page = "Before.\n\n<!-- trial/times -->\n\n| stale |\n\nAfter.\n\n<!-- all/versions -->\n\n"
    new = manual.built(page, found := results.load())
    assert "-->\n\n| race | seconds | gap |\n|---|---|---|\n| easy | 1.3, 0.50 |  |\n\nAfter" in new
    assert "stale" not in new and "abc1234" in new and f"jax {jax.__version__}" in new
    with pytest.raises(SystemExit, match="python -m benchmarks other"):
        manual.built("<!-- other/times -->\n\n", found)


def test_the_manual_has_the_saved_results(load):
    manual, found = load("support.manual"), load("support.results").load()
    for page in manual.PAGES:
        assert manual.built(text := page.read_text("utf-8"), found) == text, page.name
