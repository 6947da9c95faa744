"""Parquet, NumPy, Zarr, NetCDF, HDF5 and .xlsx: whole and in blocks, on disk and on S3."""

import datetime
import decimal
import pickle
import subprocess
import sys
import tracemalloc

import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import ReadOptions, expand_inputs, read_columns, source

POINTS = np.random.default_rng(0).normal(size=(100, 3))


@pytest.fixture(params=["whole", "in blocks"])
def read(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(source, "EAGER_BYTES", -1)
        monkeypatch.setattr(source, "BLOCK_BYTES", 256)

    def read(path, names, **options):
        columns = read_columns([str(path)], names, ReadOptions(**options))
        lazy = [dask.is_dask_collection(column) for column in columns.values()]
        assert lazy == [request.param == "in blocks"] * len(columns)
        # Through pickle, as on the way to a worker.
        return dask.compute(pickle.loads(pickle.dumps(columns)), scheduler="threads")[0]

    return read


def stacked(columns):
    return np.column_stack(list(columns.values()))


def weather(first_day="2024-01-01"):
    values = np.arange(60.0).reshape(5, 3, 4) / 4
    values[1, 2, 3] = np.nan
    dataset = xr.Dataset(
        {"temp": (("time", "lat", "lon"), values, {"units": "K", "long_name": "Air temperature"})},
        {"time": pd.date_range(first_day, periods=5), "lat": [10.0, 20, 30], "lon": [1.0, 2, 3, 4]},
    )
    dataset["temp"].encoding = {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -99}
    return dataset


def assert_same_rows(columns, dataset):
    frame = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
    found = frame.sort_values(["time", "lat", "lon"])
    expected = dataset.to_dataframe(["time", "lat", "lon"]).reset_index()
    for name in columns:
        assert_array_equal(found[name], expected[name])


@pytest.mark.parametrize("group_rows", [7, 100])
def test_parquet_files_follow_each_other(tmp_path, read, group_rows):
    for name, rows in [("part-2", POINTS[:70]), ("part-10", POINTS[70:]), ("part-11", POINTS[:0])]:
        table = pa.table({"a": rows[:, 0], "B": rows[:, 1], "text": ["x"] * len(rows)})
        pq.write_table(table, tmp_path / f"{name}.parquet", row_group_size=group_rows)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README.txt").write_text("About")
    for given in (tmp_path, tmp_path / "part-*"):
        assert_array_equal(stacked(read(given, ["b", "a"])), POINTS[:, [1, 0]])
    with pytest.raises(InputError, match="column 'text' holds text"):
        read(tmp_path, ["text"])


def test_parquet_leaves_other_columns_unread(tmp_path, read):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"a": POINTS[:, 0], "b": POINTS[:, 1]}), path, use_dictionary=False)
    damaged = pq.read_metadata(path).row_group(0).column(1)
    with path.open("r+b") as file:
        file.seek(damaged.data_page_offset)
        file.write(b"\xff" * damaged.total_compressed_size)
    assert_array_equal(read(path, ["a"])["a"], POINTS[:, 0])
    with pytest.raises(InputError, match=r"Can't read .*a\.parquet"):
        read(path, ["b"])


def test_parquet_types(tmp_path, read):
    noon = datetime.datetime(2024, 1, 1, 12, tzinfo=datetime.UTC)
    table = pa.table(
        {
            "count": [1, None],
            "flag": [True, None],
            "price": [decimal.Decimal("0.30"), None],
            "level": pa.array([2.5, None]).dictionary_encode(),
            "when": pa.array([noon, None], pa.timestamp("us", "Asia/Tokyo")),
            "day": [noon.date(), None],
            "clock": [noon.time(), None],
        }
    )
    (tmp_path / "year=2024").mkdir()
    pq.write_table(table, tmp_path / "year=2024" / "0.parquet")
    found = read(tmp_path, None)
    firsts = [1, 1, 0.3, 2.5, np.datetime64("2024-01-01T12"), np.datetime64("2024-01-01")]
    assert [c.values[0] for c in found.values()] == [*firsts, np.timedelta64(12, "h"), 2024]
    assert [bool(c.isnull()[1]) for c in found.values()] == [True] * 7 + [False]
    assert found["when"].attrs == {"timezone": "Asia/Tokyo"}


