"""Checks of users' arguments. Each error names the thing, the cause and the cure."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics.tree import PyTree, is_float, is_key, is_traced, leaf_name

INT32_MAX = 2**31 - 1
_SPLIT = (
    "pass only the parameters, as from graph, params, rest = nnx.split(model, nnx.Param, ...), "
    "and merge them with the rest in the loss."
)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """From the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("scsg_jax.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def positive(name: str, value: Any, *, or_zero: bool = False, or_inf: bool = False) -> Any:
    """Returns `value` if it is positive and finite. A traced value is taken on trust."""
    if is_traced(value):
        return value
    if isinstance(value, jax.Array):
        positive(name, jax.device_get(value), or_zero=or_zero, or_inf=or_inf)
        return value
    if np.asarray(value).dtype.kind not in "fiu" and not is_float(value):
        raise TypeError(f"{name} must be a number, but it is {value!r}.")
    array = np.asarray(value, np.float64)
    if not np.all((array >= 0 if or_zero else array > 0) & (or_inf | np.isfinite(array))):
        wanted = ("non-negative" if or_zero else "positive") + ("" if or_inf else " and finite")
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")
    return value


def scalar(name: str, value: Any) -> Any:
    """Returns `value` if it is a single number."""
    if np.shape(value):
        raise ValueError(
            f"{name} must be a single number, but it has shape {np.shape(value)}; "
            "to try several values, use jax.vmap."
        )
    return value


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Returns `value` as a Python integer of at least `least`."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shapes of the compiled program, so it cannot be traced; "
            "pass a Python integer."
        )
    if isinstance(value, (np.ndarray, jax.Array)) and not value.shape:
        value = jax.device_get(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, but it is {value!r}.")
    if not float(value).is_integer() or value < least:  # type: ignore[operator]
        wanted = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")
    return int(float(value))


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Returns `value` if it is one of `allowed`."""
    if isinstance(value, str) and value in allowed:
        return value
    close = difflib.get_close_matches(str(value), allowed, n=1)
    hint = f"; did you mean {close[0]!r}?" if close else "."
    raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, but it is {value!r}{hint}")


def key(value: Any) -> jax.Array:
    """Returns `value` if it is one typed or legacy JAX key."""
    if isinstance(value, (jax.Array, np.ndarray)):
        typed = is_key(value)
        legacy = value.dtype == np.uint32 and value.shape[-1:] in ((2,), (4,))
        if (typed and value.ndim == 0) or (legacy and value.ndim == 1):
            return value  # type: ignore[return-value]
        if typed or legacy:
            raise ValueError(
                f"key must be one key, but it is an array of keys with shape {value.shape}; "
                "for many seeds, use sweep or jax.vmap."
            )
    seed = value if isinstance(value, numbers.Integral) else "seed"
    raise TypeError(
        f"key must be a JAX random key, but it is {value!r}; pass key=jax.random.key({seed})."
    )


def params(tree: PyTree) -> PyTree:
    """Returns `tree` with arrays for leaves, if every leaf is floating-point, real or complex."""

    def check(path: Any, leaf: Any) -> Any:
        name = leaf_name("params", path)
        if isinstance(leaf, numbers.Number):
            leaf = np.asarray(leaf, jnp.result_type(leaf))
        if not hasattr(leaf, "dtype"):
            raise TypeError(
                f"{name} is a {type(leaf).__name__}, not an array; pass only the trainable arrays "
                "(equinox.partition and flax.nnx.split separate them from a model)."
            )
        if is_key(leaf) or name.endswith((".count.value", ".count.raw_value")):
            raise TypeError(
                f"{name} is the state of a random generator, not a parameter; {_SPLIT} For noise "
                "in the loss, see sj.with_keys."
            )
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"{name} has dtype {leaf.dtype}, but parameters must be floating-point "
                "numbers; convert it, for example with .astype(float)."
            )
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf

    if not jax.tree.leaves(tree):
        raise ValueError("params holds no arrays; pass the starting point of the minimisation.")
    return jax.tree.map_with_path(check, tree)


def trainable(tree: PyTree) -> None:
    """Warns of Flax's batch statistics, which look like any other array."""

    def is_statistic(x: Any) -> bool:
        return any(kind.__name__ == "BatchStat" for kind in type(x).__mro__)

    for path, leaf in jax.tree.leaves_with_path(tree, is_statistic):
        if is_statistic(leaf):
            what, cure = "an nnx.BatchStat", _SPLIT
        elif path and getattr(path[0], "key", None) == "batch_stats":
            what, cure = (
                "a batch statistic",
                "pass variables['params'], and add the rest in the loss.",
            )
        else:
            continue
        name = leaf_name("params", path)
        return warn(f"{name} is {what}, and will be trained like a weight; {cure}", UserWarning)
    return None
