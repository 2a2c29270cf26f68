"""The feature vectors of some examples as a matrix A, dense or sparse, with products by it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from scsg_jax._basics import rows, xp
from scsg_jax._basics.xp import gather
from scsg_jax._data.sparse import Tile

_FEW_OUTPUTS = 4  # up to which a gather for each beats one gather of short rows


class Dense(NamedTuple):
    matrix: jax.Array  # (b, d)

    def dot(self, coef: jax.Array) -> jax.Array:
        """A coefᵀ, from (K, d) to (b, K)."""
        return rows.times_transposed(self.matrix, coef)

    def transpose_dot(self, residuals: jax.Array) -> jax.Array:
        """residualsᵀ A, from (b, K) to (K, d)."""
        return rows.transposed_times(residuals, self.matrix)

    def max_abs(self) -> jax.Array:
        """The largest magnitude in each column."""
        return rows.column_maxima(self.matrix)

    def squared(self, units: jax.Array) -> "Dense":
        return Dense((self.matrix / units) ** 2)

    def row_norms_sq(self) -> jax.Array:
        return (self.matrix**2).sum(axis=1)


class Sparse(NamedTuple):
    """The same products, in time that follows the entries. `fold(visit, carry)` visits tiles."""

    fold: Callable[[Callable[[Any, Tile], Any], Any], Any]
    shape: tuple[int, int]
    dtype: Any

    def _values(self, tile: Tile) -> jax.Array:
        return tile.values.astype(self.dtype)

    def _over_rows(self, function: Callable[[Tile], jax.Array], *outputs: int) -> jax.Array:
        def visit(total: jax.Array, tile: Tile) -> jax.Array:
            part = function(tile)
            return part if tile.owner is None else total.at[tile.owner].add(part)

        return self.fold(visit, xp.zeros((self.shape[0], *outputs), self.dtype))

    def dot(self, coef: jax.Array) -> jax.Array:
        def products(tile: Tile) -> jax.Array:
            values = self._values(tile)
            if len(coef) > _FEW_OUTPUTS:
                return (gather(coef.T, tile.columns) * values[..., None]).sum(axis=1)
            picked = (gather(row, tile.columns.ravel()).reshape(values.shape) for row in coef)
            return xp.stack([(x * values).sum(axis=1) for x in picked], axis=1)

        return self._over_rows(products, len(coef))

    def transpose_dot(self, residuals: jax.Array) -> jax.Array:
        def visit(total: jax.Array, tile: Tile) -> jax.Array:
            owned = residuals if tile.owner is None else gather(residuals, tile.owner)
            terms = (self._values(tile)[..., None] * owned[:, None]).reshape(-1, *outputs)
            return xp.scatter(total, tile.columns.ravel(), terms, "add")

        outputs = residuals.shape[1:] if residuals.shape[1] > 1 else ()
        total = self.fold(visit, xp.zeros((self.shape[1], *outputs), self.dtype))
        return total.reshape(self.shape[1], -1).T

    def max_abs(self) -> jax.Array:
        def visit(largest: jax.Array, tile: Tile) -> jax.Array:
            return xp.scatter(largest, tile.columns.ravel(), abs(self._values(tile)).ravel(), "max")

        return self.fold(visit, xp.zeros(self.shape[1], self.dtype))

    def squared(self, units: jax.Array) -> "Sparse":
        """A with each entry divided by its column's unit, and then squared."""

        def square(tile: Tile) -> Tile:
            return tile._replace(values=(self._values(tile) / gather(units, tile.columns)) ** 2)

        def fold(visit: Callable[[Any, Tile], Any], carry: Any) -> Any:
            return self.fold(lambda carry, tile: visit(carry, square(tile)), carry)

        return self._replace(fold=fold)

    def row_norms_sq(self) -> jax.Array:
        return self._over_rows(lambda tile: (self._values(tile) ** 2).sum(axis=1))


class Compressed(NamedTuple):
    """The same products on the host, by SciPy."""

    matrix: Any  # CSR

    def dot(self, coef: jax.Array) -> jax.Array:
        if len(coef) > _FEW_OUTPUTS:
            return self.matrix @ coef.T
        return xp.stack([self.matrix @ row for row in coef]).T

    def transpose_dot(self, residuals: jax.Array) -> jax.Array:
        return (self.matrix.T @ residuals).T

    def max_abs(self) -> jax.Array:
        none = np.zeros(self.matrix.shape[1], self.matrix.dtype)
        return xp.scatter(none, self.matrix.indices, abs(self.matrix.data), "max")

    def squared(self, units: jax.Array) -> "Compressed":
        matrix = self.matrix.copy()
        matrix.data = (matrix.data / units.take(matrix.indices)) ** 2
        return Compressed(matrix)

    def row_norms_sq(self) -> jax.Array:
        return self.matrix.power(2) @ np.ones(self.matrix.shape[1], self.matrix.dtype)


class Differences(NamedTuple):
    """The same products for the rows e_first + sign · e_second, of a model with one output."""

    first: jax.Array
    second: jax.Array
    num_items: int
    dtype: Any
    sign: int = -1
    units: jax.Array | None = None  # by whose squares the columns are divided

    def dot(self, coef: jax.Array) -> jax.Array:
        rows = (coef if self.units is None else coef / self.units**2).T.astype(self.dtype)
        if rows.shape[1] > 1:
            return (
                gather(rows, self.first) + self.sign * gather(rows, self.second)
            ) * self._apart()[:, None]
        both = gather(rows[:, 0], self.first) + self.sign * gather(rows[:, 0], self.second)
        return (both * self._apart())[:, None]

    def transpose_dot(self, residuals: jax.Array) -> jax.Array:
        terms = residuals * self._apart()[:, None]
        terms = terms if terms.shape[1] > 1 else terms[:, 0]
        total = xp.zeros((self.num_items, *terms.shape[1:]), self.dtype)
        total = xp.scatter(total, self.first, terms, "add")
        total = xp.scatter(total, self.second, self.sign * terms, "add").reshape(self.num_items, -1)
        return total.T if self.units is None else total.T / self.units**2

    def max_abs(self) -> jax.Array:
        both = xp.concatenate([self.first, self.second])
        ones = xp.tile(self._apart(), 2)
        return xp.scatter(xp.zeros(self.num_items, self.dtype), both, ones, "max")

    def squared(self, units: jax.Array) -> "Differences":
        return self._replace(sign=1, units=units)

    def row_norms_sq(self) -> jax.Array:
        return 2 * self._apart()

    def _apart(self) -> jax.Array:
        return (self.first != self.second).astype(self.dtype)


Features = Dense | Sparse | Compressed | Differences


def differences(first: jax.Array, second: jax.Array, num_items: int, dtype: Any) -> Differences:
    """The rows e_first − e_second."""
    first, second = (x.astype(xp.int32).clip(0, num_items - 1) for x in (first, second))
    return Differences(first, second, num_items, dtype)
