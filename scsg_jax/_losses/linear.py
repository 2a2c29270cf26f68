"""The structure that a ready-made loss tells the solver: a link applied to a linear predictor."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scsg_jax._basics import xp
from scsg_jax._basics.tree import PyTree, is_float, pytree, static
from scsg_jax._data.arrangement import Needs
from scsg_jax._data.intake import as_array, take_in
from scsg_jax._data.sparse import is_sparse
from scsg_jax._losses.expansion import Expansion, expand, expand_softmax, with_one_output
from scsg_jax._runtime.control import to_device
from scsg_jax._runtime.settings import relaxed
from scsg_jax._tracing.functions import Function
from scsg_jax._tracing.reads import Read


class Labels(NamedTuple):
    """Which targets a loss accepts."""

    accepts: Callable[[Any], Any]  # elementwise, on NumPy and JAX arrays
    wanted: str


@dataclasses.dataclass(frozen=True)
class LinearLoss:
    """The loss ρ(coef · a + intercept, y) of an example `(a, y)`. `sj.losses` builds these.

    Attributes:
        name: What errors and reports call it.
        rho: The link, a function of the prediction and the target.
        num_outputs: The rows of `coef`, or None if it is a vector.
        intercept: Whether the parameters include `"intercept"`.
        smoothness: A bound on the second derivative of ρ, or None if there is none.
        m1: The paper's M₁, a bound on the squared gradient of ρ, or None if there is none.
    """

    name: str
    rho: Callable[[jax.Array, Any], jax.Array] = dataclasses.field(repr=False)
    num_outputs: int | None = None
    intercept: bool = True
    smoothness: float | None = None
    m1: float | None = None
    _labels: Labels | None = dataclasses.field(default=None, repr=False)
    _expanded: Callable[..., tuple] | None = dataclasses.field(default=None, repr=False)
    _conjugate: Any = dataclasses.field(default=None, repr=False)

    def __reduce_ex__(self, protocol: Any) -> Any:
        made_by = getattr(self, "_made_by", None)
        return super().__reduce_ex__(protocol) if made_by is None else (made_by, ())

    @relaxed
    def __call__(self, params: PyTree, example: PyTree) -> jax.Array:
        """The loss of one example."""
        features, target = self.split(example)
        z, offset = self.predict(params, features), self.offset(example)
        return self._link(z if offset is None else z + offset.reshape(z.shape), target)

    @relaxed
    def predict(self, params: PyTree, features: Any) -> jax.Array:
        """z without any offset (margin, logits or log rate), for one row or a matrix of rows."""
        features = as_array("features", features)
        if is_sparse(features):
            product = jnp.asarray(features @ np.asarray(params["coef"]).T)
        else:
            product = jnp.matmul(jnp.asarray(features), params["coef"].T, precision="highest")
        return product + params["intercept"] if self.intercept else product

    @relaxed
    def init(self, data: PyTree) -> dict[str, jax.Array]:
        """Zeros of the right shapes for `data`: `{"coef": ..., "intercept": ...}`."""

        def fit(example: PyTree) -> tuple[Any, list[Read]]:
            self.shapes(example)
            return example, [Read()] * len(jax.tree.leaves(example))

        example = take_in(data, self.needs, fit)[1]
        features = jax.tree.leaves(self.split(example)[0])[0]
        dtype = jnp.result_type(features.dtype, jnp.float32) if is_float(features) else float
        shapes = self.shapes(example)
        return to_device({name: np.zeros(shape, dtype) for name, shape in shapes.items()})

    @property
    def needs(self) -> Needs:
        """A link of the user's may index with its target, so that one stays as it is."""
        reals = (0, 2) if self._labels is None else (0, 1, 2)
        return Needs(dense_rows=False, reals=reals, names=("X", "y", "offset"))

    def split(self, example: PyTree) -> tuple[Any, Any]:
        """The features and the target."""
        if not isinstance(example, (tuple, list)) or len(example) not in (2, 3):
            first, second, _ = self.needs.names
            raise ValueError(
                f"the {self.name} loss needs data as a pair ({first}, {second}), or as "
                f"({first}, {second}, offset)."
            )
        return example[0], example[1]

    def offset(self, example: PyTree) -> Any:
        """What the data adds to z, if anything."""
        return example[2] if len(example) == 3 else None

    def reads(self, example: PyTree, of_target: list[Read]) -> list[Read]:
        """What is read of each leaf of `example`, given that for the leaves of the target."""
        return [Read(), *of_target, *[Read()] * (len(example) - 2)]

    def _check_offset(self, example: PyTree) -> None:
        offset, outputs = self.offset(example), self.num_outputs or 1
        if offset is not None and getattr(offset, "size", None) != outputs:
            shape = "(n,)" if outputs == 1 else f"(n, {outputs})"
            raise ValueError(f"the {self.name} loss needs an offset with shape {shape}, like z.")

    def shapes(self, example: PyTree) -> dict[str, tuple[int, ...]]:
        """The shapes of the parameters, given the shapes of one example."""
        features, _ = self.split(example)
        if len(getattr(features, "shape", ())) != 1:
            raise ValueError(
                f"the {self.name} loss needs X with shape (n, d); reshape it with "
                "X.reshape(len(X), -1)."
            )
        self._check_offset(example)
        outputs = () if self.num_outputs is None else (self.num_outputs,)
        shapes = {"coef": (*outputs, features.shape[0])}
        return shapes | {"intercept": outputs} if self.intercept else shapes

    def _link(self, prediction: jax.Array, target: Any) -> jax.Array:
        """ρ of one example. A target out of range gives NaN, never a fit to something else."""
        prediction = prediction.astype(jnp.result_type(prediction.dtype, jnp.float32))
        if getattr(target, "shape", None) == (1,) and (self._labels or self.num_outputs is None):
            target = target[0]
        if self._labels is None:
            return self.rho(prediction, target)
        if np.shape(target):
            raise ValueError(
                f"the {self.name} loss needs y with shape (n,), but each of its rows has shape "
                f"{np.shape(target)}; pass one label or target per example."
            )
        target = jnp.asarray(target).astype(prediction.dtype)
        poison = jnp.where(self._labels.accepts(target), 1, jnp.nan).astype(prediction.dtype)
        return self.rho(prediction, target) * poison

    def with_rho(self, rho: Any) -> "LinearLoss":
        return dataclasses.replace(self, rho=rho)

    def of_predictions(self) -> Callable[[jax.Array, PyTree], jax.Array]:
        """The loss of one example, from its K predictions and its target."""

        @relaxed
        def link(rho: Any, z: jax.Array, target: PyTree) -> jax.Array:
            return self.with_rho(rho)._link(z[0] if self.num_outputs is None else z, target)

        return jax.tree_util.Partial(link, self.rho)

    def expand(self, link: Function, z: jax.Array, targets: PyTree, tile: int) -> Expansion:
        """ρ and its derivatives for many examples, from predictions of shape (b, K)."""
        if self._expanded is None or self._labels is None:
            return expand(link, z, targets, tile)
        y = xp.asarray(targets, z.dtype).reshape(z.shape)
        valid = self._labels.accepts(y)
        z = z if xp.known_zero(~valid) else xp.where(valid, z, np.nan)
        values, residuals, second = self._expanded(z, y)
        return with_one_output(values[:, 0], residuals, second)

    @property
    def conjugate(self) -> Any:
        """A member of `conjugates`, or None."""
        return self._conjugate

    def labels(self, targets: PyTree, like: jax.Array) -> jax.Array:
        """The y that the conjugate takes, shaped like the predictions; NaN if out of range."""
        assert self._labels is not None
        y = jnp.asarray(targets, like.dtype).reshape(like.shape)
        return jnp.where(self._labels.accepts(y), y, jnp.nan)

    def check_targets(self, targets: PyTree) -> None:
        """Raises if these targets, which are on the host, are out of range."""
        if self._labels is None:
            return
        target = np.asarray(targets, np.float64).ravel()
        target = target[np.isfinite(target)]  # NaN in the data ends a run as DIVERGED instead
        wrong = target[~self._labels.accepts(target)]
        if self._labels in (BINARY, SHARES) and (abs(target) < 1).any():
            wrong = np.append(wrong, target[target == -1])
        if len(wrong):
            raise ValueError(
                f"y holds {wrong[0]:g}, but the {self.name} loss needs {self._labels.wanted}."
            )


