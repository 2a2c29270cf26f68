"""The host's side of a run outside `jit`: it calls the compiled loop for a moment at a time."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from scsg_jax._basics.tree import is_traced
from scsg_jax._solve.limits import Options

T = TypeVar("T")

_SECONDS_PER_CALL = 0.25
_FIRST_QUOTA = 64.0
NO_QUOTA = np.float32(np.inf)


def drive(
    advance: Callable[[T, Any], tuple[T, Any]],
    run: T,
    observe: Callable[[T], None] | None = None,
) -> T:
    """Calls `advance(run, quota)` until nothing is left, fitting the quota to the clock.

    `observe` may end that by raising `StopIteration`.
    """
    quota = _FIRST_QUOTA
    while True:
        started = time.perf_counter()
        run, unfinished = advance(run, np.float32(quota))
        if is_traced(unfinished):  # the loss holds a value that is being mapped
            return advance(run, NO_QUOTA)[0]
        more = np.any(jax.device_get(jax.block_until_ready(unfinished)))
        speed = np.float32(_SECONDS_PER_CALL / (time.perf_counter() - started))
        try:
            if observe is not None:
                observe(run)
        except StopIteration:
            return run
        if not more:
            return run
        if isinstance(unfinished, jax.Array) and not unfinished.is_fully_addressable:
            speed = multihost_utils.broadcast_one_to_all(speed)  # all must pause at one place
        quota = max(1.0, quota * min(8.0, float(speed)))


@contextlib.contextmanager
def progress_bar(show: bool, options: Options, size: int) -> Iterator[Callable[..., None]]:
    """Gives a function that takes the examples drawn, the stages done and the gap, of any runs."""
    by_passes = options.max_passes is not None and np.isfinite(options.max_passes)
    total = options.max_passes if by_passes else options.num_stages
    layout = "{percentage:3.0f}%|{bar}| {n:.4g}/{total:.4g} {unit} [{elapsed}<{remaining}{postfix}]"
    if not show:
        yield lambda examples, stages, gap: None
        return
    unit = "passes" if by_passes else "stages"
    with tqdm(total=float(total or 0), unit=unit, bar_format=layout if total else None) as bar:

        def update(examples: Any, stages: Any, gap: Any) -> None:
            if not np.isnan(gap).all():
                bar.set_postfix_str(f"gap about {np.nanmean(gap):.1e}", refresh=False)
            done = np.asarray(examples) @ [2.0**32, 1] / size if by_passes else stages
            bar.update(float(np.minimum(done, total or np.inf).mean()) - bar.n)

        yield update


def check_observers(traced: bool, progress: bool, callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the state, but it is {callback!r}.")
    if traced and (progress or callback):
        raise ValueError(
            "progress and callback do not work under jit or vmap; call this outside them (it "
            "compiles itself), or use record_at."
        )
