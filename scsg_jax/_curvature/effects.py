"""Which parameters of a model with fixed effects are eliminated, and which form the border."""

import itertools

import numpy as np

from scsg_jax._curvature.crossed import Crossing
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._tracing.finding import param_types
from scsg_jax._tracing.layers import Factor, Layers

_MOST_IN_BORDER, _MOST_IN_BLOCK = 256, 16
_MOST_NUMBERS = 2**25  # in the border's directions
_FEW_LEVELS = 64  # that cost the border about as much as they would cost iterations
_FEW_ENTRIES = 16  # an array so small, from which a table is computed, is a mean or a scale


def layers_in(objective: FiniteSum) -> Layers:
    assert objective.structure.layers is not None
    return objective.structure.layers


def border_of(objective: FiniteSum) -> np.ndarray:
    """The places of all parameters but the levels."""
    layers, types = layers_in(objective), param_types(objective.function)
    tables = {
        k for x in layers.lookups for k in x.leaves if x.plain or types[k].size > _FEW_ENTRIES
    }
    starts = np.cumsum([0, *(x.size for x in types)])
    places = [starts[k] + np.arange(x.size) for k, x in enumerate(types) if k not in tables]
    for view in (view for x in layers.products for view in (x.weights, x.bias) if view):
        places.append(starts[view.leaf] + view.entries(types[view.leaf].shape).ravel())
    for view in (view for x in _in_the_border(objective) for view in x.views):
        places.append(starts[view.leaf] + view.entries(types[view.leaf].shape).ravel())
    return np.unique(np.concatenate([np.zeros(0), *places]).astype(np.int32))


def _in_the_border(objective: FiniteSum) -> list[Factor]:
    """Small factors that `Crossed` cannot take, such as years beside trends, or groups' trends."""
    factors = sorted(layers_in(objective).factors, key=lambda x: x.size)[:-1]
    totals = itertools.accumulate(x.size for x in factors)
    chosen = [x for x, total in zip(factors, totals, strict=True) if total <= _FEW_LEVELS]
    return [] if Crossing.of(objective) else chosen


def eliminated(objective: FiniteSum) -> list[Factor]:
    return [x for x in layers_in(objective).factors if x not in _in_the_border(objective)]


def with_blocks(objective: FiniteSum) -> list[Factor]:
    return [x for x in eliminated(objective) if 1 < sum(x.widths) <= _MOST_IN_BLOCK]


def lone_slopes(objective: FiniteSum) -> list[Factor]:
    """Eliminated tables that are added to no other, such as trends without their own intercepts.

    If their feature is raw, they are nearly collinear with other levels, and no block knows that.
    """
    layers, factors = layers_in(objective), eliminated(objective)
    sums = [x.sum for x in layers.lookups]
    lone = {k for x in layers.lookups if sums.count(x.sum) == 1 for k in x.leaves}
    found = [x for x in factors if x.size == x.levels and x.views[0].leaf in lone]
    return found if len(factors) > 1 and objective.penalty.ridge() is None else []


def is_one_factor(objective: FiniteSum) -> bool:
    """Whether no two levels meet in an example, so that their blocks are all of their Hessian."""
    layers, types = layers_in(objective), param_types(objective.function)
    if len(factors := eliminated(objective)) != 1 or layers.direct & layers.tables:
        return False
    (only,), rest = factors, sum(x.size for x in types) - len(border_of(objective))
    return sum(only.widths) <= _MOST_IN_BLOCK and only.size == rest


def has_effects(objective: FiniteSum) -> bool:
    """Whether it is a smooth model of fixed effects, and no network or factorisation."""
    layers = objective.structure.layers
    if not (layers and layers.lookups) or layers.deep or objective.penalty.nonsmooth() is not None:
        return False
    embeddings = sum(layers.sums[x.sum].size > 1 for x in layers.lookups)
    return embeddings < 2 or not objective.may_have_saddles


def is_arrow(objective: FiniteSum) -> bool:
    """Whether there is something to eliminate, and little enough that is left."""
    if not has_effects(objective):
        return False
    layers = layers_in(objective)
    if sum(x.outputs * x.width for x in layers.products) > _MOST_IN_BORDER:
        return False
    size, count = sum(x.size for x in param_types(objective.function)), len(border_of(objective))
    small = count <= _MOST_IN_BORDER and count * size <= _MOST_NUMBERS
    # With a ridge, the diagonal alone gives a bound, and a program is spared the factoring.
    crossed = objective.penalty.ridge() is None and Crossing.of(objective)
    return small and bool(count or with_blocks(objective) or lone_slopes(objective) or crossed)
