"""A function whose values flow where no operand shows it, as through a `jax.Ref`.

Every analysis follows operands. So such a function is sealed in a loop of one step, which none of
them enters: each of its results then depends on each argument, in an unknown way.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from scsg_jax._basics import internals


def hides_its_flow(closed: Any) -> bool:
    jaxpr = internals.jaxpr_of(closed)
    return bool(internals.unknown_effects(closed)) or _has_a_ref(jaxpr)


def _has_a_ref(jaxpr: Any) -> bool:
    return any(
        any(internals.is_ref(x.aval) for x in (*equation.invars, *equation.outvars))
        or any(map(_has_a_ref, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def sealed(closed: Any) -> Callable[..., Any]:
    """It takes and gives flat lists. Of a `Ref` that it closes over, it has the present value."""
    refs = [internals.is_ref(x.aval) for x in internals.jaxpr_of(closed).constvars]
    if {"WriteEffect", "AccumEffect"} & set(internals.unknown_effects(closed)):
        raise TypeError(
            "a function writes to a jax.Ref that it closes over, but it is evaluated many times "
            "and in any order; make the Ref inside the function, or only read it."
        )
    values = [x[...] if is_ref else x for x, is_ref in zip(closed.consts, refs, strict=True)]

    def call(*args: Any) -> Any:
        def step(*_: Any) -> Any:
            own = [jax.new_ref(x) if is_ref else x for x, is_ref in zip(values, refs, strict=True)]
            return None, internals.evaluate(closed, own, *args)

        return [x[0] for x in jax.lax.scan(step, None, length=1)[1]]

    return call
