"""A run of `auto` for each way in which it has stepped, as releases saved them.

`checkpoints/plans/RELEASE` is never rewritten. `python released_plans.py FOLDER` made each, under
its release; only the note in which Orbax records the folder's path was emptied.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

import scsg_jax as sj

KEY, SQUARES = jax.random.key(0), sj.losses.least_squares()
STAGES = {"begun": 1, "well on": 4, "finished": 200}


def table(n, d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32)
    return X, X[:, :5].sum(axis=1) + rng.standard_normal(n, np.float32)


def by_hand(params, example):
    return SQUARES(params, example)


def in_a_loop(params, example):
    return jax.lax.scan(lambda _, __: (SQUARES(params, example), None), 0.0, length=1)[0]


PROBLEMS = {  # a loss, the shape of its table, and the l1 and l2 strengths
    "few rows": (by_hand, (300, 6), 0.0, 0.0),
    "many rows": (SQUARES, (70_000, 6), 0.0, 0.0),
    "a loop": (in_a_loop, (3000, 150), 0.0, 1e-2),
    "many columns": (by_hand, (12_000, 530), 0.0, 1e-2),
    "a wide lasso": (SQUARES, (60, 530), 0.1, 0.0),
}


def arguments(name):
    """The loss, the start, the data and the penalty."""
    loss, shape, l1, l2 = PROBLEMS[name]
    data, mask = table(*shape), {"coef": True, "intercept": False}
    penalty = sj.penalties.l1(l1, mask=mask) if l1 else sj.penalties.l2(l2, mask=mask)
    return loss, SQUARES.init(data), data, penalty


def state(name, num_stages):
    *given, penalty = arguments(name)
    return sj.minimize(*given, key=KEY, penalty=penalty, num_stages=num_stages).state


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    states = {name: {when: state(name, k) for when, k in STAGES.items()} for name in PROBLEMS}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", states)
    (folder / "states.pickle").write_bytes(pickle.dumps(jax.device_get(states)))
