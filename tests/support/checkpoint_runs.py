"""Runs to checkpoint. `python checkpoint_runs.py FROM TO` takes saved ones further."""

import sys

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
from common import DATA, KEY, START, loss

import scsg_jax as sj

METHODS = {"scsg": sj.scsg(0.01, 20), "auto": sj.auto()}
TX = sj.scsg_transform(optax.sgd(0.05, momentum=0.5), 2, key=KEY)


def first():
    runs = {name: sj.init(loss, START, DATA, method, key=KEY) for name, method in METHODS.items()}
    return runs | {"optax": (jnp.asarray(START), TX.init(START))}


@jax.jit
def train(params, state):
    def call(carry, example):
        params, state = carry
        grad_fn = jax.grad(lambda p: loss(p, example))
        updates, state = TX.update(grad_fn(params), state, params, grad_fn=grad_fn)
        return (params + updates, state), None

    return jax.lax.scan(call, (params, state), (DATA[0][:13], DATA[1][:13]))[0]


def further(runs):
    stepped = {name: sj.step(loss, runs[name], DATA, method) for name, method in METHODS.items()}
    return stepped | {"optax": train(*runs["optax"])}


def save(path, runs):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, runs)


def restore(path):
    return ocp.StandardCheckpointer().restore(path, first())


if __name__ == "__main__":
    save(sys.argv[2], further(restore(sys.argv[1])))
