"""Which entries of its arguments a function reads."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Window = tuple[slice, ...]  # of an argument; () is all of it


def windows(jaxpr: Any, variable: Any) -> Iterator[Window]:
    """Dead operations count, since Python may have looked at their results, as in `x[0] == "a"`."""
    if any(variable is x for x in jaxpr.outvars):
        yield ()
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        for k in (k for k, x in enumerate(equation.invars) if x is variable):
            if name == "slice":
                strides = params["strides"] or [1] * variable.aval.ndim
                yield tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            elif name == "jit":
                inner = params["jaxpr"].jaxpr
                yield from windows(inner, inner.invars[k])
            else:
                yield ()


def as_mask(shape: tuple[int, ...], some: list[Window]) -> Any:
    """True if the windows cover the argument, or else an array that says which entries they do."""
    if () in some:
        return True
    mask = np.zeros(shape, bool)
    for window in some:
        mask[window] = True
    return True if mask.all() else mask
