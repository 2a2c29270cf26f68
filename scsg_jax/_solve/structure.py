"""Showing a user what `auto` has found in their loss."""

import jax

from scsg_jax._basics import checks, pairs
from scsg_jax._basics.tree import Loss, PyTree, leaf_name
from scsg_jax._losses.linear import LinearLoss
from scsg_jax._objective.build import checked_terms
from scsg_jax._runtime.settings import relaxed
from scsg_jax._tracing.finding import layers_of


@relaxed
def structure(loss: Loss, params: PyTree, data: PyTree) -> dict[str, str]:
    """How the loss uses each array of `params`, as `auto` reads it from the trace.

    A model with over 512 parameters is fitted much faster if they are in a "product" with a vector
    of the example, are its "bias", or are "looked up" by the example. That holds while the arrays
    with only a "direct" use have at most 512 entries in all, and JAX can differentiate the loss
    twice. What is found changes the speed, and never the minimum.

    Example:
        ```python
        import jax.numpy as jnp, scsg_jax as sj

        data = jnp.ones((5, 3)), jnp.arange(5)
        params = {"w": jnp.zeros(3), "shops": jnp.zeros(900)}
        found = sj.structure(lambda p, e: (e[0] @ p["w"] + p["shops"][e[1]]) ** 2, params, data)
        assert found["params['shops']"] == "looked up"
        ```
    """
    params = checks.params(params)
    plain: Loss = (lambda *x: loss(*x)) if isinstance(loss, LinearLoss) else loss
    layers = layers_of(checked_terms(plain, params, data).loss)
    paths = [path for path, _ in jax.tree.leaves_with_path(pairs.split(params))]
    uses: list[list[str]] = [[] for _ in paths]
    for x in layers.products:
        outputs = f"{x.outputs:,} output{'s' * (x.outputs > 1)}"
        uses[x.weights.leaf].append(f"product of {x.width:,} features to {outputs}")
        if x.bias is not None:
            uses[x.bias.leaf].append(f"bias of {leaf_name('params', paths[x.weights.leaf])}")
    for leaf in layers.tables:
        uses[leaf].append("looked up")
    for leaf in layers.direct:
        uses[leaf].append("direct")
    return {
        leaf_name("params", path): ", ".join(own) or "not used"
        for path, own in zip(paths, uses, strict=True)
    }
