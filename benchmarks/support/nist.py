"""The 27 curve fits of NIST's Statistical Reference Datasets, read from their own files."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

VARIABLE = "SCSG_JAX_NIST"
_FUNCTIONS = "arctan", "cos", "exp", "pi", "sin"


class Curve(NamedTuple):
    name: str
    formula: str  # in Python, of b[k] and the columns x[k]
    data: tuple[np.ndarray, np.ndarray]  # with a row of x for each point
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray  # the certified standard deviations

    def model(self, library: Any, b: Any, x: Any) -> Any:
        names = {name: getattr(library, name) for name in _FUNCTIONS}
        return eval(self.formula, {"__builtins__": {}}, names | {"b": b, "x": x})

    def residuals(self, b: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.model(np, np.asarray(b, float), self.data[0].T) - self.data[1]

    def squares(self, b: Any) -> float:
        return float(np.sum(self.residuals(b) ** 2))

    def _rounding(self, bits: int) -> float:
        return float(np.sum((4 * np.finfo(f"float{bits}").eps * self.data[1]) ** 2))

    def is_solved(self, b: Any, bits: int) -> bool:
        """To 0.1% of the certified sum of squares, or to the rounding of the data."""
        return self.squares(b) <= 1.001 * self.squares(self.certified) + self._rounding(bits)

    def can_descend(self, b: Any, bits: int) -> bool:
        """Whether SciPy gains more than that, if it goes on from `b` in float64."""
        least = 2 * least_squares(self.residuals, np.asarray(b, float)).cost
        return self.squares(b) > 1.001 * least + self._rounding(bits)


def read(path: Path) -> Curve:
    text = path.read_text("ascii")
    side, formula = re.findall(r"^\s+(y|log\[y\]) +=(.*?)\+\s+e\s*$", text, re.M | re.S)[0]
    formula = "".join(formula.split()).translate(str.maketrans("[]", "()"))
    if not re.fullmatch(rf"([-+*/().\d]|b|x|{'|'.join(_FUNCTIONS)})+", formula):
        raise ValueError(f"{path} has a model that is not understood: {formula}")
    formula = re.sub(r"\b([bx])(\d?)\b", lambda x: f"{x[1]}[{int(x[2] or 1) - 1}]", formula)
    table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)$", text, re.M), ndmin=2).T
    rows = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    y = rows[:, 0] if side == "y" else np.log(rows[:, 0])
    return Curve(path.stem, formula, (rows[:, 1:], y), table[:2], table[2], table[3])


def curves() -> list[Curve]:
    if VARIABLE not in os.environ:
        raise SystemExit(f"Set {VARIABLE} to a folder with the .dat files of NIST's curve fits.")
    return [read(path) for path in sorted(Path(os.environ[VARIABLE]).glob("*.dat"))]
