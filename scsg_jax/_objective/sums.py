"""The derivatives of a hand-written loss in the sums through which it sees its parameters.

A zero is added to each sum, and the loss is differentiated in that. So nothing here has an entry
for each example and each parameter. The functions that take `examples` first are kernels.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from scsg_jax._basics.algebra import pick
from scsg_jax._basics.internals import bind
from scsg_jax._basics.rows import row_dots, row_sums
from scsg_jax._basics.tree import PyTree, flatten, working_dtype
from scsg_jax._objective.derivatives import TINY, Secant
from scsg_jax._runtime.control import kernel
from scsg_jax._sampling import prng
from scsg_jax._sampling.batches import Examples
from scsg_jax._tracing.finding import layers_of
from scsg_jax._tracing.flow import result_of
from scsg_jax._tracing.layers import Layers, Use
from scsg_jax._tracing.opened import Opened
from scsg_jax._tracing.operations import Place

if TYPE_CHECKING:
    from scsg_jax._objective.autodiff import AutodiffSum

_PROBES = 8  # for the diagonal of a table that is computed from the parameters


def _opened(objective: "AutodiffSum") -> tuple[Opened, Layers]:
    return objective.opened(), layers_of(objective.function)


class _Curved(NamedTuple):
    """b examples. Their Hessians include the secant term."""

    product: Callable[[int, jax.Array], jax.Array]  # within one sum, from (b, m) to (b, m)
    seen: list[jax.Array]
    zeros: list[jax.Array]  # for each sum
    index: jax.Array  # type: ignore[assignment]

    def diagonal(self, k: int, key: jax.Array) -> jax.Array:
        """From two products: nearly always exact at rank one, and about right for a diagonal."""
        if self.zeros[k].shape[1] == 1:
            return abs(self.product(k, jnp.ones_like(self.zeros[k])))
        shape = 2, self.zeros[k].shape[1]
        signs = prng.signs_for(prng.vary(key, k), self.index, shape).astype(self.zeros[k].dtype)
        first, second = jnp.unstack(signs, axis=1)
        image = self.product(k, first)
        size = jnp.maximum(abs(row_dots(first, image)), row_sums(abs(image)) / 1000) + TINY
        part = image / size[:, None]  # Nyström's approximation is part imageᵀ
        rest = self.product(k, second) - part * row_dots(image, second)[:, None]
        return part * image + abs(rest)

    def hessians(self, k: int) -> jax.Array:
        units = jnp.eye(self.zeros[k].shape[1], dtype=self.zeros[k].dtype)
        return jax.vmap(lambda unit: self.product(k, self.zeros[k] + unit), out_axes=1)(units)


def _curved(
    loss: Opened,
    layers: Layers,
    rows: PyTree,
    index: jax.Array,
    params: PyTree,
    secant: Secant,
    places: list[Place],
) -> _Curved:
    def total(shifts: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        values, seen = jax.vmap(functools.partial(loss.shifted, layers, places, params))(
            rows, shifts
        )
        return secant.added_to(values).sum(), seen

    zeros = [jnp.zeros((len(index), x.size), working_dtype(params)) for x in layers.sums]
    _, linear, seen = jax.linearize(jax.grad(total, has_aux=True), zeros, has_aux=True)
    return _Curved(lambda k, v: linear([*zeros[:k], v, *zeros[k + 1 :]])[k], seen, zeros, index)


class Sample(NamedTuple):
    """What one product sees of b examples, each with J feature vectors. Nothing is weighted."""

    features: jax.Array  # (b, J, d)
    diagonals: jax.Array  # (b, J, K)
    hessians: jax.Array | None  # (b, K, K), if J = 1 and they were asked for


def in_products(
    examples: Examples,
    objective: "AutodiffSum",
    params: PyTree,
    secant: Secant,
    key: jax.Array,
    coupled: Any,
) -> tuple[list[Sample], None]:
    """`coupled.value` says which products want their `hessians`."""
    (loss, layers), count = _opened(objective), len(examples.index)
    places = [use.features for x in layers.products for use in x.uses]
    curved = _curved(
        loss, layers, objective.dense_rows(examples), examples.index, params, secant, places
    )
    seen, samples = dict(zip(places, curved.seen, strict=True)), []

    def features(use: Use, width: int) -> jax.Array:
        own = seen[use.features] - loss.offset_of(use.features)
        own = own.transpose(0, *(k + 1 for k in use.axes))
        return own.reshape(count, -1, width).astype(working_dtype(params))

    def diagonals(use: Use, outputs: int) -> jax.Array:
        own = curved.diagonal(use.sum, key)
        if use.outputs_first:
            return own.reshape(count, outputs, -1).swapaxes(1, 2)
        return own.reshape(count, -1, outputs)

    for x, whole in zip(layers.products, coupled.value, strict=True):
        hessians = curved.hessians(x.uses[0].sum) if whole else None
        if hessians is None:
            own = jnp.concatenate([diagonals(use, x.outputs) for use in x.uses], axis=1)
        else:
            own = abs(jnp.diagonal(hessians, axis1=1, axis2=2))[:, None]
        vectors = jnp.concatenate([features(use, x.width) for use in x.uses], axis=1)
        samples.append(Sample(vectors, own, hessians))
    return samples, None


def in_tables(
    examples: Examples,
    objective: "AutodiffSum",
    params: PyTree,
    secant: Secant | None,
    key: jax.Array,
) -> tuple[None, list[jax.Array]]:
    """The Hessian's diagonal in each table, or without `secant` the examples for each parameter.

    An example that looks up a vector counts as a share of one for each of its entries.
    """
    (loss, layers), count = _opened(objective), len(examples.index)
    rows = objective.dense_rows(examples)
    places = [place for x in loss.lookups(layers) for place in x.operands[1:]]
    curved = _curved(loss, layers, rows, examples.index, params, secant or Secant(0, 1), places)
    seen = dict(zip(places, curved.seen, strict=True))
    share = examples.weigh(jnp.full(count, 1 / count, working_dtype(params)))[:, None]

    def look_up(tables: dict[Place, jax.Array]) -> list[jax.Array]:
        def one(x: Any, *index: jax.Array) -> jax.Array:
            return bind(x.primitive, x.params, tables[x.operands[0]], *index)[0].ravel()

        return [
            jax.vmap(functools.partial(one, x))(*(seen[place] for place in x.operands[1:]))
            for x in loss.lookups(layers)
        ]

    if secant is None:
        sizes = (math.prod(x.params["slice_sizes"]) for x in loss.lookups(layers))
        pairs = zip(layers.lookups, sizes, strict=True)
        terms = [curved.zeros[x.sum] + (share > 0) / size for x, size in pairs]
    else:
        diagonals = {k: curved.diagonal(k, key) for k in {x.sum for x in layers.lookups}}
        terms = [jnp.where(share > 0, share * diagonals[x.sum], 0) for x in layers.lookups]
    tables = loss.tables(layers, params, pick(rows, 0))
    wide = {place: x.astype(share.dtype) for place, x in tables.items()}
    (found,) = jax.vjp(look_up, wide)[1]([x.astype(share.dtype) for x in terms])
    return None, [found[place] for place in tables]


def in_levels(
    examples: Examples, objective: "AutodiffSum", params: PyTree, secant: Secant
) -> tuple[tuple[jax.Array, list[jax.Array]], None]:
    """Each example's curvature in its one sum of effects, and its level of each factor."""
    (loss, layers), rows = _opened(objective), objective.dense_rows(examples)
    curved = _curved(loss, layers, rows, examples.index, params, secant, [])
    numbered, k = params, layers.lookups[0].sum
    for x in layers.factors:
        numbered = x.replaced(numbered, lax.iota(jnp.int32, x.levels)[None])
    results = [result_of(x) for x in loss.lookups(layers)]
    levels = jax.vmap(functools.partial(loss.at, results, numbered))(rows)
    curvatures = abs(curved.product(k, jnp.ones_like(curved.zeros[k])))[:, 0]
    pairs = zip(levels, layers.factors, strict=True)  # a lookup may give NaN for a wrong code
    return (curvatures, [x.ravel().astype(jnp.int32).clip(0, y.levels - 1) for x, y in pairs]), None


