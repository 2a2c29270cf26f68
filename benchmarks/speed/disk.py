"""Data that is not in memory: a computed source of 10⁹ rows, and a 4 GB memmap. Needs Linux."""

import functools
import tempfile
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header, in_a_new_process, kilobytes, race
from benchmarks.support.results import Table, Tables

D, ROWS = 50, 20_000_000
LOSS = sj.losses.least_squares(intercept=False)
TRUTH = np.linspace(-1, 1, D, dtype=np.float32)
_TABLES = np.random.default_rng(0).standard_normal((3, 4096, D + 1), np.float32) / np.float32(
    3**0.5
)


def computed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row is a sum of three table entries that a hash of its number picks."""
    mixed = rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    values = sum(_TABLES[k][(mixed >> np.uint64(52 - 12 * k)) & np.uint64(4095)] for k in range(3))
    return values[:, :D], values[:, :D] @ TRUTH + values[:, D]


def to_accuracy(data: Any, gap: float | None = 1e-3) -> Any:
    return functools.partial(sj.minimize, LOSS, {"coef": 0 * TRUTH}, data, key=KEY, gap=gap)


def open_files(folder: str) -> tuple[np.ndarray, ...]:
    return tuple(np.load(Path(folder, name), mmap_mode="r") for name in ("X.npy", "y.npy"))


def peak_memory(folder: str, gap: float | None) -> float:
    """In a fresh process: the most memory other than page cache, in GB, sampled every 2 ms."""
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            peak.append(kilobytes("RssAnon"))

    threading.Thread(target=watch).start()
    to_accuracy(open_files(folder), gap)()
    done.set()
    return max(peak) * 1024 / 1e9


def main() -> Tables:
    header("A computed source, and a warm memmap of 4 GB")
    table = Table("", "measured")
    runs = {n: to_accuracy(sj.RowSource(computed, n)) for n in (10**6, 10**9)}
    times = race(runs)
    drawn = [n * float(run().passes) for n, run in runs.items()]
    table.add("a computed source with `gap=1e-3`: examples drawn at n = 10⁶ and 10⁹", drawn)
    table.add("its time at n = 10⁹ over n = 10⁶", times[10**9] / times[10**6])

    with tempfile.TemporaryDirectory() as folder:
        create = functools.partial(np.lib.format.open_memmap, mode="w+", dtype=np.float32)
        X, y = create(f"{folder}/X.npy", shape=(ROWS, D)), create(f"{folder}/y.npy", shape=(ROWS,))
        for start in range(0, ROWS, 10**5):
            X[start : start + 10**5], y[start : start + 10**5] = computed(start + np.arange(10**5))
        X.flush()
        mapped = open_files(folder)
        on_disk = to_accuracy(mapped)
        table.add("a 4 GB memmap: % of the rows drawn for that gap", 100 * float(on_disk().passes))
        peaks = [in_a_new_process(peak_memory, folder, gap) for gap in (1e-3, None)]
        table.add("GB of memory other than page cache, with that gap and without", peaks)
        stores = {"disk": mapped, "memory": jax.device_put(jax.tree.map(np.array, mapped))}
        run = functools.partial(sj.minimize, LOSS, {"coef": 0 * TRUTH}, key=KEY)
        methods = {
            "`auto`": (sj.auto(), {"gap": 1e-3}),
            "`scsg`, B = 10⁴": (sj.scsg(1e-4, 10**4), {"num_stages": 40}),
            'the same with `inner_source="batch"`': (
                sj.scsg(1e-4, 10**4, inner_source="batch"),
                {"num_stages": 40},
            ),
        }
        for name, (method, limit) in methods.items():
            times = race({k: functools.partial(run, x, method, **limit) for k, x in stores.items()})
            table.add(f"warm memmap over memory: {name}", times["disk"] / times["memory"])
    return Tables(costs=table)
