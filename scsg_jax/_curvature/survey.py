"""One pass over a batch at one point, which finds all that a fit of the curvature starts from."""

from typing import Any, NamedTuple

import jax
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, working_dtype
from scsg_jax._curvature.reservoir import Reservoir
from scsg_jax._data.total import Total
from scsg_jax._objective.derivatives import TINY, Secant
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import when
from scsg_jax._sampling.batches import Batch, Everything, Examples
from scsg_jax._settings import SETTINGS

_IN_ONE_SUM = 2**17  # rows; a longer sum rounds too badly
_MOST_RISK = 1e4  # finite, so that one rare level does not make a loose request read all the data


class Guide(NamedTuple):
    """What an earlier fit of P has learnt about the problem."""

    probes: PyTree  # stacked random directions, whose covariance is P⁻¹
    smoothness: jax.Array  # the mean of tr(P⁻¹∇²fᵢ)
    typical_loss: jax.Array  # the mean of |fᵢ|
    diagonal: PyTree  # `Fit.diagonal`, or zeros
    origin: PyTree  # where the run started

    @staticmethod
    def blank(objective: FiniteSum, params: PyTree) -> "Guide":
        count, one = num_probes(objective, params), xp.ones((), working_dtype(params))
        probes = jax.tree.map(lambda x: xp.zeros((count, *x.shape), x.dtype), params)
        return Guide(probes, one, one, zeros_like(params), params)


