"""The chosen set that `make test` runs touches every part."""

from common import ROOT


def test_every_file_has_a_test_in_it_unless_it_starts_other_processes():
    chosen = {
        x.partition("::")[0] for x in (ROOT / "tests/quick.txt").read_text("utf-8").splitlines()
    }
    files = (
        x
        for x in ROOT.glob("tests/**/test_*.py")
        if "\npytestmark = pytest.mark.outside" not in x.read_text("utf-8")
    )
    assert {x.relative_to(ROOT).as_posix() for x in files} == chosen
