"""What it takes to write a method of your own.

A subclass of `Method` runs on the same outer loop as the others, so it gets budgets, history,
`sweep`, `compare`, penalties, both counts of cost, and data on disk or on many devices.
"""

from scsg_jax._basics.tree import static
from scsg_jax._methods.interface import Cached, Method, Outcome, Stage, uniform_draws
from scsg_jax._objective.dual import Dual, DualityGap
from scsg_jax._objective.view import Anchor, Objective
from scsg_jax._sampling.batches import sample_subset
from scsg_jax._sampling.prng import sample_geometric

__all__ = [
    "Anchor",
    "Cached",
    "Dual",
    "DualityGap",
    "Method",
    "Objective",
    "Outcome",
    "Stage",
    "sample_geometric",
    "sample_subset",
    "static",
    "uniform_draws",
]
