"""Data as people have it: it is read right, or refused with its name."""

import datetime
import decimal
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from common import DATA, KEY, OPTIMUM, START, A, N, Y, loss
from fitting import with_warning

import scsg_jax as sj

SQUARES = sj.losses.least_squares()
METHOD = sj.scsg(0.01, 20)
FLAGS = np.column_stack([A[:, :3], A[:, 3] > 0])
FRAME = pd.DataFrame(A[:, :3], columns=list("abc")).assign(g=np.where(A[:, 3] > 0, "yes", "no"))
DUMMIES = pd.get_dummies(FRAME, drop_first=True)
WHOLE = np.round(A * 1000).astype(np.int64)


def fit(data, **options):
    return sj.minimize(SQUARES, SQUARES.init(data), data, key=KEY, **options)


def assert_fits(result, X, y, weights=1):
    root = np.sqrt(weights * np.ones(len(y)))
    design = np.column_stack([X, np.ones(len(y))]) * root[:, None]
    expected = np.linalg.lstsq(design, y * root)[0]
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params["coef"], expected[:-1], rtol=2e-3)


def mean_loss(m, x):
    return ((m - x) ** 2).sum()


def mapped(folder, array):
    np.save(folder / "array.npy", array)
    return np.load(folder / "array.npy", mmap_mode="r")


def archive(folder):
    np.savez(folder / "data.npz", X=FLAGS, y=Y)
    return np.load(folder / "data.npz")


FORMS = {
    "get_dummies": lambda _: (DUMMIES, pd.Series(Y)),
    "its values": lambda _: (DUMMIES.to_numpy(), Y),
    "nullable": lambda _: (DUMMIES.convert_dtypes(), pd.Series(Y, dtype="Float64")),
    "polars": lambda _: (pl.DataFrame(dict(DUMMIES)), pl.Series(Y)),
    "arrow": lambda _: (pa.table(DUMMIES), pa.chunked_array([Y[:9], Y[9:]])),
    "arrow batch": lambda _: (pa.record_batch(DUMMIES), pa.array(Y)),
    "source of tables": lambda _: sj.RowSource(lambda i: (pa.table(DUMMIES).take(i), Y[i]), N),
    "decimals": lambda _: (FLAGS, np.array([decimal.Decimal(str(y)) for y in Y])),
    "lists": lambda _: [FLAGS.tolist(), Y.tolist()],
    "list of arrays": lambda _: (list(FLAGS), tuple(Y)),
    "list of tuples": lambda _: ([tuple(row) for row in FLAGS], list(Y)),
    "list of examples": lambda _: list(zip(FLAGS, Y, strict=True)),
    "big-endian": lambda _: (FLAGS.astype(">f8"), Y.astype(">f4")),
    "big-endian on disk": lambda folder: (mapped(folder, FLAGS.astype(">f4")), Y),
    "long double": lambda _: (FLAGS.astype(np.longdouble), Y),
    "nothing masked": lambda _: (np.ma.masked_equal(FLAGS, -999), Y),
    "npz": archive,
    "sparse by keys": lambda _: (scipy.sparse.dok_array(FLAGS), Y),
    "sparse beside disk": lambda folder: (scipy.sparse.coo_array(FLAGS), mapped(folder, Y)),
    "source of frames": lambda _: sj.RowSource(lambda i: (DUMMIES.iloc[i], Y[i].tolist()), N),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_ready_made_loss_takes(form, tmp_path):
    assert_fits(fit(FORMS[form](tmp_path)), FLAGS, Y)


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"npz", "lists"}))
def test_a_program_with_the_users_loss_takes(form, tmp_path):
    def run(data):
        return sj.minimize(loss, START, data, METHOD, key=KEY, num_stages=3).params

    np.testing.assert_allclose(run(FORMS[form](tmp_path)), run((FLAGS, Y)), rtol=1e-5)


def test_an_opened_archive_is_a_dict(tmp_path):
    result = sj.minimize(lambda m, e: (m - e["y"]) ** 2, 0.0, archive(tmp_path), key=KEY)
    assert result.params == pytest.approx(Y.mean(), abs=1e-4)


def test_a_list_holds_rows_or_parts():
    def shapes(data):
        seen = []

        def takes_anything(m, example):
            seen.append(example)
            return m * sum(x.sum() for x in jax.tree.leaves(example))

        sj.init(takes_anything, 0.0, data, sj.auto(), key=KEY)
        return jax.tree.map(lambda x: x.size, seen[0])

    assert shapes(A.tolist()) == 4
    assert shapes(list(A[:20])) == [1] * 20
    assert shapes(list(np.ones((5000, 4)))) == 4
    assert shapes([[1, 2], [3, 4], [5, 6]]) == 2
    assert shapes(A.T.tolist()) == shapes(list(A.T)) == [1, 1, 1, 1]
    assert shapes([A.tolist(), Y.tolist()]) == shapes([A[:1], Y[:1]]) == [4, 1]
    assert shapes({"x": A[:2].tolist(), "y": [0, 1]}) == {"x": 4, "y": 1}
    assert shapes([{"x": a, "y": y} for a, y in zip(A, Y, strict=True)]) == {"x": 4, "y": 1}


