"""SCSG (Algorithm 2). SVRG, R-SVRG and the variants of section 5 are settings of it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from scsg_jax._basics import checks
from scsg_jax._basics.tree import PyTree, Scalar, is_traced, static
from scsg_jax._methods import schedules
from scsg_jax._methods.interface import Method, Stage
from scsg_jax._objective.view import Objective
from scsg_jax._sampling.batches import (
    AliasTable,
    Batch,
    Draws,
    Everything,
    Examples,
    Independent,
    Scored,
    alias_table,
    sample_subset,
)
from scsg_jax._sampling.prng import MAX_GEOMETRIC_MEAN, sample_geometric, split
from scsg_jax._state import State

INNER_LENGTHS = ("geometric", "fixed")


class SCSG(Method):
    step_size: Scalar
    batch_size: int = static()
    minibatch_size: int = static()
    inner_length: str = static()
    inner_source: str = static(default="data")
    growth: float = static(default=1.0)
    inner_steps: int | None = static(default=None)
    inner_table: AliasTable | None = None
    batch_table: AliasTable | None = None
    smaller_batch: jax.Array | None = None  # a B below batch_size; a new one compiles nothing
    schedule: Any = None

    def begin(self, objective: Objective, state: State, key: jax.Array) -> Stage:
        self = self._on(objective)
        batch_key, length_key = split(key, 2)
        batch = self._batch(objective.size, batch_key, state.num_stages)  # I_j
        anchor = objective.anchor(state.params, batch, keep=self.inner_source == "batch")  # g_j
        length: Scalar
        if self.inner_length == "geometric":
            length = sample_geometric(length_key, mean=batch.size / self.minibatch_size)  # N_j
        else:
            length = self.inner_steps or -(-batch.size // self.minibatch_size)
        step_size = schedules.step_at(self.step_size, self.schedule, state.num_stages)  # η_j
        return Stage(state.params, length, anchor, notes=(batch_key, state.num_stages, step_size))

    def draws(self, objective: Objective, stage: Stage, key: jax.Array) -> Draws:
        self = self._on(objective)
        batch = self._batch(objective.size, *stage.notes[:2])
        everywhere = Everything(objective.size) if self.inner_table is None else self.inner_table
        source = batch if self.inner_source == "batch" else everywhere  # where i_k comes from
        typical_length = self.inner_steps or -(-batch.limit // self.minibatch_size)
        return Independent(key, source, self.minibatch_size, typical_length)

    def inner_step(
        self, objective: Objective, stage: Stage, carry: PyTree, examples: Examples
    ) -> PyTree:
        assert stage.anchor is not None
        direction = objective.variance_reduced_grad(carry, stage.anchor, examples)  # ν_k
        return objective.descend(carry, direction, stage.notes[2])

    def _traced(self, params: PyTree) -> Method:
        return dataclasses.replace(self, schedule=schedules.traced(self.schedule))

    def takes_any_size(self, n: int) -> bool:
        tables = self.inner_table is not None or self.batch_table is not None
        return self.batch_size < n and self.growth == 1 and not tables

    def _batch(self, n: int, key: jax.Array, stage_number: jax.Array) -> Batch:
        if self.smaller_batch is not None:
            return sample_subset(key, n, self.smaller_batch, limit=self.batch_size)
        if is_traced(n):
            return sample_subset(key, n, self.batch_size)
        size: Scalar = min(self.batch_size, n)
        if self.growth > 1 and size < n:
            grown = jnp.round(size * jnp.exp(stage_number * jnp.float32(math.log(self.growth))))
            longest = MAX_GEOMETRIC_MEAN * self.minibatch_size
            most = min(n, longest) if self.inner_length == "geometric" else n
            size = jnp.where(grown < most, grown.astype(jnp.int32), most)
        if self.batch_table is None or self.batch_size >= n:
            return sample_subset(key, n, size)
        return Scored(key, self.batch_table, size)

    def _on(self, objective: Any) -> "SCSG":
        """Checked against the data, and with scores for all the copies of each row."""
        n, rows = objective.size, objective.data.num_rows

        def fitted(name: str, table: AliasTable | None) -> AliasTable | None:
            if table is not None and len(table.alias) != rows:
                raise ValueError(
                    f"{name} has {len(table.alias):,} entries but data has {rows:,} rows."
                )
            return table and dataclasses.replace(table, copies=n // rows)

        self._check_length(n)
        return dataclasses.replace(
            self,
            inner_table=fitted("inner_scores", self.inner_table),
            batch_table=fitted("batch_scores", self.batch_table),
        )

    def _check_length(self, n: int) -> None:
        largest = self.batch_size if is_traced(n) else min(self.batch_size, n)
        mean = largest / self.minibatch_size
        if self.inner_length == "geometric" and mean > MAX_GEOMETRIC_MEAN:
            raise ValueError(
                f"a stage would average {mean:,.0f} inner steps, but a geometric length supports "
                f"{MAX_GEOMETRIC_MEAN:,}; raise minibatch_size, or use inner_length='fixed'."
            )


def scsg(
    step_size: Scalar | optax.Schedule,
    batch_size: int,
    *,
    minibatch_size: int = 1,
    inner_length: str = "geometric",
    inner_source: str = "data",
    growth: float = 1.0,
    inner_scores: Any = None,
    batch_scores: Any = None,
) -> Method:
    """Stochastically controlled stochastic gradient. The defaults are exactly Algorithm 2.

    A stage takes the mean gradient g over B examples, drawn without replacement, at its starting
    point x₀, and then N steps

        x ← x − η (∇fᵢ(x) − ∇fᵢ(x₀) + g).

    Args:
        step_size: η. It can be traced or mapped, and a new value compiles nothing. Or a schedule
            of the stage's number j = 0, 1, …, which a sweep's `step_sizes` then multiply.
        batch_size: B. It is capped at n, where the method is R-SVRG.
        minibatch_size: b, the examples in an inner step. They are drawn with replacement.
        inner_length: `"geometric"`: N is geometric on 0, 1, 2, … with mean B/b. `"fixed"`:
            N = ⌈B/b⌉.
        inner_source: Draw inner examples from all the `"data"` or from the stage's `"batch"`.
        growth: Stage j = 0, 1, … has a batch of min(n, round(B · growthʲ)), and with a geometric
            length of at most 2²⁶ b.
        inner_scores: n positive numbers. Inner examples are drawn in proportion to them, and
            reweighted to stay unbiased. `sj.theory.example_smoothness` gives the usual choice.
        batch_scores: The same for the batch, which is then drawn with replacement.

    Example:
        ```python
        import jax, jax.numpy as jnp, scsg_jax as sj

        loss = lambda centre, x: (centre - x) ** 2 / 2
        data = jnp.linspace(0, 2, 100_000)
        method = sj.scsg(1e-3, batch_size=1000)
        result = sj.minimize(loss, 0.0, data, method, key=jax.random.key(0), max_passes=0.5)
        assert abs(result.params - 1) < 0.05
        ```

    References:
        Lei and Jordan, Less than a Single Pass, arXiv:1609.03261.
    """
    if checks.positive("growth", growth) < 1:
        raise ValueError(f"growth must be at least 1, but it is {growth}.")
    if inner_scores is not None and inner_source == "batch":
        raise ValueError("inner_scores draws from all the data; it needs inner_source='data'.")
    step_size, schedule = schedules.checked(step_size)
    return SCSG(
        step_size,
        checks.count("batch_size", batch_size),
        checks.count("minibatch_size", minibatch_size),
        checks.choice("inner_length", inner_length, INNER_LENGTHS),
        checks.choice("inner_source", inner_source, ("data", "batch")),
        float(growth),
        inner_table=None if inner_scores is None else alias_table("inner_scores", inner_scores),
        batch_table=None if batch_scores is None else alias_table("batch_scores", batch_scores),
        schedule=schedule,
    )


def svrg(step_size: Scalar, inner_steps: int | None = None, *, minibatch_size: int = 1) -> Method:
    """Stochastic variance-reduced gradient (Algorithm 1): SCSG with B = n and a fixed N.

    Args:
        step_size: η.
        inner_steps: N. The default is ⌈n/b⌉.
        minibatch_size: b, the examples in an inner step.

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive Variance
        Reduction, 2013.
    """
    return SCSG(
        checks.positive("step_size", step_size),
        checks.INT32_MAX,
        checks.count("minibatch_size", minibatch_size),
        "fixed",
        inner_steps=None if inner_steps is None else checks.count("inner_steps", inner_steps),
    )
