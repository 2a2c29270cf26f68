"""Limited-memory BFGS from P⁻¹ (Nocedal and Wright, Algorithms 7.4 and 7.5).

Each iteration evaluates the objective once. A point that is worse is not taken, and the next
iteration tries a shorter step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import select
from scsg_jax._basics.tree import Scalar
from scsg_jax._basics.xp import matmul
from scsg_jax._runtime.control import repeat, while_loop

_PAIRS, _LEAST_PAIRS, _MOST_ENTRIES = 20, 4, 2**25
_MOST_REFUSALS = 6  # in a row, which leave at most a millionth of a step


class Point(NamedTuple):
    x: jax.Array
    grad: jax.Array
    solved: jax.Array  # P⁻¹ grad
    numbers: jax.Array  # whatever `evaluate` wants to know of it later


class Pairs(NamedTuple):
    """The latest steps s and changes of the gradient y, in a ring."""

    steps: jax.Array  # (m, p)
    changes: jax.Array
    weights: jax.Array  # (m,): 1 / sᵀy
    gains: jax.Array  # (m,): by how much each step lowered the objective
    total: jax.Array  # the number of all so far
    factor: jax.Array  # on P⁻¹, from the latest pair

    def slot(self, age: Scalar) -> jax.Array:
        return (self.total - 1 - age) % len(self.weights)

    def direction(self, grad: jax.Array, solve: Callable[[jax.Array], jax.Array]) -> jax.Array:
        held = xp.minimum(self.total, len(self.weights))

        def back(age: Scalar, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            (vector, shares), k = both, self.slot(age)
            share = self.weights[k] * matmul(self.steps[k], vector)
            return vector - share * self.changes[k], xp.scatter(shares, k, share, "set")

        def forth(turn: Scalar, vector: jax.Array) -> jax.Array:
            k = self.slot(held - 1 - turn)
            share = shares[k] - self.weights[k] * matmul(self.changes[k], vector)
            return vector + share * self.steps[k]

        vector, shares = repeat(held, back, (grad, xp.zeros_like(self.weights)))
        return -repeat(held, forth, self.factor * solve(vector))

    def learn(self, old: Point, new: Point, gain: jax.Array, taken: jax.Array) -> "Pairs":
        """Along a step without positive curvature there is nothing to learn, but to go further."""
        step, change = new.x - old.x, new.grad - old.grad
        curvature, size = matmul(step, change), matmul(change, new.solved - old.solved)
        curved, k = taken & (curvature > 0) & (size > 0), self.slot(-1)

        def put(ring: jax.Array, entry: jax.Array) -> jax.Array:
            return xp.scatter(ring, k, select(curved, entry, ring[k]), "set")

        return Pairs(
            steps=put(self.steps, step),
            changes=put(self.changes, change),
            weights=put(self.weights, 1 / curvature),
            gains=put(self.gains, gain),
            total=self.total + curved,
            factor=xp.where(curved, curvature / size, xp.where(taken, 2, 1) * self.factor),
        )


class Descent(NamedTuple):
    point: Point
    gain: jax.Array  # since the start
    decrement: jax.Array  # ½ gradᵀ P⁻¹ grad
    recent: jax.Array  # the gain of the last quarter of the steps, and that expected of the next
    evaluations: jax.Array
    refusals: jax.Array  # of steps, in all


class _Loop(NamedTuple):
    descent: Descent
    pairs: Pairs
    direction: jax.Array
    in_a_row: jax.Array  # refusals


def descend(
    evaluate: Callable[[jax.Array, Point], tuple[jax.Array, jax.Array, jax.Array]],
    solve: Callable[[jax.Array], jax.Array],
    start: Point,
    enough: Callable[[Descent], jax.Array],
    most: jax.Array,
    room: jax.Array,
) -> Descent:
    """Goes on until it has done `enough`, has evaluated `most` points, or finds no better one.

    `evaluate(x, point)` gives the rise from `point` to x, and the gradient and the `numbers` there.
    The first step predicts a gain of at most `room`.
    """

    def iterate(loop: _Loop) -> _Loop:
        now, old = loop.descent, loop.descent.point
        x = old.x + loop.direction
        rise, grad, numbers = evaluate(x, old)
        new, slope = Point(x, grad, solve(grad), numbers), matmul(x - old.x, old.grad)
        taken = rise < 1e-4 * xp.minimum(slope, 0)
        pairs = loop.pairs.learn(old, new, -rise, taken)
        parabola = xp.fmin(xp.fmax(slope / (2 * (slope - rise)), 0.1), 0.5)
        shrink = parabola / xp.real(1 << loop.in_a_row)
        point = select(taken, new, old)
        ahead = pairs.direction(point.grad, solve)
        ages = pairs.slot(xp.iota(len(pairs.gains)))  # the map is its own inverse
        recent = xp.where(4 * ages < pairs.total, pairs.gains, 0).sum()
        descent = Descent(
            point,
            now.gain - xp.where(taken, rise, 0),
            abs(matmul(point.grad, point.solved)) / 2,
            recent + abs(matmul(point.grad, ahead)) / 2,
            now.evaluations + 1,
            now.refusals + ~taken,
        )
        direction = select(taken, ahead, shrink * loop.direction)
        return _Loop(descent, pairs, direction, xp.where(taken, 0, loop.in_a_row + 1))

    def proceeds(loop: _Loop) -> jax.Array:
        stuck = (loop.in_a_row >= _MOST_REFUSALS) | ~(loop.descent.decrement > 0)
        return (loop.descent.evaluations < most) & ~stuck & ~enough(loop.descent)

    size, dtype, none = len(start.x), start.x.dtype, xp.int32(0)
    count = max(_LEAST_PAIRS, min(_PAIRS, _MOST_ENTRIES // size))
    steps, changes = (xp.zeros((count, size), dtype) for _ in range(2))
    weights, gains = (xp.zeros(count, dtype) for _ in range(2))
    decrement = abs(matmul(start.grad, start.solved)) / 2
    first = Descent(start, 0 * decrement, decrement, decrement, none, none)
    pairs = Pairs(steps, changes, weights, gains, none, xp.ones((), dtype))
    direction = -xp.fmin(1, room / decrement) * start.solved
    return while_loop(proceeds, iterate, _Loop(first, pairs, direction, none)).descent