@pytest.mark.parametrize("wrap", [lambda data: data, sj.shard], ids=["plain", "sharded"])
@pytest.mark.parametrize("shape", [(12, 5), (5, 12), (6, 6)])
def test_the_loss_decides_how_a_list_of_arrays_is_read(shape, wrap):
    table = np.random.default_rng(0).normal(size=shape)

    def centre(size, example_of):
        def distance(m, example):
            return mean_loss(m, example_of(example))

        data, step = wrap(list(table)), sj.sgd(0.5, 99)
        return sj.minimize(distance, np.zeros(size), data, step, key=KEY, num_stages=1).params

    np.testing.assert_allclose(centre(shape[0], jnp.asarray), table.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(centre(shape[1], jnp.ravel), table.mean(axis=0), atol=1e-6)


def test_a_list_that_was_likely_meant_as_rows_is_warned_of():
    with pytest.warns(UserWarning, match="parts with 4 rows each.*ignores 202") as caught:
        result = sj.minimize(lambda m, e: (m - e[0]) ** 2, 0.0, list(A), key=KEY)
    assert result.params == pytest.approx(A[0].mean(), abs=1e-5) and caught[0].filename == __file__


@pytest.mark.parametrize("column", [pa.array, lambda x: pa.chunked_array([x]), pl.Series])
def test_weights_as_a_column(column):
    weights = 1.0 + np.arange(N) % 5
    assert_fits(fit(DATA, weights=column(weights)), A, Y, weights)


@pytest.mark.parametrize("table", [pa.table, lambda frame: pl.DataFrame(dict(frame))])
def test_a_table_can_be_sharded(table):
    data, step = sj.shard((table(DUMMIES), Y)), sj.sgd(1.0, N)
    found = sj.minimize(loss, START, data, step, key=KEY, num_stages=1).params
    np.testing.assert_allclose(found, FLAGS.T @ Y / N, rtol=1e-4)


WIDE_INTEGERS = {
    "memory": lambda X, y, _: (X, y),
    "frame": lambda X, y, _: (pd.DataFrame(X, dtype="Int64"), pd.Series(y)),
    "lists": lambda X, y, _: (X.tolist(), y.tolist()),
    "disk": lambda X, y, folder: (mapped(folder, X), y),
    "source": lambda X, y, _: sj.RowSource(lambda i: (X[i], y[i]), N),
}


@pytest.mark.parametrize("place", WIDE_INTEGERS)
def test_int64_is_taken_as_floats_or_refused(place, tmp_path):
    X, y = WHOLE * 10**8, (Y * 1e10).astype(np.int64)
    data, weights = WIDE_INTEGERS[place](X, y, tmp_path), np.where(Y > 0, 2**32 + 1, 2**31)
    result = fit(data, weights=weights)
    assert_fits(result, X, y, weights)
    predicted = X @ np.asarray(result.params["coef"], float) + float(result.params["intercept"])
    np.testing.assert_allclose(SQUARES.predict(result.params, X), predicted, atol=1e5)
    for method in (sj.auto(), METHOD, sj.svrg(0.1)):
        with pytest.raises(ValueError, match=r"data\[0\] holds -?\d+ in row \d+, column 0.* int32"):
            sj.minimize(loss, START, data, method, key=KEY)


def test_int64_that_is_sharded_or_compiled():
    y = (Y * 1e10).astype(np.int64)
    start, step = SQUARES.init((A, y)), sj.sgd(1.0, N)
    for data in ((A, y), sj.shard((A, y))):
        found = sj.minimize(SQUARES, start, data, step, key=KEY, num_stages=1).params
        assert found["intercept"] == pytest.approx(y.mean(), rel=1e-4)
    with pytest.raises(ValueError, match=r"data\[1\] holds integers that 32 bits cannot hold"):
        sj.minimize(loss, START, sj.shard((A, y)), key=KEY)


def test_int64_that_fits_can_index():
    labels = np.arange(N) % 4
    result = sj.minimize(lambda w, e: (w[e[0]] - e[1]) ** 2, START, (labels, Y), key=KEY)
    np.testing.assert_allclose(result.params, [Y[k::4].mean() for k in range(4)], atol=1e-4)


def test_a_masked_entry_is_refused_unless_its_row_has_no_weight():
    X = np.ma.masked_equal(np.where(np.arange(A.size).reshape(A.shape) == 30, -999, A), -999)
    for data in ((X, Y), (list(X), Y), sj.RowSource(lambda i: (X[i], Y[i]), N)):
        with pytest.raises(ValueError, match=r"data\[0\] holds a masked value in row 7, column 2"):
            fit(data)
    weights = np.arange(N) != 7
    assert_fits(fit((X, Y), weights=weights), A, Y, weights)
    with pytest.raises(ValueError, match="weights holds a masked value in row 7"):
        fit(DATA, weights=np.ma.array(np.ones(N), mask=~weights))
    for call in (sj.shard, lambda X: SQUARES.predict(SQUARES.init(DATA), X)):
        with pytest.raises(ValueError, match="masked value in row 7"):
            call(X)


class Items:
    def __init__(self, items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, i):
        return self.items[i]


def test_the_first_row_of_a_source_does_not_round_the_others():
    items = [0] + [0.9] * 99
    for source in (Items(items), sj.RowSource(lambda rows: [items[i] for i in rows], 100)):
        assert sj.minimize(mean_loss, 0.0, source, key=KEY).params == pytest.approx(0.891)
    with pytest.raises(ValueError, match=r"holds 0.5 in row 99, which int32 cannot hold.*same one"):
        sj.minimize(mean_loss, 0.0, Items([0] * 99 + [0.5]), key=KEY)
    assert_fits(fit((A, Items([0] * 200 + [0.5, 1.5, 2.5]))), A, [0] * 200 + [0.5, 1.5, 2.5])


DAY = datetime.date(2020, 1, 1)
NOT_NUMBERS = {
    "data[0]['g'] holds text, such as 'yes'": FRAME,
    "data[0]['h'] holds text": DUMMIES.assign(h=FRAME.g.astype("category")),
    "data[0][:, 3] holds text": FRAME.to_numpy(),
    "data[0][:, 1] holds text, such as '2'": [[1.0, "2"]] * N,
    "data[0]['t'] has dtype datetime64": DUMMIES.assign(t=pd.Timestamp(DAY)),
    "data[0]['u'] holds dates": DUMMIES.assign(u=pd.Timestamp(DAY, tz="UTC")),
    "data[0]['d'] holds dates": DUMMIES.assign(d=DAY),
    "data[0]['p'] holds text": pl.DataFrame(
        {"a": Y, "p": pl.Series(["x"] * N, dtype=pl.Categorical)}
    ),
    "data[0]['q'] has dtype datetime64": pl.DataFrame({"a": Y, "q": [DAY] * N}),
    "data[0]['r'] holds text": pa.table({"a": Y, "r": [None] + ["x"] * (N - 1)}),
    "data[0]['s'] has dtype datetime64": pa.table({"a": Y, "s": [DAY] * N}),
    "pass the result of .collect()": pl.LazyFrame({"a": Y}),
    "the rows of data[0] differ in length": [[1.0], [1.0, 2.0]],
    "structured array": np.zeros(N, "f4,i4"),
    "data is complex": A * 1j,
}


@pytest.mark.parametrize("message", NOT_NUMBERS)
def test_what_is_not_a_number_is_named(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        fit((NOT_NUMBERS[message], Y))


def spoilt(value, row=17):
    X = A.astype(float)
    X[row, 1] = value
    return X


FLAWED = {
    "data[0] holds NaN in row 17, column 1,": lambda _: (spoilt(np.nan), Y),
    "data[0] holds -inf in row 17, column 1": lambda _: (jnp.asarray(spoilt(-np.inf)), Y),
    "1e+39 in row 17, column 1, which is too large for float32": lambda _: (spoilt(1e39), Y),
    "NaN in row 17, column 1 ('q')": lambda _: (
        pd.DataFrame(spoilt(np.nan), columns=list("pqrs")).convert_dtypes(),
        Y,
    ),
    "NaN in row 3, column 1 ('n')": lambda _: (
        pl.DataFrame({"m": Y, "n": [1, 2, 3, None] + [0] * (N - 4)}),
        Y,
    ),
    "inf in row 17, column 1": lambda _: (scipy.sparse.csc_array(spoilt(np.inf)), Y),
    "NaN in row 202, column 1": lambda folder: (mapped(folder, spoilt(np.nan, 202)), Y),
    "data[1] holds NaN in row 3,": lambda _: (A, [*Y[:3], None, *Y[4:]]),
}


@pytest.mark.parametrize("message", FLAWED)
def test_what_is_not_finite_is_named_once_a_run_has_met_it(message, tmp_path):
    result, warning = with_warning(fit, FLAWED[message](tmp_path))
    assert result.status == sj.Status.DIVERGED and message in warning and "step" not in warning


def test_a_row_without_weight_is_not_blamed():
    X = spoilt(np.nan)
    X[3, 0] = np.nan
    assert "row 17" in with_warning(fit, (X, Y), weights=np.arange(N) != 3)[1]
    assert "step" not in with_warning(sj.minimize, lambda m, x: jnp.log(m), 0.0, Y, key=KEY)[1]


def test_a_sweep_names_the_flaw_if_no_run_survives():
    with pytest.warns(RuntimeWarning, match="every run diverged.*row 17, column 1") as caught:
        sj.sweep(loss, START, (spoilt(np.nan), Y), METHOD, key=KEY, num_seeds=2)
    assert caught[0].filename == __file__


def test_keys_beside_data_on_disk(tmp_path):
    def noisy(w, example):
        return loss(w, example[:2]) * jax.random.uniform(example[2])

    def run(X):
        data = X, Y, jax.random.split(KEY, N)
        return sj.minimize(noisy, OPTIMUM, data, METHOD, key=KEY, num_stages=3).params

    np.testing.assert_allclose(run(mapped(tmp_path, A)), run(A), rtol=1e-6)
