"""When a run stops and when it records, as arrays: new values compile nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import checks, counter
from scsg_jax._basics.tree import Scalar, is_traced
from scsg_jax._methods.interface import Method


class Limits(NamedTuple):
    examples: Any  # uint32 (2,)
    stages: Any  # int32 ()
    tol: Any = None
    points: Any = None  # uint32 (R, 2): the examples at which to record


class Options(NamedTuple):
    """The options as the user gave them."""

    max_passes: Scalar | None = None
    num_stages: Scalar | None = None
    tol: Scalar | None = None
    record_at: Any = None
    gap: Scalar | None = None

    def with_defaults(self, method: Method) -> "Options":
        if self.max_passes is None and self.num_stages is None:
            return self._replace(**method.default_budget)
        return self

    def limits(self, size: int, dtype: Any) -> Limits:
        examples = counter.UNLIMITED
        if self.max_passes is not None:
            examples = counter.from_passes(_number("max_passes", self.max_passes, True), size)
        stages: Any = checks.INT32_MAX if self.num_stages is None else self.num_stages
        if is_traced(stages):
            stages = jnp.asarray(checks.scalar("num_stages", stages), jnp.int32)
        else:
            stages = np.int32(min(checks.count("num_stages", stages, least=0), checks.INT32_MAX))
        tol = None
        if self.tol is not None:
            tol = (jnp if is_traced(self.tol) else np).asarray(_number("tol", self.tol), dtype)
        return Limits(examples, stages, tol, self._points(size))

    def _points(self, size: int) -> Any:
        if self.record_at is None:
            return None
        points = (jnp if is_traced(self.record_at) else np).asarray(self.record_at)
        if points.ndim > 1 or not points.size:
            raise ValueError(
                f"record_at must list points in passes, such as [0, 0.5, 1], not {self.record_at}."
            )
        return counter.from_passes(checks.positive("record_at", points.ravel(), or_zero=True), size)


def _number(name: str, value: Scalar, or_inf: bool = False) -> Scalar:
    return checks.scalar(name, checks.positive(name, value, or_zero=True, or_inf=or_inf))
