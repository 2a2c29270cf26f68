"""Coordinates in which a model's features are centred, and conversions to and from the user's.

With a centre μ the features are a − μ and the intercept is b + coef · μ. That is the same model,
without the cancellation that a column such as a timestamp would cause.
"""

from typing import Any, ClassVar

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.tree import PyTree, flatten, is_float, pytree, rounded
from scsg_jax._data.base import Data
from scsg_jax._data.sparse import map_spans
from scsg_jax._objective.compensated import add_dot
from scsg_jax._sampling.batches import Examples, spread_rows

_PILOT_ROWS = 32


@pytree
class Centre:
    """The user's own coordinates. A subclass centres some features.

    Attributes:
        is_set: Whether it has features to centre.
        rounds_coarsely: Whether many intercepts cancel a feature, each with a rounding of its own.
    """

    is_set: ClassVar[bool] = False
    rounds_coarsely: ClassVar[bool] = False

    def shifted(self, change: PyTree, sign: int, exactly: bool = True) -> PyTree:
        """Into these coordinates (1) or back (−1). JAX can transpose it unless `exactly`."""
        return change

    def transposed(self, grad: PyTree, sign: int) -> PyTree:
        """A gradient in the user's coordinates (1), or from those into these (−1)."""
        return grad

    def offsets(self, scale: PyTree) -> PyTree:
        """What it took off each parameter's feature, in units where the curvature is 1."""
        return zeros_like(scale)

    def simplified(self) -> "Centre":
        """No centre at all, if this one is known to change nothing."""
        return self

    def to_local(self, params: PyTree) -> PyTree:
        """The user's parameters in these coordinates."""
        return self.shifted(params, 1)

    def to_stored(self, params: PyTree, dtypes: tuple[Any, ...]) -> PyTree:
        """Parameters in the user's coordinates, rounded to what the user's `dtypes` can hold."""
        return _rounded(self.shifted(params, -1), dtypes)


@pytree
class LinearCentre(Centre):
    """Of a ready-made linear model with an intercept."""

    is_set: ClassVar[bool] = True

    features: jax.Array  # μ

    def shifted(self, change: PyTree, sign: int, exactly: bool = True) -> PyTree:
        if xp.known_zero(self.features):
            return change
        old, coef, centre = change["intercept"], change["coef"], sign * self.features
        new = add_dot(old, coef, centre) if exactly else old + xp.matmul(coef, centre)
        return change | {"intercept": new.astype(old.dtype)}

    def transposed(self, grad: PyTree, sign: int) -> PyTree:
        coef = grad["coef"] + grad["intercept"][..., None] * (sign * self.features)
        return grad | {"coef": coef.astype(grad["coef"].dtype)}

    def offsets(self, scale: PyTree) -> PyTree:
        coef = self.features * scale["coef"] / scale["intercept"][..., None]
        return zeros_like(scale) | {"coef": coef}

    def simplified(self) -> Centre:
        return Centre() if xp.known_zero(self.features) else self

    def to_stored(self, params: PyTree, dtypes: tuple[Any, ...]) -> PyTree:
        """The intercept makes up for the coefficients' rounding."""
        return super().to_stored(params | {"coef": _rounded(params, dtypes)["coef"]}, dtypes)


def _rounded(params: PyTree, dtypes: tuple[Any, ...]) -> PyTree:
    leaves, structure = flatten(params)
    return structure.unflatten(map(rounded, leaves, dtypes))


def pilot_rows(data: Data) -> Examples:
    """A few rows from all over the data, the same each time."""
    return data.take(Examples(xp.asarray(spread_rows(data.size, _PILOT_ROWS), xp.int32)))


def typical(rows: jax.Array) -> jax.Array:
    """One row's entry for each column whose entries are near that one, so subtracting is exact."""
    near = xp.abs(rows - rows[0]) < xp.abs(rows[0]) / 4
    return xp.where(near.mean(axis=0) > 0.9, rows[0], 0)


def least_variation(data: Data) -> jax.Array:
    """By what share of its size the flattest feature varies.

    Beside an intercept, it makes an eigenvalue of about the square of that, unless it is centred.
    """
    least, pilot, entries = xp.float32(1), pilot_rows(data).rows, data.entries
    for rows in jax.tree.leaves(pilot if entries is None else map_spans(entries.densify, pilot)):
        if is_float(rows) and rows.ndim > 1 and rows.size:
            width = xp.ptp(rows, axis=0)
            least = xp.fmin(least, xp.where(width > 0, width / xp.abs(rows[0]), 1).min())
    return least
