"""Models whose losses a JAX user would write by hand, on generated data and on real tables."""

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import scsg_jax as sj
from benchmarks.support import mlp
from benchmarks.support.common import KEY, images, logistic_loss, paper_data

CUTS = ["Fair", "Good", "Very Good", "Premium", "Ideal"]


class Model(NamedTuple):
    loss: Callable[[Any, Any], jax.Array]
    start: Any
    data: Any
    l2: float
    budget: int  # passes for us, and iterations for L-BFGS
    weights: Any = None
    axes: tuple[int | None, int | None] | None = None  # of data and weights, for fits under `vmap`
    convex: bool = True  # if not, the race is to the loss that L-BFGS has after its budget


def _table(package: str, file: str) -> Any:
    """A table that a package ships. The package itself is not imported."""
    spec = importlib.util.find_spec(package)
    if spec is None:
        raise SystemExit(f"This race needs a table from {package}; `pip install {package}`.")
    import pandas as pd

    return pd.read_csv(Path(spec.origin).parent / "data" / file)


def _dummies(frame: Any, **options: Any) -> np.ndarray:
    import pandas as pd

    return pd.get_dummies(frame, **options).to_numpy(np.float32)


def _arrivals() -> tuple[Any, np.ndarray]:
    """The flights from New York in 2013 that arrived, and which were over 15 minutes late."""
    frame = _table("nycflights13", "flights.csv.zip")
    frame = frame[frame["arr_delay"].notna()]
    return frame, (frame["arr_delay"] > 15).to_numpy(np.float32)


def _log_loss(margin: jax.Array, label: jax.Array) -> jax.Array:
    return jax.nn.softplus(margin) - label * margin


def logistic(n: int = 100_000, d: int = 20) -> Model:
    """Standard normal features, and margins with a variance of about 4."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32)
    margins = 2 * (X @ rng.normal(size=d).astype(np.float32)) / d**0.5
    labels = (margins + rng.logistic(size=n) > 0).astype(np.float32)
    return Model(logistic_loss, jnp.zeros(d), (X, labels), l2=0.0, budget=200)


def many() -> Model:
    """The rows of `logistic`, cut into 500 data sets of 200."""
    whole = logistic()
    X, labels = whole.data
    data = X.reshape(500, 200, -1), labels.reshape(500, 200)
    return whole._replace(data=data, l2=1e-2, axes=(0, None))


def bootstraps() -> Model:
    """32 resamples of `logistic`, as Poisson weights on the same rows."""
    whole = logistic()
    counts = np.random.default_rng(0).poisson(1, (32, len(whole.data[1])))
    return whole._replace(weights=counts.astype(np.float32), axes=(None, 0))


def ordinal() -> Model:
    """An ordered logit for the cut of 54,000 diamonds, from standardised columns."""
    frame = _table("plotnine", "diamonds.csv")
    grades = np.array([CUTS.index(cut) for cut in frame.pop("cut")], np.int32)
    X = _dummies(frame, drop_first=True)

    def loss(params: Any, example: Any) -> jax.Array:
        features, grade = example
        inner = params["lowest"] + jnp.cumsum(jnp.pad(jnp.exp(params["log_widths"]), (1, 0)))
        thresholds = jnp.pad(inner, 1, constant_values=(-30.0, 30.0))
        cumulative = jax.nn.sigmoid(thresholds - features @ params["coef"])
        return -jnp.log(cumulative[grade + 1] - cumulative[grade] + 1e-12)

    start = {"coef": jnp.zeros(X.shape[1]), "lowest": -jnp.ones(()), "log_widths": jnp.zeros(3)}
    return Model(loss, start, ((X - X.mean(axis=0)) / X.std(axis=0), grades), l2=0.0, budget=500)


def flights() -> Model:
    """Whether a flight is late, from dummies and from raw columns of very different sizes."""
    frame, late = _arrivals()
    columns = ["month", "dep_delay", "distance", "sched_dep_time", "carrier", "origin", "dest"]
    X = _dummies(frame[columns])
    return Model(logistic_loss, jnp.zeros(X.shape[1]), (X, late), l2=1e-4, budget=300)


def softmax() -> Model:
    """The paper's model on MNIST, with a penalty."""

    def loss(weights: jax.Array, example: Any) -> jax.Array:
        # With `pad` in place of this, a gradient of all the rows takes L-BFGS twice as long.
        logits = jnp.concatenate([jnp.zeros(1), weights @ example[0]])
        return jax.nn.logsumexp(logits) - logits[example[1]]

    return Model(loss, jnp.zeros((9, 785)), paper_data(), l2=1e-4, budget=300)