def test_files_must_agree_on_what_a_column_holds(tmp_path, read):
    pq.write_table(pa.table({"a": [1]}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"a": [0.5]}), tmp_path / "2.parquet")
    assert_array_equal(read(tmp_path, ["a"])["a"], [1, 0.5])
    pq.write_table(pa.table({"a": [datetime.date(2024, 1, 1)]}), tmp_path / "3.parquet")
    with pytest.raises(InputError, match=r"3\.parquet: numbers and dates"):
        read(tmp_path, ["a"])


@pytest.mark.parametrize("stored", [POINTS, np.asfortranarray(POINTS), POINTS.astype(">f8")])
def test_npy_columns_by_name_or_place(tmp_path, read, stored):
    np.save(tmp_path / "a.npy", stored)
    assert_array_equal(stacked(read(tmp_path / "a.npy", ["x2", "0"])), POINTS[:, [2, 0]])


def test_a_large_npy_file_is_mapped_block_by_block(tmp_path):
    path = tmp_path / "sparse.npy"
    np.lib.format.open_memmap(path, "w+", float, (2**25, 2))[-100:] = POINTS[:, :2]
    tracemalloc.start()
    column = read_columns([str(path)], ["x1"], ReadOptions())["x1"]
    last = column[-100:].compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(last, POINTS[:, 1])
    assert peak < path.stat().st_size / 8


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_npy_fields_and_vectors(tmp_path, read):
    np.save(tmp_path / "a.npy", np.rec.fromarrays(POINTS.T, names="a,σ,c"))
    assert_array_equal(stacked(read(tmp_path / "a.npy", ["σ", "a"])), POINTS[:, [1, 0]])
    np.save(tmp_path / "b.npy", POINTS[:, 0])
    assert_array_equal(read(tmp_path / "b.npy", None)["x0"], POINTS[:, 0])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, 1], object), "pickled"),
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.zeros(2, complex), "complex128 values"),
    ],
)
def test_npy_refusals(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_columns([str(tmp_path / "a.npy")], None, ReadOptions())


@pytest.mark.parametrize("name", ["a.npy", "a.parquet", "a.nc", "a.xlsx"])
def test_a_truncated_file_is_named(tmp_path, name):
    write_points(tmp_path)
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=name):
        read_columns([str(path)], ["x0"], ReadOptions())


@pytest.mark.parametrize("chunks", [(9, 3), (100, 1)])
def test_bare_zarr_array(tmp_path, read, chunks):
    zarr.create_array(tmp_path / "a", data=POINTS, chunks=chunks)
    assert_array_equal(stacked(read(tmp_path / "a", ["x2", "x0"])), POINTS[:, [2, 0]])
    zarr.create_array(tmp_path / "b.zarr", data=POINTS[:, 0], chunks=chunks[:1])
    assert_array_equal(stacked(read(tmp_path / "b.zarr", None)), POINTS[:, :1])


@pytest.mark.parametrize("format", ["zarr", "hdf5"])
def test_groups_written_without_xarray(tmp_path, read, format):
    arrays = {"run/a": POINTS[:, 0], "run/points": POINTS, "run/short": POINTS[:5, 0]}
    path = tmp_path / "data"
    if format == "zarr":
        for name, values in arrays.items():
            zarr.open_group(path).create_array(name, data=np.array(values))
    else:
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.update(arrays)
    assert_array_equal(stacked(read(path, ["a", "points[2]"], group="run")), POINTS[:, [0, 2]])
    with pytest.raises(InputError, match="--group"):
        read(path, ["a"])
    with pytest.raises(InputError, match="unequal lengths"):
        read(path, ["a", "short"], group="run")


@pytest.mark.parametrize("format", [2, 3, "NETCDF4", "NETCDF3_CLASSIC"])
def test_variables_are_decoded_broadcast_and_flattened(tmp_path, read, format):
    parts = [weather(), weather("2024-02-01")]
    for number, part in enumerate(parts):
        part["odd"] = ("lat", [1.0, 2, 3], {"units": "months since the flood"})
        if format in (2, 3):
            part["temp"].encoding["chunks"] = (2, 2, 3)
            part.to_zarr(tmp_path / f"{number}.zarr", zarr_format=format, consolidated=False)
        else:
            part.to_netcdf(tmp_path / f"{number}.nc", format=format)
    found = read(tmp_path, ["lon", "time", "lat", "temp"])
    assert_same_rows(found, xr.concat(parts, "time", data_vars="minimal"))
    assert found["temp"].attrs == {"units": "K", "long_name": "Air temperature"}
    with pytest.raises(InputError, match=r"'odd' .* no ordinary dates"):
        read(tmp_path, ["odd"])


