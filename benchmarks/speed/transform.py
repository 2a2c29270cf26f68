"""The optax transformation on a small MLP: the cost of its calls."""

import functools

import jax
import jax.numpy as jnp
import optax

import scsg_jax as sj
from benchmarks.support import common
from benchmarks.support.common import KEY, header, race, row
from benchmarks.support.mlp import initial, train


def main() -> None:
    data = jax.device_put(common.images())
    header("Time of an anchor call and of an inner call, over that of an optax.sgd step")
    params, many = initial(KEY), 10**6
    sgd, scsg = optax.sgd(0.01), sj.scsg_transform(0.01, many, key=KEY, inner_length="fixed")
    anchoring = scsg.init(params)
    stepping = anchoring._replace(calls=jnp.int32(many))
    run = jax.jit(train, static_argnums=0)
    for batch in (128, 1024):
        rows = jax.random.randint(KEY, (2**15 // batch, batch), 0, len(data[1]))
        cases = {
            "sgd": (sgd, sgd.init(params)),
            "anchor": (scsg, anchoring),
            "inner": (scsg, stepping),
        }
        times = race(
            {
                k: functools.partial(run, tx, (params, s), data, rows)
                for k, (tx, s) in cases.items()
            },
            rounds=15,
        )
        row(f"batch {batch}", times["anchor"] / times["sgd"], times["inner"] / times["sgd"])
    size = sum(x.nbytes for x in jax.tree.leaves(anchoring))
    row("state, in copies of the parameters", size / sum(x.nbytes for x in jax.tree.leaves(params)))
