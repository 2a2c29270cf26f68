"""A sum of penalties that are not all smooth, whose proximal map is one after the other.

That holds for parts on different arrays. On one array it holds for l1 before a group lasso, and for
any function of single entries before bounds on them (Yu, On Decomposing the Proximal Map, 2013).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from scsg_jax._basics import pairs, xp
from scsg_jax._basics.algebra import add, mul, sub, zeros_like
from scsg_jax._basics.tree import PyTree, Scalar, is_traced, leaf_name, pytree, wide_types
from scsg_jax._penalties import strengths
from scsg_jax._penalties.base import Mask, Penalty
from scsg_jax._penalties.elastic_net import ElasticNet, added_up
from scsg_jax._penalties.group_lasso import GroupLasso
from scsg_jax._penalties.proximal import Constraint, Proximal


@pytree
class Combined(Penalty):
    """It is bound. `net` has the l1 and l2 terms, and `kinks` the rest, in the maps' order."""

    net: Any = None
    kinks: tuple[Penalty, ...] = ()

    @property
    def _parts(self) -> tuple[Penalty, ...]:
        return self.net, *self.kinks

    def value(self, params: PyTree) -> jax.Array:
        return functools.reduce(add, (x.value(params) for x in self._parts))

    def change(self, new: PyTree, old: PyTree) -> jax.Array:
        return functools.reduce(add, (x.change(new, old) for x in self._parts))

    def prox(self, params: PyTree, step_size: Scalar) -> PyTree:
        """A ridge that is the same all over a part shortens that part's step."""
        ridges = self._ridges_of_kinks(params)
        if any(x is None for x in ridges):
            raise ValueError(
                "no proximal map is known for this sum, since its l2 strength varies within "
                "another part; minimize takes it all the same."
            )
        params = self.net.prox(params, step_size)
        for kink, ridge in zip(self.kinks, ridges, strict=True):
            params = kink.prox(params, step_size / (1 + step_size * ridge))
        return params

    def settled(self, point: PyTree, step_size: Scalar, start: PyTree) -> PyTree:
        if all(x is not None for x in self._ridges_of_kinks(point)):
            return self.prox(point, step_size)
        pull = jax.tree.map(lambda x: step_size * x, mul(self.ridges(start), start))
        return self.nonsmooth().prox(sub(point, pull), step_size)

    def _ridges_of_kinks(self, params: PyTree) -> list[Any]:
        """None for a part within which the ridge varies, if that matters."""
        ridges = jax.tree.leaves(self.ridges(params))

        def of(kink: Penalty) -> Any:
            first, *others = (x for x, on in zip(ridges, kink.flags(params), strict=True) if on)
            if not np.ndim(first) and all(
                x is first or type(x) is float is type(first) for x in others
            ):
                return first
            return 0.0 if _is_bounds(kink, params) else None

        return list(map(of, self.kinks))

    def strengths(self) -> list[Any]:
        return [x for part in self._parts for x in part.strengths()]

    def ridge(self) -> Any:
        return self.net.ridge()

    def ridges(self, params: PyTree) -> PyTree:
        return self.net.ridges(params)

    def nonsmooth(self) -> Penalty:
        return dataclasses.replace(self, net=self.net.nonsmooth() or Penalty())

    def enter(self, params: PyTree) -> PyTree:
        return functools.reduce(lambda x, kink: kink.enter(x), self.kinks, params)

    def pooled(self, scale: PyTree) -> PyTree:
        return functools.reduce(lambda x, kink: kink.pooled(x), self.kinks, scale)

    def prox_and_shrinkage(self, params: PyTree, steps: PyTree) -> tuple[PyTree, PyTree]:
        """Of a sum without a ridge."""
        steps = jax.tree.map(lambda t, x: xp.broadcast_to(t, x.shape), steps, params)
        total = zeros_like(params)
        for part in self._parts:
            params, shrinkage = part.prox_and_shrinkage(params, steps)
            total = add(total, shrinkage)
        return params, total


def bound_sum(terms: Sequence[Penalty], params: PyTree) -> Penalty:
    """Of terms that are not `Smooth`."""
    nets = [x for x in terms if isinstance(x, ElasticNet)]
    net = added_up(nets, params) if nets else Penalty().bound_to(params)
    others = (x.bound_to(params) for x in terms if not x.is_elastic_net())
    kinks = [x for x in others if not x.is_elastic_net() and any(x.flags(params))]
    if len(kinks) + bool(nets) <= 1:
        return kinks[0] if kinks else net
    kinks.sort(key=lambda x: isinstance(x, Constraint))
    _check_overlaps(net, kinks, params)
    columns = zip(*(x.flags(params) for x in [*kinks, *[net] * bool(nets)]), strict=True)
    return Combined((Mask.over(params, list(map(any, columns))),), net, tuple(kinks))


def _check_overlaps(net: Penalty, kinks: list[Penalty], params: PyTree) -> None:
    lasso = iter(strengths.for_each(getattr(net, "l1", None), net._select(params)))
    for k, (path, _) in enumerate(jax.tree.leaves_with_path(params)):
        strength = next(lasso) if net.flags(params)[k] else None
        here = [x for x in kinks if x.flags(params)[k]]
        if strength is not None and (is_traced(strength) or np.any(strength)):
            here.insert(0, net)
        if len(here) > 1 and not _has_a_prox(here, params):
            raise ValueError(
                f"{leaf_name('params', path)} has {' and '.join(map(_name, here))}, and no "
                "proximal map is known for their sum. On one array, l1 goes with a group lasso or "
                "with bounds; mask the others apart, or give their joint map to penalties.custom."
            )


def _has_a_prox(parts: list[Penalty], params: PyTree) -> bool:
    if list(map(type, parts)) == [ElasticNet, GroupLasso]:
        return True
    rest = [x for x in parts if not _is_bounds(x, params)]
    return len(rest) <= 1 and all(x.is_elastic_net() or _is_entrywise(x, params) for x in rest)


def _is_entrywise(part: Penalty, params: PyTree) -> bool:
    real = pairs.split(wide_types(params))
    return isinstance(part, Proximal) and part._is_entrywise(part._select(real))


def has_only_bounds(penalty: Penalty, params: PyTree) -> bool:
    """Whether all that is not smooth in a bound `penalty` limits single entries."""
    parts = penalty._parts if isinstance(penalty, Combined) else [penalty]
    return all(x.nonsmooth() is None or _is_bounds(x, params) for x in parts)


def _is_bounds(part: Penalty, params: PyTree) -> bool:
    return isinstance(part, Constraint) and _is_entrywise(part, params)


def _name(part: Penalty) -> str:
    names = {ElasticNet: "l1", GroupLasso: "a group lasso", Constraint: "a constraint"}
    return names.get(type(part), "a custom penalty")
