"""What each rule in `auto`'s `Settings` is worth: the other benchmarks, with that rule off.

For each rule it gives the problems whose result changed, the runs that are no longer rightly
`CONVERGED`, those that now are so wrongly, and the passes over those with every rule on. A rule
that nothing misses should be deleted. All rules on all suites take many hours, so name a few.

With `--tests` it runs each rule's own test instead, and exits with 1 if one passes without it.
"""

import argparse
import collections
import itertools
import statistics
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from benchmarks.support.common import header, row
from benchmarks.support.switches import RULES, reading, switched_off
from benchmarks.support.trials import SUITES, Score, Trial

Change = tuple[str, Score, Score]  # a problem, with the rule and without


def ablate(make: Callable[[], Trial], rules: list[str]) -> tuple[Score, dict[str, Score]]:
    """The score with all rules, and without each one that the problem reads."""
    with reading() as read:
        trial = make()
        usual = trial()
    found = {}
    for name in sorted(set(rules) & set(read), key=read.__getitem__):
        if read[name]:
            jax.clear_caches()
        with switched_off(name):
            found[name] = trial()
    jax.clear_caches()
    return usual, found


def summary(changes: list[Change]) -> tuple[Any, ...]:
    if not changes:
        return 0, 0, 0, 1.0, 1.0, ""
    ratios = {name: new.passes / old.passes for name, old, new in changes}
    worst = max(ratios, key=ratios.__getitem__)
    lost = sum(old.right - new.right for _, old, new in changes)
    false = sum(new.wrong - old.wrong for _, old, new in changes)
    return (
        len(changes),
        lost,
        false,
        statistics.geometric_mean(ratios.values()),
        ratios[worst],
        worst,
    )


class _WithoutTheirRules:
    """A plugin for pytest, which runs each rule's test with that rule off."""

    def __init__(self, rules: list[str]) -> None:
        self.missed = dict.fromkeys(rules, False)

    def pytest_runtestloop(self, session: Any) -> bool:
        for name, item in itertools.product(self.missed, session.items):
            if item.originalname == "test_" + RULES[name]["test"] and not self.missed[name]:
                before = session.testsfailed
                with switched_off(name):
                    item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
                self.missed[name] = session.testsfailed > before
        return True


def check_tests(rules: list[str]) -> bool:
    import pytest

    plugin = _WithoutTheirRules(rules)
    pytest.main([str(Path(__file__).parents[2] / "tests"), "-qq", "--no-summary"], [plugin])
    header("Whether a rule's test fails without it")
    for name in rules:
        row(name, RULES[name]["test"], plugin.missed[name])
    return all(plugin.missed.values())


def flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rules", nargs="+", choices=RULES, default=list(RULES), metavar="RULE")
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    add("--part", type=int, choices=range(3), default=0, help="1 and 2 have other problems")
    add("--every", type=int, default=1, help="take only every so many problems of a suite")
    add("--tests", action="store_true")


def main(rules: list[str], suites: list[str], part: int, every: int, tests: bool) -> None:
    if tests:
        sys.exit(0 if check_tests(rules) else 1)
    warnings.simplefilter("ignore")
    changes: dict[str, list[Change]] = collections.defaultdict(list)
    header("With every rule on: runs, right, wrong, and the geometric mean of the passes")
    for suite in suites:
        scores = []
        for title, make in itertools.islice(SUITES[suite](part), 0, None, every):
            usual, found = ablate(make, rules)
            scores.append(usual)
            for name in (name for name, score in found.items() if score != usual):
                changes[name].append((f"{suite}: {title}", usual, found[name]))
        runs, right, wrong, passes, *_ = zip(*scores, strict=True)
        row(suite, sum(runs), sum(right), sum(wrong), statistics.geometric_mean(passes))
    header("Without each rule")
    row("rule", "changed", "fewer right", "more wrong", "passes", "at worst", "on")
    for name in rules:
        row(name, *summary(changes[name]))
