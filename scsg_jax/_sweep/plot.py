"""Curves of a comparison, drawn with matplotlib."""

from collections.abc import Mapping
from typing import Any

try:
    import matplotlib
except ImportError as error:
    raise ImportError("plots need matplotlib; install it with: pip install matplotlib") from error


def draw(curves: Mapping[str, Any], label: str, ax: Any = None, legend: bool = True) -> Any:
    """Draws each curve's mean and a band of one standard error, in the order given."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    colours = matplotlib.colormaps["tab10"]
    for i, (name, curve) in enumerate(curves.items()):
        colour, style = colours(i % 10), ["-", "--", "-.", ":"][i % 4]
        ax.plot(curve.passes, curve.mean, style, color=colour, label=name, linewidth=1.6)
        low, high = curve.mean - curve.stderr, curve.mean + curve.stderr
        ax.fill_between(curve.passes, low, high, color=colour, alpha=0.18, linewidth=0)
    ax.set(xlabel="passes through the data", ylabel=label)
    ax.margins(x=0)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        ax.legend(frameon=False)
    return ax
