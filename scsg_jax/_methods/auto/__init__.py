"""SCSG that sets itself. `method` is the stage, and docs/auto.md its pseudocode."""

from scsg_jax._methods.auto.method import auto

__all__ = ["auto"]
