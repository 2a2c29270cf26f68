"""Control flow and compilation that follow `xp`: JAX's own, or plain Python on the host."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.tree import flatten, strong
from scsg_jax._runtime.programs import Compiled

T = TypeVar("T")


def while_loop(proceed: Callable[[T], Any], step: Callable[[T], T], value: T) -> T:
    if not xp.on_host():
        return lax.while_loop(proceed, step, value)
    while proceed(value):
        value = step(value)
    return value


def while_noted(proceed: Callable[[T], Any], step: Callable[[T], T], value: T) -> T:
    """The same for a long test. Under `vmap`, XLA would compile it again for each array carried."""

    def noted(value: T) -> tuple[Any, T]:
        return proceed(value), value

    return while_loop(lambda loop: loop[0], lambda loop: noted(step(loop[1])), noted(value))[1]


def repeat(count: Any, step: Callable[[Any, T], T], value: T) -> T:
    """`step(k, value)` for k = 0, …, `count` − 1."""
    if not xp.on_host():
        return lax.fori_loop(0, count, step, value)
    for k in range(count):
        value = step(k, value)
    return value


def is_known(condition: Any) -> bool:
    """Whether a branch on `condition` is taken now, so that its sides may differ in shape."""
    return xp.on_host() or isinstance(condition, bool)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """For branches that do not read the data; see `when`."""
    if is_known(condition):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """One of two trees. Unlike a `where` for each leaf, this compiles to no kernels."""
    return cond(condition, lambda: if_true, lambda: if_false)


def when(condition: Any, function: Callable[[T], T], operand: T) -> T:
    """`function(operand)` if `condition`, else `operand`.

    Under `vmap`, `lax.cond` would copy the data for each lane. A loop that runs at most once does
    not, and is skipped when no lane needs it. The barrier stops the compiler from moving the work
    out of that loop.
    """
    if is_known(condition):
        return function(operand) if condition else operand

    def once(loop: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        pending, operand = lax.optimization_barrier(loop)
        return ~pending, function(operand)

    return lax.while_loop(lambda loop: loop[0], once, (condition, operand))[1]


def only_if(condition: Any, function: Callable[[Any], T], operand: Any) -> T | None:
    """`function(operand)` if `condition`. Otherwise the host gets None, and a program zeros.

    As for `when`, work that does not depend on `operand` may be done in any case.
    """
    if xp.on_host():
        return function(operand) if condition else None
    once = traced_once(lambda x: strong(function(x)))
    both = strong(operand), placeholder(once, strong(operand))
    return when(condition, lambda both: (both[0], once(both[0])), both)[1]


def each(function: Callable[..., T], *stacks: Any) -> T:
    """`function` of each member of some stacked trees, stacked."""
    if not xp.on_host():
        return jax.vmap(function)(*stacks)
    leaves, structure = flatten(stacks)
    results = [function(*structure.unflatten(members)) for members in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *x: np.array(x), *results)


def in_turn(function: Callable[[Any], T], stack: jax.Array, at_once: int) -> T:
    """The same in bounded memory, for so many members `at_once`."""
    if xp.on_host():
        return each(function, stack)
    return lax.map(function, stack, batch_size=min(at_once, len(stack)))


def in_a_program(transform: Callable[[Any], Any], function: Callable[..., T]) -> Callable[..., T]:
    """`transform(function)`, for a `transform` that changes only how it is compiled."""
    return function if xp.on_host() else transform(function)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that a program calls several times with the same shapes."""
    return in_a_program(jax.jit, function)


def placeholder(function: Any, *args: Any) -> Any:
    """What a loop carries until it has a result of a compiled `function`: zeros, or None."""
    return None if xp.on_host() else zeros_like(function.eval_shape(*args))


def for_many_kernels(tree: T) -> T:
    """The same arrays, held so that a kernel need not copy them at each call."""
    return jax.device_put(tree) if xp.on_host() else tree


def to_host(tree: T) -> T:
    """NumPy arrays. On a CPU they share the memory of the JAX arrays, and are read-only."""
    return jax.tree.map(np.asarray, tree)


def to_device(tree: Any) -> Any:
    """JAX arrays that share no memory with `tree` or each other, so that any may be donated."""
    return jax.device_put(jax.tree.map(np.array, tree))


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Marks a function that is compiled even when the host calls it. The host gets NumPy back.

    A new shape compiles it again, so none of its arguments should have n in theirs.
    """
    program = Compiled(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return to_host(program(*args)) if xp.on_host() else function(*args)

    return call


def program(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """Marks a function that is compiled unless the host calls it. `.compiled` always is."""

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            return (function if xp.on_host() else jitted)(*args, **keywords)

        jitted = call.compiled = Compiled(function, *static)  # type: ignore[attr-defined]
        return call

    return decorate
