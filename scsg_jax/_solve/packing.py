"""Many small arrays of parameters as a few vectors, for the length of a run.

A stage of `auto` does hundreds of operations on each array, and XLA compiles every one of them.
"""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, flatten, is_traced, types_of, wide_types
from scsg_jax._objective.build import with_its_tail
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._penalties.base import Mask
from scsg_jax._penalties.strengths import PerArray
from scsg_jax._runtime.control import to_device, to_host
from scsg_jax._solve.result import Result
from scsg_jax._state import State
from scsg_jax._tracing.finding import layers_of
from scsg_jax._tracing.functions import Function, trace
from scsg_jax._tracing.merging import with_merged_terms

_MOST_ENTRIES = 2**14  # in an array that counts as small
_LEAST_SAVED = 12  # arrays; for fewer, tracing the loss once more costs more than it saves


class Packed(NamedTuple):
    vectors: list[jax.Array]


class Packing(NamedTuple):
    """Each group of leaves makes one vector."""

    types: PyTree  # of the parameters
    groups: list[list[int]]

    @staticmethod
    def of(objective: FiniteSum, params: PyTree) -> "Packing | None":
        """Arrays share a vector only if the loss and the penalty treat them alike."""
        leaves, penalty = jax.tree.leaves(params), objective.penalty
        scalars = not any(map(np.ndim, jax.tree.leaves(penalty.strengths())))
        entrywise = penalty.is_elastic_net() and scalars
        if len(leaves) <= _LEAST_SAVED or not entrywise:
            return None
        uses: list[Any] = []
        if all(objective.modes):
            layers = layers_of(objective.function)
            uses = [layers.found, layers.direct, layers.tables]
        groups = collections.defaultdict(list)
        for k, (x, penalised) in enumerate(zip(leaves, penalty.flags(params), strict=True)):
            kind = objective.dtypes[k], penalised, *(k in use for use in uses)
            groups[kind if np.size(x) <= _MOST_ENTRIES else k].append(k)
        saved = len(leaves) - len(groups)
        return Packing(types_of(params), list(groups.values())) if saved >= _LEAST_SAVED else None

    def pack(self, tree: PyTree) -> Packed:
        """Its leaves may have leading axes, and so may those of `unpack`."""
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(self.types), strict=True)
        flat = [x.reshape(*x.shape[: x.ndim - like.ndim], like.size) for x, like in pairs]
        return Packed([xp.concatenate([flat[k] for k in group], axis=-1) for group in self.groups])

    def unpack(self, packed: Packed) -> PyTree:
        (types, structure), leaves = flatten(self.types), {}
        for group, vector in zip(self.groups, packed.vectors, strict=True):
            ends = np.cumsum([math.prod(types[k].shape) for k in group])
            for k, part in zip(group, xp.split(vector, ends[:-1], axis=-1), strict=True):
                leaves[k] = part.reshape((*vector.shape[:-1], *types[k].shape))
        return structure.unflatten(leaves[k] for k in range(len(types)))

    def objective(self, objective: FiniteSum) -> FiniteSum:
        loss = self.function(
            objective.function, wide_types(self.types), objective.function.arguments[1]
        )
        loss = with_merged_terms(loss)
        flags, firsts = objective.penalty.flags(self.types), [group[0] for group in self.groups]
        mask = Mask.of(Packed([flags[k] for k in firsts]))  # type: ignore[misc]

        def strength(own: Any) -> Any:
            """One for each array becomes one for each entry."""
            if not isinstance(own, PerArray):
                return own
            values, types = iter(own.values), jax.tree.leaves(self.types)
            each = [next(values) if on else None for on in flags]
            library: Any = jnp if is_traced(own) else np
            return PerArray([
                library.concatenate([library.full(types[k].size, each[k]) for k in group])
                for group in self.groups
                if flags[group[0]]
            ])  # fmt: skip

        penalty = jax.tree.map(strength, objective.penalty, is_leaf=lambda x: type(x) is PerArray)
        packed = dataclasses.replace(
            objective,
            function=objective.data.for_its_kernels(loss),
            penalty=dataclasses.replace(penalty, masks=(mask,)),
            dtypes=tuple(objective.dtypes[k] for k in firsts),
        )
        return with_its_tail(packed)

    def function(self, function: Function, types: PyTree, *others: PyTree) -> Function:
        """The same function of packed parameters, where it took ones of these `types`."""

        def call(function: Function, packed: Packed, *others: PyTree) -> Any:
            return function(self.unpack(packed), *others)

        return trace(Partial(call, function), jax.eval_shape(self.pack, types), *others)

    def packed(self, found: Any) -> Any:
        """Parameters, or a `State` with every tree that is shaped like them."""
        like = flatten(self.types)[1]
        return _with_trees(self.pack, found, lambda x: flatten(x)[1] == like)

    def unpacked(self, found: State | Result) -> Any:
        return _with_trees(self.unpack, found, lambda x: isinstance(x, Packed))


def _with_trees(function: Callable[[Any], Any], found: Any, is_one: Callable[[Any], bool]) -> Any:
    """Known arrays go through NumPy, since JAX would compile each piece."""

    def apply(found: Any) -> Any:
        return jax.tree.map(lambda x: function(x) if is_one(x) else x, found, is_leaf=is_one)

    if is_traced(found):
        return apply(found)
    with xp.using_host():
        found = apply(to_host(found))
    return to_device(found)
