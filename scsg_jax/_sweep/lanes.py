"""Running many lanes of the outer loop: mapped, on threads, or over devices."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from scsg_jax._basics.algebra import pick
from scsg_jax._basics.tree import PyTree, flatten
from scsg_jax._basics.xp import on_cpu
from scsg_jax._data.disk import DiskData
from scsg_jax._data.sharded import automatic
from scsg_jax._methods.interface import Method
from scsg_jax._objective.build import Terms
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import program
from scsg_jax._runtime.settings import relaxed
from scsg_jax._solve import driver, loop
from scsg_jax._solve.history import Metrics
from scsg_jax._solve.limits import Limits, Options
from scsg_jax._solve.problem import Problem
from scsg_jax._state import State


class Choice(NamedTuple):
    """What sets a lane apart beside its seed, or a sweep's values along the axis of each."""

    penalty: list[jax.Array | None] | None  # see `varying`
    step_size: jax.Array | None


class Shared(NamedTuple):
    objective: FiniteSum
    method: Method
    params: PyTree
    limits: Limits
    metrics: Metrics

    def with_choice(self, choice: Choice) -> "Shared":
        objective, method = self.objective, self.method
        if choice.step_size is not None:
            method = method.with_step_size(choice.step_size)
        if choice.penalty is not None:
            leaves, structure = flatten((objective.function, objective.penalty))
            pairs = zip(choice.penalty, leaves, strict=True)
            function, penalty = structure.unflatten(y if x is None else x for x, y in pairs)
            objective = dataclasses.replace(objective, function=function, penalty=penalty)
        return self._replace(objective=objective, method=method)


def varying(terms: list[Terms]) -> list[jax.Array | None]:
    """The leaves of the loss and the penalty, stacked, with None for those that all share."""
    leaves, structures = zip(*(flatten((x.loss, x.penalty)) for x in terms), strict=True)
    for k, (own, structure) in enumerate(zip(leaves, structures, strict=True)):
        if structure != structures[0] or list(map(np.shape, own)) != list(map(np.shape, leaves[0])):
            raise ValueError(
                f"penalties[{k}] is of another kind than penalties[0]; they may differ only in "
                "their numbers, so give it a sweep of its own. For no penalty, use a strength of 0."
            )
    columns = zip(*leaves, strict=True)
    return [None if all(x is own[0] for x in own) else jnp.stack(own) for own in columns]


class Lane(NamedTuple):
    choice: Choice
    run: loop.Run


class Layout(NamedTuple):
    """How the lanes are run. They are padded to a multiple of the threads and of the devices."""

    shape: tuple[int, ...]
    vectorize: bool
    threads: int
    mesh: Mesh | None

    def map(self, function: Callable[[Any, Any], Any], shared: Any, lanes: Any) -> Any:
        def local(shared: Any, lanes: Any) -> Any:
            one = functools.partial(function, shared)
            return jax.vmap(one)(lanes) if self.vectorize else lax.map(one, lanes)

        if self.mesh is None:
            return local(shared, lanes)
        split = PartitionSpec("lanes")
        return jax.shard_map(
            local,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )(shared, lanes)

    def unpad(self, tree: PyTree) -> PyTree:
        size = math.prod(self.shape)
        return jax.tree.map(lambda x: x[:size].reshape(*self.shape, *x.shape[1:]), tree)


def plan_layout(
    problem: Problem, shape: tuple[int, ...], vectorize: bool | None, on_mesh: bool
) -> Layout:
    lanes, on_disk = math.prod(shape), isinstance(problem.objective.data, DiskData)
    if vectorize is None:
        vectorize = problem.traced or not on_cpu()
    alone = Layout(shape, vectorize and not on_disk, 1, None)
    devices = jax.local_devices()[:lanes]
    if problem.traced or on_disk or on_mesh:
        return alone
    if len(devices) > 1:
        return alone._replace(mesh=automatic(Mesh(np.array(devices), ("lanes",))))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return alone._replace(threads=min(lanes, cores or 1) if on_cpu() else 1)


@program("layout")
def open_lanes(
    layout: Layout, shared: Shared, seeds: jax.Array, starts: PyTree, choices: Choice
) -> list[Lane]:
    """The lanes of each thread. Neighbours go to different threads, which evens out the load."""
    size = math.prod(layout.shape)
    multiple = layout.threads * (1 if layout.mesh is None else layout.mesh.size)
    number = np.arange(size + -size % multiple).clip(max=size - 1)

    def open_lane(shared: Shared, lane: tuple[jax.Array, PyTree, Choice]) -> Lane:
        seed, start, choice = lane
        objective, method, params, limits, metrics = shared.with_choice(choice)
        state = loop.first_state(objective, method, params if start is None else start, seed)
        return Lane(choice, loop.open_run(objective, method, state, limits, metrics))

    places = np.unravel_index(number, layout.shape)
    choice = Choice(pick(choices.penalty, places[0]), pick(choices.step_size, places[-2:][0]))
    own = *pick((seeds, starts), places[-1]), choice
    lanes = layout._replace(vectorize=True).map(open_lane, shared, own)
    return [
        jax.tree.map(lambda x, i=i: x[i :: layout.threads], lanes) for i in range(layout.threads)
    ]


@program("layout")
def advance_lanes(layout: Layout, shared: Shared, lanes: Lane, quota: Any) -> tuple[Lane, Any]:
    def advance_lane(shared: Any, lane: Lane) -> tuple[Lane, jax.Array]:
        shared, quota = shared
        objective, method, _, limits, metrics = shared.with_choice(lane.choice)
        run, more = loop.advance(
            objective, method, lane.run, limits, metrics, quota, layout.vectorize
        )
        return lane._replace(run=run), more

    lanes, more = layout.map(advance_lane, (shared, quota), lanes)
    return lanes, more.any()


def drive_lanes(
    layout: Layout,
    shared: Shared,
    groups: list[Lane],
    options: Options,
    progress: bool,
    callback: Callable[[State], Any] | None,
) -> list[Lane]:
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    @relaxed
    def in_thread(lanes: Lane, quota: Any) -> tuple[Lane, Any]:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled[0](layout, shared, lanes, quota))

    def advance(groups: list[Lane], quota: Any) -> tuple[list[Lane], Any]:
        if layout.threads == 1:
            lanes, more = advance_lanes(layout, shared, groups[0], quota)
            return [lanes], more
        # Compiling here, not in each thread, does it once and under the caller's JAX settings.
        if not compiled:
            compiled.append(advance_lanes.compiled.ahead_of_time(layout, shared, groups[0], quota))
        done = list(pool.map(in_thread, groups, [quota] * len(groups)))
        return [lanes for lanes, _ in done], any(more for _, more in done)

    def observe(groups: list[Lane]) -> None:
        if progress or callback:
            state, gap = layout.unpad(interleave([(x.run.state, x.run.gap) for x in groups]))
            show(state.examples, state.num_stages, gap)
            if callback:
                callback(state)

    compiled: list[Any] = []
    with (
        ThreadPoolExecutor(layout.threads) as pool,
        driver.progress_bar(progress, options, shared.objective.data.num_rows) as show,
    ):
        return driver.drive(advance, groups, observe)


def interleave(groups: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), *groups)
