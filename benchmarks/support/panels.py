"""Generated panels with fixed effects, and their minima by a direct solve in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

COLUMNS = ("plain", "year", "square", "interaction", "dummies", "timestamp", "cube")
EFFECTS = (
    "units",
    "trends",
    "slopes",
    "nested",
    "crossed",
    "neighbours",
    "three",
    "both trends",
    "groups' trends",
    "many trends",
)
FAMILIES = ("squares", "poisson", "logit")


class Panel(NamedTuple):
    """`design` has a column for each parameter, in the order of the leaves of `start`."""

    name: str
    loss: Callable[..., Any]
    start: dict[str, np.ndarray]
    data: dict[str, np.ndarray]
    weights: np.ndarray | None
    design: sp.csr_matrix
    family: str

    def value(self, flat: np.ndarray) -> float:
        return float(
            np.average(
                _link(self.family, self.design @ flat, self.data["y"], np), weights=self.weights
            )
        )

    def minimum(self) -> np.ndarray:
        """By Newton's method. The dense columns are orthogonalised, and the levels factored."""
        y, width = self.data["y"], self.data["x"].shape[1]
        weights = np.ones(len(y)) if self.weights is None else self.weights
        levels, dense = self.design[:, :-width], self.design[:, -width:].toarray()
        flat = np.zeros(self.design.shape[1])
        for _ in range(2 if self.family == "squares" else 40):
            slopes, curvatures = (
                weights * x for x in _derivatives(self.family, self.design @ flat, y)
            )
            roots = np.sqrt(curvatures + 1e-30)
            project = _projection(sp.diags(roots) @ levels)
            both = np.column_stack([dense * roots[:, None], -slopes / roots])
            responses, rest = project(both)
            sizes = np.linalg.norm(both[:, :-1], axis=0)
            left, values, right = np.linalg.svd(rest[:, :-1] / sizes, full_matrices=False)
            own = (
                right.T @ (left.T @ rest[:, -1] / np.where(values > 1e-12, values, np.inf)) / sizes
            )
            step, before = np.r_[responses @ np.r_[-own, 1], own], self.value(flat)
            with np.errstate(over="ignore"):
                flat = next(
                    (x for k in range(20) if self.value(x := flat + step / 2**k) <= before), flat
                )
            if before - self.value(flat) < 1e-9:
                break
        return flat


