"""What other libraries cannot do on the JAX that is installed."""

import sys

import pytest


def skip_if_it_needs_a_broken_nnx(source):
    """Flax's NNX imports JAX's private names, so each new JAX may break it until Flax follows.

    Python 3.11 gets no new JAX, so there a failure is always reported.
    """
    if "nnx" in source and sys.version_info >= (3, 12):
        pytest.importorskip("flax.nnx", exc_type=ImportError)
