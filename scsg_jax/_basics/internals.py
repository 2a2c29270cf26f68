"""Every call of JAX that JAX does not document. `tests/project/test_internals.py` pins each one."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, set_current_trace, take_current_trace
from jax.interpreters.partial_eval import dce_jaxpr

_PLAIN_EFFECTS = "Debug", "Callback", "IOEffect", "ErrorEffect", "NamedAxis"  # in a class's name


def jaxpr_of(closed: Any) -> Any:
    """Newer JAX has one class for a jaxpr and its constants, and is to drop this attribute."""
    return getattr(closed, "jaxpr", closed)


def closed(jaxpr: Any) -> Any:
    return jaxpr if hasattr(jaxpr, "consts") else ClosedJaxpr(jaxpr, ())


def function_name(closed: Any) -> str:
    return jaxpr_of(closed).debug_info.func_name.lstrip("_")


def _rebuilt(jaxpr: Any, **parts: Any) -> Any:
    return jaxpr.replace(constvars=[], debug_info=jaxpr.debug_info.with_unknown_names(), **parts)


def pruned(jaxpr: Any) -> Any:
    """Without dead equations. It still names its constants, but does not hold them."""
    return dce_jaxpr(_rebuilt(jaxpr, invars=[*jaxpr.constvars, *jaxpr.invars]), True)[0]


def as_function(
    jaxpr: Any, equations: list[Any], inputs: list[Any], outputs: list[Any]
) -> Callable[..., Sequence[Any]]:
    """Of some of the `equations` of `jaxpr`."""
    effects = set().union(*(x.effects for x in equations))
    part = _rebuilt(jaxpr, invars=inputs, outvars=outputs, eqns=equations, effects=effects)
    return lambda *args: jax.core.eval_jaxpr(part, [], *args)


def with_equations(closed: Any, equations: list[Any]) -> Callable[..., Sequence[Any]]:
    """The function of a jaxpr whose equations have other settings."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr_of(closed).replace(eqns=equations), closed.consts))


def evaluate(closed: Any, consts: list[Any], *args: Any) -> Sequence[Any]:
    """With other constants."""
    return jax.core.eval_jaxpr(jaxpr_of(closed), consts, *args)


def bind(primitive: Any, params: dict[str, Any], *operands: Any) -> list[Any]:
    found = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(found) if primitive.multiple_results else [found]


def origin_of(equation: Any) -> tuple[Any, Any]:
    """The settings under which it was traced, which can be hashed, and the user's line."""
    return equation.ctx, equation.source_info


@contextlib.contextmanager
def as_traced(context: Any, source: Any) -> Iterator[None]:
    """Restores `origin_of`, except for the mesh."""
    mesh, names = jax.sharding.get_abstract_mesh(), source_info_util.current_name_stack()
    with (
        source_info_util.user_context(source.traceback, name_stack=names + source.name_stack),
        context.manager,
        jax.sharding.use_abstract_mesh(mesh),
    ):
        yield


def jvp_rule(params: dict[str, Any], still: list[bool]) -> tuple[Any, list[Any]]:
    """The jaxpr of a `custom_jvp_call`'s rule, and its constants. Tangents may be `still`."""
    return params["jvp_jaxpr_fun"].call_wrapped(*still)[:2]


def callback_of(equation: Any) -> Any:
    """The function that `pure_callback` was given, or None for another equation."""
    return getattr(equation.params.get("callback"), "callback_func", None)


def is_ref(aval: Any) -> bool:
    return hasattr(aval, "inner_aval")


def unknown_effects(closed: Any) -> list[str]:
    """The names of those that may carry a value from one equation to another."""
    names = (type(x).__name__ for x in closed.effects)
    return [x for x in names if not any(word in x for word in _PLAIN_EFFECTS)]


def varying_axes(aval: Any) -> frozenset[Any]:
    """Those of a `shard_map`, along which a value varies."""
    return aval.manual_axis_type.varying


def with_varying_axes(aval: Any, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


@contextlib.contextmanager
def eagerly() -> Iterator[Callable[[], contextlib.AbstractContextManager[Any]]]:
    """Leaves any trace, and gives a function whose context enters it again."""
    with take_current_trace() as outer, jax.core.eval_context():
        yield lambda: set_current_trace(outer)


def setting(name: str) -> Any:
    """The present value of one of JAX's options."""
    return getattr(jax.config, name)
