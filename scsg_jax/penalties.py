"""Penalties and constraints, for the `penalty` option.

Strengths are pytree leaves, so a regularisation path is one `jax.vmap`. Every function takes a
`mask`, as in optax: a pytree of booleans, or a function from the parameters to one, that is True
for the arrays to penalise. The intercept of a ready-made loss is never penalised.

`l1`, `l2` and `elastic_net` also take a strength for each feature, where 0 leaves the feature free.
Features are the last axis: the strengths are broadcast against every array that is penalised.
They and `group_lasso` take a pytree of strengths too, shaped like a prefix of the parameters, in
which None leaves an array free. A list of numbers is one for each feature if that fits.

Penalties add up with `+`. `l2` and `smooth` go with anything, and so do parts on different arrays.
On one array, `l1` goes with a group lasso or with bounds on single entries. Other sums are refused.

A complex parameter counts as two real ones, so `l1` takes |Re x| + |Im x|, and a box bounds each
part. For the sum of the moduli of a vector, use `group_lasso`. Any other function that you give to
`smooth`, `constraint` or `custom` gets complex arrays.

Example:
    ```python
    import jax, jax.numpy as jnp, scsg_jax as sj
    from sklearn.datasets import load_diabetes

    data = load_diabetes(return_X_y=True)
    loss = sj.losses.least_squares()

    def fit(strength):
        penalty = sj.penalties.l1(strength)
        return sj.minimize(loss, loss.init(data), data, key=jax.random.key(0), penalty=penalty)

    path = jax.vmap(fit)(jnp.array([1.0, 0.1, 0.01]))
    assert (path.params["coef"] != 0).sum(axis=1).tolist() == [3, 7, 10]
    ```
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from scsg_jax._basics.tree import PyTree
from scsg_jax._penalties import strengths
from scsg_jax._penalties.base import Mask, Penalty
from scsg_jax._penalties.elastic_net import ElasticNet
from scsg_jax._penalties.group_lasso import GroupLasso
from scsg_jax._penalties.proximal import Constraint, Proximal, project
from scsg_jax._penalties.smooth import Smooth

__all__ = ["Penalty", "constraint", "custom", "elastic_net", "group_lasso", "l1", "l2", "smooth"]


def _masks(mask: Any) -> tuple[Mask, ...]:
    return () if mask is None else (Mask.of(mask),)


def _strength(value: Any, name: str = "strength") -> Any:
    return strengths.checked(name, value)


def l2(strength: Any, *, mask: Any = None) -> Penalty:
    """(strength / 2) ‖x‖²."""
    return ElasticNet(_masks(mask), l2=_strength(strength))


def l1(strength: Any, *, mask: Any = None) -> Penalty:
    """strength ‖x‖₁. The last iterate has exact zeros."""
    return ElasticNet(_masks(mask), l1=_strength(strength))


def elastic_net(l1: Any, l2: Any, *, mask: Any = None) -> Penalty:
    """l1 ‖x‖₁ + (l2 / 2) ‖x‖²."""
    return ElasticNet(_masks(mask), _strength(l1, "l1"), _strength(l2, "l2"))


def group_lasso(strength: Any, groups: Any = None, *, mask: Any = None) -> Penalty:
    """strength Σ ‖x_g‖, which sets whole groups g to zero.

    Args:
        strength: The same for every group, whatever its size, or one for each in the order of
            their sorted labels.
        groups: A group label for each index of the last axis, that is, for each feature. A group
            spans all other axes. By default every feature is a group of its own.
        mask: Which arrays to penalise.
    """
    if groups is None:
        return GroupLasso(_masks(mask), _strength(strength))
    if np.ndim(groups) != 1:
        raise ValueError(f"groups needs one label per feature, but has shape {np.shape(groups)}.")
    names, numbers = np.unique(groups, return_inverse=True)
    return GroupLasso(_masks(mask), _strength(strength), numbers.astype(np.int32), len(names))


def smooth(function: Callable[..., jax.Array], *args: Any, mask: Any = None) -> Penalty:
    """Any smooth function of the parameters, such as a roughness. It need not be convex.

    It is added to every example's loss, and so is reached by its gradient. A ready-made loss is
    then fitted as one of your own is: its sparse rows are made dense, and no dual method takes it.
    The objective is a mean, so divide a negative log-prior by n.

    Args:
        function: `function(params, *args)` returns a real scalar. `params` has None in place of
            the arrays that are not penalised.
        *args: Strengths or other arrays, which can be traced or mapped.
        mask: Which arrays to penalise.

    Example:
        ```python
        import jax.numpy as jnp, scsg_jax as sj

        def roughness(w, strength):
            return strength * jnp.sum(jnp.diff(w) ** 2)

        penalty = sj.penalties.smooth(roughness, 0.5) + sj.penalties.l1(1.0)
        assert penalty.value(jnp.array([0.0, 2.0])) == 4
        ```
    """
    if not callable(function):
        raise TypeError(f"smooth needs a function of the parameters, but it got {function!r}.")
    return Smooth(_masks(mask), Partial(function), args)


def constraint(projection: Callable[..., PyTree], *args: Any, mask: Any = None) -> Penalty:
    """Keeps the parameters in a convex set. A starting point outside it is projected first.

    Args:
        projection: `projection(x, *args)`, such as a member of `optax.projections`.
        *args: Its other arguments: `constraint(optax.projections.projection_box, -1.0, 1.0)`.
        mask: Which arrays to constrain.
    """
    if not callable(projection):
        raise TypeError(f"projection must be a function, but it is {projection!r}.")
    return Constraint(_masks(mask), args, Partial(project, Partial(projection)))


def custom(
    prox: Callable[..., PyTree], value: Callable[..., jax.Array], *args: Any, mask: Any = None
) -> Penalty:
    """A convex penalty h of your own.

    Both functions get the parameters with None in place of the arrays that are not penalised.

    Args:
        prox: `prox(x, step_size, *args)` returns the u that minimises
            h(u) + ‖u − x‖² / (2 step_size).
        value: `value(x, *args)` returns h(x).
        *args: Strengths or other arrays, which can be traced or mapped.
        mask: Which arrays to penalise.
    """
    if not (callable(prox) and callable(value)):
        raise TypeError("custom needs two functions: prox(x, step_size, *args), value(x, *args).")
    return Proximal(_masks(mask), args, Partial(prox), Partial(value))