def with_counts(
    examples: Examples, objective: "AutodiffSum", params: PyTree, key: jax.Array
) -> tuple[None, tuple[list[jax.Array], ...]]:
    """`in_tables` in both ways."""
    both = (in_tables(examples, objective, params, x, key)[1] for x in (Secant(0, 1), None))
    return None, tuple(both)


@kernel
def from_tables(
    objective: "AutodiffSum", params: PyTree, diagonals: list[jax.Array], key: jax.Array
) -> PyTree:
    """diag(Jᵀ D J), for the Jacobian J of the tables. It is exact if J acts entry by entry."""
    loss, layers = _opened(objective)
    row = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), objective.function.arguments[1])
    tables, pullback = jax.vjp(lambda x: list(loss.tables(layers, x, row).values()), params)

    def back(terms: Any) -> PyTree:
        return pullback([x.astype(y.dtype) for x, y in zip(terms, tables, strict=True)])[0]

    if all(x.plain for x in layers.lookups):
        return jax.tree.map(abs, back(diagonals))

    def probe(turn: jax.Array, total: PyTree) -> PyTree:
        signs = (prng.signs(key, x.shape, turn + _PROBES * k) for k, x in enumerate(diagonals))
        image = back(jnp.sqrt(x) * sign for x, sign in zip(diagonals, signs, strict=True))
        return jax.tree.map(lambda total, x: total + x * x / _PROBES, total, image)

    return lax.fori_loop(0, _PROBES, probe, jax.tree.map(jnp.zeros_like, params))