def _classifier(apply: Callable[[Any, Any], jax.Array], start: Any, budget: int = 300) -> Model:
    def loss(params: Any, example: Any) -> jax.Array:
        logits = apply(params, example[0])
        return jax.nn.logsumexp(logits) - logits[example[1]]

    return Model(loss, start, images(), l2=1e-4, budget=budget)


def flax_softmax() -> Model:
    """All ten classes and a bias, from Flax's own random start."""
    import flax.linen as nn

    layer = nn.Dense(10)
    return _classifier(layer.apply, layer.init(KEY, jnp.zeros(784)))


def equinox_softmax() -> Model:
    import equinox as eqx

    return _classifier(lambda layer, x: layer(x), eqx.nn.Linear(784, 10, key=KEY))


def ready_softmax() -> Model:
    """`softmax`, with the ready-made loss."""
    loss = sj.losses.softmax(10, intercept=False, reference_class=True)
    return softmax()._replace(loss=loss, start={"coef": jnp.zeros((9, 785))})


def network() -> Model:
    """One hidden layer of 128 rectified units on MNIST."""

    def apply(params: Any, x: jax.Array) -> jax.Array:
        (w1, b1), (w2, b2) = params
        return jax.nn.relu(x @ w1 + b1) @ w2 + b2

    return _classifier(apply, mlp.initial(KEY), budget=200)._replace(convex=False)


def factorisation(ratings: int = 1_000_000, users: int = 20_000, films: int = 3000) -> Model:
    """Rank 8, from a small random start. Some users and films have far more ratings than others."""
    rng = np.random.default_rng(0)
    who, what = ((size * rng.random(ratings) ** 2).astype(np.int32) for size in (users, films))
    tastes, traits = (rng.normal(size=(size, 8)) / 8**0.25 for size in (users, films))
    stars = (tastes[who] * traits[what]).sum(axis=1) + rng.normal(size=ratings) / 2

    def loss(params: Any, example: Any) -> jax.Array:
        user, film, rating = example
        return (params["users"][user] @ params["films"][film] - rating) ** 2 / 2

    sizes = {"users": users, "films": films}
    start = {k: jnp.asarray(rng.normal(size=(x, 8)) / 10, jnp.float32) for k, x in sizes.items()}
    data = who, what, stars.astype(np.float32)
    return Model(loss, start, data, l2=1e-6, budget=200, convex=False)


def effects() -> Model:
    """Whether a flight is late, from an effect for each aircraft, route and day: 4,600 in all."""
    frame, late = _arrivals()
    factors = frame["tailnum"], frame["origin"] + frame["dest"], 32 * frame["month"] + frame["day"]
    levels = [factor.factorize()[0].astype(np.int32) for factor in factors]

    def loss(params: Any, example: Any) -> jax.Array:
        own, label = example
        return _log_loss(sum(x[level] for x, level in zip(params, own, strict=True)), label)

    start = [jnp.zeros(level.max() + 1) for level in levels]
    return Model(loss, start, (levels, late), l2=1e-5, budget=300)


def items(answers: int = 2_000_000, people: int = 50_000, questions: int = 2000) -> Model:
    """A Rasch model, in which some questions are asked far more often than others."""
    rng = np.random.default_rng(0)
    who = rng.integers(people, size=answers).astype(np.int32)
    what = (questions * rng.random(answers) ** 2).astype(np.int32)
    skill, hardness = rng.normal(size=people), rng.normal(size=questions)
    correct = (skill[who] - hardness[what] + rng.logistic(size=answers) > 0).astype(np.float32)

    def loss(params: Any, example: Any) -> jax.Array:
        person, question, label = example
        return _log_loss(params["skill"][person] - params["hardness"][question], label)

    start = {"skill": jnp.zeros(people), "hardness": jnp.zeros(questions)}
    return Model(loss, start, (who, what, correct), l2=5e-7, budget=200)


MODELS: dict[str, Callable[[], Model]] = {
    "easy": logistic,
    "many": many,
    "ordinal": ordinal,
    "tall": functools.partial(logistic, 5_000_000, 50),
    "bootstraps": bootstraps,
    "flights": flights,
    "softmax": softmax,
    "flax": flax_softmax,
    "equinox": equinox_softmax,
    "ready-made": ready_softmax,
    "effects": effects,
    "items": items,
    "factorisation": factorisation,
    "network": network,
}
