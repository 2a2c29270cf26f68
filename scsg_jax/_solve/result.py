"""What a run returns."""

from typing import NamedTuple

import jax
import numpy as np

from scsg_jax._core.tree import PyTree, pytree
from scsg_jax._state import State, Status


class History(NamedTuple):
    """One entry for each point of `record_at`. An entry that the run never reached is NaN.

    Attributes:
        passes: The cost at the stage end that was recorded.
        metrics: The pytree that `metrics` returned there, with a leading axis over the points.
    """

    passes: jax.Array
    metrics: PyTree


@pytree
class Result:
    """The outcome of a run. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        params: The last stage end.
        average_params: The mean of the stage ends, without the starting point.
        status: Why the run stopped: an integer array that equals a member of `Status`.
        num_stages: The stages completed since `init`.
        passes: Examples drawn / n, the paper's count.
        gradient_passes: Gradients evaluated / n.
        history: What `record_at` asked for, or None.
        state: Pass it to `resume`, or checkpoint it.
        gap: The estimate of f − f* at `params`, which errs on the high side. NaN if the method
            has none, or the call ran no stage.
    """

    params: PyTree
    average_params: PyTree
    status: jax.Array
    num_stages: jax.Array
    passes: jax.Array
    gradient_passes: jax.Array
    history: History | None
    state: State
    gap: jax.Array = np.nan  # type: ignore[assignment]

    def __repr__(self) -> str:
        fields = self.status, self.num_stages, self.passes, self.gradient_passes, self.gap
        try:
            status, stages, passes, gradients, gap = (np.asarray(x, np.float64) for x in fields)
            tally = {Status(code).name: np.sum(status == code) for code in np.unique(status)}
        except (TypeError, ValueError):  # traced, or mapped to something other than its arrays
            return f"Result(params={self.params!r}, ...)"
        cost = f"{passes.mean():.4g} passes, {gradients.mean():.4g} gradient passes"
        if not np.isnan(gap).all():
            cost += f", gap about {np.nanmean(gap):.1e}"
        if not status.shape:
            return f"Result({next(iter(tally))} after {int(stages):,} stages, {cost})"
        counts = ", ".join(f"{number} {name}" for name, number in tally.items())
        return f"Result({' × '.join(map(str, status.shape))} runs: {counts}; on average {cost})"
