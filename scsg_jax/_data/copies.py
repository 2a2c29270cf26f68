"""The copies of each row that `with_keys` asks for. Neither they nor their keys are stored."""

import jax
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.counter import word
from scsg_jax._basics.tree import Loss, PyTree, pytree, static

KEY_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)  # what the data holds of an example's key


@pytree
class Copies:
    """Example i is a copy of row i // `count`. So a stratified batch covers the rows evenly.

    Attributes:
        seed: uint32 (2,).
        count: Of each row.
        unlimited: Whether they stand for an expectation, and are too many for any pass over all.
    """

    seed: jax.Array
    count: int = static()
    unlimited: bool = static()

    def row_of(self, index: jax.Array) -> jax.Array:
        return xp.quotient(index, xp.int32(self.count))

    def key_words(self, index: jax.Array) -> jax.Array:
        """Threefry's streams are independent even for consecutive keys, so nothing is hashed."""
        return xp.asarray(self.seed) + word(index)[:, None] * np.array([0, 1], np.uint32)


def call_with_key(has_rows: bool, loss: Loss, params: PyTree, example: PyTree) -> jax.Array:
    """`loss` of an example whose key is given as its words."""
    row, key = example[0], jax.random.wrap_key_data(example[1], impl="threefry2x32")
    return loss(params, (row, key) if has_rows else key)
