"""From a user's loss, parameters, data and penalty to a `FiniteSum`, checking each."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from scsg_jax._basics import pairs
from scsg_jax._basics.algebra import cast_like
from scsg_jax._basics.tree import (
    Loss,
    PyTree,
    detached,
    flatten,
    is_float,
    signature,
    types_of,
    wide_types,
    working_dtype,
)
from scsg_jax._data.arrangement import Needs
from scsg_jax._data.base import Data, Weighting
from scsg_jax._data.copies import call_with_key
from scsg_jax._data.flaws import check_masks
from scsg_jax._data.intake import Intake, take_in, take_in_keyed
from scsg_jax._data.keyed import KeyedRows
from scsg_jax._data.load import Access, load
from scsg_jax._data.parts import Unusable
from scsg_jax._data.weights import with_weights
from scsg_jax._losses.linear import HeldLoss, LinearLoss
from scsg_jax._objective.autodiff import AutodiffSum
from scsg_jax._objective.derivatives import SMALL_MODEL
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._objective.linear import LinearSum
from scsg_jax._penalties.base import Mask, Penalty, checked_penalty
from scsg_jax._penalties.combined import bound_sum
from scsg_jax._penalties.smooth import Smooth, added_to
from scsg_jax._sampling.batches import power_of_two
from scsg_jax._tracing.codes import codes_of
from scsg_jax._tracing.convexity import is_convex
from scsg_jax._tracing.differentiable import differentiable
from scsg_jax._tracing.finding import param_types
from scsg_jax._tracing.functions import Function
from scsg_jax._tracing.layers import Layers
from scsg_jax._tracing.reads import Read
from scsg_jax._tracing.tail import Tail, tail_of

CHECKED_ROWS = 2**14  # looked at before a run, so that starting one does not cost O(n)
_MOST_CHUNK_BYTES = 2**27


class Terms(NamedTuple):
    """The parts of an objective, checked. The data is still where the user has it."""

    loss: Any  # a pytree that can be called
    penalty: Penalty
    intake: Intake
    dtypes: tuple[Any, ...]  # of the parameters

    @property
    def is_convex(self) -> bool:
        """Whether the loss is known to be."""
        if isinstance(self.loss, HeldLoss):
            return self.loss.form.name != "linear"
        return is_convex(self.loss)

    def detached(self) -> "Terms":
        """The same terms, held constant."""
        loss, penalty = detached((self.loss, self.penalty))
        return Terms(loss, penalty, self.intake.detached(), self.dtypes)

    def objective(
        self, access: Access, dtype: Any, has_tol: bool = False, weighting: Weighting | None = None
    ) -> FiniteSum:
        data = with_weights(load(self.intake, access), self.intake.weights, dtype, weighting)
        if (copies := self.intake.copies) is not None:
            copies = data.for_its_steps(copies)
            data = dataclasses.replace(data, size=data.size * copies.count, copies=copies)
        loss, penalty = data.for_its_kernels(self.loss), data.for_its_steps(self.penalty)
        kind = LinearSum if isinstance(self.loss, HeldLoss) else AutodiffSum
        objective: FiniteSum = kind(data, penalty, loss, has_tol, self.dtypes, np.False_)
        objective = dataclasses.replace(objective, may_have_saddles=not self.is_convex)
        objective = with_its_tail(objective)
        if (layers := objective.structure.layers) is not None:
            objective = dataclasses.replace(objective, data=_paced(data, layers, loss))
        check_labels(objective, most=CHECKED_ROWS)
        return objective


def with_its_tail(objective: FiniteSum) -> FiniteSum:
    if not (isinstance(objective, AutodiffSum) and objective.may_have_saddles):
        return objective
    return dataclasses.replace(objective, tail=small_tail(objective.function))


def small_tail(loss: Function) -> Tail | None:
    return tail_of(loss) if sum(x.size for x in param_types(loss)) <= SMALL_MODEL else None


def _paced(data: Data, layers: Layers, loss: Function) -> Data:
    """Each chunk forms a whole gradient, so its rows should touch several times as many entries."""
    size = sum(x.size for x in param_types(loss))
    rows = min(power_of_two(4 * size // layers.work), _MOST_CHUNK_BYTES // data.row_bytes)
    return dataclasses.replace(data, least_chunk=max(1, rows))


def checked_terms(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    weights: Any = None,
    penalty: Penalty | None = None,
    as_written: bool = False,
) -> Terms:
    """`params` has been checked. `as_written` treats a ready-made loss as any other."""
    if not callable(loss):
        raise TypeError(
            f"loss must be a function loss(params, example), but it is a {type(loss).__name__}; "
            "the arguments go in the order loss, params, data, method."
        )
    terms = _terms_of(penalty, loss)
    smooth = [x for x in terms if isinstance(x, Smooth)]
    intake, held = _taken_in(loss, params, data, weights, as_written or bool(smooth))
    if isinstance(held, Function):
        intake = intake.with_codes(codes_of(held), held.reads(1))
    if any(part.masked is not None for part in intake.leaves):
        check_masks(intake.leaves, intake.counted_rows())
    dtypes = tuple(x.dtype for x in signature(pairs.split(types_of(params)))[1])
    rest = _bound([x for x in terms if not isinstance(x, Smooth)], loss, params)
    return Terms(added_to(held, smooth, types_of(params)) if smooth else held, rest, intake, dtypes)


def _taken_in(
    loss: Loss, params: PyTree, data: PyTree, weights: Any, as_written: bool
) -> tuple[Intake, Any]:
    """With the loss as an argument of programs. A ready-made one may be taken `as_written`."""
    if isinstance(data, KeyedRows) and not isinstance(loss, LinearLoss):
        keyed = Partial(functools.partial(call_with_key, data.data is not None), loss)
        return take_in_keyed(data, functools.partial(_checked_loss, keyed, params), weights)
    needs = loss.needs if isinstance(loss, LinearLoss) else Needs()
    if not (as_written and isinstance(loss, LinearLoss)):
        return take_in(data, needs, functools.partial(_checked_loss, loss, params), weights)

    def fit(example: PyTree) -> tuple[Any, list[Read]]:
        _checked_loss(loss, params, example)
        return _checked_loss(Partial(loss), params, example)

    intake, held = take_in(data, needs._replace(dense_rows=True), fit, weights)
    if (targets := intake.some_rows(loss.split(intake.parts)[1], CHECKED_ROWS)) is not None:
        loss.check_targets(targets)
    return intake, held


def as_arrays(tree: PyTree, dtype: Any) -> PyTree:
    """Gives numbers one type, so that 1, 0.5 and jnp.float32(0.1) share a compiled program."""

    def cast(x: Any) -> Any:
        if isinstance(x, jax.Array):
            typed = x.dtype == dtype and not x.weak_type
            return x if typed or not is_float(x) else x.astype(dtype)
        return np.asarray(x, dtype) if np.ndim(x) == 0 or is_float(x) else x

    return jax.tree.map(cast, tree)


def _terms_of(penalty: Any, loss: Loss) -> list[Penalty]:
    terms = () if penalty is None else checked_penalty(penalty).terms()
    if not (isinstance(loss, LinearLoss) and loss.intercept):
        return list(terms)
    spare_intercept = Mask.of({"coef": True, "intercept": False})
    return [dataclasses.replace(x, masks=(*x.masks, spare_intercept)) for x in terms]


def _bound(terms: list[Penalty], loss: Loss, params: PyTree) -> Penalty:
    penalty = bound_sum(as_arrays(terms, working_dtype(params)), params)
    strengths = jax.tree.leaves(penalty.strengths())
    if isinstance(loss, LinearLoss) and any(np.ndim(x) > 1 for x in strengths):
        raise ValueError(
            f"the {loss.name} loss takes one strength for each feature, with shape "
            f"{params['coef'].shape[-1:]}; all outputs share it."
        )
    return penalty


def _checked_loss(loss: Loss, params: PyTree, example: PyTree) -> tuple[Any, list[Read]]:
    """The loss as an argument of programs, and what it reads of each leaf of `example`."""
    if not isinstance(loss, LinearLoss):
        real = pairs.split(types_of(params))
        traced = _checked_result(_in_float32(pairs.taking_pairs(loss, params), real, example))
        return traced, traced.reads(1)
    if pairs.is_complex(params):
        raise TypeError(f"params is complex, but the {loss.name} loss is real; write your own.")
    wanted = loss.shapes(example)
    if not isinstance(params, dict) or {k: np.shape(x) for k, x in params.items()} != wanted:
        raise ValueError(
            f"params has shapes {jax.tree.map(np.shape, params)}, but the {loss.name} loss "
            f"needs {wanted} for this data; loss.init(data) makes them."
        )
    z = jax.ShapeDtypeStruct((loss.num_outputs or 1,), working_dtype(params))
    traced = _checked_result(_on_rows(loss.of_predictions(), z, loss.split(example)[1]))
    return HeldLoss(traced, loss.with_rho(None)), loss.reads(example, traced.reads(1))


def _is_unusable(node: Any) -> bool:
    return isinstance(node, Unusable)


def _on_rows(function: Any, point: PyTree, example: PyTree) -> Function:
    """The trace of `function(point, example)`, which then takes None for what is `Unusable`."""
    structure = flatten(example)[1]

    def call(function: Any, point: PyTree, row: PyTree) -> Any:
        return function(point, structure.unflatten(jax.tree.leaves(row)))

    row = jax.tree.map(lambda x: None if _is_unusable(x) else x, example, is_leaf=_is_unusable)
    return differentiable(Partial(call, function), point, row)


def _in_float32(loss: Loss, params: PyTree, example: PyTree) -> Function:
    """It is evaluated in at least float32, unless it needs its own dtypes, as a convolution may."""
    wide = wide_types(params)
    try:
        return _on_rows(loss, wide, example)
    except (TypeError, ValueError):
        if signature(wide) == signature(params):
            raise
    narrowed = Partial(lambda loss, x, row: loss(cast_like(x, params), row), loss)
    return _on_rows(narrowed, wide, example)


def _checked_result(loss: Function) -> Function:
    out = loss.result
    if isinstance(out, tuple | list) and out and getattr(out[0], "shape", None) == ():
        raise ValueError(
            f"loss must return a scalar for one example, but it returned a {type(out).__name__}; "
            "if that is (value, aux), pass lambda p, e: loss(p, e)[0], and record the rest with "
            "metrics and record_at."
        )
    if getattr(out, "shape", None) != ():
        got = f"shape {out.shape}" if hasattr(out, "shape") else f"a {type(out).__name__}"
        raise ValueError(
            f"loss must return a scalar for one example, but it returned {got}; "
            "it gets a single row of data, so sum over that row's outputs."
        )
    if not is_float(out):
        cure = "; take its real part, or its absolute value" if pairs.is_complex(out) else ""
        raise TypeError(
            f"loss must return a floating-point scalar, but it returned {out.dtype}{cure}."
        )
    return loss


def check_labels(objective: FiniteSum, most: int | None = None) -> None:
    """Raises if a ready-made loss has labels out of range, among `most` that are at hand."""
    if not objective.structure.linear:
        return
    sample = objective.data.at_hand(lambda rows: objective.loss.split(rows)[1], most)
    if sample is not None:
        objective.loss.check_targets(sample)
