"""The optax transformation on a small MLP: the cost of its calls."""

import functools

import jax
import jax.numpy as jnp
import optax

import scsg_jax as sj
from benchmarks.support import common
from benchmarks.support.common import KEY, header, race
from benchmarks.support.mlp import initial, train
from benchmarks.support.results import Table, Tables


def main() -> Tables:
    data = jax.device_put(common.images())
    header("Time of an anchor call and of an inner call, over that of an optax.sgd step")
    table = Table("time over an `optax.sgd` step", "an anchor call", "an inner call")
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
        table.add(f"batch {batch:,}", *(times[x] / times["sgd"] for x in ("anchor", "inner")))
    return Tables(times=table)
