"""Whether a function is mere arithmetic, so that meaningless input gives at worst a NaN."""

from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from scsg_jax._basics.tree import PyTree
from scsg_jax._tracing.functions import Function

_MAY_NOT_RETURN = "while", "callback", "debug", "check", "ffi"  # in the name of a primitive


def is_straight(functions: PyTree) -> bool:
    """Whether no `Function` in a tree has a loop of open length, or calls anything outside JAX."""
    leaves = jax.tree.leaves(functions, is_leaf=lambda x: isinstance(x, Function))
    listings = (x.computation.listing for x in leaves if isinstance(x, Function))
    return all(_straight(x.operations) for x in listings)


def _straight(operations: Iterable[Any]) -> bool:
    return all(
        not any(word in x.primitive.name for word in _MAY_NOT_RETURN)
        and all(_straight(body.eqns) for body in jaxprs_in_params(x.params))
        for x in operations
    )
