"""Linear models with scikit-learn's interface. They need `pip install "scsg-jax[estimators]"`.

Each minimises the weighted mean of its loss plus
alpha · (l1_ratio ‖coef‖₁ + (1 − l1_ratio)/2 ‖coef‖²), as `ElasticNet` does. `X` may be an array, a
data frame or a sparse matrix. It is fitted in float32 if it has that dtype or the device is a TPU,
and otherwise in float64, whatever JAX's own setting is.

Example:
    ```python
    from sklearn.datasets import load_wine
    from sklearn.model_selection import GridSearchCV
    from scsg_jax.estimators import GLMClassifier

    search = GridSearchCV(GLMClassifier(), {"alpha": [1e-3, 1e-1, 10]})
    assert search.fit(*load_wine(return_X_y=True)).best_score_ > 0.9
    ```
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

try:
    from scipy import special
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'scsg_jax.estimators needs scikit-learn 1.6 or later; pip install "scsg-jax[estimators]".'
    ) from error

from scsg_jax import losses, penalties
from scsg_jax._basics import checks
from scsg_jax._data.load import Access
from scsg_jax._runtime.settings import relaxed
from scsg_jax._solve import run
from scsg_jax._solve.limits import Options
from scsg_jax._solve.problem import pose
from scsg_jax._state import Status

__all__ = ["GLMClassifier", "GLMRegressor"]

_NAMED = "least_squares", "huber", "poisson", "logistic", "probit"
_MEANS: dict[str, Callable[..., Any]] = {
    "Poisson": np.exp,
    "logistic": special.expit,
    "probit": special.ndtr,
}
_FEATURES: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _GLM(BaseEstimator):
    def __init__(
        self,
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        gap: float | None = None,
        max_passes: float | None = None,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.gap, self.max_passes = gap, max_passes
        self.warm_start, self.random_state = warm_start, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @relaxed
    def _fit(self, loss: losses.LinearLoss, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        """The coefficients and the intercept, in the shapes that `loss` has them."""
        for name in ("fit_intercept", "warm_start"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, but it is {flag!r}.")
        loss = dataclasses.replace(loss, intercept=loss.intercept and bool(self.fit_intercept))
        options, accounts = Options(max_passes=self.max_passes, gap=self.gap), ["raise max_passes."]
        terms: Any = {"penalty": self._penalty(), "weights": _weights(sample_weight, len(y))}
        key = jax.random.key(int(check_random_state(self.random_state).randint(checks.INT32_MAX)))
        wide = X.dtype == np.float64 and jax.default_backend() != "tpu"
        with jax.enable_x64(wide):
            start = self._start(loss.init((X, y)))
            problem = pose(loss, start, (X, y), None, options, offers={Access.HOST}, **terms)
            result = run.solve(problem, run.Start(start, key), tell=accounts.append)
            params, self.gap_ = jax.tree.map(np.array, result.params), float(result.gap)
        self.status_, self.n_iter_ = int(result.status), int(result.num_stages)
        self.passes_ = float(result.passes)
        if (status := Status(self.status_)) != Status.CONVERGED:
            cause = accounts[-1].replace("sj.resume and a larger num_stages", "max_passes")
            checks.warn(f"the fit ended as {status.name}; {cause}", ConvergenceWarning)
        return params["coef"], params.get("intercept", 0 * params["coef"][..., 0])

    def _penalty(self) -> penalties.Penalty:
        alpha = checks.positive("alpha", checks.scalar("alpha", self.alpha), or_zero=True)
        if not isinstance(share := self.l1_ratio, numbers.Real) or not 0 <= float(share) <= 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, but it is {share!r}.")
        l1, l2 = float(alpha) * float(share), float(alpha) * (1 - float(share))
        return penalties.elastic_net(l1, l2) if share else penalties.l2(l2)

    def _start(self, zeros: dict[str, Any]) -> dict[str, Any]:
        last = {name: getattr(self, f"{name}_", ()) for name in zeros}
        if not self.warm_start or any(np.size(last[k]) != x.size for k, x in zeros.items()):
            return zeros
        return {k: np.reshape(last[k], x.shape).astype(x.dtype) for k, x in zeros.items()}

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **_FEATURES) @ self.coef_.T + self.intercept_


class GLMRegressor(RegressorMixin, _GLM):
    """A linear model of a number, fitted by `minimize`.

    Args:
        loss: `"least_squares"`, `"huber"`, `"poisson"`, `"logistic"` (for shares), `"probit"`, or a
            loss from `sj.losses` with one output.
        alpha: The strength of the penalty.
        l1_ratio: 0 for a ridge, and 1 for a lasso.
        fit_intercept: Whether to fit one. It is never penalised.
        gap: As for `minimize`.
        max_passes: As for `minimize`.
        warm_start: Start from the last fit, if that has the same shape.
        random_state: None, an integer or a `RandomState`, which gives the key.

    Attributes:
        coef_: Shape (features,).
        intercept_: A number.
        status_: An integer that equals a member of `Status`. Any but `CONVERGED` comes with a
            `ConvergenceWarning`.
        n_iter_: The number of stages.
        passes_: As in a `Result`.
        gap_: As in a `Result`.
    """

    def __init__(
        self,
        loss: str | losses.LinearLoss = "least_squares",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        gap: float | None = None,
        max_passes: float | None = None,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.loss = loss
        super().__init__(
            alpha=alpha, l1_ratio=l1_ratio, fit_intercept=fit_intercept, gap=gap,
            max_passes=max_passes, warm_start=warm_start, random_state=random_state,
        )  # fmt: skip

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """An integer `sample_weight` equals repeated rows."""
        loss = self._loss()
        X, y = validate_data(self, X, y, y_numeric=True, **_FEATURES)
        counted = y if sample_weight is None else y[_weights(sample_weight, len(y)) > 0]
        loss.check_targets(counted)
        self.coef_, intercept = self._fit(loss, X, y, sample_weight)
        self.intercept_, self._link_name = intercept[()], loss.name
        self._signed = loss.name in ("logistic", "probit") and bool((counted == -1).any())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y, also for labels of ±1. For a link of your own, the linear prediction z."""
        z = self._linear(X)
        mean = _MEANS.get(self._link_name, np.asarray)(z)
        return 2 * mean - 1 if getattr(self, "_signed", False) else mean

    def _loss(self) -> losses.LinearLoss:
        if isinstance(self.loss, str):
            return getattr(losses, checks.choice("loss", self.loss, _NAMED))()
        if type(self.loss) is not losses.LinearLoss or self.loss.num_outputs is not None:
            raise TypeError(
                "loss must be a name, or a loss from sj.losses that predicts one number from "
                f"features, not {self.loss!r}; for classes, use GLMClassifier."
            )
        return self.loss

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        name = getattr(self.loss, "name", self.loss)
        tags.target_tags.positive_only = name in ("poisson", "Poisson")
        return tags


