"""Switching rules of `auto` off, and finding which of them a run reads."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any
from unittest import mock

from scsg_jax._basics import xp
from scsg_jax._settings import SETTINGS, Settings

RULES = {field.name: field.metadata for field in dataclasses.fields(Settings)}


def switched_off(*names: str) -> contextlib.AbstractContextManager[Any]:
    """Programs that JAX has already traced keep the values that they were traced with."""
    return mock.patch.dict(vars(SETTINGS), {name: RULES[name]["off"] for name in names})


@contextlib.contextmanager
def reading() -> Iterator[dict[str, bool]]:
    """The rules that are read within it, each with whether a program may hold its value."""
    read: dict[str, bool] = {}

    def spy(self: Settings, name: str) -> Any:
        if name in RULES:
            read[name] = read.get(name, False) or not xp.on_host()
        return object.__getattribute__(self, name)

    with mock.patch.object(Settings, "__getattribute__", spy):
        yield read
