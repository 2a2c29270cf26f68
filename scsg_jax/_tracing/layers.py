"""How a loss meets its parameters.

A leaf may be multiplied by a vector of the example, or looked up by it. The results are added up,
often with a bias, to a few *sums* through which the rest of the loss sees the leaf. Any other use
of a leaf is *direct*.

This only ever shapes a preconditioner. Values and gradients do not depend on it, so a mistake here
can cost time, but cannot change the minimum.
"""

import itertools
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree
from scsg_jax._tracing.operations import Operand, Place
from scsg_jax._tracing.views import View


class Sum(NamedTuple):
    places: frozenset[Place]  # several, if it is written more than once
    size: int


class Use(NamedTuple):
    """Weights of shape (K, d) times J feature vectors of an example."""

    sum: int
    features: Place
    axes: tuple[int, ...]  # transposed by these, the features reshape to (J, d)
    outputs_first: bool  # whether the sum is laid out as (K, J), and not as (J, K)


class Product(NamedTuple):
    weights: View  # (K, d)
    outputs: int
    width: int
    uses: tuple[Use, ...]
    bias: View | None = None  # (K,)


class Lookup(NamedTuple):
    sum: int
    operation: int  # whose first operand is the table, and whose others come from the example
    leaves: frozenset[int]  # that the table is made from
    plain: bool  # whether the table is a view of one
    sign: int  # that it has in its sum


class Factor(NamedTuple):
    """The parameters that an example picks by the same codes."""

    views: tuple[View, ...]  # each (width, levels)
    widths: tuple[int, ...]
    levels: int

    @property
    def size(self) -> int:
        return sum(self.widths) * self.levels

    def of(self, tree: PyTree) -> jax.Array:
        """With a column for each level."""
        return xp.concatenate([x.of(tree) for x in self.views])

    def replaced(self, tree: PyTree, columns: jax.Array) -> PyTree:
        ends = itertools.accumulate(self.widths)
        for view, width, end in zip(self.views, self.widths, ends, strict=True):
            tree = view.replaced(tree, columns[end - width : end])
        return tree


class Layers(NamedTuple):
    sums: tuple[Sum, ...]
    products: tuple[Product, ...]
    lookups: tuple[Lookup, ...]
    factors: tuple[Factor, ...]
    direct: frozenset[int]  # the leaves that have another use
    claimed: frozenset[Operand]  # where products, biases and lookups take their parameters
    deep: bool  # whether some features depend on the parameters

    @property
    def tables(self) -> frozenset[int]:
        """The leaves that are in a lookup."""
        return frozenset[int]().union(*(x.leaves for x in self.lookups))

    @property
    def found(self) -> frozenset[int]:
        """The leaves that are in a product or a lookup."""
        views = (view for x in self.products for view in (x.weights, x.bias) if view)
        return self.tables.union(view.leaf for view in views)

    def rows(self, product: Product) -> int:
        """How many feature vectors an example has for it."""
        return sum(self.sums[use.sum].size for use in product.uses) // product.outputs

    @property
    def work(self) -> int:
        """How many parameters an example touches in those."""
        dense = sum(self.rows(x) * x.outputs * x.width for x in self.products)
        return dense + sum(self.sums[x.sum].size for x in self.lookups)
