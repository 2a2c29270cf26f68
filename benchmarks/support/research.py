"""Losses from research code: loops, simulations, and many parameters of one scale.

All data is generated from the model that is then fitted.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.support.models import Model, logistic


def _single(tree: Any) -> Any:
    def narrow(x: Any) -> np.ndarray:
        x = np.asarray(x)
        return x.astype(np.int32 if x.dtype.kind in "iu" else np.float32)

    return jax.tree.map(narrow, tree)


def _model(loss: Any, start: Any, data: Any, l2: float = 0.0) -> Model:
    return Model(loss, jax.device_put(_single(start)), _single(data), l2, budget=500)


def _categorical(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    return (np.log(chances + 1e-30) + rng.gumbel(size=chances.shape)).argmax(axis=-1)


def _chain(rng: np.random.Generator, transitions: np.ndarray, n: int, length: int) -> np.ndarray:
    states = [rng.integers(len(transitions), size=n)]
    while len(states) < length:
        states.append(_categorical(rng, transitions[states[-1]]))
    return np.column_stack(states)


def dense(n: int, d: int) -> Model:
    return logistic(n, d)._replace(l2=1e-4)


def hmm() -> Model:
    """1,000 sequences of 30 symbols out of 20, from four hidden states."""
    rng = np.random.default_rng(0)
    transitions = 0.6 * np.eye(4) + 0.4 * rng.dirichlet([0.5] * 4, 4)
    emissions = rng.dirichlet([0.3] * 20, 4)
    symbols = _categorical(rng, emissions[_chain(rng, transitions, 1000, 30)])

    def loss(params: Any, sequence: jax.Array) -> jax.Array:
        transition, emission = map(jax.nn.softmax, params)

        def observe(filtered: jax.Array, symbol: jax.Array) -> tuple[jax.Array, jax.Array]:
            weights = (filtered @ transition) * emission[:, symbol]
            return weights / weights.sum(), -jnp.log(weights.sum())

        return lax.scan(observe, jnp.full(4, 0.25), sequence)[1].mean()

    guess = 0.3 * (np.log(emissions + 0.02) + rng.normal(size=emissions.shape))
    return _model(loss, (np.eye(4), guess), symbols, l2=1e-4)


def tagger() -> Model:
    """A linear-chain conditional random field: 2,000 sentences of 15 words, with eight tags."""
    rng = np.random.default_rng(0)
    tags = _chain(rng, rng.dirichlet([0.5] * 8, 8), 2000, 15)
    words = 0.4 * rng.normal(size=(8, 20))[tags] + rng.normal(size=(*tags.shape, 20))

    def loss(params: Any, sentence: Any) -> jax.Array:
        (weights, pairs), (features, truth) = params, sentence
        unary = features @ weights

        def extend(paths: jax.Array, scores: jax.Array) -> tuple[jax.Array, None]:
            return scores + jax.nn.logsumexp(paths[:, None] + pairs, axis=0), None

        own = unary[jnp.arange(15), truth].sum() + pairs[truth[:-1], truth[1:]].sum()
        return jax.nn.logsumexp(lax.scan(extend, unary[0], unary[1:])[0]) - own

    return _model(loss, (np.zeros((20, 8)), np.zeros((8, 8))), (words, tags), l2=1e-3)


def mixed_logit() -> Model:
    """2,000 people choose six times among four options. Fifty draws simulate each one's tastes."""
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(2000, 6, 4, 8))
    tastes = rng.normal(size=8) + 0.8 * rng.normal(size=(2000, 1, 1, 8))
    chosen = np.eye(4)[((traits * tastes).sum(-1) + rng.gumbel(size=(2000, 6, 4))).argmax(-1)]

    def loss(params: Any, person: Any) -> jax.Array:
        (mean, log_spread), (options, choices, draws) = params, person
        logs = jax.nn.log_softmax(options @ (mean + jnp.exp(log_spread) * draws).T, axis=1)
        return -jax.nn.logsumexp((choices[..., None] * logs).sum(axis=(0, 1)))

    data = traits, chosen, rng.normal(size=(2000, 50, 8))
    return _model(loss, (np.zeros(8), -np.ones(8)), data)


