"""Every Python block in the README, the docs and the docstrings runs, in its file's order."""

import re
import textwrap

import pytest
from common import ROOT
from libraries import skip_if_it_needs_a_broken_nnx

BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
FILES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("scsg_jax/**/*.py")]
WITH_CODE = sorted(str(p.relative_to(ROOT)) for p in FILES if BLOCK.search(p.read_text("utf-8")))


@pytest.mark.parametrize("name", WITH_CODE)
def test_blocks(name, tmp_path, monkeypatch, subtests):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, namespace = (ROOT / name).read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        shared = namespace if name.endswith(".md") else dict(namespace)
        with subtests.test(line=text.count("\n", 0, block.start(2))):
            skip_if_it_needs_a_broken_nnx(source)
            exec(compile(source, name, "exec"), shared)
