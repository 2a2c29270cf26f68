"""Building the manual's tables from the result files.

A table in a page follows a line `<!-- benchmark/table -->` and a blank one. `<!-- all/versions -->`
stands for the table of what they were measured with.
"""

import collections
import re
from pathlib import Path
from typing import Any

from benchmarks.support import results

PAGES = sorted((results.ROOT / "docs").glob("*.md"))
_TABLE = re.compile(r"(<!-- (\w+)/(\w+) -->\n\n)(?:\|.*\n)*")


def _versions(found: dict[str, Any]) -> dict[str, Any]:
    """A row for each commit, machine, Python and JAX, so that a stale benchmark stands apart."""
    groups = collections.defaultdict(list)
    for name, x in found.items():
        groups[x["commit"], x["machine"], x["versions"]["Python"], x["versions"]["jax"]].append(
            name
        )
    rows = []
    for (commit, machine, *_), names in groups.items():
        used = sorted({x for name in names for x in found[name]["versions"].items()})
        which = "all" if len(groups) == 1 else [f"`{name}`" for name in names]
        rows.append([which, commit, machine, [" ".join(x) for x in used]])
    return {"columns": ["benchmarks", "commit", "machine", "versions"], "rows": rows}


def built(page: str, found: dict[str, Any]) -> str:
    """The text of a `page`, with its tables as the results have them."""

    def table(match: re.Match[str]) -> str:
        marker, name, key = match.groups()
        tables = (
            {"versions": _versions(found)}
            if name == "all"
            else found.get(name, {}).get("tables", {})
        )
        if key not in tables:
            raise SystemExit(f"There is no table {name}/{key}; run `python -m benchmarks {name}`.")
        return marker + results.markdown(**tables[key])

    return _TABLE.sub(table, page)


def rebuild() -> list[Path]:
    """The pages that have changed."""
    found = results.load()
    new = {path: built(path.read_text("utf-8"), found) for path in PAGES}
    changed = [path for path, text in new.items() if text != path.read_text("utf-8")]
    for path in changed:
        path.write_text(new[path], "utf-8")
    return changed
