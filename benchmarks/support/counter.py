"""Counts what a compiled program executes, from a profile of one run on the CPU.

XLA's profiler records an event whenever an instruction of the compiled HLO runs. The text of that
HLO says what kind of instruction it is, and which of them make up the body of each loop.
"""

import collections
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

# This pass, which only the CPU has, makes one kernel of a small loop and so hides its trips.
_OPTIONS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%(\S+) = .*? ([a-z][\w-]*)\((.*)", re.MULTILINE)


class Counts(NamedTuple):
    trips: int = 0  # executions of the bodies of loops, nested ones included
    kernels: int = 0  # fusions, products, library calls and the like
    copies: int = 0  # from one buffer on the device to another
    loop_tests: int = 0  # of loops whose length the compiler does not know
    conditionals: int = 0
    callbacks: int = 0


def count(function: Callable[..., Any], *arguments: Any) -> tuple[Counts, Any]:
    """The counts for `jax.jit(function)(*arguments)`, and its result."""
    with jax.default_device(cpu := jax.devices("cpu")[0]):
        arguments = jax.block_until_ready(jax.device_put(arguments, cpu))
        program = jax.jit(function).lower(*arguments).compile(_OPTIONS)
    ran, result = _profile(lambda: program(*arguments))
    computations = {
        name: _INSTRUCTION.findall(text) for name, text in _COMPUTATION.findall(program.as_text())
    }

    def executions(computation: str) -> int:
        """Its instructions all run equally often, except for those that need no work."""
        times = {ran[name] for name, _, _ in computations[computation]} - {0}
        if len(times) > 1:
            raise RuntimeError(
                f"The profile lost events: parts of {computation} ran {times} times."
            )
        return max(times, default=0)

    total: collections.Counter[str] = collections.Counter()
    for name, kind, details in (x for each in computations.values() for x in each if ran[x[0]]):
        if kind == "while":
            trips = executions(re.findall(r"body=%([\w.-]+)", details)[0])
            total["trips"] += trips
            total["loop_tests"] += 0 if "known_trip_count" in details else trips + ran[name]
        elif "xla_cpu_small_call" in details:
            raise RuntimeError("XLA hid a loop in a kernel; the pass in _OPTIONS has a new name.")
        elif re.search(r'custom_call_target="[^"]*callback', details):
            total["callbacks"] += ran[name]
        elif kind != "call":
            field = {"conditional": "conditionals", "copy": "copies"}.get(kind, "kernels")
            total[field] += ran[name]
    if not total:
        raise RuntimeError("The profile names no instruction of the program.")
    return Counts(**total), result


def _profile(run: Callable[[], Any]) -> tuple[collections.Counter[str], Any]:
    """How often each instruction ran, by name, and the result."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            result = jax.block_until_ready(run())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (x for plane in profile.planes for line in plane.lines for x in line.events)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # from `stats`
        return collections.Counter(dict(x.stats).get("hlo_op") for x in events), result
