"""What a run returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, is_traced
from scsg_jax._runtime.settings import relaxed
from scsg_jax._state import State, Status

NO_GAP, LARGEST_GAP = -1.0, 1e38  # which stand for NaN and infinity


class History(NamedTuple):
    """One entry for each point of `record_at`. An entry that the run never reached is NaN.

    Attributes:
        passes: The cost at the stage end that was recorded.
        metrics: The pytree that `metrics` returned there, with a leading axis over the points.
    """

    passes: jax.Array
    metrics: PyTree


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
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
        state: Pass it to `resume`, or checkpoint it. For a checkpoint of the whole result, see
            "Opening a saved `Result`" in the recipes.
    """

    params: PyTree
    average_params: PyTree
    status: jax.Array
    num_stages: jax.Array
    passes: jax.Array
    gradient_passes: jax.Array
    history: History | None
    state: State
    _gap: Any = None  # finite, so that `jax_debug_nans` lets a healthy result out of `jit`

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        """Without a gap there is no field for it, as in the first checkpoints of format 1."""
        names = tuple(x.name for x in dataclasses.fields(self))[: -1 if self._gap is None else None]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], fields: Any) -> "Result":
        return cls(*fields)

    @property
    @relaxed
    def gap(self) -> jax.Array:
        """The estimate of f − f* at `params`, which errs on the high side.

        It is NaN if the method has none, if the call ran no stage, or if `tol` ended the run
        before there was one.
        """
        held = self._gap
        if held is None:
            held = np.full(np.shape(self.passes), NO_GAP, self.passes.dtype)
        held = held if is_traced(held) else np.asarray(held)
        with xp.using_host(not is_traced(held)):
            gap = xp.where(held < 0, np.nan, xp.where(held < LARGEST_GAP, held, np.inf))
        return gap if is_traced(gap) else jax.device_put(gap)

    @relaxed
    def __repr__(self) -> str:
        fields = self.status, self.num_stages, self.passes, self.gradient_passes
        try:
            status, stages, passes, gradients = (np.asarray(x, np.float64) for x in fields)
            gap = np.asarray(self.gap, np.float64)
            tally = {Status(code).name: np.sum(status == code) for code in np.unique(status)}
        except (AttributeError, TypeError, ValueError):  # traced, or its leaves are not arrays
            return f"Result(params={self.params!r}, ...)"
        cost = f"{passes.mean():.4g} passes, {gradients.mean():.4g} gradient passes"
        if not np.isnan(gap).all():
            cost += f", gap about {np.nanmean(gap):.1e}"
        if not status.shape:
            return f"Result({next(iter(tally))} after {int(stages):,} stages, {cost})"
        counts = ", ".join(f"{number} {name}" for name, number in tally.items())
        return f"Result({' × '.join(map(str, status.shape))} runs: {counts}; on average {cost})"
