"""`auto` on the paper's own problem: the worst loss of ten seeds at each budget."""

import jax
import numpy as np

import scsg_jax as sj
from benchmarks.support.common import KEY, header, images, row

BUDGETS = [1, 5, 8, 20]


def main() -> None:
    X, y = images()
    loss = sj.losses.softmax(10, reference_class=True)
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, X.shape[1]).astype(np.float32)
    header(f"MNIST without a penalty, at max_passes of {BUDGETS}")
    for name, features in {"pixels / 256": X, "columns times 1e-6 to 1e6": X * units}.items():
        data, options = (features, y), {"max_passes": BUDGETS[-1], "record_at": BUDGETS}
        runs = [
            sj.minimize(loss, loss.init(data), data, key=key, **options).history
            for key in jax.random.split(KEY, 10)
        ]
        history = jax.tree.map(lambda *x: np.stack(x), *runs)
        row(f"{name}: worst loss", *history.metrics["loss"].max(axis=0).tolist())
        row("most passes drawn", *history.passes.max(axis=0).tolist())
        row("mean log10‖∇f‖²", *np.log10(history.metrics["grad_norm_sq"]).mean(axis=0).tolist())
