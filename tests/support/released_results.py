"""Whole results, as releases fa50ca5 and 187ef7a saved them in `checkpoints/results`.

Those folders are never rewritten. `python released_results.py FOLDER` made each, under its release;
only the note in which Orbax records the folder's path was emptied.
"""

import sys
from pathlib import Path

import checkpoint_runs
from common import DATA, KEY, START, loss

import scsg_jax as sj

METHODS = {"scsg": sj.scsg(0.01, 20), "auto": sj.auto()}


def result(name, num_stages):
    options = {"key": KEY, "num_stages": num_stages, "record_at": [0]}
    return sj.minimize(loss, START, DATA, METHODS[name], **options)


if __name__ == "__main__":
    for name in METHODS:
        checkpoint_runs.save(Path(sys.argv[1]).absolute() / name, result(name, 2))
