"""Products of a matrix and a vector, in full precision only where there is another.

A CPU has one precision, yet JAX 0.12.2 takes four times as long there for such a product if it is
asked for the highest. The choice is left until the program is lowered, so one that is exported from
a CPU to an accelerator keeps its precision.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from scsg_jax._basics import internals

T = TypeVar("T")

LARGE = 2**15  # entries of a matrix, below which the product is quick anyway


def by_platform(function: Callable[[], T]) -> T:
    """`function()`, whose large products of a matrix and a vector ask a CPU for no precision."""
    full, shapes = jax.make_jaxpr(function, return_shape=True)()
    asked = internals.jaxpr_of(full).eqns
    plain = [x.replace(params=x.params | {"precision": None}) if _is_slow(x) else x for x in asked]
    program = internals.with_equations(full, asked)
    if any(map(_is_slow, asked)):
        cpu = internals.with_equations(full, plain)
        program = functools.partial(lax.platform_dependent, cpu=cpu, default=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), program())


def _is_slow(equation: Any) -> bool:
    if equation.primitive is not lax.dot_general_p:
        return False
    if equation.params["precision"] != (lax.Precision.HIGHEST,) * 2:
        return False
    summed, batch = equation.params["dimension_numbers"]
    first, second = (x.aval for x in equation.invars)
    length = math.prod(first.shape[k] for k in summed[0])
    vector, matrix = sorted((first.size, second.size))
    return not batch[0] and vector == length < matrix and matrix >= LARGE
