"""P for the linear system of a penalty that is not smooth."""

import dataclasses
from collections.abc import Callable

import jax

from scsg_jax._basics import xp
from scsg_jax._basics.algebra import as_rows, as_stack, mul, ravel
from scsg_jax._basics.tree import PyTree, strong
from scsg_jax._curvature.at_minimum import definite
from scsg_jax._curvature.metric import Metric
from scsg_jax._curvature.whole import Hessian
from scsg_jax._runtime.control import each
from scsg_jax._sampling import prng

_FLAT = 32  # a singular value below this many ε of the largest counts as 0


def on_face(
    metric: Metric, scale: PyTree, free: Callable[[PyTree], PyTree], curved: bool, key: jax.Array
) -> Metric:
    """A definite P for (D − D²)/t + D P D, with D = `free` and t = `scale`².

    Unless `curved`, D² = D.
    """
    if not isinstance(metric, Hessian):
        noise = jax.tree.map(lambda x: prng.uniform(key, xp.iota(x.size)).reshape(x.shape), scale)
        moves = jax.tree.map(lambda x: x != 0, free(strong(noise, scale)))
        return dataclasses.replace(metric, scale=mul(metric.scale, moves))
    (coarse, unravel), fine = ravel(scale), ravel(metric.scale)[0]
    eps = xp.eps(fine.dtype)
    jacobian = as_rows(each(free, as_stack(xp.eye(len(fine), dtype=fine.dtype), scale)))
    factor = metric.factor() * ~metric.flat[:, None] * xp.where(fine > 0, coarse / fine, 0)
    factor = xp.matmul(factor, jacobian)
    if curved:
        values, vectors = xp.eigh(jacobian - xp.matmul(jacobian, jacobian))
        factor = xp.vstack([factor, xp.sqrt(xp.maximum(values, 0))[:, None] * vectors.T])
    lengths = xp.sqrt((factor**2).sum(axis=0))
    present = (lengths > 0) & (abs(jacobian).max(axis=0) > _FLAT * eps)
    unit = xp.where(present, 1 / lengths, 0)
    roots, turn = xp.right_singular(factor * unit)
    flat = roots <= _FLAT * eps * roots[0]
    fields = turn.T, roots**2, ~flat, flat, 0 * roots[0]
    return definite(Hessian(unravel(coarse * unit), present, xp.eye(len(roots)), *fields))