def test_xlsx(tmp_path, read):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("Data")
    day = datetime.datetime(2024, 1, 2, 6)
    for row in [["Survey"], [], ["Day", "Depth", "Site"], [day, 1.234, "a"], [], [day, "2,5", "b"]]:
        sheet.append(row)
    sheet.append(["2024-01-03", "#N/A", 7])
    book.save(tmp_path / "a.xlsx")
    for options in ({}, {"sheet": "data"}, {"sheet": "2"}):
        found = read(tmp_path, ["day", "depth"], **options)
        assert_array_equal(found["depth"], [1.234, 2.5, np.nan])
        assert found["day"].values.tolist() == [day, day, datetime.datetime(2024, 1, 3)]
    with pytest.raises(
        InputError, match="sheet 'Data', line 4, column 'Site': 'a' is not a number"
    ):
        read(tmp_path, ["site"])
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="--sheet: 'Data', 'Data Copy'"):
        read(tmp_path, ["depth"])


def test_xlsx_with_numbers_as_text_and_totals(tmp_path, read):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["site", "n", "share"], ["a", "1.500", "0,5"], ["b", 12, "0,25"], ["Total", 1512]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(SmoothingWarning, match="line 4: .* skipped as totals"):
        assert_array_equal(read(tmp_path, ["n"])["n"], [1500, 12])


def write_points(folder):
    frame = pd.DataFrame(POINTS, columns=["x0", "x1", "x2"])
    np.save(folder / "a.npy", POINTS)
    zarr.create_array(folder / "a.zarr", data=POINTS, chunks=(50, 3))
    frame.to_parquet(folder / "a.parquet")
    frame.to_csv(folder / "a.csv")
    frame.to_csv(folder / "a.csv.gz")
    frame.to_excel(folder / "a.xlsx")
    frame.to_xarray().to_netcdf(folder / "a.nc")
    frame.to_xarray().to_netcdf(folder / "classic.nc", format="NETCDF3_CLASSIC")
    frame.to_xarray().to_zarr(folder / "group.zarr", consolidated=False)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.xlsx", "openpyxl", "excel"), ("a.nc", "h5netcdf", "netcdf")]
)
def test_a_missing_extra_names_its_command(tmp_path, monkeypatch, name, module, extra):
    write_points(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read_columns([str(tmp_path / name)], None, ReadOptions())


def test_s3_without_its_extra_names_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r'pip install "\.\[s3\]"'):
        expand_inputs(["s3://readers/a.csv"])


def test_inputs_expand_to_absolute_paths_once_each(tmp_path, monkeypatch):
    folder = tmp_path / "data [1]"
    folder.mkdir()
    for name in ("b.csv", "a.csv", ".hidden.csv", "c.npy"):
        (folder / name).touch()
    monkeypatch.chdir(folder)
    assert expand_inputs(["b.csv", "*.csv"]) == [str(folder / "b.csv"), str(folder / "a.csv")]
    for given, message in [("d.csv", "doesn't exist"), ("*.nc", "No file matches"), (".", "mixes")]:
        with pytest.raises(InputError, match=message):
            expand_inputs([given])


def test_importing_the_readers_loads_nothing_heavy():
    code = "import sys, fsu_dask.readers; print({'numpy', 'pyarrow', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture
def bucket(monkeypatch):
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server.start()
    address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"endpoint_url": address, "key": "dummy", "secret": "dummy"}
    monkeypatch.setitem(fsspec.config.conf, "s3", settings)
    filesystem = fsspec.filesystem("s3")
    filesystem.mkdirs("readers", exist_ok=True)
    yield filesystem
    filesystem.rm("readers", recursive=True)
    server.stop()


def test_every_format_on_s3(tmp_path, monkeypatch, bucket):
    write_points(tmp_path)
    bucket.put(f"{tmp_path}/", "readers/in", recursive=True)
    monkeypatch.setattr(source, "EAGER_BYTES", -1)
    for name in [*(path.name for path in tmp_path.iterdir()), "*.parquet"]:
        found = read_columns([f"s3://readers/in/{name}"], ["x2", "x0"], ReadOptions())
        assert_allclose(stacked(dask.compute(found)[0]), POINTS[:, [2, 0]], 1e-15, err_msg=name)
    with pytest.raises(InputError, match="doesn't exist"):
        expand_inputs(["s3://readers/in/absent.csv"])