class GLMClassifier(ClassifierMixin, _GLM):
    """Logistic regression for two classes, and softmax regression for more.

    The arguments and the other attributes are those of `GLMRegressor`. `LogisticRegression` has the
    same minimum for C = 1 / (alpha Σw), where Σw is the number of rows or their total weight. Its
    own `alpha`, from scikit-learn 1.10 on, is Σw times this one.

    Attributes:
        classes_: The labels, sorted. They may be of any kind.
        coef_: Shape (1, features) for two classes, and otherwise (classes, features).
        intercept_: One for each row of `coef_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """An integer `sample_weight` equals repeated rows."""
        X, y = validate_data(self, X, y, **_FEATURES)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]}; a classifier needs two or more.")
        loss = losses.logistic() if len(classes) == 2 else losses.softmax(len(classes))
        coef, intercept = self._fit(loss, X, labels, sample_weight)
        self.classes_, self.coef_ = classes, np.atleast_2d(coef)
        self.intercept_ = intercept - intercept.mean() if intercept.ndim else intercept[None]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of the second class, or for more classes, the logit of each."""
        z = self._linear(X)
        return z[:, 0] if len(self.classes_) == 2 else z

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        z = self._linear(X)
        return special.log_softmax(np.hstack([0 * z, z]) if z.shape[1] == 1 else z, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]


def _weights(given: Any, size: int) -> Any:
    if given is None or isinstance(given, numbers.Number):
        return given if given is None else np.full(size, given, float)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (size,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {size:,} rows.")
    return weights
