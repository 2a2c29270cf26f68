"""Which entries of its arguments a function reads."""

from typing import Any, NamedTuple

import numpy as np

from scsg_jax._basics import internals

Window = tuple[slice, ...]  # of an argument; () is all of it


class Read(NamedTuple):
    """What a function does with one array."""

    needed: bool = True  # whether its result depends on the array
    entries: Any = True  # those that it touches: True for all, or else a mask


def windows(jaxpr: Any) -> list[list[Window]]:
    """For each input. Dead operations count: Python may look at a result, as in `x[0] == "a"`."""
    found: dict[int, list[Window]] = {id(x): [] for x in jaxpr.invars}
    for x in jaxpr.outvars:
        found.get(id(x), []).append(())
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        given = [(k, found[id(x)]) for k, x in enumerate(equation.invars) if id(x) in found]
        inner = windows(internals.jaxpr_of(params["jaxpr"])) if name == "jit" and given else None
        for k, own in given:
            if name == "slice":
                bounds = params["start_indices"], params["limit_indices"]
                own.append(tuple(map(slice, *bounds, params["strides"] or [1] * len(bounds[0]))))
            else:
                own += [()] if inner is None else inner[k]
    return list(found.values())


def as_mask(shape: tuple[int, ...], some: list[Window]) -> Any:
    """True if the windows cover the array, or else an array that says which entries they do."""
    if () in some:
        return True
    mask = np.zeros(shape, bool)
    for window in some:
        mask[window] = True
    return True if mask.all() else mask
