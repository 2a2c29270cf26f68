"""Imports inside the package run one way. The source is read, never imported."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "scsg_jax"

# A part may import from its own floor and from those below it.
FLOORS = [
    {"__main__", "_cli", "estimators"},
    {"__init__"},  # so `import scsg_jax` loads nothing above, and nothing below imports it
    {"_sweep", "theory", "_covariance"},
    {"_solve", "_implicit"},
    {"_methods", "methods", "_transform"},
    {"_curvature"},
    {"_objective", "_losses", "losses", "_penalties", "penalties"},
    {"_data", "_sampling"},
    {"_tracing"},
    {"_runtime"},
    {"_basics", "_settings", "_state"},
]
DEPTH = {part: depth for depth, floor in enumerate(FLOORS) for part in floor}


def imported(source, package):
    """The line and the full name of all that `source` imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def within(name, module):
    return f"{name}.".startswith(f"{module}.")


def part_of(name):
    """`scsg_jax._data.disk` is in `_data`; `scsg_jax` and `scsg_jax.minimize` are in `__init__`."""
    part = name.partition(".")[2].partition(".")[0]
    return part if part in DEPTH else "__init__"


def module_of(path):
    return ".".join(path.with_suffix("").parts)


@pytest.fixture(scope="module")
def files():
    return sorted(path.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("*.py"))


@pytest.fixture(scope="module")
def refuse(files):
    """Fails with a list of the imports for which `forbidden(importer, imported)` holds."""
    imports = [
        (path, line, name)
        for path in files
        for line, name in imported((PACKAGE.parent / path).read_bytes(), ".".join(path.parts[:-1]))
    ]

    def check(forbidden):
        found = [
            f"{path}:{line} imports {name}"
            for path, line, name in imports
            if forbidden(module_of(path), name)
        ]
        assert not found, "\n".join(found)

    return check


def test_every_part_has_a_floor(files):
    assert {path.with_suffix("").parts[1] for path in files} == set(DEPTH)


def test_imports_run_down_the_floors(refuse):
    refuse(
        lambda module, name: (
            within(name, "scsg_jax") and DEPTH[part_of(name)] < DEPTH[part_of(module)]
        )
    )


def test_nothing_imports_the_private_part_of_jax(refuse):
    refuse(lambda _, name: within(name, "jax._src"))


@pytest.mark.parametrize("user", ["scsg_jax._implicit", "scsg_jax._solve.loop"])
def test_the_loop_and_the_derivative_know_nothing_of_auto(files, refuse, user):
    assert any(within(module_of(path), user) for path in files)
    refuse(lambda module, name: within(module, user) and within(name, "scsg_jax._methods.auto"))


@pytest.mark.parametrize(
    "source",
    [
        "import scsg_jax._methods.auto as x",
        "from scsg_jax._methods import auto",
        "from .._methods import auto",
        "def f():\n    from scsg_jax._methods import auto",
    ],
)
def test_every_way_to_write_an_import_is_seen(source):
    assert [name for _, name in imported(source, "scsg_jax._solve")] == ["scsg_jax._methods.auto"]


def naming(files, word):
    return {x.as_posix() for x in files if word in (PACKAGE.parent / x).read_text("utf-8")}


def test_only_the_runtime_the_data_and_what_starts_a_run_know_of_the_host(files):
    above = {
        x
        for x in naming(files, "on_host")
        if x.split("/")[1] not in ("_basics", "_runtime", "_data")
    }
    assert above == {f"scsg_jax/_solve/{x}.py" for x in ("implicit", "placement", "run")}


def test_nothing_above_the_objective_asks_which_kind_it_is(files):
    inside = [
        x
        for x in files
        if x.parts[1] in ("_curvature", "_methods", "_solve", "_implicit", "_covariance", "theory")
    ]
    for word in '"coef"', "isinstance(objective", "isinstance(self.objective":
        assert not naming(inside, word)


def test_what_jax_does_not_document_is_called_from_one_module(files):
    names = {"debug_info", "get_bind_params", "call_wrapped", "ctx", "source_info", "eval_jaxpr"}
    names |= {"manual_axis_type", "eval_context", "inner_aval", "effects", "jaxpr", "config"}
    names |= {"partial_eval", "source_info_util", "take_current_trace", "jaxpr_as_fun"}
    found = []
    for path in (x for x in files if x.name != "internals.py"):
        source = (PACKAGE.parent / path).read_text("utf-8").replace("traced.jaxpr", "traced")
        used = {x.attr for x in ast.walk(ast.parse(source)) if isinstance(x, ast.Attribute)}
        outside = (name for _, name in imported(source, "scsg_jax") if within(name, "jax"))
        used |= {part for name in outside for part in name.split(".")}
        found += [f"{path}: {name}" for name in used & names]
    assert not found