@pytree
class HeldLoss:
    """A linear loss as an argument of programs.

    Attributes:
        link: The trace of `of_predictions`.
        form: The rest, without ρ.
    """

    link: Function
    form: LinearLoss = static()

    def expand(self, z: jax.Array, targets: PyTree, tile: int) -> Expansion:
        return self.form.expand(self.link, z, targets, tile)


SHARES = Labels(
    lambda y: ((y >= 0) & (y <= 1)) | (y == -1),
    "labels that are all 0/1 or shares between them, all ±1, or bool; encode them, for example as "
    "y == positive_class",
)
BINARY = Labels(
    lambda y: (y == 0) | (abs(y) == 1),
    "labels that are all 0/1, all ±1 or bool; encode them, for example as y == positive_class",
)


@dataclasses.dataclass(frozen=True)
class SoftmaxLoss(LinearLoss):
    """A linear loss whose derivatives are written out."""

    num_classes: int = 2

    def expand(self, link: Function, z: jax.Array, targets: PyTree, tile: int) -> Expansion:
        return expand_softmax(z, targets, self.num_classes, tile)


@dataclasses.dataclass(frozen=True)
class PairwiseLoss(LinearLoss):
    """A linear loss on `(winner, loser)`, whose feature vector is e_winner − e_loser."""

    num_items: int = 2

    @property
    def needs(self) -> Needs:
        return Needs(dense_rows=False, reals=(2,), names=("winners", "losers", "offset"))

    @relaxed
    def predict(self, params: PyTree, features: Any) -> jax.Array:
        """The log odds that `features[0]` beats `features[1]`."""
        first, second = (params["coef"][jnp.asarray(x).astype(jnp.int32)] for x in features)
        return first - second

    def split(self, example: PyTree) -> tuple[Any, Any]:
        pair = super().split(example)
        return pair, pair

    def reads(self, example: PyTree, of_target: list[Read]) -> list[Read]:
        return [Read()] * len(example)

    def shapes(self, example: PyTree) -> dict[str, tuple[int, ...]]:
        if any(x.shape for x in self.split(example)[0]):
            raise ValueError(f"the {self.name} loss needs winners and losers with shape (n,).")
        self._check_offset(example)
        return {"coef": (self.num_items,)}

    def _is_item(self, x: Any) -> Any:
        return (x >= 0) & (x < self.num_items) & (x % 1 == 0)

    def _link(self, prediction: jax.Array, target: Any) -> jax.Array:
        return self.rho(prediction, 1) * self.labels(target, prediction)

    def labels(self, targets: PyTree, like: jax.Array) -> jax.Array:
        valid = self._is_item(targets[0]) & self._is_item(targets[1])
        return jnp.where(valid, 1, jnp.nan).astype(like.dtype).reshape(like.shape)

    def check_targets(self, targets: PyTree) -> None:
        items = np.concatenate(targets)
        wrong = items[~self._is_item(items)]
        if len(wrong):
            raise ValueError(
                f"data names item {wrong[0]}, but items are numbered 0 to {self.num_items - 1}."
            )
