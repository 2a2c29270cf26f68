"""From a user's loss, parameters, data and options to a `FiniteSum`, checking each."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from scsg_jax._core import checks
from scsg_jax._core.control import to_host
from scsg_jax._core.tree import (
    Loss,
    PyTree,
    flatten,
    is_float,
    shape_of,
    widen,
    working_dtype,
)
from scsg_jax._data.base import Weighting
from scsg_jax._data.load import Access, is_local, load
from scsg_jax._data.weights import with_weights
from scsg_jax._losses.linear import LinearLoss
from scsg_jax._objective.autodiff import AutodiffSum
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._penalties.base import Mask, Penalty

_LABELS_CHECKED = 2**14  # looked at before a run, so that starting one does not cost O(n)


class ByIdentity:
    """Lets a function that cannot be hashed, such as a model, be a static argument."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.function is self.function


def hashable(function: Any) -> Any:
    try:
        hash(function)
    except TypeError:
        return ByIdentity(function)
    return function


@dataclasses.dataclass(frozen=True)
class _Narrowed:
    """A loss that only takes parameters of their own dtypes, such as a bfloat16 convolution."""

    loss: Loss
    dtypes: tuple[Any, ...]

    def __call__(self, params: PyTree, example: PyTree) -> jax.Array:
        leaves, structure = flatten(params)
        cast = (x.astype(dtype) for x, dtype in zip(leaves, self.dtypes, strict=True))
        return self.loss(structure.unflatten(cast), example)


def build(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    *,
    weights: Any = None,
    penalty: Penalty | None = None,
    has_tol: bool = False,
    weighting: Weighting | None = None,
    access: Access = Access.PROGRAM,
) -> FiniteSum:
    """The objective. `params` has been checked."""
    if not callable(loss):
        raise TypeError(
            f"loss must be a function loss(params, example), but it is a {type(loss).__name__}; "
            "the arguments go in the order loss, params, data, method."
        )
    linear = isinstance(loss, LinearLoss)
    dtype = working_dtype(params)
    if access is Access.HOST and not is_local(weights):
        access = Access.PROGRAM
    store = load(data, access, dense_rows=not linear)
    penalty = _checked_penalty(penalty, params, dtype)
    loss = _checked_loss(hashable(loss), _signature(params), _signature(store.example()))
    store = with_weights(store, weights, dtype, weighting)
    dtypes = tuple(x.dtype for x in _signature(params)[1])
    if isinstance(loss, LinearLoss) and loss.intercept:
        spare_intercept = Mask.of({"coef": True, "intercept": False})
        penalty = dataclasses.replace(penalty, masks=(*penalty.masks, spare_intercept))
    penalty = (to_host(penalty) if store.on_host else penalty).bound_to(params)
    objective = (LinearSum if linear else AutodiffSum)(
        store, penalty, loss, has_tol, dtypes, np.False_
    )
    check_labels(objective, most=_LABELS_CHECKED)
    return objective


def as_arrays(tree: PyTree, dtype: Any) -> PyTree:
    """Gives numbers one type, so that 1, 0.5 and jnp.float32(0.1) share a compiled program."""

    def cast(x: Any) -> Any:
        if isinstance(x, jax.Array):
            typed = x.dtype == dtype and not x.weak_type
            return x if typed or not is_float(x) else x.astype(dtype)
        return np.asarray(x, dtype) if np.ndim(x) == 0 or is_float(x) else x

    return jax.tree.map(cast, tree)


def _checked_penalty(penalty: Any, params: PyTree, dtype: Any) -> Penalty:
    if penalty is None:
        return Penalty()
    if not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must come from sj.penalties, such as sj.penalties.l2(1e-4), not {penalty!r}."
        )
    for strength in penalty.strengths():
        checks.scalar("a penalty's strength", strength)
    penalty.flags(params)
    return as_arrays(penalty, dtype)


def _signature(tree: PyTree) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, structure = flatten(tree)
    return structure, tuple(shape_of(x, x.shape) for x in leaves)


@functools.lru_cache(maxsize=32)
def _checked_loss(loss: Loss, params_signature: Any, example_signature: Any) -> Loss:
    """Traces the loss once. It is evaluated in at least float32 if it allows that."""
    params, example = (s.unflatten(leaves) for s, leaves in (params_signature, example_signature))
    if isinstance(loss, LinearLoss):
        wanted = loss.shapes(example)
        if not isinstance(params, dict) or {k: np.shape(x) for k, x in params.items()} != wanted:
            raise ValueError(
                f"params has shapes {jax.tree.map(np.shape, params)}, but the {loss.name} loss "
                f"needs {wanted} for this data; loss.init(data) makes them."
            )
    try:
        out = jax.eval_shape(lambda p, row: loss(widen(p), row), params, example)
    except TypeError:
        dtypes = tuple(x.dtype for x in jax.tree.leaves(params))
        if all(dtype.itemsize >= 4 for dtype in dtypes):
            raise
        loss = _Narrowed(loss, dtypes)
        out = jax.eval_shape(loss, params, example)
    if getattr(out, "shape", None) != ():
        got = f"shape {out.shape}" if hasattr(out, "shape") else f"a {type(out).__name__}"
        raise ValueError(
            f"loss must return a scalar for one example, but it returned {got}; "
            "it gets a single row of data, so sum over that row's outputs."
        )
    if not is_float(out):
        raise TypeError(f"loss must return a floating-point scalar, but it returned {out.dtype}.")
    return loss


def check_labels(objective: FiniteSum, most: int | None = None) -> None:
    """Raises if a ready-made loss has labels out of range, among `most` that are at hand."""
    if not objective.structure.linear:
        return
    sample = objective.data.at_hand(lambda rows: objective.loss.split(rows)[1], most)
    if sample is not None:
        objective.loss.check_targets(sample)
