"""JAX's own checks, which researchers keep on. They apply to the user's code, and not to ours.

The solver mixes counts with floats, hands small arrays to the device, and marks what is unknown
with NaN or infinity, all by design.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from scsg_jax._basics import internals

P = ParamSpec("P")
T = TypeVar("T")

_RELAXED: dict[Any, Any] = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.debug_key_reuse: False,
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_host: "allow",
    jax.transfer_guard_device_to_device: "allow",
}

_users: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("users", default=None)


def of_the_user() -> tuple[Any, ...]:
    """The values that the checks had where the user called us."""
    return _users.get() or tuple(check.value for check in _RELAXED)


def wants_finite_values() -> bool:
    """Whether the user has asked JAX to raise at a NaN or an infinity."""
    values = dict(zip(_RELAXED, of_the_user(), strict=True))
    return values[jax.debug_nans] or values[jax.debug_infs]


@contextlib.contextmanager
def _using(values: Any, users: tuple | None) -> Iterator[None]:
    token = _users.set(users)
    try:
        with contextlib.ExitStack() as stack:
            for check, value in zip(_RELAXED, values, strict=True):
                if (check.value or "allow") != (value or "allow"):  # an unset guard allows
                    stack.enter_context(check(value))
            yield
    finally:
        _users.reset(token)


def as_the_user() -> contextlib.AbstractContextManager[None]:
    """For calling the user's code from ours."""
    return _using(of_the_user(), None)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """For tracing a user's function or a program. A precision that the user has chosen stands.

    GPUs and TPUs multiply in less than float32 by default, and a difference of two gradients
    magnifies that.
    """
    chosen = internals.setting("jax_default_matmul_precision") is not None
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


def relaxed(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a public function, which then runs with the checks off."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if _users.get() is not None:
            return function(*args, **keywords)
        with _using(_RELAXED.values(), of_the_user()), _wide_enough((args[:2], keywords)):
            return function(*args, **keywords)

    return call


def _wide_enough(arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """JAX can keep float64 where it is asked for. A run needs that for all that it computes."""
    mode = internals.setting("jax_explicit_x64_dtypes")
    if str(getattr(mode, "name", mode)).lower() != "allow":
        return contextlib.nullcontext()
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    wide = any(x.dtype in ("float64", "complex128") for x in arrays)
    return jax.enable_x64() if wide else contextlib.nullcontext()
