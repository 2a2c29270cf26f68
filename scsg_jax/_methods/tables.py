"""Reading a table with a row for each example, in a step that will also write to it."""

import jax

from scsg_jax._basics.tree import PyTree


def read_once(table: PyTree, rows: jax.Array) -> PyTree:
    """`table[rows]`, such that the table is then written in place, and not copied at every step.

    What is written must depend on this, and the compiler must not read again for each use. The
    barrier sees to that, or where jaxlib 0.10.2 drops it on a CPU, the division by 1.
    """

    def read(x: jax.Array) -> jax.Array:
        return x[rows] / (rows >= 0).reshape(-1, *[1] * (x.ndim - 1))

    return jax.lax.optimization_barrier(jax.tree.map(read, table))
