"""Every form of input gives the same plain columns, and bad input a clear error."""

import datetime as dt
import subprocess
import sys
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fsu_dask import InputError
from fsu_dask.inputs import as_seconds, as_table

DATA = np.arange(40.0).reshape(10, 4) ** 2
FRAME = pd.DataFrame(DATA, columns=list("abcd"), index=[3, 3, 1, 1, 0, 9, 9, 9, 2, 2])
LAZY_FRAME = dd.from_pandas(FRAME, npartitions=3, sort=False)


def columns_of(table):
    if table.arrays is not None:
        return list(table.arrays)
    assert all(block.dask is table.blocks[0].dask for block in table.blocks)
    blocks = dask.compute(*table.blocks, optimize_graph=False, scheduler="sync")
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def without_sizes(array):
    return array[da.ones(len(array), chunks=array.chunks[:1], dtype=bool)]


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed")


X_FORMS = {
    "numpy": lambda: DATA[:, :2],
    "list": lambda: DATA[:, :2].tolist(),
    "big-endian": lambda: DATA[:, :2].astype(">f8"),
    "masked": lambda: np.ma.array(DATA[:, :2]),
    "structured": lambda: FRAME[["a", "b"]].to_records(index=False),
    "pandas": lambda: FRAME[["a", "b"]],
    "arrow": lambda: pa.table({"a": DATA[:, 0], "b": DATA[:, 1]}),
    "mapping": lambda: {"a": list(DATA[:, 0]), "b": da.from_array(DATA[:, 1], 4)},
    "dataset": lambda: xr.Dataset({"a": ("row", DATA[:, 0]), "b": ("row", DATA[:, 1])}).chunk(4),
    "zarr": lambda: zarr.array(DATA[:, :2], chunks=(4, 1)),
    "dask": lambda: da.from_array(DATA[:, :2], ((3, 0, 7), 1)),
    "unknown": lambda: without_sizes(da.from_array(DATA[:, :2], ((2, 2, 6), 2))),
    "dask frame": lambda: LAZY_FRAME[["a", "b"]],
}
Y_FORMS = {
    "numpy": lambda: DATA[:, 2],
    "series": lambda: FRAME.c,
    "index": lambda: pd.Index(DATA[:, 2]),
    "data array": lambda: xr.DataArray(DATA[:, 2]),
    "dask": lambda: da.from_array(DATA[:, 2], 6),
    "unknown": lambda: without_sizes(da.from_array(DATA[:, 2], ((5, 4, 1),))),
    "dask series": lambda: LAZY_FRAME.c,
    "other frame": lambda: dd.from_pandas(FRAME, chunksize=4, sort=False).c,
}


@pytest.mark.parametrize("y", Y_FORMS)
@pytest.mark.parametrize("x", X_FORMS)
def test_any_mixture_pairs_rows_by_position(x, y):
    table = as_table(X_FORMS[x](), Y_FORMS[y](), Y_FORMS[y]())
    assert_array_equal(np.transpose(columns_of(table)), DATA[:, [0, 1, 2, 2]])
    assert [axis.name for axis in table.axes] == (["a", "b"] if table.named else ["x0", "x1"])
    assert table.weighted and not table.several_responses
    assert table.n_rows in (10, None)


