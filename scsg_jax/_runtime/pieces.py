"""Running a program in pieces, so that it calls the host from the host's own loop.

A callback from inside a compiled program occupies one of XLA's threads, so it can deadlock if it
uses JAX itself. It also needs a CPU device, and does not see the caller's settings. Here, the loops
and branches that hold a `HostCall` run in Python, and what lies between them is compiled.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from scsg_jax._basics import internals

Piece = Callable[..., Sequence[Any]]  # from some arrays to some arrays


class HostCall:
    """Marks a function from arrays to a list of arrays that a program needs the host for."""

    def __init__(self, function: Piece) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Sequence[Any]:
        return self.function(*args)

    def call(self, shapes: list[jax.ShapeDtypeStruct], *args: Any) -> Sequence[jax.Array]:
        """For traced code. It remains a callback in a program that is not run `in_pieces`."""
        return jax.pure_callback(self, shapes, *args, vmap_method="sequential")


def in_pieces(closed: Any) -> Piece:
    """A function that evaluates a closed jaxpr."""
    jaxpr, steps = internals.jaxpr_of(closed), []
    needed = set(_variables(jaxpr.outvars))
    for pauses, group in itertools.groupby(reversed(jaxpr.eqns), _pauses):
        equations = list(group)
        if pauses:
            steps += [(_RULES[x.primitive.name](x), x.invars, x.outvars) for x in equations]
        else:
            steps.append(_compiled(jaxpr, equations[::-1], needed))
        needed.update(_variables(v for x in equations for v in x.invars))

    atoms = (*jaxpr.outvars, *(v for _, inputs, _ in steps for v in inputs))
    known = {id(v): np.asarray(v.val, v.aval.dtype) for v in atoms if hasattr(v, "val")}
    known.update(zip(map(id, jaxpr.constvars), closed.consts, strict=True))

    def run(*args: Any) -> list[Any]:
        values = known | dict(zip(map(id, jaxpr.invars), args, strict=True))
        for piece, inputs, outputs in reversed(steps):
            results = piece(*[values[id(v)] for v in inputs])
            values.update(zip(map(id, outputs), results, strict=True))
        return [values[id(v)] for v in jaxpr.outvars]

    return run


def _variables(atoms: Any) -> Iterator[Any]:
    return (atom for atom in atoms if not isinstance(atom, Literal))


def _host_call(equation: Any) -> HostCall | None:
    function = internals.callback_of(equation)
    return function if isinstance(function, HostCall) else None


def _pauses(equation: Any) -> bool:
    """Whether `equation` is a call of the host, or holds one that can be reached from Python."""
    name, params = equation.primitive.name, equation.params
    if name not in _RULES or (name == "while" and params["cond_jaxpr"].out_avals[0].shape):
        return False
    inner = (x for jaxpr in jaxprs_in_params(params) for x in jaxpr.eqns)
    return _host_call(equation) is not None or any(map(_pauses, inner))


def _compiled(jaxpr: Any, equations: list[Any], needed: set[Any]) -> tuple[Piece, list, list]:
    """Equations that follow each other as one program, with its inputs and outputs."""
    made = dict.fromkeys(v for x in equations for v in x.outvars)
    used = dict.fromkeys(_variables(v for x in equations for v in x.invars))
    inputs, outputs = [v for v in used if v not in made], [v for v in made if v in needed]
    part = internals.as_function(jaxpr, equations, inputs, outputs)

    def piece(*args: Any) -> Sequence[Any]:
        return part(*args)

    return jax.jit(piece), inputs, outputs


def _while(equation: Any) -> Piece:
    params = equation.params
    test, body = in_pieces(params["cond_jaxpr"]), in_pieces(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def run(*args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[second:]
        while test(*args[:first], *carry)[0]:
            carry = body(*args[first:second], *carry)
        return carry

    return run


def _cond(equation: Any) -> Piece:
    branches = [in_pieces(branch) for branch in equation.params["branches"]]
    return lambda number, *args: branches[int(number)](*args)


def _scan(equation: Any) -> Piece:
    """The inputs are constants, the carry and stacks; the outputs are the carry and stacks."""
    params = equation.params
    inner, body = params["jaxpr"], in_pieces(params["jaxpr"])
    whole, carried = (
        sum(v.aval.shape == one.shape for v, one in zip(outer, avals, strict=True))
        for outer, avals in ((equation.invars, inner.in_avals), (equation.outvars, inner.out_avals))
    )
    order = slice(None, None, -1 if params["reverse"] else 1)

    def run(*args: Any) -> Sequence[Any]:
        constants, carry, made = args[: whole - carried], args[whole - carried : whole], []
        for k in range(params["length"])[order]:
            results = body(*constants, *carry, *(_member(args[whole:], k) if args[whole:] else ()))
            carry = tuple(results[:carried])
            made.append(results[carried:])
        return [*carry, *map(jnp.stack, zip(*made[order], strict=True))]

    return run


@jax.jit
def _member(stacks: Sequence[jax.Array], number: jax.Array) -> list[jax.Array]:
    return [x[number] for x in stacks]


_RULES: dict[str, Callable[[Any], Any]] = {
    "pure_callback": _host_call,
    "jit": lambda equation: in_pieces(equation.params["jaxpr"]),
    "while": _while,
    "cond": _cond,
    "scan": _scan,
}
