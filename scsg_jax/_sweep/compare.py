"""Several methods on one problem, under one count of cost."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from scsg_jax._basics import checks
from scsg_jax._basics.tree import Loss, PyTree
from scsg_jax._methods.interface import Method
from scsg_jax._penalties.base import Penalty
from scsg_jax._runtime.settings import relaxed
from scsg_jax._state import Status
from scsg_jax._sweep.sweep import Sweep, sweep

_WINDOW = 5  # powers of two that tuning tries at once
_MOST_WINDOWS = 5


class Curve(NamedTuple):
    """One method at its best step size.

    Attributes:
        step_size: That step size, or None for a method that has none.
        passes: Evenly spaced costs, from 0 to `max_passes`.
        mean: The mean over seeds of log10 of the metric at each. NaN if a seed diverged.
        stderr: The standard error of that mean.
        gradients_per_example: Multiply `passes` by this to count gradients instead.
    """

    step_size: float | None
    passes: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    gradients_per_example: float

    @property
    def _score(self) -> tuple[float, float]:
        """Of curves that end on the floor, the one that gets there first is best."""
        return (self.mean[-1], self.mean.sum()) if np.isfinite(self.mean[-1]) else (math.inf, 0)


class _Trial(NamedTuple):
    """The seeds of one step size, at their stage ends."""

    step_size: float | None
    passes: np.ndarray  # (seeds, points), like the next
    values: np.ndarray
    diverged: np.ndarray  # (seeds,)
    gradients_per_example: float

    def curve(self, points: np.ndarray, floor: float) -> Curve:
        def interpolate(passes: np.ndarray, logs: np.ndarray, diverged: bool) -> np.ndarray:
            known = ~np.isnan(passes) & np.isfinite(logs)
            if not known.any():
                return np.full_like(points, np.nan)
            after = logs[known][-1] if known[-1] and not diverged else np.nan
            return np.interp(points, passes[known], logs[known], right=after)

        logs = np.log10(np.maximum(self.values, floor))
        seeds = np.array(list(map(interpolate, self.passes, logs, self.diverged)))
        spread = seeds.std(axis=0, ddof=1) if len(seeds) > 1 else np.full_like(points, np.nan)
        stderr = spread / math.sqrt(len(seeds))
        return Curve(self.step_size, points, seeds.mean(axis=0), stderr, self.gradients_per_example)


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table.

    Attributes:
        curves: A `Curve` for each name.
        label: What the curves show.
    """

    curves: dict[str, Curve]
    label: str

    def __repr__(self) -> str:
        passes = next(iter(self.curves.values())).passes
        marks = sorted({round((len(passes) - 1) * share) for share in (0.2, 0.6, 1)})
        rows = [
            ["method", "step size", *(f"pass {passes[i]:.3g}" for i in marks), "gradients/draw"]
        ]
        for name, curve in self.curves.items():
            values = [_format(curve.mean[i], curve.stderr[i]) for i in marks]
            step = "-" if curve.step_size is None else f"{curve.step_size:.3g}"
            rows.append([name, step, *values, f"{curve.gradients_per_example:.2f}"])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = (
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows
        )
        return "\n".join([f"{self.label}, mean over seeds ± standard error", *lines])

    def plot(self, ax: Any = None) -> Any:
        """Draws the curves, with bands of one standard error, and returns the matplotlib axes."""
        from scsg_jax._sweep.plot import draw

        return draw(self.curves, self.label, ax)


def _format(mean: float, stderr: float) -> str:
    if np.isnan(mean):
        return "diverged"
    return f"{mean:.2f}" if np.isnan(stderr) else f"{mean:.2f} ± {stderr:.2f}"


