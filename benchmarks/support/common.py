"""Timing, data and output for the benchmarks."""

import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import scsg_jax as sj
from scsg_jax._cli.datasets import load, read_idx

KEY = jax.random.key(0)
_VARIABLES = {"MNIST": "SCSG_JAX_MNIST", "Fashion-MNIST": "SCSG_JAX_FASHION_MNIST"}


def images(name: str = "MNIST") -> tuple[np.ndarray, np.ndarray]:
    """Pixels / 256 and labels, from the folder of IDX files that an environment variable names."""
    if _VARIABLES[name] not in os.environ:
        raise SystemExit(f"Set {_VARIABLES[name]} to a folder with {name}'s IDX files.")
    return load(os.environ[_VARIABLES[name]])[1:]


def test_images() -> tuple[np.ndarray, np.ndarray]:
    """The same for MNIST's 10,000 test images."""
    folder = Path(os.environ[_VARIABLES["MNIST"]])
    pixels, labels = (read_idx(next(folder.glob(f"t10k-{x}*"))) for x in ("images", "labels"))
    return pixels.reshape(len(pixels), -1) / np.float32(256), labels.astype(np.int32)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(functions: dict[Any, Callable[[], Any]], rounds: int = 7) -> dict[Any, float]:
    """The least time of each, after a warm-up. They take turns, so that drift hits all alike."""
    times = [{name: timed(f)[0] for name, f in functions.items()} for _ in range(rounds + 1)]
    return {name: min(round_[name] for round_ in times[1:]) for name in functions}


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where nothing has been traced, compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def kilobytes(field: str) -> int:
    """One of Linux's figures for the memory of this process, such as VmRSS."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def header(title: str) -> None:
    device = jax.devices()[0].device_kind
    print(f"\n{title} (JAX {jax.__version__}, Python {platform.python_version()}, {device})")


def row(*cells: Any) -> None:
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(shown) + " |", flush=True)


def on_coefficients(l1: float = 0.0, l2: float = 0.0) -> sj.penalties.Penalty:
    """The l1 penalty if it has a strength, and else the l2. Both leave the intercept free."""
    mask = {"coef": True, "intercept": False}
    return sj.penalties.l1(l1, mask=mask) if l1 else sj.penalties.l2(l2, mask=mask)


def paper_loss(weights: jax.Array, example: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The loss of section 5 as a user would write it, for weights of either layout."""
    a, label = example
    logits = jnp.pad(weights @ a if weights.shape[1] == len(a) else a @ weights, (1, 0))
    return jax.nn.logsumexp(logits) - logits[label]


def paper_data() -> tuple[np.ndarray, np.ndarray]:
    X, y = images()
    return np.column_stack([X, np.ones(len(X), np.float32)]), y


def logistic_problem(n: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal features, and labels from a logistic model with margins of variance 1."""
    rng = np.random.default_rng(seed)
    truth = (rng.normal(size=d) / np.sqrt(d)).astype(np.float32)
    X = rng.standard_normal((n, d), np.float32)
    return X, (X @ truth + rng.logistic(size=n) > 0).astype(np.float32)


def logistic_loss(weights: jax.Array, example: tuple[jax.Array, jax.Array]) -> jax.Array:
    margin = example[0] @ weights
    return jax.nn.softplus(margin) - example[1] * margin
