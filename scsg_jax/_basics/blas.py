"""Keeping NumPy's factorisations of small matrices on one thread.

LAPACK's threads meet after every column. That gains little on idle cores, and on busy ones each
meeting waits for the scheduler. NumPy has no switch for this, but the OpenBLAS in its wheels does.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_lock = threading.RLock()  # the setting belongs to the process


@functools.cache
def _switch() -> tuple[Callable[[], int], Callable[[int], Any]] | None:
    """How to get and to set the number of threads, or None under another BLAS."""
    try:
        library = ctypes.CDLL(np.linalg._umath_linalg.__file__)  # type: ignore[attr-defined]
    except (AttributeError, OSError):
        return None
    for prefix, suffix in itertools.product(("scipy_", ""), ("64_", "")):
        get, put = (f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set"))
        if hasattr(library, get) and hasattr(library, put):
            return getattr(library, get), getattr(library, put)
    return None


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    if (switch := _switch()) is None:
        yield
        return
    with _lock:
        before = switch[0]()
        switch[1](1)
        try:
            yield
        finally:
            switch[1](before)
