"""Codes that lie outside the table that they index."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY

import scsg_jax as sj

rng = np.random.default_rng(0)
CODES, Y = rng.integers(8, size=200), rng.normal(size=200).astype(np.float32)
START = np.zeros(8, np.float32)


def loss(p, row):
    return (p[row["shop"]] - row["y"]) ** 2


def with_code(code):
    return {"shop": np.where(np.arange(200) == 77, code, CODES), "y": Y}


def fit(data, loss=loss, **options):
    return sj.minimize(loss, START, data, key=KEY, **options)


@pytest.mark.parametrize("code", [8, -9])
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_the_error_names_the_column_and_the_row(code, convert):
    with pytest.raises(ValueError, match=rf"data\['shop'\] holds {code} in row 77.* table of 8"):
        fit(jax.tree.map(convert, with_code(code)))


def test_a_negative_code_counts_from_the_end_with_a_warning():
    with pytest.warns(RuntimeWarning, match="-1 in row 77.*missing value"):
        result = fit(with_code(-1))
    np.testing.assert_allclose(result.params[7], Y[with_code(7)["shop"] == 7].mean(), atol=1e-4)


def test_a_column_of_a_matrix_and_a_shift_are_followed():
    table = np.column_stack([Y, with_code(8)["shop"] + 1])
    with pytest.raises(ValueError, match=r"holds 9\.0 in row 77, column 1.*plus -1"):
        fit(table, lambda p, row: (p[row[1].astype(int) - 1] - row[0]) ** 2)


def test_codes_that_are_unpacked_are_followed():
    def unpacking(p, row):
        first, second = row[0]
        return (p[first] - p[second] - row[1]) ** 2

    with pytest.raises(ValueError, match="holds 8 in row 77, column 1"):
        fit((np.column_stack([CODES, with_code(8)["shop"]]), Y), unpacking)


def test_codes_are_checked_as_they_are_read_from_disk(tmp_path):
    np.save(tmp_path / "shop.npy", with_code(8)["shop"])
    with pytest.raises(ValueError, match="holds 8 in row 77"):
        fit({"shop": np.load(tmp_path / "shop.npy", mmap_mode="r"), "y": Y})


def test_a_run_with_a_gap_reports_a_code_that_it_meets():
    codes = np.resize(CODES, 2**20)
    codes[1::64] = 8  # between the rows that are looked at beforehand
    with pytest.raises(ValueError, match="holds 8 in row 1,"):
        fit({"shop": codes, "y": np.resize(Y, 2**20)}, gap=1e-2)


def test_a_program_diverges():
    assert jax.jit(fit)(with_code(8)).status == sj.Status.DIVERGED


@pytest.mark.parametrize(
    "guarded",
    [
        lambda p, k: jnp.where(k < 8, p[k], 0),
        lambda p, k: jnp.take(p, k, mode="fill", fill_value=0),
    ],
)
def test_a_loss_may_deal_with_such_codes_itself(guarded):
    data = with_code(99)
    result = fit(data, lambda p, row: (guarded(p, row["shop"]) - row["y"]) ** 2)
    np.testing.assert_allclose(result.params, [Y[data["shop"] == k].mean() for k in range(8)], 1e-3)


def test_a_row_without_weight_may_hold_any_code():
    result = fit(with_code(99), weights=np.arange(200) != 77)
    assert result.status == sj.Status.CONVERGED
