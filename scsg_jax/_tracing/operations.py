"""A trace as a flat list of operations, with the values that it holds taken out.

A jaxpr carries the arrays and numbers that its function closed over. Here they become inputs, so
two traces that differ only in those have the same operations.
"""

import collections
import weakref
from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from scsg_jax._basics import internals
from scsg_jax._basics.tree import has_explicit_axes, is_traced
from scsg_jax._tracing.reads import Read, as_mask, windows

_Tables = dict[str, list[Any]]
Body = Callable[[Any], Any]  # from an equation to the jaxpr to be entered in its place, or None
Operand = tuple[int, int]  # the number of an operation, and of one of its operands
Edit = Callable[[Operand, "Place", Any], Any]

# Pruning wraps each rule anew, so a jaxpr that JAX has kept is pruned only once.
_pruned: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Place(NamedTuple):
    """Where an operand comes from."""

    table: str  # "argument", "array", "result", "fixed", or the dtype of a number
    number: int


class Operation(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    operands: tuple[Place, ...]
    results: range  # their numbers in the table "result"
    context: Any  # the settings under which it was traced
    source: Any  # the user's line, for errors and profiles
    jit: (
        tuple[Any, int] | None
    )  # the jaxpr of the `jit` that it was taken from, and its place there
    takes: tuple[Any, ...]  # the types of its operands
    gives: tuple[Any, ...]  # and of its results


class Values(NamedTuple):
    """What a trace held. Each argument of a program costs time, so numbers share a vector."""

    arrays: list[Any]
    numbers: dict[str, Any]  # for each dtype


class Listing(NamedTuple):
    operations: list[Operation]
    fixed: list[Any]  # the values that remain a part of the computation
    outputs: list[Place]
    reads: list[Read]  # of each argument

    def needed(self, given: Set[Place] = frozenset()) -> frozenset[int]:
        """The operations that the outputs depend on, if some values are `given`."""
        wanted, found = set(self.outputs), set()
        for number, x in reversed(list(enumerate(self.operations))):
            if any(Place("result", k) in wanted for k in x.results):
                found.add(number)
                wanted.update(set(x.operands) - given)
        return frozenset(found)

    def evaluate(
        self,
        values: Values,
        arguments: Sequence[Any],
        edit: Edit = lambda at, place, x: x,
        only: Set[int] | None = None,
    ) -> list[Any]:
        """`edit(operand, place, value)` gives what an operation gets for a value.

        If there are `only` some operations to run, the results of the others are None.
        """
        results: list[Any] = []
        tables: dict[Any, Any] = {name: jnp.unstack(x) for name, x in values.numbers.items()}
        tables |= {"argument": arguments, "array": values.arrays, "result": results}
        tables["fixed"] = self.fixed
        for number, (primitive, params, operands, own, context, source, *_) in enumerate(
            self.operations
        ):
            if only is not None and number not in only:
                results += [None] * len(own)
                continue
            given = [
                edit((number, k), x, tables[x.table][x.number]) for k, x in enumerate(operands)
            ]
            with internals.as_traced(context, source):
                results += internals.bind(primitive, params, *given)
        return [tables[x.table][x.number] for x in self.outputs]


def take_apart(closed: Any, bound: list[Any], body: Body | None = None) -> tuple[Listing, Values]:
    """The operations that the outputs or an effect depend on, and their values.

    `bound` has the values of the first inputs, which are then no arguments. Without a `body`, only
    a `jit` that closes over arrays is entered.
    """
    tables: _Tables = collections.defaultdict(list)
    jaxpr = internals.jaxpr_of(closed)
    inputs = [_enter(tables, "array", _own(*x)) for x in zip(bound, jaxpr.invars, strict=False)]
    inputs += [Place("argument", k) for k in range(len(jaxpr.invars) - len(bound))]
    operations: list[Operation] = []
    outputs = _walk(closed, inputs, operations, tables, body or _with_arrays, in_jit=False)
    fixed, arrays = tables.pop("fixed", []), tables.pop("array", [])
    numbers = {name: np.stack(x) for name, x in tables.items()}
    used = {*outputs, *(place for x in operations for place in x.operands)}
    touched = zip(inputs, jaxpr.invars, windows(jaxpr), strict=True)
    reads = [Read(place in used, as_mask(x.aval.shape, some)) for place, x, some in touched]
    return Listing(operations, fixed, outputs, reads[len(bound) :]), Values(arrays, numbers)


def _walk(
    closed: Any,
    inputs: list[Place],
    operations: list[Operation],
    tables: _Tables,
    body: Body,
    in_jit: bool,
) -> list[Place]:
    """Adds to `operations` and `tables`."""
    closed = internals.closed(closed)
    whole = internals.jaxpr_of(closed)
    places = dict(zip(whole.invars, inputs, strict=True))
    consts = dict(zip(whole.constvars, closed.consts, strict=True))
    if closed not in _pruned:
        _pruned[closed] = internals.pruned(whole)
    jaxpr = _pruned[closed]

    def place(atom: Any, is_exponent: bool = False) -> Place:
        if _is_wider_than_jax(atom.aval) and (isinstance(atom, Literal) or atom in consts):
            return _enter(tables, "fixed", atom.val if isinstance(atom, Literal) else consts[atom])
        if isinstance(atom, Literal):
            number = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return _enter(tables, _table_for_number(number, is_exponent), number)
        if atom not in places:
            places[atom] = _enter(tables, _table_for_array(consts[atom]), _own(consts[atom], atom))
        return places[atom]

    for number, x in enumerate(jaxpr.eqns):
        name = x.primitive.name
        operands = [place(atom, name == "pow" and k == 1) for k, atom in enumerate(x.invars)]
        if (inner := body(x)) is not None:
            found = _walk(inner, operands, operations, tables, body, in_jit=True)
        else:
            start = operations[-1].results.stop if operations else 0
            results = range(start, start + len(x.outvars))
            origin = *internals.origin_of(x), (jaxpr, number) if in_jit else None
            types = (tuple(atom.aval for atom in atoms) for atoms in (x.invars, x.outvars))
            own: Any = x.primitive, x.params, tuple(operands), results, *origin, *types
            operations.append(Operation(*own))
            found = [Place("result", k) for k in results]
        places.update(zip(x.outvars, found, strict=True))
    return list(map(place, jaxpr.outvars))


def _enter(tables: _Tables, table: str, value: Any) -> Place:
    tables[table].append(value)
    return Place(table, len(tables[table]) - 1)


def _is_wider_than_jax(aval: Any) -> bool:
    """As under a `jax.enable_x64` within the function. As an argument it would be rounded."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype != jax.dtypes.canonicalize_dtype(dtype)


def _table_for_number(number: np.ndarray, is_exponent: bool) -> str:
    """Known indices and known whole powers compile to much faster code."""
    inexact = jnp.issubdtype(number.dtype, jnp.inexact) and not number.shape
    return number.dtype.name if inexact and not (is_exponent and number.real % 1 == 0) else "fixed"


def _table_for_array(array: Any) -> str:
    """As an argument of a run it would lose explicit axes, which the trace relies on."""
    return "fixed" if has_explicit_axes(array) and not is_traced(array) else "array"


def _own(value: Any, atom: Any) -> Any:
    """JAX rounds a float64 array once, and misses changes to it while that copy lives."""
    if isinstance(value, np.ndarray | np.floating | float):
        return np.array(value, atom.aval.dtype)
    return value


def _with_arrays(equation: Any) -> Any:
    closed = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return closed if closed is not None and _holds_arrays(closed) else None


def _holds_arrays(closed: Any) -> bool:
    equations = internals.jaxpr_of(closed).eqns
    inner = (x.params["jaxpr"] for x in equations if x.primitive.name == "jit")
    return bool(closed.consts) or any(map(_holds_arrays, inner))