def num_probes(objective: FiniteSum, params: PyTree) -> int:
    """This sets a shape in checkpoints, so it must not change."""
    if not objective.structure.linear:
        return 4 if optax.tree.size(params) <= 768 else 2
    return -(-6 // objective.structure.outputs) if objective.structure.dense_linear else 1


class Layout(NamedTuple):
    """Of a survey's reservoir. With no slots there is none."""

    slots: int = 0
    keeps: bool = False  # whether a linear model's examples bring their residuals along
    least: int | None = None  # if given, a batch uses no more slots than this or an eighth of it

    def empty(self, objective: FiniteSum, params: PyTree) -> Reservoir | None:
        kept = objective.example_grad_shapes(params) if self.keeps else None
        return Reservoir.empty(self.slots, kept) if self.slots else None

    def in_use(self, batch_size: Scalar) -> Scalar:
        """A small batch has a large sampling error, so a rough Hessian serves it."""
        wanted = self.slots if self.least is None else xp.maximum(batch_size >> 3, self.least)
        return xp.minimum(xp.minimum(wanted, self.slots), batch_size)


class Means(NamedTuple):
    """What a survey averages over its examples, in the order in which it holds them.

    Attributes:
        value: fᵢ.
        magnitude: |fᵢ|.
        root: |fᵢ|^¼.
        origin_value: fᵢ at the guide's origin, if that was asked for.
        variation: ∇fᵢᵀP⁻¹∇fᵢ under the guide's P. Its mean is V.
        weighted_variation: That times the example's weight.
        weight_sq: The example's weight, so that the weighted mean is the mean square.
        risky_variation: `weighted_variation`, times the example's `_risk`.
        risky_curvature: tr(P⁻¹∇²fᵢ), likewise.
    """

    value: Any
    magnitude: Any
    root: Any
    origin_value: Any
    variation: Any = None
    weighted_variation: Any = None
    weight_sq: Any = None
    risky_variation: Any = None
    risky_curvature: Any = None

    @staticmethod
    def of(values: jax.Array, origin_values: jax.Array) -> "Means":
        """The terms that the examples' losses give."""
        return Means(values, abs(values), xp.sqrt(xp.sqrt(abs(values))), origin_values)

    def over(self, chunk: Examples) -> jax.Array:
        """As one vector, which one kernel computes. A term that is None has a mean of 0."""
        count = max(k for k, x in enumerate(self, 1) if x is not None)
        terms = [xp.zeros_like(self.value) if x is None else x for x in self[:count]]
        return xp.pad(chunk.means(terms), (0, len(self) - count))


class Survey(NamedTuple):
    """The loss of a batch at one point, without the penalty."""

    params: PyTree
    grad: PyTree
    means: jax.Array  # named by `Means`
    size: jax.Array  # int32: B
    reservoir: Reservoir | None

    @staticmethod
    def blank(params: PyTree, reservoir: Reservoir | None = None) -> "Survey":
        """Of no examples, at the origin of the coordinates."""
        none, means = zeros_like(params), xp.zeros(len(Means._fields), working_dtype(params))
        return Survey(none, none, means, xp.int32(0), reservoir)

    def mean(self, name: str) -> jax.Array:
        return self.means[Means._fields.index(name)]

    def with_mean(self, name: str, value: Scalar) -> "Survey":
        chosen = xp.iota(len(Means._fields)) == Means._fields.index(name)
        return self._replace(means=xp.where(chosen, value, self.means))

    @property
    def value(self) -> jax.Array:
        return self.mean("value")

    @property
    def magnitude(self) -> jax.Array:
        return self.mean("magnitude")

    @property
    def variation(self) -> jax.Array:
        return self.mean("variation")

    @property
    def power_mean(self) -> jax.Array:
        """(The mean of |fᵢ|^¼)⁴, which outliers hardly move."""
        return self.mean("root") ** 4

    def unseen_scale(self, grad: jax.Array) -> jax.Array:
        """1/√curvature for a direction that a sample missed, from its batch gradient.

        A step along it may only gain a small part of one example's loss. That is still enough for
        its examples to stand out in the next survey.
        """
        return xp.sqrt((self.magnitude + TINY) / 8 / xp.real(self.size)) / abs(grad)

    def variance(self, otherwise: jax.Array) -> jax.Array:
        """V with example weights squared. `otherwise` stands in for a V that was not measured.

        It is infinite if that is NaN, or if the weights leave too few examples.
        Over all the data their mean square is at least 1, so a batch with less has missed some.
        """
        weight_sq = self.mean("weight_sq")
        enough = (weight_sq > 0.98) & (xp.real(self.size) > SETTINGS.least_effective * weight_sq)
        variation = xp.where(self.variation > 0, self.variation, otherwise)
        found = xp.fmax(variation * weight_sq, self.mean("weighted_variation"))
        return xp.where(enough & ~xp.isnan(variation), found, xp.inf)

    def at_risk(self, effective_size: jax.Array) -> jax.Array:
        """What rows of high leverage add to V, for the more extreme ones that the batch lacks.

        The fit may have made their own gradients small, so they count as at least typical.
        """
        typical = self.mean("risky_curvature") * self.variation / effective_size
        return xp.maximum(self.mean("risky_variation"), typical)


def survey(
    objective: FiniteSum,
    params: PyTree,
    batch: Batch,
    guide: Guide,
    layout: Layout,
    key: jax.Array,
    with_origin: Scalar = False,
) -> Survey:
    """An example's priority in the reservoir is its smoothness under the guide's P.

    Memory is bounded, whatever the size of the batch.
    """
    secant, size = Secant(SETTINGS.secant, guide.typical_loss), xp.real(batch.size)

    def visit(carry: tuple, chunk: Examples, positions: jax.Array) -> tuple:
        total, reservoir, times = carry
        seen = objective.inspect(params, chunk, guide.probes)
        # Fitting one example cannot gain more than its loss.
        slopes_sq = xp.fmin(seen.slopes_sq, 2 * size * (abs(seen.values) + guide.typical_loss))
        weights = chunk.weigh(xp.full_like(slopes_sq, size / len(positions)))
        terms = _terms(objective, chunk, seen.values, guide.origin, with_origin)
        terms = terms._replace(
            variation=slopes_sq, weighted_variation=weights * slopes_sq, weight_sq=weights
        )
        if reservoir is not None and not xp.known(batch.size == objective.size):
            risk = _risk(weights * seen.curvatures / size, guide.smoothness / size)
            terms = terms._replace(
                risky_variation=risk * weights * slopes_sq,
                risky_curvature=risk * xp.fmin(weights * seen.curvatures, size),
            )
        if reservoir is not None:
            # An example's smoothness under P is at most B if P accounts for it. More means that
            # the last fit never saw its like, and B is enough to get it into the next sample.
            smoothness = xp.fmin(seen.curvatures + secant(seen.values) * seen.slopes_sq, size)
            floor = SETTINGS.priority_floor * guide.smoothness
            priority = chunk.weigh(smoothness + floor) / len(positions)
            kept = seen.kept if layout.keeps else None
            new = Examples(chunk.index, priority.astype(xp.float32), kept=kept)
            reservoir, times = reservoir.admit(times, key, new, positions, used)
        return total.add((seen.grad, terms.over(chunk))), reservoir, times

    used = xp.asarray(layout.in_use(batch.size), xp.int32)
    layout = layout._replace(slots=xp.room_for(used, layout.slots))
    blank = Survey.blank(params, layout.empty(objective, params))
    shared = 0 < (layout.least or layout.slots) < objective.size and not xp.known(
        batch.size == used
    )
    times = xp.full(layout.slots + 1, xp.inf, xp.float32) if shared else None
    start = Total.like((params, blank.means), objective.data, batch), blank.reservoir, times
    total, reservoir, _ = objective.data.scan(batch, visit, start, True, objective.most_in_a_chunk)
    grad, means = total.sum
    return Survey(params, grad, means, xp.asarray(batch.size, xp.int32), reservoir)


def _risk(leverages: jax.Array, average: jax.Array) -> jax.Array:
    """How many more times an example counts. Its leverage is tr(P⁻¹∇²fᵢ)/B, which is at most 1."""
    return xp.fmin((leverages / (SETTINGS.harmless_leverage + 3 * average)) ** 3, _MOST_RISK)


def plain_pass(
    objective: FiniteSum,
    batch: Batch,
    params: PyTree,
    origin: PyTree,
    with_origin: Scalar,
    at_once: bool,
) -> Survey:
    """A survey at the cost of a gradient. It has no V and no reservoir.

    Taking all rows `at_once` spares a copy, but one long sum rounds worse than short ones.
    """

    def look(chunk: Examples) -> tuple[PyTree, jax.Array]:
        values, grad = objective.evaluate(params, chunk)
        terms = _terms(objective, chunk, values, origin, with_origin)
        if not isinstance(batch, Everything):
            weights = chunk.weigh(xp.full_like(values, xp.real(batch.size) / len(values)))
            terms = terms._replace(weight_sq=weights)
        return grad, terms.over(chunk)

    most = min(_IN_ONE_SUM, objective.rows_at_once())
    rows = objective.data.at_once(most) if at_once and isinstance(batch, Everything) else None
    grad, means = look(rows) if rows else objective.mean(look, batch)
    return Survey(params, grad, means, xp.asarray(batch.size, xp.int32), None)


def _terms(
    objective: FiniteSum, chunk: Examples, values: jax.Array, origin: PyTree, with_origin: Scalar
) -> Means:
    def evaluate(both: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        return both[0], objective.values(both[0], chunk)

    return Means.of(values, when(with_origin, evaluate, (origin, values))[1])
