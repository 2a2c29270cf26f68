"""Tables, lists and arrays of objects as arrays of numbers.

What is not a number is noted in the `Part` and not yet refused, since the loss may never read it.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from scsg_jax._data.parts import Part

_TEXT = "text", "encode it as numbers, for example with pandas.get_dummies"
_DATES = "dates or durations", "convert them to numbers, such as days since the first"


def is_tabular(leaf: Any) -> bool:
    """Whether `leaf` is a table or a column in memory: of pandas, Polars, Arrow or the like."""
    marks = "iloc", "__arrow_c_stream__", "__arrow_c_array__"
    return hasattr(leaf, "__len__") and any(hasattr(type(leaf), mark) for mark in marks)


def numeric_part(name: str, leaf: Any, as_floats: bool) -> Part:
    """`leaf` as a NumPy array. One that already holds numbers is not copied."""
    if is_tabular(leaf) and len(getattr(leaf, "shape", ())) == 2:
        return _from_table(name, leaf, as_floats)
    try:
        array = stacked(name, leaf) if isinstance(leaf, (list, tuple)) else leaf
        if isinstance(array, np.ndarray) and array.dtype == object and array.ndim == 2:
            columns = ((f"{name}[:, {j}]", x) for j, x in enumerate(np.asarray(array).T))
            values, refusals = _from_columns(columns, len(array))
        else:
            values, refusals = _numbers(name, array), {}
    except (TypeError, ValueError) as error:
        if isinstance(leaf, (str, bytes)) or not getattr(leaf, "shape", hasattr(leaf, "__len__")):
            raise
        return Part(name, _blank(len(leaf)), refusals={None: error})
    masked = np.ma.getmaskarray(array) if isinstance(array, np.ma.MaskedArray) else None
    masked = masked if np.any(masked) else None
    return Part(name, values, as_floats, masked=masked, refusals=refusals)


def stacked(name: str, rows: Any) -> np.ndarray:
    """A sequence of rows as one array, with any masks that they have."""
    try:
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, rows))):
            return np.ma.stack(rows)
        array = np.asarray(rows)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length; pad them to one shape.") from None
    return np.array(rows, object) if array.dtype.kind in "SU" else array  # to find the column


def columns_of(table: Any) -> tuple[list[Any], list[Any]]:
    """The labels and the columns."""
    if hasattr(table, "iloc"):
        return list(table.columns), [column for _, column in table.items()]
    if hasattr(table, "column_names"):
        return table.column_names, table.columns
    return list(table.columns), [table[label] for label in table.columns]


def values_of(column: Any) -> np.ndarray:
    """As NumPy has them, where what is missing stays so."""
    kind: Any = getattr(column, "type", None) or getattr(column, "dtype", None)
    if hasattr(kind, "pyarrow_dtype") and hasattr(kind.pyarrow_dtype, "index_type"):
        column, kind = getattr(column, "array", column).__arrow_array__(), kind.pyarrow_dtype
    if hasattr(kind, "index_type"):  # of an Arrow dictionary, NumPy would take a null for a code
        column = column.cast(kind.value_type)
    if str(kind) in ("Int128", "UInt128"):  # of Polars
        return np.array(column.to_list(), object)
    return np.asarray(column)


def missing_in(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values != values
    return np.array([_stands_for_none(type(x)) or x != x for x in values], bool)


def _stands_for_none(kind: type) -> bool:
    return kind.__name__ in ("NoneType", "NAType")


def _from_table(name: str, table: Any, as_floats: bool) -> Part:
    if hasattr(table, "iloc"):
        labels, dtypes = list(table.columns), set(table.dtypes)
        if dtypes and all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes):
            return Part(name, table.to_numpy(np.result_type(*dtypes)), as_floats, labels)
    labels, columns = columns_of(table)
    names = (f"{name}[{label!r}]" for label in labels)
    values, refusals = _from_columns(zip(names, columns, strict=True), len(table))
    return Part(name, values, as_floats, labels, refusals=refusals)


def _from_columns(columns: Iterable[tuple[str, Any]], size: int) -> tuple[np.ndarray, dict]:
    """A matrix, and the error for each column that has zeros in its place."""
    found, refusals = [], dict[int, Exception]()
    for number, (name, column) in enumerate(columns):
        try:
            found.append(_numbers(name, column))
            if found[-1].ndim > 1:
                found.pop()
                raise TypeError(f"{name} holds arrays; pass it beside the table, in a tuple.")
        except TypeError as error:
            found.append(_blank(size))
            refusals[number] = error
    return np.array(found).reshape(len(found), size).T, refusals


def _blank(size: int) -> np.ndarray:
    return np.broadcast_to(np.False_, size)


def _numbers(name: str, values: Any) -> np.ndarray:
    if is_tabular(values) and len(values):  # converting a long column of text would be slow
        _numbers(name, values_of(getattr(values, "iloc", values)[:1]))
    array = values_of(values)
    if array.dtype.names:
        raise TypeError(f"{name} is a structured array; pass a dict of its fields.")
    if array.dtype.kind in "SUTMm":
        what, cure = _DATES if array.dtype.kind in "Mm" else _TEXT
        raise TypeError(f"{name} has dtype {array.dtype}, so it holds {what}; {cure}.")
    if array.dtype != object:
        return array
    return _from_objects(name, array.ravel().tolist()).reshape(array.shape)


def _from_objects(name: str, items: list[Any]) -> np.ndarray:
    """None and pandas' NA become NaN."""
    kinds = set(map(type, items))
    missing = set(filter(_stands_for_none, kinds))
    others = {kind for kind in kinds - missing if not issubclass(kind, (numbers.Number, np.bool_))}
    if others:
        item = next(x for x in items if type(x) in others)
        what, cure = f"objects of type {type(item).__name__}", "encode them as numbers"
        if isinstance(item, (str, bytes)):
            what, cure = _TEXT
        elif hasattr(item, "year") or hasattr(item, "days"):
            what, cure = _DATES
        shown = " ".join(repr(item).split())[:40]
        raise TypeError(f"{name} holds {what}, such as {shown}; {cure}.")
    array = np.array([np.nan if type(x) in missing else x for x in items] if missing else items)
    return array.astype(float) if array.dtype == object else array  # decimals, or huge integers
