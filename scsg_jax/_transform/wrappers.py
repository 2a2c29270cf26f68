"""Getting along with the wrappers of optax that change what `update` is given.

A wrapper inside the transformation shows in the parameters or the state. One around it hands over
too little, so `_callers` looks for it on the call stack. What that assumes of optax is pinned by
`tests/transform/test_wrappers.py`.
"""

import inspect
import traceback
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import jax
import optax

from scsg_jax._basics.tree import PyTree, is_traced

Gradient = Callable[[PyTree], PyTree]


def fast(params: PyTree) -> PyTree:
    """The parameters that gradients are for: under `lookahead`, the fast ones."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def refuse_lookahead_around() -> None:
    """Its `update` would fail on the keyword `grad_fn` before it called ours."""
    module, _ = next(_callers())
    if module == optax.lookahead.__module__:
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

    Those wrappers hide the other parameters, which `grad_fn` needs.
    """
    whole = unmasked() if _holds(params, optax.MaskedNode) else None
    if whole is None:
        return grad_fn
    given = set(map(id, jax.tree.leaves(whole)))
    if any(is_traced(leaf) and id(leaf) not in given for leaf in jax.tree.leaves(params)):
        warnings.warn(
            "scsg_transform seems to be under a jit inside masked or partition, where grad_fn may "
            "see the other branches as they were when it was compiled; put the jit around them.",
            RuntimeWarning,
            stacklevel=2,
        )

    def merged(hidden: PyTree, shown: PyTree) -> PyTree:
        def choose(own: Any, hidden: Any, shown: Any) -> Any:
            return hidden if isinstance(own, optax.MaskedNode) else shown

        return jax.tree.map(choose, params, hidden, shown, is_leaf=_is_a(optax.MaskedNode))

    def gradient(branch: PyTree) -> PyTree:
        try:
            return merged(branch, grad_fn(merged(whole, branch)))
        except (TypeError, ValueError):  # it was written for the branch alone
            return grad_fn(branch)

    return gradient


def unmasked() -> PyTree | None:
    """The `params` that the `masked` around us was given, or None if the user did the masking."""
    for module, frame in _callers():
        if module == optax.masked.__module__:
            params = frame.f_locals.get("params")
            if not _holds(params, optax.MaskedNode):  # else there is another `masked` further out
                return params
    return None


def _callers() -> Iterator[tuple[str, FrameType]]:
    """The calls under way outside this package, each with its module's name, the nearest first."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__", "")
        if not module.startswith("scsg_jax."):
            yield module, frame


def _is_a(kind: type) -> Callable[[Any], bool]:
    return lambda x: isinstance(x, kind)


def _holds(tree: PyTree, kind: type) -> bool:
    return any(map(_is_a(kind), jax.tree.leaves(tree, _is_a(kind))))
