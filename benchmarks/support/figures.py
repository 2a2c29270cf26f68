"""The figures that some benchmarks draw for the docs."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

FOLDER = Path(__file__).parents[2] / "docs" / "figures"


def figure(panels: int = 1, size: Any = None, sharey: bool = True) -> tuple[Figure, Any]:
    canvas = Figure(figsize=size or (1.2 + 5 * panels, 4), layout="constrained")
    axes = canvas.subplots(1, panels, sharey=sharey, squeeze=False)[0]
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return canvas, axes


def save(canvas: Figure, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    canvas.savefig(FOLDER / f"{name}.png", dpi=110)
