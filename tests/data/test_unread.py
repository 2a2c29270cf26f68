"""A column that the loss never reads is never converted or refused."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from common import KEY, N, Y
from fitting import with_warning

import scsg_jax as sj

IDS, NAMES = 10**15 + np.arange(N), np.array([f"row {i}" for i in range(N)])
OTHERS = {
    "ids": IDS,
    "names": NAMES,
    "series": pd.Series(NAMES),
    "dates": np.datetime64("2020-01-01") + np.arange(N),
    "ragged": [[0] * (i % 3 + 1) for i in range(N)],
    "masked": np.ma.masked_less(Y, 0),
    "blurred": 1e9 + np.arange(N, dtype=float),
}


def of_y(m, example):
    return (m - example["y"]) ** 2


def assert_finds(mean, loss, data, method=None):
    result = sj.minimize(loss, 0.0, data, method, key=KEY, num_stages=9)
    assert result.params == pytest.approx(mean, abs=1e-4)
    assert method is not None or result.status == sj.Status.CONVERGED


@pytest.mark.parametrize("method", [None, sj.sgd(0.5, N)])
@pytest.mark.parametrize("loss", [of_y, jax.jit(of_y)], ids=["plain", "jitted"])
def test_in_a_dict(loss, method):
    assert_finds(Y.mean(), loss, OTHERS | {"y": Y}, method)


def test_under_jit_or_sharded():
    fit = jax.jit(lambda y: sj.minimize(of_y, 0.0, OTHERS | {"y": y}, sj.sgd(0.5, N), key=KEY))
    assert fit(Y).params == pytest.approx(Y.mean(), abs=1e-4)
    assert_finds(Y.mean(), of_y, sj.shard({"ids": IDS, "y": Y}), sj.sgd(0.5, N))


@pytest.mark.parametrize("method", [None, sj.sgd(0.5, N)])
def test_on_disk(method, tmp_path):
    asked = []
    unread = sj.RowSource(lambda rows: asked.append(len(rows)) or IDS[rows], N)
    mixed = sj.RowSource(lambda rows: {"ids": IDS[rows], "names": NAMES[rows], "y": Y[rows]}, N)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update({"names": NAMES.astype("S"), "ids": IDS, "y": Y})
        for data in (file, mixed, {"ids": unread, "y": file["y"]}, {"ids": unread, "y": Y}):
            assert_finds(Y.mean(), of_y, data, method)
    assert sum(asked) < 20


COLUMNS = {"ids": IDS, "names": NAMES, "count": np.arange(N)}
TABLES = {
    "pandas": pd.DataFrame(COLUMNS),
    "polars": pl.DataFrame(COLUMNS),
    "objects": pd.DataFrame(COLUMNS).to_numpy(),
    "source": sj.RowSource(lambda rows: pd.DataFrame(COLUMNS).iloc[rows], N),
}


@pytest.mark.parametrize("table", TABLES)
def test_in_a_table(table):
    assert_finds(np.arange(N).mean(), lambda m, row: (m - row[2]) ** 2, TABLES[table])
    with pytest.raises(ValueError, match=r"column 0.* int32 cannot hold"):
        sj.minimize(lambda m, row: (m - row[0]) ** 2, 0.0, TABLES[table], key=KEY)
    for use in (lambda row: row[1:].sum(), lambda row: row[1] == "row 0", jnp.sum):
        with pytest.raises(TypeError, match="holds text"):
            sj.minimize(lambda m, row, use=use: (m - use(row)) ** 2, 0.0, TABLES[table], key=KEY)


USES = [
    lambda x: x == "row 0",
    lambda x: x != "row 0",
    lambda x: x in ("a", "b"),
    lambda x: 2 * x,
    lambda x: jnp.ones(3)[x],
    lambda x: x.sum(),
    jnp.exp,
]


@pytest.mark.parametrize("use", USES)
def test_any_use_of_text_is_refused_by_name(use):
    with pytest.raises((TypeError, IndexError), match=r"data\['series'\] holds text"):
        sj.minimize(lambda m, e: of_y(m, e) * use(e["series"]), 0.0, OTHERS | {"y": Y}, key=KEY)


def test_an_unread_nan_is_not_blamed():
    table = np.column_stack([np.full(N, np.nan), np.where(np.arange(N) == 5, np.nan, Y)])
    _, warning = with_warning(sj.minimize, lambda m, row: (m - row[1]) ** 2, 0.0, table, key=KEY)
    assert "row 5, column 1" in warning


def test_a_link_may_ignore_a_part_of_its_target():
    model = sj.losses.linear(lambda z, target: of_y(z, target), intercept=False)
    data = np.ones((N, 1)), {"ids": IDS, "names": NAMES, "y": Y}
    found = sj.minimize(model, model.init(data), data, key=KEY).params["coef"]
    assert found == pytest.approx(Y.mean(), abs=1e-4)
