"""Showing a user what `auto` has found in their loss."""

import jax

from scsg_jax._basics import checks, pairs
from scsg_jax._basics.tree import Loss, PyTree, leaf_name
from scsg_jax._losses.linear import LinearLoss
from scsg_jax._objective.build import checked_terms, small_tail
from scsg_jax._runtime.settings import relaxed
from scsg_jax._tracing.finding import layers_of


class Found(dict[str, str]):
    """It equals the plain dictionary of the arrays' uses."""

    tail: str | None = None

    def __repr__(self) -> str:
        return super().__repr__() + (f", with the convex tail: {self.tail}" if self.tail else "")


@relaxed
def structure(loss: Loss, params: PyTree, data: PyTree) -> Found:
    """How the loss uses each array of `params`, as `auto` reads it from the trace.

    A model with over 512 parameters is fitted much faster if they are in a "product" with a vector
    of the example, are its "bias", or are "looked up" by the example. That holds while the arrays
    with only a "direct" use have at most 512 entries in all, and JAX can differentiate the loss
    twice. What is found changes the speed, and never the minimum.

    The result is a dictionary. Its attribute `tail`, which is printed with it, names the convex
    function that the loss of a small nonlinear model ends in, or is None. With such a tail, the
    model is fitted by Levenberg–Marquardt steps, unless its Jacobian costs too much.

    Example:
        ```python
        import jax.numpy as jnp, scsg_jax as sj

        data = jnp.ones((5, 3)), jnp.arange(5)
        params = {"w": jnp.zeros(3), "shops": jnp.zeros(900)}
        found = sj.structure(lambda p, e: (e[0] @ p["w"] + p["shops"][e[1]]) ** 2, params, data)
        assert found["params['shops']"] == "looked up"

        curve = sj.structure(lambda p, e: (jnp.exp(p * e[1]) - e[0][0]) ** 2, 0.1, data)
        assert curve.tail == "square of 1 output"
        ```
    """
    params = checks.params(params)
    plain: Loss = (lambda *x: loss(*x)) if isinstance(loss, LinearLoss) else loss
    traced = checked_terms(plain, params, data).loss
    layers = layers_of(traced)
    paths = [path for path, _ in jax.tree.leaves_with_path(pairs.split(params))]
    uses: list[list[str]] = [[] for _ in paths]
    for x in layers.products:
        uses[x.weights.leaf].append(f"product of {x.width:,} features to {_outputs(x.outputs)}")
        if x.bias is not None:
            uses[x.bias.leaf].append(f"bias of {leaf_name('params', paths[x.weights.leaf])}")
    for leaf in layers.tables:
        uses[leaf].append("looked up")
    for leaf in layers.direct:
        uses[leaf].append("direct")
    found = Found(
        (leaf_name("params", path), ", ".join(own) or "not used")
        for path, own in zip(paths, uses, strict=True)
    )
    if tail := small_tail(traced):
        found.tail = f"{' and '.join(tail.atoms)} of {_outputs(tail.size)}"
    return found


def _outputs(count: int) -> str:
    return f"{count:,} output{'s' * (count > 1)}"
