"""What `covariance` returns."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from scsg_jax._basics.tree import PyTree, leaf_name, pytree

_Z = 1.959964  # a normal variable is within this many errors of its mean 95% of the time
_WHOLE, _ENDS = 40, 3  # the most lines of a whole table; those at each end of a shortened array


@pytree
class Covariance:
    """The sampling covariance of an estimate. It is a pytree, and prints as a table.

    Attributes:
        estimate: The parameters, or the value of `of`.
        std_errors: Shaped like `estimate`. Infinite for an entry that the data does not determine.
            A complex entry has the errors of its real and imaginary parts.
        matrix: In the order of `jax.flatten_util.ravel_pytree(estimate)`, with a complex array's
            real parts before its imaginary ones. An undetermined entry's covariances are NaN,
            like those of one whose variance is too small or too large for the dtype.
    """

    estimate: PyTree
    std_errors: PyTree
    matrix: jax.Array

    def __repr__(self) -> str:
        try:
            estimate, errors = jax.tree.map(_numbers, (self.estimate, self.std_errors))
        except (TypeError, ValueError):  # traced, or its leaves are not arrays
            return f"Covariance(estimate={self.estimate!r}, ...)"
        lines = [("", "estimate", "std. error", "2.5%", "97.5%"), *_lines(estimate, errors)]
        widths = [max(map(len, column)) for column in itertools.zip_longest(*lines, fillvalue="")]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in lines
        )


def entry_name(path: PyTree, shape: tuple[int, ...], place: int) -> str:
    """As a user would index the estimate, such as `['w'][2, 0]`."""
    index = ", ".join(map(str, np.unravel_index(place, shape))) if shape else ""
    return leaf_name("", path) + (f"[{index}]" if shape else "") or "value"


def _numbers(leaf: jax.Array) -> np.ndarray:
    return np.asarray(leaf, complex if np.iscomplexobj(leaf) else float)


def _lines(estimate: PyTree, errors: PyTree) -> list[tuple[str, ...]]:
    """A long table loses the middle of its long arrays, and then, if need be, its own."""
    leaves = list(zip(jax.tree.leaves_with_path(estimate), jax.tree.leaves(errors), strict=True))
    most = _WHOLE if sum(error.size for _, error in leaves) <= _WHOLE else 2 * _ENDS + 4
    lines = [line for (path, x), error in leaves for line in _of_array(path, x, error, most)]
    if len(lines) <= _WHOLE:
        return lines
    return [*lines[: _WHOLE // 2], ("...",), *lines[1 - _WHOLE // 2 :]]


def _of_array(path: PyTree, x: np.ndarray, errors: np.ndarray, most: int) -> Iterator[tuple]:
    ends = [*range(_ENDS), None, *range(x.size - _ENDS, x.size)]
    for place in range(x.size) if x.size <= most else ends:
        if place is None:
            yield (f"... {x.size - 2 * _ENDS:,} more",)
            continue
        name, value, error = entry_name(path, x.shape, place), x.flat[place], errors.flat[place]
        if np.iscomplexobj(x):
            yield _cells(f"{name}.real", value.real, error.real)
            yield _cells(f"{name}.imag", value.imag, error.imag)
        else:
            yield _cells(name, value, error)


def _cells(name: str, value: float, error: float) -> tuple[str, ...]:
    """With as many digits as tell the ends of the interval apart."""
    ratio = abs(value) / error if 0 < error < np.inf and np.isfinite(value) else 0
    digits = int(np.clip(np.log10(1 + ratio) + 2, 4, 12))
    low, high = (f"{value + side * _Z * error:.{digits}g}" for side in (-1, 1))
    return name, f"{value:.{digits}g}", f"{error:.3g}", low, high
