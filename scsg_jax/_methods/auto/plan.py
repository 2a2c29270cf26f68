"""What a problem's shape decides: the preconditioner, the kind of step, and every size."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import optax

from scsg_jax._basics.tree import PyTree
from scsg_jax._data.base import on_cpu
from scsg_jax._methods.auto.preconditioners.base import Fit
from scsg_jax._methods.auto.preconditioners.general import deflate, equilibrate
from scsg_jax._methods.auto.preconditioners.linear import fit_subspace, fit_variances
from scsg_jax._objective.finite_sum import FiniteSum

FEW_ROWS = 2**15  # up to which a pass costs about as much as a stage's fixed work
_MANY_ROWS = 2**17  # from which passes are all that matters
_SMALL_MODEL = 512  # the most parameters for which an eigendecomposition takes under 0.1 s
_HESSIAN_WORK = 2**30  # rows times parameters squared: about 0.1 s on two cores
_HELD_BYTES = 2**26  # the most data that is copied for repeated products
_WHOLE_COVARIANCE = 2048  # the most parameters for a Cholesky factor, with one output
_WHOLE_BLOCKS = 768  # the same with several
_SUBSPACE = 320  # the parameters in the subspace of a larger linear model
_MOST_DEFLATED = 2**20  # the most parameters of which to hold a few dozen copies
_MOST_OUTPUTS = 64  # beyond this, a subspace would hold too few directions to help

# Lengths that the line search tries in one pass. Each costs an evaluation of the loss.
_MANY_LENGTHS = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1, 3 / 2, 2, 4, 8, 32)
_FEW_LENGTHS = (1 / 2, 1, 3)


class Plan(NamedTuple):
    """It follows from shapes alone, so it is known when the program is compiled.

    Attributes:
        fit: `fit(objective, site, sample, key)` gives P. None means the whole Hessian.
        well_preconditioned: Whether inner steps use the whole Hessian, and not its diagonal.
        direct: Whether the first batch is all the data, so that there are no inner steps.
        least_curvature: The smallest eigenvalue of P⁻¹H that the stopping rule allows for.
        lengths: For the line search.
        probes: How many random directions estimate an example's smoothness.
        first_batch: B in the first stage.
        minibatch: b, a power of two.
        sample: The examples that P is fitted to, a power of two. For the whole Hessian, the most.
        working_set: How many features a wide lasso works on at once, or None for all.
    """

    fit: Callable[..., Fit] | None
    well_preconditioned: bool
    direct: bool
    least_curvature: float
    lengths: tuple[float, ...]
    probes: int
    first_batch: int
    minibatch: int
    sample: int
    working_set: int | None


def plan_for(objective: FiniteSum, params: PyTree) -> Plan:
    n, size = objective.size, optax.tree.size(params)
    minibatch = _minibatch(objective)
    fit: Callable[..., Fit] | None
    lengths: tuple[float, ...]
    # Beyond that, a whole Hessian is still worth its cost if the alternative is a diagonal.
    diagonal = not objective.structure.linear or objective.penalty.nonsmooth()
    affordable = size < n and n * size**2 <= 8 * _HESSIAN_WORK and size <= 2 * _SMALL_MODEL
    if size <= _SMALL_MODEL or (diagonal and affordable):
        fit, least_curvature, lengths = None, 1.0, _FEW_LENGTHS if n <= _MANY_ROWS else (1,)
        rows = max(16 * size, min(_HESSIAN_WORK // size**2, FEW_ROWS))
        # On much data, a better Hessian costs less than the pass that it saves.
        worthwhile = min(n // (size // 4 + 16), _MANY_ROWS)
        direct, sample = n <= rows, power_of_two(max(16 * size, rows // 2, worthwhile))
        first_batch = 4 * power_of_two(max(3 * size, 4 * minibatch, 1024))
    else:
        (fit, rows, least_curvature), lengths = _preconditioner(objective, params), (1,)
        direct = n <= min(4 * size, FEW_ROWS) and n * objective.data.row_bytes <= _HELD_BYTES
        sample = power_of_two(min(rows, 2 * n))
        first_batch = 4 * max(sample, 4 * minibatch)
    return Plan(
        fit=fit,
        well_preconditioned=fit is None and objective.penalty.nonsmooth() is None,
        direct=direct,
        least_curvature=least_curvature,
        lengths=_MANY_LENGTHS if direct else lengths,
        probes=_probes(objective, params),
        first_batch=first_batch if 2 * first_batch < n else n,
        minibatch=minibatch,
        sample=sample,
        working_set=_working_set(objective, params),
    )


def _preconditioner(objective: FiniteSum, params: PyTree) -> tuple[Callable[..., Fit], int, float]:
    """The best that a large model affords, with the sample it wants and the curvature it may hide.

    A penalty that is not smooth needs a diagonal.
    """
    smooth, size = objective.penalty.nonsmooth() is None, optax.tree.size(params)
    if not objective.structure.linear:
        return deflate if smooth and size <= _MOST_DEFLATED else equilibrate, 1024, 1e-6
    (outputs, entries), width = objective.structure, params["coef"].shape[-1]
    if entries is not None:  # about 16 entries of an average column, within a bound on memory
        rows = max(1024, min(16 * width, 2**21 // outputs) // entries)
        return fit_variances, min(rows, 2**17), 1e-6
    if not smooth or outputs > _MOST_OUTPUTS:
        return fit_variances, 1024, 1e-6
    if size <= (_WHOLE_COVARIANCE if outputs == 1 else _WHOLE_BLOCKS):
        return functools.partial(fit_subspace, rank=width), 3 * size, 1e-5
    return functools.partial(fit_subspace, rank=_SUBSPACE // outputs - 1), 2048, 1e-5


def _probes(objective: FiniteSum, params: PyTree) -> int:
    """This sets a shape in the checkpointed memory, so it must not change."""
    if not objective.structure.linear:
        return 4 if optax.tree.size(params) <= 768 else 2
    return -(-6 // objective.structure.outputs) if objective.structure.dense_linear else 1


def _minibatch(objective: FiniteSum) -> int:
    """Enough rows to keep the hardware busy, and to outweigh a step's work on the parameters."""
    rows = 256 if on_cpu() else 2048
    entries = objective.data.entries
    if objective.structure.linear and entries is not None:
        rows = max(rows, min(2**15, 2 * entries.num_columns // entries.width))
    # At most about n/16, on a coarse ladder, since each size compiles the inner steps again.
    rung = max(0, round(math.log(objective.size / 16 / 32, 8)))
    return min(power_of_two(rows), 32 * 8**rung)


def _working_set(objective: FiniteSum, params: PyTree) -> int | None:
    """A lasso uses at most n features. As many again are candidates."""
    if not objective.structure.dense_linear:
        return None
    width = max(256, 2 * power_of_two(objective.size))
    lasso = objective.penalty.is_elastic_net() and objective.penalty.nonsmooth() is not None
    return width if lasso and 2 * width <= params["coef"].shape[-1] else None


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
