"""Getting along with the wrappers of optax that change what `update` is given."""

import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import optax

from scsg_jax._basics.tree import PyTree

Gradient = Callable[[PyTree], PyTree]


def fast(params: PyTree) -> PyTree:
    """The parameters that gradients are for: under `lookahead`, the fast ones."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def refuse_lookahead_around() -> None:
    """Its `update` would fail on the keyword `grad_fn` before it called ours."""
    caller = next(x for x in _frames() if not _module(x).startswith("scsg_jax."))
    if _module(caller) == optax.lookahead.__module__:
        raise ValueError(
            "lookahead passes no grad_fn on, so put it inside: "
            "scsg_transform(optax.lookahead(optimizer, ...), anchor_steps, key=key)."
        )


def holds_sam(state: optax.OptState) -> bool:
    """Whether `sam` is among the optimizers. It wants a `grad_fn` of its own."""
    return _holds(state, optax.contrib.SAMState)


def of_one_argument(grad_fn: Callable[..., PyTree]) -> Gradient:
    """Also takes the `grad_fn(params, step)` that users of `sam` have."""
    try:
        inspect.signature(grad_fn).bind(None)
    except TypeError:
        return lambda params: grad_fn(params, 0)
    except ValueError:  # it has no signature
        pass
    return grad_fn


def on_branch(grad_fn: Gradient, params: PyTree) -> Gradient:
    """Under `masked` or `partition`, the gradient for our branch, with the others where they are.

    Those wrappers hide the other parameters, which `grad_fn` needs, and offer no way to ask for
    them. So they are looked up among the arguments of the wrapper's own `update`.
    """
    if not _holds(params, optax.MaskedNode):
        return grad_fn
    ours = (x for x in _frames() if _module(x) == optax.MaskedNode.__module__)
    found = (frame.f_locals.get("params") for frame in ours)
    whole = next((x for x in found if x is not None and not _holds(x, optax.MaskedNode)), None)
    if whole is None:
        return grad_fn

    def merged(branch: PyTree, hidden: PyTree, shown: PyTree) -> PyTree:
        def choose(own: Any, hidden: Any, shown: Any) -> Any:
            return hidden if isinstance(own, optax.MaskedNode) else shown

        return jax.tree.map(choose, branch, hidden, shown, is_leaf=_is_a(optax.MaskedNode))

    def gradient(branch: PyTree) -> PyTree:
        try:
            return merged(branch, branch, grad_fn(merged(branch, whole, branch)))
        except (TypeError, ValueError):  # it was written for the branch alone
            return grad_fn(branch)

    return gradient


def _is_a(kind: type) -> Callable[[Any], bool]:
    return lambda x: isinstance(x, kind)


def _holds(tree: PyTree, kind: type) -> bool:
    return any(map(_is_a(kind), jax.tree.leaves(tree, _is_a(kind))))


def _frames() -> Iterator[Any]:
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        yield frame


def _module(frame: Any) -> str:
    return frame.f_globals.get("__name__", "")
