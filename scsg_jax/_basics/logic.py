"""Logic on conditions that may be known before a run. A program has no code for a known one."""

from scsg_jax._basics.tree import Scalar


def negated(x: Scalar) -> Scalar:
    return not x if isinstance(x, bool) else ~x


def both(x: Scalar, y: Scalar) -> Scalar:
    if isinstance(x, bool) or isinstance(y, bool):
        return (x and y) if isinstance(x, bool) else (y and x)
    return x & y


def either(x: Scalar, y: Scalar) -> Scalar:
    return negated(both(negated(x), negated(y)))
