"""Finding the convex function that a loss ends in, and the outputs of the model that it takes.

The walk goes back from the loss through sums, and ends at *atoms*: squares, exponentials and the
like, whose terms must bend upwards. What an atom is applied to is an output, and the loss may
depend on the parameters in no other way. Values and gradients do not depend on where it is cut.
"""

import collections
import weakref
from typing import Any, NamedTuple

import jax.numpy as jnp

from scsg_jax._basics import internals
from scsg_jax._tracing.functions import Computation, Function
from scsg_jax._tracing.opened import Opened
from scsg_jax._tracing.operations import Operation, Place
from scsg_jax._tracing.scaling import Scaling, signs_held

_KINKED = ("abs", "clamp", "max", "min")  # linear but for some points
_SUMS_UNDER = {"log": "exponential", "log1p": "exponential", "sqrt": "square"}  # which stay convex

_known: weakref.WeakKeyDictionary[Computation, dict[Any, "Tail | None"]] = (
    weakref.WeakKeyDictionary()
)


class Tail(NamedTuple):
    """Its places and operations are those of the `Opened` loss.

    Attributes:
        outputs: Of the model.
        size: How many real numbers those hold.
        atoms: Their kinds, to be shown to a user.
        model: The operations that give the outputs.
        rest: And those that give the loss from them.
    """

    outputs: tuple[Place, ...]
    size: int
    atoms: tuple[str, ...]
    model: frozenset[int]
    rest: frozenset[int]


class _Atom(NamedTuple):
    kind: str
    operands: tuple[Place, ...]
    bend: int = 1  # −1 if it is concave


def tail_of(loss: Function) -> Tail | None:
    """Of a function of (params, row), for the signs of the numbers that it holds now.

    A linear model has none, since its Gauss–Newton matrix is its Hessian.
    """
    known, signs = _known.setdefault(loss.computation, {}), signs_held(loss)
    if signs not in known:
        opened = Opened(loss)
        known[signs] = _Walk(Scaling(opened)).tail() if opened.keeps_rules else None
    return known[signs]


class _Walk:
    def __init__(self, scaling: Scaling) -> None:
        self.scaling, self.flow = scaling, scaling.flow
        # With which signs a value is added to the loss; 0 is either.
        self.added: dict[Place, set[int]] = collections.defaultdict(set)
        self.bent: dict[Place, set[str]] = collections.defaultdict(set)  # the atoms that take it
        self.added[self.flow.listing.outputs[0]].add(1)

    def tail(self) -> Tail | None:
        for x in reversed(self.flow.operations):
            for place in (Place("result", k) for k in x.results):
                if place in self.scaling.moving and not self._visit(x, place):
                    return None
        outputs, listing = sorted(self.bent), self.flow.listing
        loose = (self.added.keys() & self.scaling.moving) - self.bent.keys()
        # A logarithm of anything but a Poisson mean is that of a density, and hides its curvature.
        densities = [x for x in outputs if "logarithm" in self.bent[x] and x not in self.added]
        if loose or densities or all(map(self._is_linear, outputs)):
            return None
        return Tail(
            outputs=tuple(outputs),
            size=sum(self.flow.size(x) * (1 + self._is_complex(x)) for x in outputs),
            atoms=tuple(sorted(set[str]().union(*self.bent.values()))),
            model=listing._replace(outputs=outputs).needed(),
            rest=listing.needed(given=frozenset(outputs)),
        )

    def _visit(self, x: Operation, place: Place) -> bool:
        """Hands what is known of a result on to the operands. False if the loss has no tail."""
        name, terms, moving = x.primitive.name, self.scaling.terms(x), self.scaling.moving_in(x)
        if place in self.bent:  # |r| and r − y are then found to be uses of one output
            simple = (terms or name in _KINKED) and len(set(moving)) == 1
            real = not self._is_complex(moving[0]) or self._is_complex(place)
            if simple and real and self.flow.size(moving[0]) <= self.flow.size(place):
                self.bent[moving[0]] |= self.bent.pop(place)
                if self.added.pop(place, None):
                    self.added[moving[0]].add(0)
            return True
        if not (signs := self.added.pop(place, None)):
            return True
        if name in _SUMS_UNDER or name == "abs":
            terms = self._under(x, _SUMS_UNDER.get(name, "exponential")) if signs == {1} else []
        if (atom := self._atom(x)) and not terms:
            return self._enter(atom, signs)
        terms = terms or [(operand, 0) for operand in moving if name in _KINKED]
        for operand, factor in terms:
            self.added[operand] |= {sign * factor for sign in signs}
        return bool(terms)

    def _enter(self, atom: _Atom, signs: set[int]) -> bool:
        for place in atom.operands:
            inner = self.flow.source(place) if atom.kind == "square" else None
            name = inner and inner.primitive.name
            if inner and name == "sqrt" and self._under(inner, "square"):  # a norm
                self.added[inner.operands[0]].add(1)
            elif inner and name == "abs":
                self.bent[inner.operands[0]].add(atom.kind)
            else:
                self.bent[place].add(atom.kind)
        return signs == {atom.bend}

    def _atom(self, x: Operation) -> _Atom | None:
        name, moving = x.primitive.name, tuple(self.scaling.moving_in(x))
        if name == "custom_jvp_call":
            name = internals.function_name(x.params["call_jaxpr"])
        if name in ("exp", "cosh", "logaddexp", "logsumexp_impl"):  # the last in newer JAX
            return _Atom("exponential", moving)
        if name in ("log", "xlogy") and moving == x.operands[-1:]:
            return _Atom("logarithm", moving, -1)
        if name in ("mul", "dot_general") and len(moving) == 2:
            (one, sign), (other, factor) = map(self.scaling.root, moving)
            alike = self.flow.labels[one].name == self.flow.labels[other].name
            return _Atom("square", moving, sign * factor) if alike else None
        power = 2 if name == "square" else x.params["y"] if name == "integer_pow" else None
        if name == "pow" and moving == x.operands[:1]:  # of an absolute value, unless it is whole
            whole = x.operands[1].table == "fixed"
            power = (
                self.flow.fixed(x.operands[1]) if whole else self.scaling.sign(x.operands[1]) * 4
            )
        if power is None or jnp.ndim(power) or power < 2:
            return None
        inner = self.flow.source(moving[0])
        convex = power % 2 == 0 or (inner is not None and inner.primitive.name == "abs")
        return _Atom("square" if power == 2 else "power", moving) if convex else None

    def _under(self, x: Operation, kind: str) -> list[tuple[Place, int]]:
        """Its operand as a term, if that adds up atoms of one kind."""
        pending = list(x.operands)
        while pending:
            if (inner := self.flow.source(pending.pop())) is None:
                return []
            terms = self.scaling.terms(inner)
            if inner.primitive.name == "abs":
                terms = [(inner.operands[0], 1)]
            atom = None if terms else self._atom(inner)
            if any(sign < 0 for _, sign in terms) or not (terms or (atom and atom.kind == kind)):
                return []
            pending += [place for place, _ in terms]
        return [(x.operands[0], 1)]

    def _is_linear(self, place: Place) -> bool:
        """Or, for a Poisson mean, a link of what is linear."""
        x = self.flow.source(place)
        if x is not None and x.primitive.name == "exp" and "logarithm" in self.bent[place]:
            place = x.operands[0]
        return place in self.scaling.affine

    def _is_complex(self, place: Place) -> bool:
        x = self.flow.source(place)
        aval = x and x.gives[x.results.index(place.number)]
        return aval is not None and jnp.issubdtype(aval.dtype, jnp.complexfloating)
