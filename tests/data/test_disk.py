"""Data that is read on demand."""

import collections
import functools
import traceback

import chex
import grain
import h5py
import jax
import numpy as np
import pytest
import zarr
from common import DATA, KEY, OPTIMUM, START, A, N, Y, assert_same_bits, loss

import scsg_jax as sj
from scsg_jax._data import reader

METHOD = sj.scsg(0.01, 20)


def run(data, method=METHOD, **options):
    return sj.minimize(loss, START, data, method, key=KEY, **({"num_stages": 8} | options))


class Logged:
    """A source of n rows that repeat those of DATA, and the reads made from it."""

    def __init__(self, n=N, fails_at=None):
        self.reads, self.fails_at = [], fails_at
        self.source = sj.RowSource(self.read, n)

    def read(self, rows):
        self.reads.append(rows)
        if len(self.reads) == self.fails_at:
            raise OSError(5, "Input/output error")
        return A[rows % N], Y[rows % N]


def memmaps(folder):
    np.save(folder / "A.npy", np.column_stack([A, Y]).astype(float))
    table = np.load(folder / "A.npy", mmap_mode="r")
    return table[:, :4], np.asarray(table[:, 4])


def hdf5(folder):
    file = h5py.File(folder / "data.h5", "w")
    return file.create_dataset("A", data=A), Y


STORES = {
    "memmap": memmaps,
    "hdf5": hdf5,
    "zarr": lambda folder: (zarr.create_array(folder / "A", data=A), jax.numpy.asarray(Y)),
    "grain": lambda _: grain.MapDataset.source(list(zip(A, Y, strict=True))),
    "function": lambda _: Logged().source,
}


@pytest.mark.parametrize("store", STORES)
def test_same_iterates_as_in_memory(store, tmp_path):
    data = STORES[store](tmp_path)
    found, expected = run(data), run(DATA)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-5)
    assert found.passes == expected.passes
    with pytest.raises(TypeError, match=r"cannot be read under jit.*call this outside"):
        jax.jit(lambda: run(data))()


def test_only_drawn_rows_are_read_sorted_and_in_bounded_chunks():
    log = Logged(2 * 10**9)
    result = run(log.source, sj.scsg(1e-5, 100_000), num_stages=2)
    assert all((np.diff(rows) > 0).all() and len(rows) <= 2**15 for rows in log.reads)
    assert sum(map(len, log.reads[1:])) == pytest.approx(int(result.state.examples[1]), abs=9)
    assert max(rows[-1] for rows in log.reads) > 1.99e9


def test_a_stage_reads_its_batch_once_or_again_if_it_is_too_large_to_keep(monkeypatch):
    method, log = sj.scsg(1e-5, 70_001, inner_source="batch"), Logged(10**6)
    kept = run(log.source, method, num_stages=3)
    assert sum(map(len, log.reads[1:])) == 3 * 70_001
    monkeypatch.setattr(reader, "BATCH_BYTES", 10**6)
    assert_same_bits(run(log.source, method, num_stages=3), kept)
    whole = np.arange(10**6) % N
    expected = run((A[whole], Y[whole]), method, num_stages=3)
    np.testing.assert_allclose(kept.params, expected.params, rtol=1e-4)


def test_a_failed_read_names_its_rows_and_the_last_state_resumes():
    log, states = Logged(fails_at=200), []
    with pytest.raises(OSError, match="Input/output error") as caught:
        run(log.source, num_stages=150, callback=states.append)
    assert f"reading rows {log.reads[199][0]}" in str(caught.value) and caught.value.errno == 5
    resumed = sj.resume(loss, states[-1], log.source, METHOD, num_stages=150)
    assert_same_bits(resumed, run(log.source, num_stages=150))


def test_a_source_that_returns_the_wrong_rows_is_an_error():
    with pytest.raises(ValueError, match=r"asked for 20 rows, a source gave shape \(1,"):
        run(sj.RowSource(lambda rows: (A[:1], Y[:1]), N))


def test_auto_sweep_and_theory_read_from_disk():
    source = Logged(100 * N).source
    result = sj.minimize(loss, START, source, key=KEY, weights=np.arange(100 * N) >= N)
    assert result.status == sj.Status.CONVERGED
    np.testing.assert_allclose(result.params, OPTIMUM, atol=1e-3)

    runs = sj.sweep(loss, START, Logged().source, METHOD, key=KEY, num_seeds=2, num_stages=8)
    single = sj.minimize(loss, START, DATA, METHOD, key=jax.random.split(KEY)[1], num_stages=8)
    np.testing.assert_allclose(runs.results.params[1], single.params, rtol=1e-5)
    expected = np.mean(Y**2 * (A**2).sum(axis=1))
    assert sj.theory.heterogeneity(loss, START, source) == pytest.approx(expected, rel=1e-5)


def test_no_program_calls_back():
    """A callback needs a CPU device, and holds a thread of XLA's that a source may need."""

    def read(rows):
        callers.update(frame.name for frame in traceback.extract_stack())
        return A[rows], Y[rows]

    callers, source = set(), sj.RowSource(read, N)
    for method in (METHOD, sj.saga(0.01)):
        options = {"num_stages": 2, "record_at": [0, 1], "tol": 0}
        found, expected = run(source, method, **options), run(DATA, method, **options)
        chex.assert_trees_all_close(found.state, expected.state, rtol=1e-4, atol=1e-5)
    sj.sweep(loss, START, source, METHOD, key=KEY, num_seeds=2, num_stages=2, vectorize=True)
    sj.theory.heterogeneity(loss, START, source)
    assert "_run" in callers and "pure_callback_impl" not in callers


def test_a_loss_that_closes_over_a_mapped_value_reads_by_callback():
    def fit(shift, data):
        shifted = lambda w, example: loss(w - shift, example)  # noqa: E731
        return sj.minimize(shifted, START, data, METHOD, key=KEY, num_stages=2).params

    found, expected = (
        jax.vmap(functools.partial(fit, data=data))(np.arange(2.0))
        for data in (Logged().source, DATA)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_mapping_from_row_numbers_is_a_source():
    rows = collections.UserDict(enumerate(zip(*DATA, strict=True)))
    np.testing.assert_allclose(sj.minimize(loss, START, rows, key=KEY).params, OPTIMUM, atol=1e-3)
