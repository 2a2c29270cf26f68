"""`covariance`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import checks, pairs, xp
from scsg_jax._basics.algebra import all_finite, ravel
from scsg_jax._basics.tree import Loss, PyTree, detached, is_float, is_traced, types_of, widen
from scsg_jax._covariance.clusters import checked_clusters
from scsg_jax._covariance.compute import compute
from scsg_jax._covariance.result import Covariance
from scsg_jax._covariance.trouble import check_cluster_count, warn_of_trouble
from scsg_jax._data.load import Access
from scsg_jax._objective.derivatives import SMALL_MODEL
from scsg_jax._penalties.base import Penalty
from scsg_jax._penalties.combined import has_only_bounds
from scsg_jax._runtime.control import to_host
from scsg_jax._runtime.settings import full_precision, relaxed
from scsg_jax._sampling.prng import seed_of
from scsg_jax._solve.limits import Options
from scsg_jax._solve.placement import where_the_data_is
from scsg_jax._solve.problem import pose
from scsg_jax._solve.result import Result

_MOST_NUMBERS = 10**8  # in a matrix of entries by parameters, of which some twenty copies are held
_PRODUCTS = 20  # with the Hessian, that a linear solve typically takes
_LEAST_SAMPLE = 20  # rows for each parameter


@relaxed
def covariance(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    *,
    penalty: Penalty | None = None,
    weights: Any = None,
    kind: str = "sandwich",
    clusters: Any = None,
    of: Callable[[PyTree], PyTree] | None = None,
    batch_size: int | None = None,
    key: jax.Array | None = None,
) -> Covariance:
    """The sampling covariance of the minimiser `params`, with its standard errors.

    It works under `jit` and `vmap`, and reads the data in chunks. Below, H is the Hessian of the
    objective, gᵢ is an example's gradient with the penalty's added, and sᵢ = wᵢ/Σw its share.

    Args:
        loss: As for `minimize`.
        params: `result.params` of a fit.
        data: That of the fit.
        penalty: That of the fit. It may have `l2`, `smooth`, and bounds on single entries. An
            entry that a bound holds counts as fixed, and has an error of 0.
        weights: Those of the fit.
        kind: `"sandwich"` is H⁻¹ (Σ sᵢ² gᵢgᵢᵀ) H⁻¹, known as HC0. It holds for any smooth loss,
            and has no correction for small samples. `"hessian"` is H⁻¹/Σw, for a negative
            log-likelihood that is the true one, and whose weights are counts. With a penalty as
            its prior, that is the posterior's covariance, and not the spread between samples.
        clusters: A label for each row. Rows with the same label may depend on each other: the
            sandwich first sums their sᵢgᵢ. A table of two columns clusters in two ways: the sum of
            the one-way matrices, less that of their intersection.
        of: A differentiable function of the parameters. The result is then for its value, by the
            delta method. In a large model, each entry of that value costs one linear solve.
        batch_size: Estimate the same covariance from only this many rows.
        key: Draws those rows.

    Returns:
        A `Covariance`. Its errors are infinite for entries that the data does not determine. They
        are all NaN if `params` is not a minimum, or rests on kinks of the loss. Outside `jit` and
        `vmap`, a `RuntimeWarning` says which and why.

    Example:
        ```python
        import jax, numpy as np, scsg_jax as sj

        heights = np.random.default_rng(0).normal(170, 10, size=400)
        loss = lambda mean, height: (mean - height) ** 2
        result = sj.minimize(loss, 0.0, heights, key=jax.random.key(0))
        found = sj.covariance(loss, result.params, heights)
        assert np.isclose(found.std_errors, heights.std() / 20, rtol=1e-3)
        ```
    """
    if isinstance(params, Result):
        raise TypeError("params is a Result; pass result.params.")
    params = checks.params(params)
    sandwich = checks.choice("kind", kind, ("sandwich", "hessian")) == "sandwich"
    _check_options(sandwich, clusters, of, batch_size, key)
    seed = np.zeros(2, np.uint32) if key is None else seed_of(checks.key(key))
    estimate, targets = _linearised(of, params)
    size, entries = _count(params), _count(estimate)
    whole = size <= SMALL_MODEL or (_PRODUCTS * entries > size and size**2 <= _MOST_NUMBERS)

    kinked = isinstance(penalty, Penalty) and any(x.nonsmooth() for x in penalty.terms())
    # As for a run with a gap, a sample is read where it lies.
    options = Options(num_stages=0, gap=None if batch_size is None else 1)
    problem = pose(
        loss, detached(params), data, None, options,
        weights=weights, penalty=penalty, others=detached((seed, targets, _on_device(clusters))),
        offers={Access.HOST}, implicit=True, as_written=kinked,
    )  # fmt: skip
    objective = problem.objective
    objective.data.check_passable("covariance")
    if not has_only_bounds(objective.penalty, params):
        raise ValueError(
            "the penalty is not smooth, and only bounds on single entries leave standard errors of "
            "this kind; use sj.penalties.l2, or a bootstrap over weights."
        )
    if clusters is None and sandwich and objective.data.copies:  # those of a row are not a sample
        clusters = np.arange(objective.data.num_rows)
    groups = [] if clusters is None else checked_clusters(clusters, objective.data.num_rows)
    batch_size = _checked_sample(batch_size, objective.size, size, bool(groups))
    run = functools.partial(
        compute, whole=whole, sandwich=sandwich, batch_size=batch_size, can_warn=not problem.traced
    )
    arguments = detached((pairs.split(params), targets, groups, seed))
    found = where_the_data_is(run, objective, *arguments)

    counted = [x.count for x in groups[:2] if x.count is not None]
    if groups and (count := _known(found.clusters, min(counted, default=None))) is not None:
        check_cluster_count(count)
    if not is_traced(found):
        values = to_host(pairs.split(detached(estimate)))
        warn_of_trouble(to_host(found), values, problem.intake, batch_size is not None)
    matrix, errors = _without_derivative(found[:2], (params, targets, problem.inputs))
    return Covariance(estimate, _shaped(estimate, errors), matrix)


def _check_options(sandwich: bool, clusters: Any, of: Any, batch_size: Any, key: Any) -> None:
    if clusters is not None and not sandwich:
        raise ValueError("clusters needs kind='sandwich'; 'hessian' takes rows to be independent.")
    if of is not None and not callable(of):
        raise TypeError(f"of must be a function of params, such as lambda p: p['w'], not {of!r}.")
    if batch_size is not None and key is None:
        raise ValueError("batch_size needs a key to draw its rows; pass key=jax.random.key(0).")


def _checked_sample(batch_size: Any, n: int, size: int, clustered: bool) -> int | None:
    """None for all the data."""
    if batch_size is None or (batch_size := checks.count("batch_size", batch_size)) >= n:
        return None
    if clustered:
        raise ValueError("a sample of rows would break up the clusters; leave batch_size out.")
    if batch_size < _LEAST_SAMPLE * size:
        raise ValueError(
            f"batch_size is {batch_size:,}, which is too few rows for {size:,} parameters; take at "
            f"least {_LEAST_SAMPLE * size:,}, or leave it out."
        )
    return batch_size


def _linearised(of: Any, params: PyTree) -> tuple[PyTree, jax.Array | None]:
    """The estimate, and the gradient of each of its entries unless it is `params`."""
    with full_precision():
        estimate = params if of is None else of(jax.tree.map(jnp.asarray, params))
        estimate = jax.tree.map(jnp.asarray, estimate)
        real, size, entries = pairs.split(types_of(estimate)), _count(params), _count(estimate)
        if not entries or not all(map(is_float, jax.tree.leaves(real))):
            raise TypeError(f"of must return floating-point arrays, but it returned {real}.")
        if entries * max(size, entries) > _MOST_NUMBERS:
            raise ValueError(
                f"the covariance of {entries:,} entries, from {size:,} parameters, would not fit "
                "in memory; ask for the few that you need with of=, as in of=lambda p: p['w'][:5]."
            )
        if of is None:
            return estimate, None
        flat, unravel = ravel(widen(pairs.split(params)))

        def entries_of(flat: jax.Array) -> jax.Array:
            return ravel(pairs.split(of(pairs.join(unravel(flat), params))))[0].astype(flat.dtype)

        targets = jax.jacrev(entries_of)(flat)
    known = detached((flat, estimate, targets))
    if not is_traced(known) and all_finite(known[0]) and not all_finite(known):
        raise ValueError("of, or its derivative, is not finite at params.")
    return estimate, targets


def _count(tree: PyTree) -> int:
    """Of its real numbers."""
    return sum(x.size for x in jax.tree.leaves(pairs.split(types_of(tree))))


def _on_device(clusters: Any) -> list[jax.Array]:
    """Labels that only a program can read."""
    many = isinstance(clusters, list | tuple) and len(clusters) > 2
    leaves = [] if many else jax.tree.leaves(clusters)
    return [x for x in leaves if isinstance(x, jax.Array)]


def _known(*counts: Any) -> int | None:
    return next((int(x) for x in counts if x is not None and not is_traced(x) and x == x), None)


def _shaped(estimate: PyTree, flat: jax.Array) -> PyTree:
    with xp.using_host(not is_traced((estimate, flat)) and len(flat.devices()) == 1):
        real = jax.tree.map(lambda x: xp.zeros(x.shape, flat.dtype), pairs.split(estimate))
        errors = ravel(real)[1](xp.asarray(flat))
    return pairs.join(jax.tree.map(jnp.asarray, errors), estimate)


@jax.custom_jvp
def _without_derivative(found: PyTree, inputs: PyTree) -> PyTree:
    """It was computed from constants, so its derivative would silently be zero."""
    return found


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "covariance has no derivative; pass its arguments through jax.lax.stop_gradient."
    )
