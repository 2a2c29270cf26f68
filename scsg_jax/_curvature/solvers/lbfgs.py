"""Limited-memory BFGS from P⁻¹ (Nocedal and Wright, Algorithm 7.4)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.tree import Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._runtime.control import repeat

_PAIRS, _LEAST_PAIRS, _MOST_ENTRIES = 20, 4, 2**25


class Pairs(NamedTuple):
    """The latest steps s and changes of the gradient y, in a ring."""

    steps: jax.Array  # (m, p)
    changes: jax.Array
    weights: jax.Array  # (m,): 1 / sᵀy
    gains: jax.Array  # (m,): by how much each step lowered the objective
    total: jax.Array  # the number of all so far
    factor: jax.Array  # on P⁻¹, from the latest pair

    @staticmethod
    def none(size: int, most: int | None, dtype: Any) -> "Pairs":
        """For `size` parameters, and at `most` so many steps."""
        count = min(most or _PAIRS, max(_LEAST_PAIRS, min(_PAIRS, _MOST_ENTRIES // size)))
        rings = (xp.zeros(x, dtype) for x in ((count, size), (count, size), count, count))
        return Pairs(*rings, xp.int32(0), xp.ones((), dtype))  # type: ignore[call-arg]

    def slot(self, age: Scalar) -> jax.Array:
        count = xp.int32(len(self.weights))
        return xp.remainder(self.total + (count - 1) - age, count)

    def recent_gain(self) -> jax.Array:
        """That of the last quarter of the steps."""
        ages = self.slot(xp.iota(len(self.gains)))  # the map is its own inverse
        return xp.where(4 * ages < self.total, self.gains, 0).sum()

    def direction(self, grad: jax.Array, solve: Callable[[jax.Array], jax.Array]) -> jax.Array:
        held = xp.minimum(self.total, len(self.weights))

        def back(age: Scalar, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            (vector, shares), k = both, self.slot(age)
            share = xp.entry(self.weights, k) * matmul(xp.entry(self.steps, k), vector)
            return vector - share * xp.entry(self.changes, k), xp.with_entry(shares, k, share)

        def forth(turn: Scalar, vector: jax.Array) -> jax.Array:
            k = self.slot(held - 1 - turn)
            along = xp.entry(self.weights, k) * matmul(xp.entry(self.changes, k), vector)
            return vector + (xp.entry(shares, k) - along) * xp.entry(self.steps, k)

        vector, shares = repeat(held, back, (grad, xp.zeros_like(self.weights)))
        return -repeat(held, forth, self.factor * solve(vector))

    def learn(
        self, step: jax.Array, change: jax.Array, solved: jax.Array, gain: Scalar, taken: Scalar
    ) -> "Pairs":
        """`solved` is P⁻¹ `change`. A step without positive curvature only says to go further."""
        curvature, size = matmul(step, change), matmul(change, solved)
        curved, k = taken & (curvature > 0) & (size > 0), self.slot(-1)

        def put(ring: jax.Array, entry: jax.Array) -> jax.Array:
            return xp.with_entry(ring, k, select(curved, entry, xp.entry(ring, k)))

        return Pairs(
            steps=put(self.steps, step),
            changes=put(self.changes, change),
            weights=put(self.weights, 1 / curvature),
            gains=put(self.gains, gain),
            total=self.total + curved,
            factor=xp.where(curved, curvature / size, xp.where(taken, 2, 1) * self.factor),
        )
