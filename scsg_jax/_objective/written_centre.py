"""The centre of a hand-written model with fixed effects."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.tree import Constant, PyTree, Scalar, pytree, static, working_dtype
from scsg_jax._objective import sums
from scsg_jax._objective.centre import Centre, pilot_rows, typical
from scsg_jax._objective.compensated import add_dot
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.control import only_if
from scsg_jax._sampling.batches import Batch, Examples
from scsg_jax._tracing.intercepts import Intercept, Term, affine_sums
from scsg_jax._tracing.opened import Opened
from scsg_jax._tracing.operations import Operand


class Sum(NamedTuple):
    """Terms that share an intercept. The weights of all of them are looked up, or of none."""

    terms: tuple[Term, ...]
    intercept: Intercept

    def weights(self, tree: PyTree) -> jax.Array:
        """With the features along the last axis."""
        parts = [xp.asarray(x.weights.of(tree)) for x in self.terms]
        if self.terms[0].levels is None:
            return xp.concatenate([x.ravel() for x in parts])
        return xp.stack(parts, axis=-1)


@pytree
class WrittenCentre(Centre):
    """Each list has an entry for each sum."""

    is_set: ClassVar[bool] = True
    rounds_coarsely: ClassVar[bool] = True

    sums: tuple[Sum, ...] = static()
    features: list[list[jax.Array]]  # μ, for each term
    named: list[jax.Array]  # bool: the intercepts that some row has. The others stay as they are.

    @property
    def operands(self) -> dict[Operand, jax.Array]:
        pairs = (
            zip(x.terms, own, strict=True) for x, own in zip(self.sums, self.features, strict=True)
        )
        return {term.operand: offset for pair in pairs for term, offset in pair}

    def _parts(self) -> list[tuple[Sum, jax.Array, jax.Array]]:
        joined = (xp.concatenate([xp.ravel(x) for x in own]) for own in self.features)
        return list(zip(self.sums, joined, self.named, strict=True))

    def shifted(self, change: PyTree, sign: int, exactly: bool = True) -> PyTree:
        """The intercepts ± weights · μ."""
        for x, centre, named in self._parts():
            old, weights = x.intercept.view.of(change), sign * x.weights(change)
            new = add_dot(old, weights, centre) if exactly else old + xp.matmul(weights, centre)
            change = x.intercept.view.replaced(change, xp.where(named, new, old))
        return change

    def transposed(self, grad: PyTree, sign: int) -> PyTree:
        for x, own, named in zip(self.sums, self.features, self.named, strict=True):
            slopes = sign * xp.where(named, x.intercept.view.of(grad), 0)
            for term, centre in zip(x.terms, own, strict=True):
                old = term.weights.of(grad)
                if term.levels is None:
                    new = old + slopes.sum() * centre.reshape(old.shape)
                else:
                    new = old + slopes * centre.reshape(())
                grad = term.weights.replaced(grad, new)
        return grad


def find(objective: FiniteSum, params: PyTree) -> tuple[Centre, Scalar]:
    """The centre of an objective that has none yet, and how many rows it took to find."""
    if not (chosen := _sums_to_centre(objective, params)):
        return Centre(), 0
    pilot, dtype = pilot_rows(objective.data), working_dtype(params)
    features = objective.call(_features_of, pilot, params, Constant(chosen))[0]
    features = jax.tree.map(lambda x: typical(x.astype(dtype)), features)
    centre, read = _centre_at(objective, params, chosen, features)
    return centre, read + len(pilot.index)


def _sums_to_centre(objective: FiniteSum, params: PyTree) -> tuple[Sum, ...]:
    """Those with an intercept that no penalty holds. A bias is cheaper to shift than a table."""
    layers, penalty = objective.structure.layers, objective.penalty
    if layers is None or not layers.lookups or layers.deep or penalty.nonsmooth() is not None:
        return ()
    if any(x != working_dtype(params) for x in objective.dtypes):
        return ()
    held = penalty.flags(params) if penalty.ridge() is not None else [False] * len(objective.dtypes)
    found = []
    for terms, intercepts in affine_sums(objective.function):
        # Telling which levels have a row would read all the data.
        free = [
            x for x in intercepts if not (held[x.view.leaf] or (x.levels and objective.has_gap))
        ]
        free.sort(key=lambda x: x.levels is not None)
        for levels in dict.fromkeys(x.levels for x in terms):
            own = tuple(x for x in terms if x.levels == levels)
            found += [Sum(own, x) for x in free if levels in (None, x.levels)][:1]
    return tuple(found)


def _features_of(
    examples: Examples, objective: Any, params: PyTree, chosen: Constant
) -> tuple[list[list[jax.Array]], None]:
    """A kernel, for the `chosen` sums."""
    loss, rows = Opened(objective.function), objective.dense_rows(examples)
    places = ([x.features for x in own.terms] for own in chosen.value)
    return [jax.vmap(functools.partial(loss.at, x, params))(rows) for x in places], None


def _centre_at(
    objective: FiniteSum, params: PyTree, chosen: tuple[Sum, ...], features: list[list[jax.Array]]
) -> tuple[Centre, jax.Array]:
    """With the rows that it has read."""
    needed = functools.reduce(
        lambda x, y: x | (y != 0).any(), jax.tree.leaves(features), xp.bool_(False)
    )
    if xp.known(~needed):
        return Centre(), xp.real(0)
    counts, reads = jax.tree.map(xp.ones_like, params), any(x.intercept.levels for x in chosen)

    def count(params: PyTree) -> PyTree:
        key = xp.zeros(2, xp.uint32)
        tables = objective.over(objective.everything(), _counts, params, key)
        return sums.from_tables(objective.for_kernels(), params, tables, key)

    found = only_if(needed, count, params) if reads else None
    named = [x.intercept.view.of(found if x.intercept.levels else counts) != 0 for x in chosen]
    return WrittenCentre(chosen, features, named), xp.real(needed) * reads * xp.real(objective.size)


def _counts(objective: FiniteSum, batch: Batch, params: PyTree, key: jax.Array) -> list[jax.Array]:
    return objective.mean(lambda x: objective.call(sums.in_tables, x, params, None, key)[1], batch)
