"""What each value in a loss depends on, and where it goes."""

import collections
from collections.abc import Hashable, Set
from typing import Any, NamedTuple

from scsg_jax._tracing.operations import Listing, Operand, Operation, Place
from scsg_jax._tracing.views import View, keeps_the_order, views_after


class Label(NamedTuple):
    leaves: frozenset[int] = frozenset()  # of the parameters, that the value depends on
    of_example: bool = False  # whether it depends on the example
    view: View | None = None
    name: int = -1  # equal for values that are computed alike, whatever their constants


class Flow:
    """One walk over a listing, whose arguments are some constants, the parameters and the row."""

    def __init__(self, listing: Listing, constants: int, params: int) -> None:
        self.listing, self.operations = listing, listing.operations
        self.labels: dict[Place, Label] = collections.defaultdict(Label)
        self._readers: dict[Place, list[Operation]] = collections.defaultdict(list)
        self.first_of_the_row = constants + params
        self._sources = {Place("result", k): x for x in self.operations for k in x.results}
        arguments, names = len(listing.reads) - constants, dict[Hashable, int]()
        for k in range(arguments):
            own = Label(frozenset([k]), view=View(k)) if k < params else Label(of_example=True)
            self.labels[Place("argument", constants + k)] = own._replace(name=k)
        for x in self.operations:
            given = [self.labels[place] for place in x.operands]
            leaves = frozenset[int]().union(*(label.leaves for label in given))
            of_example = any(label.of_example for label in given)
            views = views_after(x, given[0].view) if given and given[0].view else None
            settings = [repr(v) for v in x.params.values() if isinstance(v, int | tuple)]
            for k, result in enumerate(x.results if leaves or of_example else ()):
                recipe = x.primitive, k, *settings, *(label.name for label in given)
                name = names.setdefault(recipe, arguments + len(names))
                view = views[k] if views else None
                self.labels[Place("result", result)] = Label(leaves, of_example, view, name)
            for place in x.operands:
                self._readers[place].append(x)

    def source(self, place: Place) -> Operation | None:
        return self._sources.get(place)

    def fixed(self, place: Place) -> Any:
        return self.listing.fixed[place.number]

    def size(self, place: Place) -> int:
        """Of a value that some operation reads."""
        x = self._readers[place][0]
        return x.takes[x.operands.index(place)].size

    def only_reader(self, place: Place) -> Operation | None:
        return self._readers[place][0] if len(self._readers[place]) == 1 else None

    def end(self, place: Place, sign: int = 1) -> tuple[Place, int]:
        """The sum that a value goes into, and nowhere else, with its sign there."""
        while (x := self.only_reader(place)) and (factor := sign_in(x, x.operands.index(place))):
            place, sign = result_of(x), sign * factor
        return place, sign

    def reaching_the_output(self, without: Set[Operand]) -> frozenset[int]:
        """The leaves that the loss depends on, if some operands are held constant."""
        reach = {place: x.leaves for place, x in self.labels.items() if place.table == "argument"}
        for number, x in enumerate(self.operations):
            given = (place for k, place in enumerate(x.operands) if (number, k) not in without)
            leaves = frozenset[int]().union(*(reach.get(place, ()) for place in given))
            reach.update({Place("result", k): leaves for k in x.results})
        return reach.get(self.listing.outputs[0], frozenset())


def result_of(operation: Operation) -> Place:
    return Place("result", operation.results[0])


def sign_in(operation: Operation, operand: int) -> int:
    """±1 if the result is ± that operand plus something else, and otherwise 0."""
    name = operation.primitive.name
    if name not in ("add", "sub", "neg"):
        return int(keeps_the_order(operation))
    if operation.takes[operand].size != operation.gives[0].size:
        return 0
    return -1 if (name, operand) in (("sub", 1), ("neg", 0)) else 1