def _projection(levels: sp.csr_matrix) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From some columns to their least-squares coefficients and residuals."""
    gram = (levels.T @ levels).tocsc()
    shifted = gram + sp.diags(1e-11 * gram.diagonal() + 1e-20)
    factor = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def project(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros((levels.shape[1], columns.shape[1]))
        for _ in range(5):
            found += factor.solve(levels.T @ (columns - levels @ found))
        return found, columns - levels @ found

    return project


def _link(family: str, z: Any, y: Any, library: Any) -> Any:
    if family == "squares":
        return (z - y) ** 2 / 2
    return (library.exp(z) if family == "poisson" else library.logaddexp(z, 0)) - y * z


def _derivatives(family: str, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if family == "squares":
        return z - y, np.ones_like(z)
    mean = np.exp(z) if family == "poisson" else np.exp(-np.logaddexp(0, -z))
    return mean - y, mean if family == "poisson" else mean * np.exp(-np.logaddexp(0, z))


def panel(seed: int, units: int = 800, rows: int = 24_000, **chosen: str) -> Panel:
    """The seed picks the `columns`, the `effects` and the `family`, unless they are chosen."""
    rng = np.random.default_rng(seed)
    columns = chosen.get("columns", COLUMNS[seed % 7])
    effects = chosen.get("effects", EFFECTS[seed % 10])
    family = chosen.get("family", FAMILIES[seed % 3])
    unit, span = rng.integers(units, size=rows), rng.choice([5, 10, 24, 40])
    year = 2024.0 - rng.integers(span, size=rows)
    t, level = (year - year.mean()) / year.std(), rng.normal(size=units) / 2
    x, kind = level[unit] + t**2 / 2 + rng.normal(size=rows), rng.integers(3, size=rows)
    X, z = {
        "plain": ([x], 0),
        "year": ([x, year, np.ones(rows)], t / 5),
        "square": ([x, year, year**2], t / 5 + t**2 / 6),
        "interaction": ([x, year, x * year, 1e4 * np.exp(level[unit])], t / 5 + x * t / 10),
        "dummies": ([x, year, *(kind == k for k in range(3))], t / 5 + kind / 5),
        "timestamp": ([x, 3.1536e7 * (year - 1970) + 86400 * kind], t / 5),
        "cube": ([x, year - 1900, (year - 1900) ** 2, (year - 1900) ** 3], t**2 / 6 + t**3 / 10),
    }[columns]
    neighbour = np.clip(unit // 4 + rng.integers(-2, 3, rows) * (rng.random(rows) < 0.2), 0, None)
    own: dict[str, Any] = {"a": (unit, None, 1.0)}  # codes, feature, and that as it acts
    own |= {
        "units": {},
        "trends": {"b": (unit, year, t / 2)},
        "slopes": {"b": (unit, x, x / 3), "c": (unit, year, t / 3)},
        "nested": {"b": (unit // 20, None, 1.0)},
        "crossed": {"b": (rng.integers(100, size=rows), None, 1.0)},
        "neighbours": {"b": (neighbour, None, 1.0)},
        "both trends": {"b": (unit, year, t / 2), "c": ((2024 - year).astype(int), None, 0.3)},
        "groups' trends": {"b": (unit // 20, year, t / 2)},
        "many trends": {"b": (unit // 4, year, t / 2)},
        "three": {"b": (neighbour, None, 1.0), "c": ((2024 - year).astype(int), None, 0.3)},
    }[effects]

    z, data, blocks, start = z + 0.2 * x + level[unit], {"unit": unit}, [], {}
    for name, (codes, feature, acting) in own.items():
        start[name] = np.zeros(units if codes is unit else codes.max() + 1)
        z = z + (name != "a") * acting * rng.normal(size=len(start[name]))[codes] / 3
        data |= {} if codes is unit else {name: codes}
        data |= {} if feature is None else {name + "x": _stored(feature)}
        entries = data.get(name + "x", np.ones(rows)), (np.arange(rows), codes)
        blocks.append(sp.csr_matrix(entries, (rows, len(start[name]))))
    data["x"], start["w"] = _stored(np.column_stack(X)), np.zeros(len(X))
    draws = (
        z + rng.normal(size=rows) / 2,
        rng.poisson(np.exp(z.clip(max=5))),
        z + rng.logistic(size=rows) > 0,
    )
    data["y"] = _stored(draws[FAMILIES.index(family)])

    plainly = rng.random() < 0.75

    def loss(p: Any, row: Any) -> Any:
        terms = (
            p[k][row.get(k, row["unit"])] * row[k + "x"]
            if k + "x" in row
            else p[k][row.get(k, row["unit"])]
            for k in own
        )
        # Nothing can be centred across the second form.
        dense = row["x"] @ p["w"] if plainly else jnp.where(True, row["x"] @ p["w"], 0)
        return _link(family, sum(terms, dense), row["y"], jnp)

    weights = rng.gamma(2, size=rows) * (rng.random(rows) > 0.1) if rng.random() < 0.25 else None
    name = f"{family}, {columns}, {effects}, {span} years" + ", weights" * (weights is not None)
    name += ", masked" * (not plainly)
    return Panel(name, loss, start, data, weights, sp.hstack([*blocks, data["x"]]).tocsr(), family)


def _stored(values: np.ndarray) -> np.ndarray:
    """Both solvers get the numbers that float32 can hold."""
    return values.astype(np.float32).astype(float)
