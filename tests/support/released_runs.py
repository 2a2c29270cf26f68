"""Runs of `auto` whose states release fa50ca5 saved in `checkpoints/format_1`.

That folder is never rewritten. `python released_runs.py FOLDER` made it, under that release;
only the note in which Orbax records the folder's path was emptied.
"""

import sys
from pathlib import Path

import checkpoint_runs
import numpy as np
from common import DATA, KEY

import scsg_jax as sj

_rng = np.random.default_rng(0)
WIDE = _rng.normal(size=(30, 800)).astype(np.float32), DATA[1][:30]
SQUARES = sj.losses.least_squares()


def _own(params, example):
    return SQUARES(params, example)


PROBLEMS = {  # one for each shape of memory
    "linear": (SQUARES, DATA, sj.penalties.l1(0.1)),
    "wide": (SQUARES, WIDE, sj.penalties.l2(0.1)),
    "own, wide": (_own, WIDE, sj.penalties.l2(0.1)),
}


def first():
    return checkpoint_runs.first() | {
        name: sj.init(loss, SQUARES.init(data), data, sj.auto(), key=KEY, penalty=penalty)
        for name, (loss, data, penalty) in PROBLEMS.items()
    }


if __name__ == "__main__":
    runs = first()
    stepped = checkpoint_runs.further(runs) | {
        name: sj.resume(loss, runs[name], data, num_stages=2, penalty=penalty).state
        for name, (loss, data, penalty) in PROBLEMS.items()
    }
    checkpoint_runs.save(Path(sys.argv[1]).absolute(), stepped)