def dynamics(paths: int = 1000, length: int = 25) -> Model:
    """Five competing species, whose logarithms are integrated by the midpoint rule."""
    rng = np.random.default_rng(0)

    def simulate(params: Any, first: jax.Array) -> jax.Array:
        def rate(logs: jax.Array) -> jax.Array:
            return params[0] - params[1] @ jnp.exp(logs)

        def advance(logs: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            logs += 0.2 * rate(logs + 0.1 * rate(logs))
            return logs, logs

        return lax.scan(advance, first, length=length)[1]

    def loss(params: Any, path: Any) -> jax.Array:
        return jnp.mean((simulate(params, path[0]) - path[1]) ** 2)

    truth = _single((rng.uniform(0.5, 1.5, 5), np.eye(5) + 0.3 * rng.random((5, 5))))
    firsts = _single(rng.normal(size=(paths, 5)) - 1)
    seen = jax.vmap(simulate, (None, 0))(truth, firsts) + 0.1 * rng.normal(size=(paths, length, 5))
    return _model(loss, (np.ones(5), np.eye(5)), (firsts, seen))


def leaderboard() -> Model:
    """A million games among 200 players."""
    rng = np.random.default_rng(0)
    (home, away), skills = rng.integers(200, size=(2, 10**6)), rng.normal(size=200)

    def loss(params: jax.Array, game: Any) -> jax.Array:
        lead = params[game[0]] - params[game[1]]
        return jax.nn.softplus(lead) - game[2] * lead

    won = skills[home] - skills[away] + rng.logistic(size=len(home)) > 0
    return _model(loss, np.zeros(200), (home, away, won), l2=1e-6)


def kalman() -> Model:
    """A Kalman filter's likelihood: 500 series of 40 steps, with three states and six sensors."""
    rng = np.random.default_rng(0)
    motion, sensors = 0.8 * np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(6, 3))
    states = [rng.normal(size=(500, 3))]
    while len(states) < 40:
        states.append(states[-1] @ motion.T + rng.normal(size=(500, 3)))
    readings = np.stack(states, axis=1) @ sensors.T + rng.normal(size=(500, 40, 6))

    def loss(params: Any, series: jax.Array) -> jax.Array:
        A, C, noise = params["motion"], params["sensors"], jnp.diag(jnp.exp(params["log_noise"]))

        def update(belief: Any, reading: jax.Array) -> tuple[Any, jax.Array]:
            mean, spread = belief
            total, surprise = C @ spread @ C.T + noise, reading - C @ mean
            inverse = jnp.linalg.inv(total)
            gain = spread @ C.T @ inverse
            belief = (
                A @ (mean + gain @ surprise),
                A @ (spread - gain @ C @ spread) @ A.T + jnp.eye(3),
            )
            return belief, surprise @ inverse @ surprise + jnp.linalg.slogdet(total)[1]

        return lax.scan(update, (jnp.zeros(3), jnp.eye(3)), series)[1].mean() / 2

    guess = sensors + rng.normal(size=(6, 3)) / 2
    return _model(
        loss, {"motion": motion / 2, "sensors": guess, "log_noise": np.zeros(6)}, readings
    )


def garch() -> Model:
    """Volatility that follows the last return and twelve covariates: 2,000 series of 100 days."""
    rng = np.random.default_rng(0)
    news = rng.normal(size=(2000, 100, 12))
    floor, variance, returns = 0.1 * np.exp(news @ rng.normal(size=12) / 6), np.ones(2000), []
    for day in range(100):
        returns.append(np.sqrt(variance) * rng.normal(size=2000))
        variance = floor[:, day] + 0.15 * returns[-1] ** 2 + 0.75 * variance

    def loss(params: Any, series: Any) -> jax.Array:
        shock, memory = jax.nn.softmax(jnp.append(params["shares"], 0))[:2]

        def day(variance: jax.Array, seen: Any) -> tuple[jax.Array, jax.Array]:
            square = seen[1] ** 2
            return seen[0] + shock * square + memory * variance, jnp.log(
                variance
            ) + square / variance

        floors = jnp.exp(params["level"] + series[0] @ params["news"])
        return lax.scan(day, jnp.ones(()), (floors, series[1]))[1].mean() / 2

    start = {"shares": np.zeros(2), "level": 0.0, "news": np.zeros(12)}
    return _model(loss, start, (news, np.column_stack(returns)))


