"""The one way in for data and weights, where their kinds, dtypes and lengths are settled.

It costs nothing that grows with n, unless the data is a list or has to be converted to numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree, flatten, is_key, is_traced, leaf_name
from scsg_jax._data import flaws, sparse
from scsg_jax._data.arrangement import MAX_EXAMPLES, Needs, arranged, parts_of, readings_of
from scsg_jax._data.copies import KEY_WORDS, Copies
from scsg_jax._data.keyed import KeyedRows
from scsg_jax._data.lists import FEW
from scsg_jax._data.numeric import numeric_part
from scsg_jax._data.parts import Part
from scsg_jax._data.reader import Reader
from scsg_jax._data.sharded import ShardedRows
from scsg_jax._data.sources import is_source, unreadable
from scsg_jax._sampling.prng import seed_of
from scsg_jax._tracing.codes import Code
from scsg_jax._tracing.reads import Read

T = TypeVar("T")


class Intake(NamedTuple):
    """Data that has been checked, but not yet moved or copied."""

    parts: PyTree  # of `Part`s
    size: int  # of the rows
    dense_rows: bool
    reader: Reader | None = None  # if some part is read on demand
    shards: ShardedRows | None = None  # if the parts came from `shard`
    weights: "Intake | None" = None
    codes: tuple[tuple[str, Code], ...] = ()  # that the loss indexes with, by their part's name
    copies: Copies | None = None

    @property
    def leaves(self) -> list[Part]:
        return jax.tree.leaves(self.parts)

    @property
    def values(self) -> list[Any]:
        """Those of the parts, the weights and the keys."""
        others = [] if self.weights is None else self.weights.values
        return [part.values for part in self.leaves] + others + jax.tree.leaves(self.copies)

    def detached(self) -> "Intake":
        """The same data, held constant."""
        parts, weights = jax.tree.map(Part.detached, self.parts), self.weights
        return self._replace(parts=parts, weights=weights and weights.detached())

    def example(self) -> PyTree:
        """The shapes and dtypes of one example, with an `Unusable` for what holds no numbers."""
        return jax.tree.map(lambda part: part.shown, self._of_an_example())

    def _of_an_example(self) -> PyTree:
        """A source may give a tree of parts."""
        if self.reader is None:
            return self.parts

        def own(source: Part, read: PyTree) -> PyTree:
            """The reader has keys as their words, and zeros for what was refused."""
            return source if isinstance(source.values, jax.Array) or source.refusals else read

        return jax.tree.map(own, self.parts, self.reader.parts)

    def only(self, reads: list[Read]) -> "Intake":
        """With None for each part that is never read. `reads` is for the leaves of `example`."""
        every = jax.tree.leaves(self._of_an_example())
        usable = [part for part in every if None not in part.refusals]
        named = {}
        for part, read in zip(usable, reads, strict=True):
            part.as_read(read.entries)  # raises for text, even if the result does not depend on it
            if read.needed:
                named[part.name] = read.entries
        if not named:  # some array must give the rows
            first = min(every, key=lambda part: None in part.refusals)
            named = {first.name: np.zeros(first.row.shape, bool)}
        names = {part.name for part in every}
        parts = jax.tree.map(lambda x: x.if_read(named) if x.name in names else x, self.parts)
        if self.reader is None or not _holds_a_source(parts):
            return self._replace(parts=parts, reader=None)
        self.reader.keep(jax.tree.map(Part.detached, parts), named)
        return self._replace(parts=parts)

    def with_codes(self, codes: tuple[Code, ...], reads: list[Read]) -> "Intake":
        """After `only`, with the same `reads`."""
        parts = jax.tree.leaves(self._of_an_example())
        named = tuple((parts[sum(x.needed for x in reads[: y.leaf])].name, y) for y in codes)
        if self.reader is not None:
            self.reader.codes = named
        return self._replace(codes=named)

    def check_codes(self, most: int | None = None) -> None:
        """Among at `most` so many rows in memory, or those of a source that have been read."""
        if self.reader is not None:
            return self.reader.bad_codes.report()
        counted, found = self.counted_rows() if self.codes else None, flaws.BadCodes()
        if self.weights is not None and counted is None:
            return None
        some = slice(None, None, -(-self.size // (most or self.size)))
        counted, parts = (
            None if counted is None else counted[some],
            {x.name: x for x in self.leaves},
        )
        for name, code in self.codes:
            if isinstance(rows := self.on_host(parts[name]), np.ndarray):
                index = range(self.size)[some]
                found = found.also(flaws.bad_codes(parts[name], code, rows[some], counted, index))
        return found.report()

    def on_host(self, part: Part) -> Any:
        """The rows of `part` where NumPy can look at them, or else None."""
        values = part.values
        if not isinstance(values, jax.Array):
            return values if sparse.is_sparse(values) or not is_source(values) else None
        if is_traced(values) or is_key(values) or not values.is_fully_addressable:
            return None
        return np.asarray(values) if self.shards is None else self.shards.unpadded(values)

    def some_rows(self, parts: PyTree, most: int) -> PyTree:
        """At `most` so many rows that count of some `parts`, or None if they are not at hand."""
        (leaves, structure), counted = flatten(parts), self.counted_rows()
        arrays, some = list(map(self.on_host, leaves)), slice(None, None, -(-self.size // most))
        unknown = self.weights is not None and counted is None
        if unknown or not arrays or not all(isinstance(x, np.ndarray) for x in arrays):
            return None
        used = slice(None) if counted is None else counted[some]
        return structure.unflatten(x[some][used] for x in arrays)

    def counted_rows(self) -> np.ndarray | None:
        """Which rows have a positive weight, if that is known."""
        weights = None if self.weights is None else self.weights.on_host(self.weights.parts)
        return None if weights is None else weights > 0

    def first_flaw(self) -> str | None:
        """Says where a row that counts holds a NaN or an infinity. This reads what is in memory."""
        if self.reader is not None:
            return self.reader.flaw
        counted = self.counted_rows()
        found = (flaws.not_finite(part, self.on_host(part), counted) for part in self.leaves)
        return next(filter(None, found), None)


def take_in(
    data: PyTree, needs: Needs, fit: Callable[[PyTree], tuple[T, list[Read]]], weights: Any = None
) -> tuple[Intake, T]:
    """Checks `data` and `weights`. Of a source it reads a few rows at most.

    `fit(example)` raises if the loss cannot take such an example, which decides how lists are read.
    Otherwise it returns anything, which is passed on, and the `reads` of `Intake.only`.
    """
    errors: list[Exception] = []
    ways = readings_of(data, needs)
    for way in ways:
        try:
            whole = _checked(way, needs, weights)
            found, reads = fit(whole.example())
            intake = whole.only(reads)
            break
        except Exception as error:
            errors.append(error)
    else:
        for other in errors[1:]:
            errors[0].add_note(f"Reading a list in data the other way fails too: {other!r:.200}")
        raise errors[0]

    def fits(way: PyTree) -> bool:
        try:
            fit(_checked(way, needs, weights).example())
        except Exception:
            return False
        return True

    unread, doubt = len(whole.leaves) - len(intake.leaves), None
    if unread > max(whole.size, len(intake.leaves)):
        doubt = None if next(ways, None) is None else f"the loss ignores {unread:,} of them"
    elif len(whole.leaves) > FEW and any(map(fits, ways)):
        doubt = "the loss would take its items as rows too"
    if doubt:
        checks.warn(
            f"a list in data was read as parts with {whole.size:,} rows each, and {doubt}; for "
            "rows, pass np.asarray of it, and for parts, a tuple.",
            UserWarning,
        )
    return intake, found


def take_in_keyed(
    keyed: KeyedRows, fit: Callable[[PyTree], tuple[T, list[Read]]], weights: Any = None
) -> tuple[Intake, T]:
    """The same, where `fit` gets a row and the words of a key."""

    def fit_row(row: PyTree) -> tuple[T, list[Read]]:
        try:
            found, reads = fit((row, KEY_WORDS))
        except Exception as error:
            given = "a key" if keyed.data is None else "(row, key)"
            error.add_note(f"With with_keys, the example that the loss gets is {given}.")
            raise
        return found, reads[:-1]

    data = np.zeros(1, np.float32) if keyed.data is None else keyed.data
    intake, found = take_in(data, Needs(), fit_row, weights)
    most = MAX_EXAMPLES // intake.size
    if (keyed.copies or 1) > most:
        raise ValueError(
            f"copies is {keyed.copies:,}, but {intake.size:,} rows allow at most {most:,}, since "
            f"there may be {MAX_EXAMPLES:,} examples; leave it out to get that many."
        )
    copies = Copies(seed_of(keyed.key), keyed.copies or most, keyed.copies is None)
    return intake._replace(copies=copies), found


def _checked(data: PyTree, needs: Needs, weights: Any) -> Intake:
    if isinstance(data, ShardedRows):
        intake = _from_shards(data, needs)
    else:
        parts, size = parts_of(data, needs)
        parts, reader = _with_reader(parts, size, needs)
        intake = Intake(parts, size, needs.dense_rows, reader)
    if not needs.dense_rows and any(sparse.is_sparse(x.values) for x in intake.leaves[1:]):
        raise TypeError("only X may be a sparse matrix; convert the others with .toarray().")
    if needs.reals and any(jnp.iscomplexobj(x) for x in jax.tree.leaves(intake.example())):
        raise TypeError("data is complex, but this loss is real; split it into its two parts.")
    return intake if weights is None else intake._replace(weights=_weights(weights, intake.size))


def as_array(name: str, values: Any) -> Any:
    """Real numbers in any form, as one array or sparse matrix in memory."""
    if isinstance(values, jax.Array) or sparse.is_sparse(values):
        return values
    if isinstance(values, (list, tuple)) and is_traced(values):
        return jnp.asarray(values)
    part = numeric_part(name, values, as_floats=True).as_read()
    flaws.check_masks([part], None)
    return part.whole().reshape(part.values.shape)


def _holds_a_source(parts: PyTree) -> bool:
    return any(
        is_source(x.values) and not sparse.is_sparse(x.values) for x in jax.tree.leaves(parts)
    )


def _with_reader(parts: PyTree, size: int, needs: Needs) -> tuple[PyTree, Reader | None]:
    if not _holds_a_source(parts):
        return parts, None
    if needs.dense_rows or not any(sparse.is_sparse(x.values) for x in jax.tree.leaves(parts)):
        constant = jax.tree.map(Part.detached, parts)
        if is_traced([part.values for part in jax.tree.leaves(constant)]):
            raise unreadable()
        return parts, Reader(constant, size, needs.takes_floats)
    return jax.tree.map(_loaded, parts), None  # only targets, which are smaller than the matrix


def _loaded(part: Part) -> Part:
    """`part` in memory."""
    if sparse.is_sparse(part.values) or not is_source(part.values):
        return part
    rows = Reader(part, part.size, lambda _: part.as_floats).everything()
    return Part(part.name, rows, part.as_floats, masked=part.masked)


def _from_shards(rows: ShardedRows, needs: Needs) -> Intake:
    def part(path: Any, leaf: jax.Array) -> Part:
        name = leaf_name("data", path)
        if name not in rows.rounded or needs.takes_floats(path):
            return Part(name, leaf)
        error = ValueError(
            f"{name} holds integers that 32 bits cannot hold; convert it with .astype(float) "
            "before shard, or enable jax_enable_x64."
        )
        return Part(name, leaf, refusals={None: error})

    parts = jax.tree.map_with_path(part, arranged(rows.arrays, needs))
    return Intake(parts, sum(rows.counts), needs.dense_rows, shards=rows)


def _weights(weights: Any, size: int) -> Intake:
    if isinstance(weights, ShardedRows):
        intake = Intake(Part("weights", weights.arrays), sum(weights.counts), True, shards=weights)
        shape = intake.size, *weights.arrays.shape[1:]
    else:
        if is_source(weights) and not isinstance(weights, (list, tuple, np.ndarray)):
            weights = _loaded(Part("weights", weights, as_floats=True)).values
        values = as_array("weights", weights)
        values = np.array(values) if is_source(values) else values
        intake, shape = Intake(Part("weights", values), size, True), values.shape
    if shape != (size,):
        raise ValueError(
            f"weights has shape {shape} but data has {size:,} rows; pass one weight per row."
        )
    return intake