@relaxed
def compare(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    methods: Mapping[str, Method],
    *,
    key: jax.Array,
    num_seeds: int = 10,
    max_passes: float = 5,
    step_sizes: Any = None,
    metric: str | Callable[[PyTree], jax.Array] = "grad_norm_sq",
    num_points: int = 20,
    weights: Any = None,
    penalty: Penalty | None = None,
    progress: bool = False,
    starts: Callable[[jax.Array, PyTree], PyTree] | None = None,
) -> Comparison:
    """Runs several methods with the same seeds, each at its best step size, against passes.

    Methods are measured at stage ends only, and their stages differ in length. To compare them at
    equal cost, each run's log10 metric is interpolated linearly between its stage ends.

    Args:
        loss: As in `minimize`, like `params`, `data`, `key`, `weights` and `penalty`.
        methods: A name for each method.
        num_seeds: Runs for each method and step size.
        max_passes: Where the curves end, and where step sizes are judged.
        step_sizes: None keeps each method's own. A list is tried for every method that has a step
            size. `"tune"` tries its own times powers of two, until the best is not at an edge. A
            dict gives one of these for each name.
        metric: `"grad_norm_sq"`, `"loss"`, or a positive function of the parameters, such as
            f − f*. If it falls to 0 or less, the curves are cut off where it stops telling runs
            apart, with a warning.
        num_points: The intervals of a curve.
        progress: Show a progress bar over the methods.
        starts: As in `sweep`. Every method gets the same starting points.

    Example:
        ```python
        import jax, jax.numpy as jnp, scsg_jax as sj

        loss, data = lambda m, x: (m - x) ** 2 / 2, jnp.linspace(0, 2, 1000)
        methods = {"SGD": sj.sgd(0.1, 10), "SVRG": sj.svrg(1e-3)}
        print(sj.compare(loss, 0.0, data, methods, key=jax.random.key(0), step_sizes="tune"))
        ```
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            "methods must be a dict of names and methods, such as {'SVRG': sj.svrg(0.1)}."
        )
    if not callable(metric):
        checks.choice("metric", metric, ("grad_norm_sq", "loss"))
    grids = _grids(methods, step_sizes)
    max_passes = checks.positive("max_passes", max_passes)
    points = np.linspace(0, max_passes, checks.count("num_points", num_points) + 1)

    def trials_of(method: Method, grid: Any) -> list[_Trial]:
        runs = sweep(
            loss,
            params,
            data,
            method,
            key=key,
            num_seeds=num_seeds,
            step_sizes=grid,
            max_passes=max_passes,
            record_at=points,
            metrics=metric if callable(metric) else None,
            weights=weights,
            penalty=penalty,
            starts=starts,
        )
        own = [getattr(method, "step_size", None)]
        return _trials(runs, own if grid is None else list(grid), metric)

    tried = {}
    with tqdm(methods.items(), disable=not progress, unit="method") as bar:
        for name, method in bar:
            bar.set_description(name)
            grid = grids[name]
            tunes = isinstance(grid, str)
            tried[name] = _tune(trials_of, method, points) if tunes else trials_of(method, grid)
    floor, least = _floor([trial for own in tried.values() for trial in own])
    if least <= 0:
        checks.warn(
            f"the metric fell to {least:.3g}, which has no logarithm, so the curves are cut off at "
            f"{floor:.3g}; if it is f − f*, find f* more precisely, or lower max_passes."
        )
    curves = {
        name: min((x.curve(points, floor) for x in own), key=lambda curve: curve._score)
        for name, own in tried.items()
    }
    what = "metric" if callable(metric) else {"loss": "f", "grad_norm_sq": "‖∇f‖²"}[metric]
    return Comparison(curves, f"log10 {what}")


def _grids(methods: Mapping[str, Method], step_sizes: Any) -> dict[str, Any]:
    """What to try for each method, checked before anything runs."""
    if not isinstance(step_sizes, Mapping):
        step_sizes = {
            k: step_sizes for k, method in methods.items() if hasattr(method, "step_size")
        }
    for name, method in methods.items():
        if not isinstance(method, Method):
            raise TypeError(
                f"methods[{name!r}] must be a method such as sj.svrg(0.1), not {method!r}."
            )
    for name, grid in step_sizes.items():
        method = methods[checks.choice("a name in step_sizes", name, list(methods))]
        if isinstance(grid, str):
            checks.choice("step_sizes", grid, ("tune",))
        if grid is not None:
            method.with_step_size(1.0)  # raises if it has none
    return {name: step_sizes.get(name) for name in methods}


def _tune(
    trials_of: Callable[[Method, Any], list[_Trial]], method: Any, points: np.ndarray
) -> list[_Trial]:
    """Tries windows of step sizes. They have one length, and so share a compiled program."""
    tried: dict[int, _Trial] = {}
    low = -(_WINDOW // 2)
    for _ in range(_MOST_WINDOWS):
        powers = np.arange(low, low + _WINDOW)
        trials = trials_of(method, float(method.step_size) * 2.0**powers)
        tried |= dict(zip(powers.tolist(), trials, strict=True))
        floor = _floor(list(tried.values()))[0]
        best = min((tried[power].curve(points, floor)._score, power) for power in tried)[1]
        if min(tried) < best < max(tried):
            break
        low = best + 1 if best == max(tried) else best - _WINDOW
    return list(tried.values())


def _floor(trials: list[_Trial]) -> tuple[float, float]:
    """The least that the metric resolves, and the least that it has been.

    One that falls to −δ is uncertain by δ. One that falls to 0 resolves its least other value.
    """
    values = np.concatenate([trial.values for trial in trials])
    finite, start = values[np.isfinite(values)], np.median(values[:, 0])
    least = finite.min(initial=np.inf)
    floor = max(-least, finite[finite > 0].min(initial=np.inf) if least <= 0 else 0)
    if least <= 0 and not floor <= start:
        raise ValueError(
            f"the metric starts at {start:.3g} and falls to {least:.3g}, but compare takes its "
            "logarithm; pass a positive one, such as 'grad_norm_sq' or f − f*."
        )
    return float(floor), float(least)


def _trials(runs: Sweep, step_sizes: list[Any], metric: Any) -> list[_Trial]:
    assert runs.history is not None
    values = runs.history.metrics if callable(metric) else runs.history.metrics[metric]
    if np.shape(values) != runs.history.passes.shape:
        raise ValueError("metric must return a single number.")
    results = runs.results
    passes, values, status, ratio = (
        np.asarray(x, float).reshape(len(step_sizes), results.status.shape[-1], -1)
        for x in (
            runs.history.passes,
            values,
            results.status,
            results.gradient_passes / results.passes,
        )
    )
    values = np.where(np.isnan(passes), np.nan, values)  # a count that was never reached is 0
    diverged, sizes = status[..., 0] == Status.DIVERGED, (x and float(x) for x in step_sizes)
    return list(map(_Trial, sizes, passes, values, diverged, ratio.mean(axis=(1, 2)).tolist()))
