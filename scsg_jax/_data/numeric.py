"""Data frames, lists and arrays of objects as arrays of numbers, or an error that says why not."""

import numbers
from typing import Any

import numpy as np

from scsg_jax._data.parts import Part

_TEXT = "text", "encode it as numbers, for example with pandas.get_dummies"
_DATES = "dates or durations", "convert them to numbers, such as days since the first"


def numeric_part(name: str, leaf: Any, as_floats: bool) -> Part:
    """`leaf` as a NumPy array. One that already holds numbers is not copied."""
    if hasattr(leaf, "iloc") and leaf.ndim == 2:
        return Part(name, _from_frame(name, leaf), as_floats, list(leaf.columns))
    if isinstance(leaf, (list, tuple)):
        leaf = stacked(name, leaf)
    masked = np.ma.getmaskarray(leaf) if isinstance(leaf, np.ma.MaskedArray) else None
    values = _numbers(name, np.asarray(leaf))
    return Part(name, values, as_floats, masked=masked if np.any(masked) else None)


def stacked(name: str, rows: Any) -> np.ndarray:
    """A sequence of rows as one array, with any masks that they have."""
    try:
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, rows))):
            return np.ma.stack(rows)
        array = np.asarray(rows)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length; pad them to one shape.") from None
    return np.array(rows, object) if array.dtype.kind in "SU" else array  # to find the column


def _from_frame(name: str, frame: Any) -> np.ndarray:
    dtypes = set(frame.dtypes)
    if dtypes and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(np.result_type(*dtypes))
    return np.array([_numbers(f"{name}[{k!r}]", np.asarray(x)) for k, x in frame.items()]).T


def _numbers(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.names:
        raise TypeError(f"{name} is a structured array; pass a dict of its fields.")
    if array.dtype.kind in "SUTMm":
        what, cure = _DATES if array.dtype.kind in "Mm" else _TEXT
        raise TypeError(f"{name} has dtype {array.dtype}, so it holds {what}; {cure}.")
    if array.dtype != object:
        return array
    if array.ndim == 2:
        return np.array([_numbers(f"{name}[:, {j}]", x) for j, x in enumerate(array.T)]).T
    return _from_objects(name, array.ravel().tolist()).reshape(array.shape)


def _from_objects(name: str, items: list[Any]) -> np.ndarray:
    """None and pandas' NA become NaN."""
    kinds = set(map(type, items))
    missing = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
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