def recurrent() -> Model:
    """Six tanh units learn a teacher of their own size, from 2,000 noisy sequences of 20."""
    rng = np.random.default_rng(0)

    def outputs(params: Any, inputs: jax.Array) -> jax.Array:
        def step(state: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = jnp.tanh(params[0] @ state + params[1] @ x)
            return state, params[2] @ state

        return lax.scan(step, jnp.zeros(6), inputs)[1]

    def loss(params: Any, sequence: Any) -> jax.Array:
        return jnp.mean((outputs(params, sequence[0]) - sequence[1]) ** 2)

    teacher = _single([rng.normal(size=x) / 2 for x in ((6, 6), (6, 4), (3, 6))])
    inputs = _single(rng.normal(size=(2000, 20, 4)))
    targets = jax.vmap(outputs, (None, 0))(teacher, inputs) + 0.2 * rng.normal(size=(2000, 20, 3))
    start = [x + rng.normal(size=x.shape) / 5 for x in teacher]
    return _model(loss, start, (inputs, targets), l2=1e-5)


def processes() -> Model:
    """The length scales of a Gaussian process in ten dimensions, from 400 tasks of 16 points."""
    rng = np.random.default_rng(0)

    def kernel(params: jax.Array, points: jax.Array) -> jax.Array:
        apart = (points[:, None] - points) * jnp.exp(-params[2:])
        return jnp.exp(params[0] - (apart**2).sum(-1) / 2) + jnp.exp(params[1]) * jnp.eye(16)

    def loss(params: jax.Array, task: Any) -> jax.Array:
        root = jnp.linalg.cholesky(kernel(params, task[0]))
        white = jax.scipy.linalg.solve_triangular(root, task[1], lower=True)
        return white @ white / 2 + jnp.log(root.diagonal()).sum()

    points, truth = _single((rng.random((400, 16, 10)), np.r_[0.5, -3, rng.normal(size=10) / 2]))
    roots = np.linalg.cholesky(jax.vmap(kernel, (None, 0))(truth, points))
    return _model(loss, np.zeros(12), (points, (roots @ rng.normal(size=(400, 16, 1)))[..., 0]))


def mixture() -> Model:
    """Eight Gaussians in ten dimensions, each with arrays of its own, on 50,000 points."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(8, 10))
    points = centres[rng.integers(8, size=50_000)] + rng.normal(size=(50_000, 10))

    def loss(parts: Any, x: jax.Array) -> jax.Array:
        mean, log_scale, weight = jax.tree.map(lambda *x: jnp.stack(x), *parts)
        logs = -(log_scale + ((x - mean) * jnp.exp(-log_scale)) ** 2 / 2).sum(axis=1)
        return -jax.nn.logsumexp(jax.nn.log_softmax(weight) + logs)

    start = [(centre + rng.normal(size=10) / 2, np.zeros(10), 0.0) for centre in centres]
    return _model(loss, start, points)


def quadrature() -> Model:
    """A logit with a random intercept, by 15 nodes for each of 3,000 groups. Columns are raw."""
    rng = np.random.default_rng(0)
    standard = rng.normal(size=(3000, 10, 20))
    margins = standard @ rng.normal(size=20) / 4 + rng.normal(size=(3000, 1))
    signs = np.sign(margins + rng.logistic(size=margins.shape))
    nodes, weights = _single(np.polynomial.hermite_e.hermegauss(15))

    def loss(params: Any, group: Any) -> jax.Array:
        z = group[0] @ params["coef"] + params["bias"] + jnp.exp(params["spread"]) * nodes[:, None]
        return -jax.nn.logsumexp(jax.nn.log_sigmoid(group[1] * z).sum(axis=1) + np.log(weights))

    raw = (standard + rng.uniform(0, 3, 20)) * np.logspace(-1, 1, 20)
    return _model(loss, {"coef": np.zeros(20), "bias": 0.0, "spread": 0.0}, (raw, signs))


RESEARCH: dict[str, Callable[[], Model]] = {
    "hmm": hmm,
    "tagger": tagger,
    "mixed_logit": mixed_logit,
    "dynamics": dynamics,
    "dense": functools.partial(dense, 20_000, 400),
    "wide": functools.partial(dense, 50_000, 1000),
    "leaderboard": leaderboard,
    "kalman": kalman,
    "garch": garch,
    "recurrent": recurrent,
    "processes": processes,
    "mixture": mixture,
    "quadrature": quadrature,
    "few_paths": functools.partial(dynamics, 40, 200),
}
