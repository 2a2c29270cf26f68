"""The objective of any loss, by automatic differentiation.

The functions below the class are its kernels. Each takes some examples, and returns what it finds
for each of them and what it finds as a mean.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import add, as_rows, as_stack, norm_sq, pick, vdot
from scsg_jax._basics.tree import PyTree, Scalar, pytree, working_dtype
from scsg_jax._data.sparse import map_spans
from scsg_jax._objective import written_centre
from scsg_jax._objective.centre import Centre
from scsg_jax._objective.derivatives import SMALL_MODEL, Inspection, Products, Secant, Structure
from scsg_jax._objective.finite_sum import FiniteSum
from scsg_jax._runtime.tiles import over_directions
from scsg_jax._sampling.batches import Examples
from scsg_jax._tracing.codes import codes_of
from scsg_jax._tracing.cost import Cost, cost_of
from scsg_jax._tracing.derivatives import TANGENTS, Modes, modes_of
from scsg_jax._tracing.finding import layers_of, param_types
from scsg_jax._tracing.opened import Opened
from scsg_jax._tracing.unfused import unfused

_PLAIN_TILE = 2**14  # rows, for the kernels that do so little that calling them is what costs
_POWER_ITERATIONS = 20


@pytree
class AutodiffSum(FiniteSum):
    @functools.cached_property
    def structure(self) -> Structure:
        """Layers are of use only if what they leave is small, and the loss has every derivative."""
        sizes = [x.size for x in param_types(self.function)]
        if sum(sizes) <= SMALL_MODEL or not all(self.modes):
            return Structure()
        layers = layers_of(self.function)
        left = sum(size for k, size in enumerate(sizes) if k not in layers.found)
        return Structure(layers=layers if left <= SMALL_MODEL else None)

    @functools.cached_property
    def cost(self) -> Cost:
        gradient, product, held = cost_of(self.function)
        if not self.modes.reverse:  # a gradient takes a tangent for each parameter
            size = sum(x.size for x in param_types(self.function))
            gradient, product, held = size * gradient, size * product, min(size, TANGENTS) * held
        if not all(self.modes):  # a product is made of differences of gradients
            product = max(product, 4 * gradient)
        return Cost(gradient + self.data.row_bytes / 4, product, held)

    @property
    def has_indicators(self) -> bool:
        if not all(self.modes):
            return False
        layers = layers_of(self.function)
        plain = not (layers.products or layers.direct) and all(x.plain for x in layers.lookups)
        return plain and [x.size for x in layers.sums] == [1]

    @property
    def has_lookups(self) -> bool:
        return all(self.modes) and bool(layers_of(self.function).lookups)

    @property
    def modes(self) -> Modes:
        return modes_of(self.function)

    def find_centre(self, params: PyTree) -> tuple[Centre, Scalar]:
        return written_centre.find(self.centred(Centre()), params)

    def dense_rows(self, examples: Examples) -> PyTree:
        """The rows as the loss takes them."""
        entries = self.data.entries
        return examples.rows if entries is None else map_spans(entries.densify, examples.rows)

    def opened(self) -> Opened:
        return Opened(self.function, getattr(self.centre, "operands", None))

    def one_loss(self, params: PyTree, row: PyTree) -> jax.Array:
        """NaN if a code of the row lies outside its table."""
        loss = self.opened() if self.centre.is_set else self.loss
        value = jnp.asarray(loss(params, row)).astype(working_dtype(params))
        for code in codes_of(self.function):
            leaves = self.function.computation.leaves(params, row)[len(jax.tree.leaves(params)) :]
            outside = code.outside(code.indices(leaves[code.leaf][None]))
            value += jnp.where(outside.any(), jnp.nan, 0)
        return value

    def one_grad(self, params: PyTree, row: PyTree) -> PyTree:
        return self.modes.grad(lambda x: self.one_loss(x, row), params)

    def losses(self, params: PyTree, examples: Examples) -> jax.Array:
        rows = self.dense_rows(examples)
        if len(examples.index) == 1:  # matrix-vector products are faster than batches of one
            return self.one_loss(params, pick(rows, 0))[None]
        return jax.vmap(self.one_loss, (None, 0))(params, rows)

    def example_grads(self, params: PyTree, examples: Examples) -> PyTree:
        grads = jax.vmap(self.one_grad, (None, 0))(params, self.dense_rows(examples))
        return jax.tree.map(examples.weigh, grads)

    def expand(self, compact: PyTree, examples: Examples, params: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.mean(axis=0), compact)

    def example_grad_shapes(self, params: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), params)

    def evaluate(self, params: PyTree, examples: Examples) -> tuple[jax.Array, PyTree]:
        return self.call(_evaluate, examples, params, most=_PLAIN_TILE)

    def values(self, params: PyTree, examples: Examples) -> jax.Array:
        return self.call(_values, examples, params, most=_PLAIN_TILE)[0]

    def inspect(self, params: PyTree, examples: Examples, probes: PyTree) -> Inspection:
        (values, slopes, curvatures), grad = self._inspect(params, examples, probes)
        share = xp.full(slopes.shape[1], 1 / slopes.shape[1], slopes.dtype)
        return Inspection(
            values, grad, xp.matmul(slopes**2, share), xp.matmul(abs(curvatures), share)
        )

    def along(self, params: PyTree, examples: Examples, stack: PyTree) -> tuple[jax.Array, ...]:
        return self._inspect(params, examples, stack)[0][1:]

    def _inspect(self, params: PyTree, examples: Examples, stack: PyTree) -> tuple[Any, PyTree]:
        return self.call(_inspect, examples, params, stack, directions=_count(stack))

    def products(self, params: PyTree, examples: Examples, secant: Secant, width: int) -> Products:
        small = sum(x.size for x in jax.tree.leaves(params)) == width

        def by_kernel(stack: PyTree) -> tuple[PyTree, jax.Array]:
            call = functools.partial(self.call, most=2**30 if small else 256)
            slopes, images = call(
                _products, examples, params, secant, stack, directions=_count(stack)
            )
            return images, slopes.T

        def linearized() -> Products:
            return _linearized(examples, self, params, secant)

        fits = len(examples.index) <= self.rows_at_once(width)
        return over_directions(by_kernel, width, linearized if fits else None)

    def hessian_times(
        self, params: PyTree, direction: PyTree, examples: Examples, link: None = None
    ) -> tuple[PyTree, None]:
        return self.call(_hessian_times, examples, params, direction)[1], None

    def grad_norms_sq(self, params: PyTree, examples: Examples) -> jax.Array:
        return self.call(_grad_norms_sq, examples, params, most=self.most_rows(params))[0]

    def grad_rows(self, params: PyTree, examples: Examples) -> tuple[jax.Array, jax.Array]:
        return self.call(_grad_rows, examples, params, most=self.most_rows(params))[0]

    def smoothness(self, params: PyTree, examples: Examples) -> jax.Array:
        return jax.vmap(lambda row: _largest_eigenvalue(self, params, row))(
            self.dense_rows(examples)
        )

    def grad_squares(self, params: PyTree, examples: Examples, secant: Secant) -> list[PyTree]:
        means = self.call(_grad_squares, examples, params, secant, most=self.most_rows(params))[1]
        return [pick(as_stack(means, params), k) for k in range(2)]


def _count(stack: PyTree) -> int:
    return len(jax.tree.leaves(stack)[0])


def _values(examples: Examples, objective: AutodiffSum, params: PyTree) -> tuple[Any, None]:
    return objective.losses(params, examples), None


def _evaluate(examples: Examples, objective: AutodiffSum, params: PyTree) -> tuple[Any, PyTree]:
    values, pullback = objective.modes.pullback(lambda x: objective.losses(x, examples), params)
    return values, pullback(examples.weigh(jnp.full_like(values, 1 / len(values))))


def _along(examples: Examples, objective: AutodiffSum, params: PyTree, move: PyTree) -> Any:
    """Each example's loss and slope. Reverse mode has to form each example's gradient for that."""
    if objective.modes.forward:
        return jax.jvp(lambda x: objective.losses(x, examples), (params,), (move,))
    slopes = jax.lax.map(
        lambda row: vdot(objective.one_grad(params, row), move),
        objective.dense_rows(examples),
        batch_size=min(len(examples.index), objective.most_rows(params)),
    )
    return objective.losses(params, examples), slopes


def _inspect(
    examples: Examples, objective: AutodiffSum, params: PyTree, probes: PyTree
) -> tuple[Any, PyTree]:
    def derivatives(probe: PyTree) -> Any:
        def slopes(x: PyTree) -> jax.Array:
            return _along(examples, objective, x, probe)[1]

        return objective.change(slopes, params, probe, examples)

    values, grad = _evaluate(examples, objective, params)
    return (values, *unfused(jax.vmap(derivatives, out_axes=1))(probes)), grad


def _linearized(
    examples: Examples, objective: AutodiffSum, params: PyTree, secant: Secant
) -> Products:
    def mean(params: PyTree) -> tuple[jax.Array, jax.Array]:
        values = objective.losses(params, examples)
        return examples.mean(secant.added_to(values)), values

    def term_by_term(direction: PyTree) -> tuple[PyTree, jax.Array]:
        values, pullback = objective.modes.pullback(lambda x: objective.losses(x, examples), params)
        slopes = _along(examples, objective, params, direction)[1]
        added = pullback(examples.weigh(secant(values) * slopes / len(values)))
        return add(_hessian_times(examples, objective, params, direction)[1], added), slopes

    product: Any = term_by_term
    if all(objective.modes):
        product = jax.linearize(jax.grad(mean, has_aux=True), params)[1]

    def products(stack: PyTree) -> tuple[PyTree, jax.Array]:
        if _count(stack) == 1:
            return pick(product(pick(stack, 0)), None)
        most = max(1, objective.rows_at_once() // len(examples.index))
        if most < _count(stack) and len(examples.index) == 1:  # even one row holds too much
            return jax.lax.map(product, stack, batch_size=most)
        return unfused(jax.vmap(product))(stack)

    return products


def _products(
    examples: Examples, objective: AutodiffSum, params: PyTree, secant: Secant, stack: PyTree
) -> tuple[Any, PyTree]:
    images, slopes = _linearized(examples, objective, params, secant)(stack)
    return slopes.T, images


def _hessian_times(
    examples: Examples, objective: AutodiffSum, params: PyTree, direction: PyTree
) -> tuple[None, PyTree]:
    def grad(x: PyTree) -> PyTree:
        return _evaluate(examples, objective, x)[1]

    return None, objective.change(grad, params, direction, examples)[1]


def _grad_norms_sq(examples: Examples, objective: AutodiffSum, params: PyTree) -> tuple[Any, None]:
    return jax.vmap(norm_sq)(objective.example_grads(params, examples._replace(weight=None))), None


def _grad_rows(examples: Examples, objective: AutodiffSum, params: PyTree) -> tuple[Any, None]:
    def both(row: PyTree) -> tuple[jax.Array, PyTree]:
        value, pullback = objective.modes.pullback(lambda x: objective.one_loss(x, row), params)
        return value, pullback(jnp.ones_like(value))

    values, grads = jax.vmap(both)(objective.dense_rows(examples))
    return (values, as_rows(grads)), None


def _grad_squares(
    examples: Examples, objective: AutodiffSum, params: PyTree, secant: Secant
) -> tuple[None, jax.Array]:
    values, rows = _grad_rows(examples, objective, params)[0]
    weights = examples.weigh(jnp.stack([secant(values), jnp.ones_like(values)], axis=1))
    return None, xp.matmul(weights.T / len(values), rows**2)


def _largest_eigenvalue(objective: AutodiffSum, params: PyTree, row: PyTree) -> jax.Array:
    """Of one example's Hessian, by power iteration."""

    def losses(x: PyTree) -> jax.Array:
        return objective.one_loss(x, row)[None]

    def product(vector: PyTree) -> PyTree:
        grad = functools.partial(objective.one_grad, row=row)
        return objective.modes.change(grad, losses, params, vector)[1]

    def iterate(_: int, vector: PyTree) -> PyTree:
        unit = optax.tree.scale(jax.lax.rsqrt(norm_sq(vector) + 1e-30), vector)
        return product(optax.tree.cast_like(unit, params))

    start = optax.tree.random_like(jax.random.key(0), params)
    return jnp.sqrt(norm_sq(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start)))
