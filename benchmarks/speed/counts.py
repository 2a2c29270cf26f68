"""What decides speed on an accelerator, counted: loop trips, kernels and transfers to the host.

The races of `races` run once under `jit`, on the CPU, with the sizes and loops that the package
picks for a GPU. The counts come from XLA's profile of that run.

- Trips are the executions of loop bodies, nested ones included. They run one after another.
  Under `vmap`, a loop goes on until its last lane has ended.
- Kernels are the fusions, products and library calls that ran, with those in the loops' tests.
  Plain copies between buffers are left out.
- Transfers are the predicates that a GPU would copy to the host: one for each test of a loop whose
  length the compiler does not know, and one for each conditional. Callbacks should be 0.

These are counts, not timings, and they say nothing of a kernel's size. The program is compiled for
the CPU. A GPU's compiler fuses differently, and a factorisation that is one call here is several
kernels there, so the kernels are a guide only. The CPU also makes a loop of five trips of each
hash in `jax.random`, which a GPU unrolls. A GPU's rounding may change the number of steps, and a
TPU, or a GPU that runs loops in a command buffer, tests predicates without the host.
"""

import argparse
from typing import Any
from unittest import mock

import jax

from benchmarks.support.common import header, in_a_new_process
from benchmarks.support.contest import Contest, add_races
from benchmarks.support.counter import Counts, count
from benchmarks.support.results import Table, Tables

DEFAULT = ("easy", "many", "ordinal", "tall", "bootstraps")


def _as_on_a_gpu(*arguments: Any, default: Any = None, **branches: Any) -> Any:
    return branches.get("cuda", default)(*arguments)


def run(name: str) -> tuple[Counts, Counts]:
    """Ours, and those of L-BFGS."""
    contest = Contest(name)
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(jax.lax, "platform_dependent", _as_on_a_gpu),
    ):
        ours, our_end = count(contest.ours, *contest.arguments)
    target = contest.hindsight([our_end])[0]
    return ours, count(contest.lbfgs, *contest.arguments, target)[0]


def flags(parser: argparse.ArgumentParser) -> None:
    add_races(parser, DEFAULT)


def main(races: list[str]) -> Tables:
    header("Counts for one call under jit, with the sizes of an accelerator")
    table = Table("ours, L-BFGS", "loop trips", "kernels", "transfers", "callbacks")
    for name in races:
        both = [
            (x.trips, x.kernels, x.loop_tests + x.conditionals, x.callbacks)
            for x in in_a_new_process(run, name)
        ]
        table.add(f"`{name}`", *zip(*both, strict=True))
    return Tables(counts=table)