chunkings = st.lists(st.integers(0, 10), max_size=5).map(
    lambda cuts: tuple(np.diff([0, *sorted(cuts), 10]).tolist())
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(chunkings, chunkings, chunkings)
def test_any_chunking(of_x, of_y, of_weights):
    with dask.config.set(scheduler=refuse_to_compute):
        table = as_table(
            da.from_array(DATA[:, 0], (of_x,)),
            da.from_array(DATA[:, 1:3], (of_y, 1)),
            da.from_array(DATA[:, 3], (of_weights,)),
        )
    assert_array_equal(np.transpose(columns_of(table)), DATA)
    assert [response.name for response in table.responses] == ["y0", "y1"]


def test_numpy_is_viewed_and_needs_no_other_library(tmp_path):
    np.save(tmp_path / "x.npy", DATA)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert all(np.shares_memory(column, mapped) for column in as_table(mapped).arrays)
    code = (
        "import sys, numpy, fsu_dask.inputs as i; i.as_table(numpy.ones((3, 2)), [1, 2, 3]);"
        "sys.exit(bool({'dask', 'pandas', 'xarray'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", ["array", "frame"])
def test_a_shared_chunk_is_computed_once_and_not_early(kind):
    calls = []

    def load(chunk):
        calls.append(len(chunk))
        return chunk

    if kind == "array":
        source = without_sizes(da.from_array(DATA, (4, 4))).map_blocks(load, meta=DATA[:0])
        table = as_table(source[:, :2], source[:, 2] + 0, source[:, 3])
    else:
        source = LAZY_FRAME.map_partitions(load, meta=FRAME[:0])
        table = as_table(source[["a", "b"]], source.c + 0, source.d)
    assert not calls and table.n_rows is None
    assert_array_equal(np.transpose(columns_of(table)), DATA)
    assert len(calls) == 3


def test_parquet_is_read_once_and_only_the_columns_in_use(tmp_path, monkeypatch):
    from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine

    dd.from_pandas(FRAME.reset_index(drop=True), npartitions=4).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    frame = frame[frame.a > 0]
    reads = []
    read = ArrowDatasetEngine.read_partition

    def spy(fs, pieces, columns, *args, **kwargs):
        reads.append(set(columns))
        return read(fs, pieces, columns, *args, **kwargs)

    monkeypatch.setattr(ArrowDatasetEngine, "read_partition", spy)
    assert_array_equal(np.transpose(columns_of(as_table(frame[["a"]], frame.c))), DATA[1:, [0, 2]])
    assert reads == [{"a", "c"}] * 4


@pytest.mark.parametrize("chunks", [None, {"lat": 2}, {"lat": 2, "lon": 3}])
@pytest.mark.parametrize("keep_order", [False, True])
def test_xarray_is_broadcast_by_name(chunks, keep_order):
    lat, lon = np.arange(10.0), np.arange(4.0) + 50
    field = xr.DataArray(DATA, {"lat": lat, "lon": lon}, name="t", attrs={"units": "K", "n": 1})
    field = field.chunk(chunks) if chunks else field
    x = {"lon": field.lon, "lat": field.lat}
    table = as_table(x, field, field.T * 2, keep_order=keep_order)
    rows = np.transpose(columns_of(table))
    rows = rows if keep_order else rows[np.argsort(rows[:, 2])]
    expected = [np.tile(lon, 10), np.repeat(lat, 4), DATA.ravel(), 2 * DATA.ravel()]
    assert_array_equal(rows.T, expected)
    assert table.responses[0].attrs == {"units": "K"}
    assert (table.arrays is None) == bool(chunks)


@pytest.mark.parametrize(
    "column",
    [
        [1, None, 0],
        [Decimal(1), pd.NA, False],
        np.ma.array([1, 7, 0], mask=[0, 1, 0]),
        da.ma.masked_equal(da.from_array(np.array([1, 7, 0]), 1), 7),
        pd.array([1, None, 0], "Int64"),
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series([1, None, 0], dtype="int32[pyarrow]"),
        pd.Series([Decimal(1), None, Decimal(0)], dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.Series([1, None, 0], dtype="category"),
        dd.from_pandas(pd.Series([1, None, 0], dtype="Int8"), npartitions=2),
    ],
)
def test_missing_numbers_become_nan(column):
    assert_array_equal(columns_of(as_table(column))[0], [1, np.nan, 0])


NOON = pd.Series(pd.to_datetime(["2024-03-01 12:00", None]))
PARIS = NOON.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")


@pytest.mark.parametrize(
    ("column", "timezone"),
    [
        ([dt.datetime(2024, 3, 1, 12), None], None),
        (NOON.astype("timestamp[ms][pyarrow]"), None),
        (NOON.astype("category"), None),
        (NOON.dt.to_period("h"), None),
        (np.ma.array(NOON.to_numpy()[[0, 0]], mask=[0, 1]), None),
        (PARIS, "Europe/Paris"),
        (list(PARIS), "Europe/Paris"),
        (PARIS.convert_dtypes(dtype_backend="pyarrow"), "Europe/Paris"),
        (dd.from_pandas(PARIS, npartitions=2), "Europe/Paris"),
        (xr.Variable("row", NOON.to_numpy(), {"timezone": "Europe/Paris"}), "Europe/Paris"),
    ],
)
def test_datetimes_become_utc(column, timezone):
    table = as_table(column)
    assert table.axes[0].timezone == timezone and table.axes[0].dtype.kind == "M"
    assert_array_equal(as_seconds(columns_of(table)[0]), [1709294400, np.nan])


def test_rows_may_mix_times_and_numbers():
    table = as_table([(dt.date(2024, 1, 1), dt.timedelta(hours=1), 2)])
    assert [axis.dtype.kind for axis in table.axes] == ["M", "m", "f"]


def test_seconds_lose_no_precision():
    moments = np.array([1_700_000_000_000_000_001, 1_700_000_001_500_000_000], "datetime64[ns]")
    assert_array_equal(as_seconds(moments, 1_700_000_000), [1e-9, 1.5])
    assert as_seconds(np.array(["1969-12"], "datetime64[M]")) == -31 * 86400
    assert as_seconds(np.array([3], "timedelta64[10ms]")) == 0.03


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DATA, DATA[1:, 0]), "'y' has length 9, but 'x0' has length 10"),
        ((LAZY_FRAME, None, DATA[1:, 0]), "'weights' has length 9"),
        ((LAZY_FRAME.a, LAZY_FRAME.b[LAZY_FRAME.a > 0]), "unequal lengths"),
        (({"city": ["Oslo"]},), "'city' holds text"),
        (([[1, "Oslo"]],), "'x1' holds text, such as 'Oslo'"),
        ((pd.Series(["a"], dtype="category", name="c"),), "'c' holds text"),
        ((LAZY_FRAME.astype({"b": str}),), "'b' holds text"),
        (([1j],), "complex"),
        (({},), "x has no columns"),
        ((DATA.T,), "transpose"),
        ((FRAME[["a", "a"]],), "two columns named 'a'"),
        ((np.ones((2, 2, 2)),), r"shape \(2, 2, 2\)"),
        (({"a": DATA},), "'a' of x has shape"),
        (([[1, 2], [3]],), "unequal lengths"),
        ((DATA, "c"), "x is no table, so y takes the values themselves"),
        ((FRAME, "e"), "Unknown column 'e'"),
        (([1, 2], NOON), "y must be numbers"),
        (([1, 2], None, NOON - NOON), "weights must be numbers"),
        ((DATA, None, DATA), "weights has 4 columns"),
        (([NOON[0], PARIS[0]],), "with and without a time zone"),
        (([LAZY_FRAME.a, LAZY_FRAME.b],), "as a dict"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        columns_of(as_table(*arguments))