def in_direct_uses(
    examples: Examples, objective: "AutodiffSum", params: PyTree, secant: Secant, key: jax.Array
) -> tuple[None, PyTree]:
    """The diagonal that the other uses of the parameters give the Hessian.

    A leaf that has no other use gets a product for each entry. In another, every eighth entry
    shares one. That is exact for what such a use mostly is: a prior, or a few entries at an end.
    """
    (loss, layers), rows = _opened(objective), objective.dense_rows(examples)
    leaves, structure = flatten(params)
    direct, turns, total = sorted(layers.direct), [], 0
    for k in direct:
        count = min(leaves[k].size, _PROBES) if k in layers.found else leaves[k].size
        turns.append(total + lax.iota(jnp.int32, leaves[k].size).reshape(leaves[k].shape) % count)
        total += count

    def merged(own: list[jax.Array], others: list[jax.Array]) -> PyTree:
        return structure.unflatten(
            (dict(enumerate(others)) | dict(zip(direct, own, strict=True))).values()
        )

    def mean(own: list[jax.Array]) -> jax.Array:
        values = jax.vmap(functools.partial(loss.direct, layers, merged(own, leaves)))(rows)
        return examples.mean(secant.added_to(values))

    own = [leaves[k] for k in direct]
    linear = jax.linearize(jax.grad(mean), own)[1]
    signs = [prng.signs(key, x.shape, k).astype(x.dtype) for k, x in enumerate(own)]

    def probe(turn: jax.Array, found: list[jax.Array]) -> list[jax.Array]:
        v = [sign * (at == turn) for sign, at in zip(signs, turns, strict=True)]
        return [x + a * b for x, a, b in zip(found, v, linear(v), strict=True)]

    found = lax.fori_loop(0, total, probe, [jnp.zeros_like(x) for x in own])
    return None, merged(found, [jnp.zeros_like(x) for x in leaves])
