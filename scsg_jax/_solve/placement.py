"""Sharded arguments: the compiler places everything inside a run, and outputs go back as given.

On a mesh with explicit axes, which `jax.make_mesh` makes by default, JAX wants to be told how the
result of every gather and sum is sharded. A run therefore happens on the same devices with
automatic axes. Changing the kind of axis moves no data.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from scsg_jax._basics import internals, xp
from scsg_jax._basics.tree import (
    PyTree,
    flatten,
    is_on_a_mesh,
    is_traced,
    may_have_a_tangent,
    under_jit,
    varying_axes,
)
from scsg_jax._data.sharded import automatic
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import to_device, to_host
from scsg_jax._runtime.settings import as_the_user
from scsg_jax._solve.result import Result
from scsg_jax._solve.varying import on_each_device
from scsg_jax._state import State

T = TypeVar("T")


def _sharding(x: Any) -> Any:
    """The sharding of an array on a mesh. Of a traced array, only an explicit one is known."""
    if isinstance(x, jax.core.Tracer):
        sharding = jax.typeof(x).sharding
        return sharding if AxisType.Explicit in sharding.mesh.axis_types else None
    sharding = getattr(x, "sharding", None)
    return sharding if is_on_a_mesh(sharding) else None


class Placement(NamedTuple):
    mesh: Any  # None if no argument is on a mesh
    shardings: list[NamedSharding | None]  # of the parameters
    context: Any  # the user's current mesh, outside jit

    @staticmethod
    def of(params: PyTree, others: PyTree) -> "Placement":
        shardings = [_sharding(x) for x in jax.tree.leaves(params)]
        known = [*shardings, *map(_sharding, jax.tree.leaves(others))]
        mesh = next((s.mesh for s in known if s is not None), None)
        if mesh is None and AxisType.Explicit not in jax.sharding.get_abstract_mesh().axis_types:
            return Placement(None, shardings, None)
        if under_jit():
            return Placement(mesh or jax.sharding.get_abstract_mesh(), shardings, None)
        with internals.eagerly():  # which `grad` has left
            context = jax.sharding.get_mesh()
        return Placement(mesh or context, shardings, None if context.empty else context)

    def call(self, function: Callable[..., T], *args: Any) -> T:
        """`function(*args)` with automatic axes."""
        if varying_axes(args):
            return on_each_device(function, *args)
        if self.mesh is None:
            return function(*args)
        if under_jit() or is_traced(args):
            if AxisType.Explicit not in self.mesh.axis_types:
                return function(*args)
            args = args if self.context is None else jax.tree.map(self._pinned, args)
            with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)

        everywhere = NamedSharding(automatic(self.mesh), PartitionSpec())

        def convert(x: Any) -> Any:
            sharding = _sharding(x)
            if sharding is not None:
                return jax.device_put(x, NamedSharding(automatic(sharding.mesh), sharding.spec))
            if not isinstance(x, jax.Array):
                return x
            return jax.device_put(
                x if everywhere.is_fully_addressable else np.asarray(x), everywhere
            )

        with internals.eagerly(), jax.set_mesh(None):
            return self._for_the_context(function(*jax.tree.map(convert, args)))

    def _pinned(self, x: Any) -> Any:
        """Outside `jit`, JAX 0.10.2 would give its cotangent automatic axes."""
        if not may_have_a_tangent(x):
            return x
        own = NamedSharding(self.context, jax.typeof(x).sharding.spec)
        return jax.device_put(x, own, src=own)

    def _for_the_context(self, tree: T) -> T:
        """Under `jax.set_mesh`, JAX computes only with arrays that have its kinds of axes."""

        def convert(x: Any) -> Any:
            sharding = _sharding(x)
            if sharding is None or sharding.mesh != automatic(self.context):
                return x
            return jax.device_put(x, NamedSharding(self.context, sharding.spec))

        return tree if self.context is None else jax.tree.map(convert, tree)

    def outside(self, function: Callable[..., Any], *args: Any) -> None:
        """Calls a user's function from within `call`, under the user's own mesh."""
        with (
            contextlib.nullcontext() if self.context is None else jax.set_mesh(self.context),
            as_the_user(),
        ):
            function(*self._for_the_context(args))

    def restore(self, params: PyTree) -> PyTree:
        def place(x: jax.Array, sharding: NamedSharding | None) -> jax.Array:
            if sharding is None:
                return x
            explicit = is_traced(x) and AxisType.Explicit in sharding.mesh.axis_types
            return jax.reshard(x, sharding) if explicit else jax.device_put(x, sharding)

        leaves, structure = flatten(params)
        return structure.unflatten(map(place, leaves, self.shardings))

    def restore_state(self, state: State) -> State:
        if not any(self.shardings):
            return state
        return state._replace(
            params=self.restore(state.params), average=self.restore(state.average)
        )

    def restore_result(self, result: Result) -> Result:
        if not any(self.shardings):
            return result
        state = self.restore_state(result.state)
        average = self.restore(result.average_params)
        return dataclasses.replace(result, params=state.params, average_params=average, state=state)


def where_the_data_is(
    function: Callable[..., T], objective: FiniteSum, params: PyTree, *others: Any
) -> T:
    """`function(objective, params, *others)`, on the host or on the mesh, as JAX arrays."""
    if not objective.data.on_host:
        return Placement.of(params, objective).call(function, objective, params, *others)
    with xp.using_host():
        point = jax.tree.map(lambda x: np.asarray(x, jax.typeof(x).dtype), params)
        return to_device(function(objective, point, *to_host(others)))
