"""Each rule in `Settings` is used, can be switched off, and names a test that exists."""

import dataclasses
import re

import pytest
from common import ROOT

from scsg_jax._settings import Settings


def source(pattern):
    return "".join(path.read_text("utf-8") for path in ROOT.glob(pattern))


USED = set(re.findall(r"SETTINGS\.(\w+)", source("scsg_jax/**/*.py")))
TESTS = set(re.findall(r"def test_(\w+)", source("tests/**/test_*.py")))


@pytest.mark.parametrize("rule", dataclasses.fields(Settings), ids=lambda x: x.name)
def test_a_rule_is_in_order(rule):
    assert rule.name in USED and rule.metadata["off"] != rule.default
    assert rule.metadata["test"] in TESTS
