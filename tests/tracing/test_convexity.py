"""Which losses are proved convex. Their Hessians must agree."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import START, A

from scsg_jax._tracing.convexity import is_convex
from scsg_jax._tracing.functions import trace

CONVEX = {
    "squares": lambda w, a: 0.5 * (a @ w - a[0]) ** 2 + jnp.square(w).sum() / 4,
    "logistic": lambda w, a: jax.nn.softplus(a @ w) - a[0] * (a @ w),
    "log_sigmoid": lambda w, a: -jax.nn.log_sigmoid(a[0] * (a @ w)),
    "by hand": lambda w, a: jnp.log(1 + jnp.exp(a @ w)),
    "Poisson, in a jit": jax.jit(lambda w, a: 2 * (jnp.exp(a @ w) - a[0] * w[1])),
    "logsumexp": lambda w, a: jax.nn.logsumexp(a * w) - w[a.argmax()],
    "log_softmax": lambda w, a: -jax.nn.log_softmax(jnp.pad(a * w, (1, 0)))[a.argmax()],
    "optax": lambda w, a: optax.softmax_cross_entropy_with_integer_labels(a * w, a.argmax()),
}
NOT_CONVEX = {
    "a negative factor": lambda w, a: -0.5 * (a @ w) ** 2,
    "a factor from the data": lambda w, a: a[0] * (a @ w) ** 2,
    "a difference": lambda w, a: jax.nn.softplus(w[0]) - jnp.exp(w[1]),
    "a product": lambda w, a: (w[0] * w[1] - a[0]) ** 2,
    "a square of a square": lambda w, a: ((a @ w) ** 2 - 1) ** 2,
    "Cauchy": lambda w, a: jnp.log1p((a @ w) ** 2),
    "less than exponentials": lambda w, a: jnp.log(jnp.exp(abs(a[0]) * w[0] / 9 + 3) - 1),
    "a choice by the parameters": lambda w, a: jnp.where(w[0] > 0, w[0] ** 2, -jnp.exp(w[1])),
    "a mixture": lambda w, a: -jax.nn.logsumexp(-((w - a) ** 2)),
    "a cube": lambda w, a: (a @ w) ** 3,
}


@pytest.mark.parametrize("name", CONVEX | NOT_CONVEX)
def test_the_verdict_agrees_with_the_curvature(name):
    loss = (CONVEX | NOT_CONVEX)[name]
    least = np.linalg.eigvalsh(jax.jit(jax.vmap(jax.hessian(loss)))(A[:50], A[50:100])).min()
    assert is_convex(trace(loss, START, A[0])) == (name in CONVEX) == (least > -1e-4)
