"""Fitting linear models with `auto`, and judging the fit by `reference`."""

import functools
import warnings

import jax
import numpy as np
import reference
from common import KEY

import scsg_jax as sj

MASK = {"coef": True, "intercept": False}


@functools.cache
def by_hand(loss):
    """The same loss as a user's own function, whose layers the solver finds in its trace."""
    return lambda params, example: loss(params, example)


@functools.cache
def hidden(loss):
    """The same loss inside a loop, where no layers are found, so that it takes the general path."""
    return lambda *x: jax.lax.scan(lambda _, __: (loss(*x), None), 0.0, length=1)[0]


def solve(loss, X, y, l2=0.0, l1=0.0, own=False, start=None, key=KEY, **options):
    penalty = sj.penalties.elastic_net(l1, l2, mask=MASK) if l1 else sj.penalties.l2(l2, mask=MASK)
    start = loss.init((X, y)) if start is None else start
    options = {"penalty": penalty} | options
    written = {False: loss, True: by_hand(loss), "hidden": hidden(loss)}[own]
    return sj.minimize(written, start, (X, y), key=key, **options)


def check(kind, X, y, l2=0.0, l1=0.0, own=False):
    X, y, link = np.asarray(X, np.float32), np.asarray(y, np.float32), getattr(reference, kind)
    result = solve(getattr(sj.losses, kind)(), X, y, l2, l1, own)
    best = reference.minimum(link, X, y, l2, l1)
    assert reference.value(link, result.params, X, y, l2, l1) - best < 1e-5 * best
    assert result.status == sj.Status.CONVERGED
    return result


def gap_from_null(kind, params, X, y, l2=0.0, l1=0.0):
    """f − f*, as a share of what the features add to the best intercept."""
    link = getattr(reference, kind)
    best, null = reference.minimum(link, X, y, l2, l1), reference.minimum(link, 0 * X[:, :1], y)
    return (reference.value(link, params, X, y, l2, l1) - best) / (null - best)


def with_warning(function, *args, **options):
    """The result, and the text of any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, " ".join(str(warning.message) for warning in caught)
