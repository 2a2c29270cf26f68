"""`with_keys`: data for a loss that is random."""

import jax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree, pytree, static
from scsg_jax._runtime.settings import relaxed


@pytree
class KeyedRows:
    """What `with_keys` returns. Pass it as `data`."""

    data: PyTree
    key: jax.Array
    copies: int | None = static()


@relaxed
def with_keys(data: PyTree, key: jax.Array, *, copies: int | None = None) -> KeyedRows:
    """Data for a loss that is random, as with dropout, augmentation or a variational objective.

    Each row stands `copies` times, each time with a key of its own. The loss gets `(row, key)` as
    its example. Keys are made as they are drawn, so copies take no memory. `weights` and passes go
    by the rows of `data`.

    Args:
        data: Any data, or None. An example is then just a key, and a pass is one example.
        key: The source of the examples' keys, which are typed Threefry keys whatever its kind.
        copies: The default is as many as make 2.1 billion examples, so that the objective is in
            effect the expected loss. `auto` then needs a `gap`, a `tol` or a budget, and a method
            that takes a gradient over all the data is refused.

    Example:
        ```python
        import jax, scsg_jax as sj

        def loss(scale, example):  # the least expected loss is at 1 / (1 + 2²)
            x, key = example
            return (scale * x * (1 + 2 * jax.random.normal(key)) - x) ** 2

        data = sj.with_keys(jax.numpy.linspace(1, 2, 10), jax.random.key(1))
        result = sj.minimize(loss, 0.0, data, key=jax.random.key(0), gap=1e-4)
        assert abs(result.params - 0.2) < 0.005
        ```
    """
    if isinstance(data, KeyedRows):
        raise TypeError("data has keys already; for a second key, split the first in the loss.")
    copies = None if copies is None else checks.count("copies", copies)
    return KeyedRows(data, checks.key(key), copies)
