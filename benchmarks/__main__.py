"""Lists the benchmarks, or runs one: `python -m benchmarks [NAME [flags]]`.

A benchmark is a module in one of the `GROUPS` with a function `main`. If it takes flags, it also
has a function `flags`, which adds them to an `argparse` parser, and `main` gets them as keywords.

If `main` returns tables and had no flags, they are saved in `benchmarks/results`.
`python -m benchmarks manual` then builds the manual's tables from those files.
"""

import argparse
import ast
import importlib
import sys
from pathlib import Path

from benchmarks.support import manual, results

GROUPS = ("speed", "accuracy", "paper")
FOLDER = Path(__file__).parent
BENCHMARKS = {path.stem: path for x in GROUPS for path in sorted((FOLDER / x).glob("[!_]*.py"))}


def description(path: Path) -> str:
    """A module's docstring. It is not imported, since it may need a package that is missing."""
    return ast.get_docstring(ast.parse(path.read_text("utf-8"))) or ""


def listing() -> str:
    lines = ["usage: python -m benchmarks NAME [flags], or NAME --help"]
    lines.append("       python -m benchmarks manual, to put the saved results into docs/")
    for group in GROUPS:
        lines.append(f"\n{group}: {description(FOLDER / group / '__init__.py')}")
        for name, path in BENCHMARKS.items():
            if path.parent.name == group:
                lines.append(f"  {name:18}{description(path).splitlines()[0]}")
    return "\n".join(lines)


def run(name: str, arguments: list[str]) -> None:
    path = BENCHMARKS[name]
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks {name}",
        description=description(path),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    try:
        module = importlib.import_module(f"benchmarks.{path.parent.name}.{name}")
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in ("benchmarks", "scsg_jax"):
            raise
        missing = f'{name} needs {error.name}; install it with `pip install ".[bench]"`.'
        parser.epilog = missing
        parser.parse_known_args(arguments)  # --help is still answered
        raise SystemExit(missing) from None
    if hasattr(module, "flags"):
        module.flags(parser)
    options, commit = vars(parser.parse_args(arguments)), results.commit()
    tables = module.main(**options)
    if tables is None:
        return
    if not arguments and commit is None:
        print("Not saved, since no commit holds the package as it is.")
    elif not arguments:
        print("Saved", results.save(name, tables, commit).relative_to(results.ROOT))
    if not tables.met:
        raise SystemExit(f"A requirement of {name} is not met.")


def main(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(listing())
    elif arguments == ["manual"]:
        print("Changed:", ", ".join(path.name for path in manual.rebuild()) or "nothing")
    elif arguments[0] in BENCHMARKS:
        run(arguments[0], arguments[1:])
    else:
        raise SystemExit(f"There is no benchmark {arguments[0]!r}.\n{listing()}")


if __name__ == "__main__":
    main(sys.argv[1:])
