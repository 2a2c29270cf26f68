"""One array of the data: its name, the dtype that JAX gets, and the checked way there."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import detached, may_have_a_tangent
from scsg_jax._data.sparse import is_sparse


@jax.tree_util.register_static
class Unusable:
    """Stands for a part that holds no numbers, and raises its error at any use.

    A tracer would not do: compared with a string, it is silently unequal.
    """

    def __init__(self, error: Exception) -> None:
        self._kind, self._message = type(error), str(error)

    def refuse(self, *_: Any, **__: Any) -> Any:
        raise self._kind(self._message)

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") else self.refuse()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unusable) or self.refuse()  # JAX compares a tree's static parts

    def __repr__(self) -> str:
        return f"<{self._message}>"  # for the errors that JAX raises first

    def __hash__(self) -> int:
        return 0

    __bool__ = __len__ = __iter__ = __getitem__ = __contains__ = __index__ = refuse
    __array__ = __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __abs__ = refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __pow__ = refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __matmul__ = __rmatmul__ = refuse
    __jax_array__ = property(refuse)


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A leaf of the data.

    Attributes:
        name: As the user would index it.
        values: In the user's own dtype: an array, a sparse matrix, or a source of rows.
        as_floats: Whether integers stand for real numbers, so that they may be rounded.
        labels: Of the columns, if it was a data frame.
        masked: Its mask, if it was a masked array that hides something.
        refusals: The error for each column that holds no numbers, or under None for all of it.
            `values` has zeros there.
        read: Which entries of a row the loss reads. Nothing is asked of the others.
    """

    name: str
    values: Any
    as_floats: bool = False
    labels: Any = None
    masked: np.ndarray | None = None
    refusals: dict[Any, Exception] = dataclasses.field(default_factory=dict)
    read: Any = True

    def as_read(self, read: Any = True) -> "Part":
        """Raises if the entries that are `read` hold anything but numbers."""
        for column, error in self.refusals.items():
            if column is None or read is True or read[column]:
                raise error
        masked = None if self.masked is None else self.masked & read
        return dataclasses.replace(self, masked=masked, read=read)

    def if_read(self, reads: dict[str, Any]) -> "Part | None":
        """`as_read`, given what is read of each part by its name."""
        return self.as_read(reads[self.name]) if self.name in reads else None

    @property
    def size(self) -> int:
        return self.values.shape[0] if hasattr(self.values, "shape") else len(self.values)

    @functools.cached_property
    def dtype(self) -> Any:
        """What the loss sees."""
        own = self.values.dtype
        if isinstance(self.values, jax.Array):
            return own
        own = np.dtype(float) if own.kind == "f" and own.itemsize > 8 else own.newbyteorder("=")
        dtype = jax.dtypes.canonicalize_dtype(own)
        if is_sparse(self.values) or (self.as_floats and own.kind in "iu" and dtype != own):
            return jax.dtypes.canonicalize_dtype(np.result_type(own, np.float32))
        return dtype

    @property
    def shown(self) -> Any:
        """What stands for a row when the loss is traced."""
        return Unusable(self.refusals[None]) if None in self.refusals else self.row

    @property
    def row(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.values.shape[1:], self.dtype)

    def detached(self) -> "Part":
        return dataclasses.replace(self, values=detached(self.values)) if self.moves else self

    @property
    def moves(self) -> bool:
        """Whether JAX may be differentiating with respect to it."""
        return may_have_a_tangent(self.values)

    def whole(self) -> Any:
        """All the values, in `dtype`."""
        return self.values if isinstance(self.values, jax.Array) else self.converted(self.values)

    def converted(self, rows: np.ndarray, index: Any = None) -> np.ndarray:
        """Some rows, contiguous and in `dtype`. Nothing but a float's last digits may be lost."""
        dtype = self.dtype
        if rows.dtype == dtype:
            return np.ascontiguousarray(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            new = np.ascontiguousarray(rows, dtype)
        usual = rows.dtype == self.values.dtype  # a source's rows may have any dtype
        rounds = jnp.issubdtype(dtype, jnp.inexact) and (usual or dtype.itemsize >= 4)
        if not rounds and (lost := new != rows).any() and (lost := lost & self.read).any():
            cure = "convert it with .astype(float), or enable jax_enable_x64"
            if not usual:
                cure = "that is the dtype of its first rows, so give every row the same one"
            raise ValueError(f"{self.entry(rows, lost, index)}, which {dtype} cannot hold; {cure}.")
        return new

    def entry(self, rows: np.ndarray, chosen: np.ndarray, index: Any = None) -> str:
        """Names the first `chosen` entry of `rows`, whose row numbers are `index`."""
        row, *inner = map(int, np.unravel_index(chosen.argmax(), chosen.shape))
        return self.holds(rows[row, *inner], row if index is None else index[row], inner)

    def holds(self, value: Any, row: int, inner: list[int]) -> str:
        shown = "a masked value" if value is np.ma.masked else "NaN" if value != value else value
        place = f"row {row}"
        if len(inner) == 1:
            label = "" if self.labels is None else f" ({self.labels[inner[0]]!r})"
            place += f", column {inner[0]}{label}"
        elif inner:
            place += f", entry {tuple(inner)}"
        return f"{self.name} holds {shown} in {place}"

    def column(self, number: int) -> str:
        """One of the flattened columns, as the user would index it."""
        if self.labels is not None:
            return f"{self.name}[{self.labels[number]!r}]"
        if len(self.values.shape) == 1:
            return self.name
        inner = np.unravel_index(number, self.values.shape[1:])
        return f"{self.name}[:, {', '.join(map(str, inner))}]"
