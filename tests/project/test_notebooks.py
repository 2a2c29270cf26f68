import nbformat
import pytest
from common import QUICK_COMPILE, ROOT
from libraries import skip_if_it_needs_a_broken_nnx
from nbclient import NotebookClient

pytestmark = pytest.mark.outside


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("notebooks/*.ipynb")))
def test_notebook_runs_and_has_its_pictures_saved(name, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", QUICK_COMPILE["XLA_FLAGS"])
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    skip_if_it_needs_a_broken_nnx("".join(cell.source for cell in notebook.cells))
    saved = pictures(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == saved > 0
