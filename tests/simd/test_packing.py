"""Records, addresses and calls by address. These lean on the insides of NumPy and Numba."""

import pickle
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fsu_dask.simd.calling import call_entry, entry_of
from fsu_dask.simd.packing import Packer, address_of, part
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.searching import make_finder


class Inner(NamedTuple):
    counts: np.ndarray
    is_used: bool


class Record(NamedTuple):
    table: np.ndarray
    inner: Inner
    shift: int


def record(n, dtype=np.int32):
    return Record(np.arange(6.0 * n).reshape(n, 3, 2), Inner(np.arange(n, dtype=dtype), n > 2), -n)


RECORDS = Packer(record(0))
read = RECORDS.read


@numba.njit
def describe(own, out):
    out[0] = own.table[-1, 1, 0] + own.shift + part(own.inner.counts, 1, 1)[0] * own.inner.is_used


@numba.njit
def describe_each(entry, table, out):
    for row in range(len(table)):
        call_entry(entry, (read(table, row), out[row:]))


def test_a_loop_reads_records_and_hands_them_to_another():
    records, out = [record(2), record(5)], np.zeros(2)
    describe_each(entry_of(describe, records[0], out), RECORDS.table(records), out)
    assert out.tolist() == [8 - 2, 26 - 5 + 1]


@pytest.mark.parametrize(
    "other", [record(3, np.int64), record(3)._replace(table=np.ones((2, 2, 4))[..., ::2])]
)
def test_an_array_unlike_its_example_is_refused(other):
    with pytest.raises(TypeError, match="contiguous"):
        RECORDS.row(other)


def test_the_address_of_any_view():
    whole = np.arange(24.0).reshape(4, 6)
    for view in (whole, whole[2:, 1], whole[::-1, ::-2], np.broadcast_to(whole[1], (3, 6))):
        assert address_of(view) == view.ctypes.data


@given(
    st.lists(st.integers(0, 700), min_size=1, max_size=4), st.integers(1, 300), st.integers(0, 9)
)
def test_runs_are_dealt_to_their_cells_in_order(sizes, n_cells, seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.lognormal(0, 3, 2 * n_cells)).reshape(-1, 2).T
    values = np.concatenate([low, high, rng.lognormal(0, 3, 500)])
    pieces = [np.column_stack([rng.choice(values, n), rng.random(n)]) for n in sizes]
    runs, rows = Runs.of_rows(pieces), np.concatenate(pieces)
    assert_array_equal(runs.joined(), rows)
    for found, first, last in zip(runs.split(make_finder(low, high)), low, high, strict=True):
        assert_array_equal(found, rows[(first <= rows[:, 0]) & (rows[:, 0] <= last)])


def test_addresses_never_travel():
    with pytest.raises(TypeError, match="another process"):
        pickle.dumps(Runs.of_rows([np.ones((2, 2))]))
