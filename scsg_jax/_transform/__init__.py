"""SCSG as an optax transformation. A pickled state looks for its class here."""

from scsg_jax._transform.transform import TransformState, scsg_transform

__all__ = ["TransformState", "scsg_transform"]
