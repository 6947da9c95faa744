"""Values that stand for missing ones, and flags that must not be ignored in silence."""

import datetime
import re
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.testing import assert_array_equal

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import read, source
from fsu_dask.readers.stand_ins import stand_ins

WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.npy": lambda frame, path: np.save(path, frame.to_records(index=False)),
    "a.nc": lambda frame, path: frame.to_xarray().to_netcdf(path),
    "a.zarr": lambda frame, path: frame.to_xarray().to_zarr(path, consolidated=False),
}
PPM = 370 + np.arange(40) / 8


@pytest.fixture(params=["whole", "in blocks"])
def either_size(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(source, "EAGER_BYTES", -1)


def written(folder, name, **columns):
    WRITERS[name](pd.DataFrame(columns), folder / name)
    return folder / name


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("name", WRITERS)
def test_na_value_in_every_format(tmp_path, name):
    days = np.array(["2024-01-31", "1900-01-01", "2024-02-01"], "datetime64[us]")
    single = np.array([1.5, 2, -99.99], "f8" if name == "a.xlsx" else "f4")
    path = written(tmp_path, name, n=[-999, 1, 2], single=single, day=days)
    with warnings.catch_warnings(action="error", category=SmoothingWarning):
        table = read(path, ["n", "single", "day"], na_value=["-999.0", -99.99, "1900-01-01"])
    n, single, day = dask.compute(*table.values())
    assert n.dtype == table["n"].dtype == float
    assert_array_equal([n, single], [[np.nan, 1, 2], [1.5, 2, np.nan]])
    assert_array_equal(day, [days[0], np.datetime64("NaT"), days[2]])


def test_na_value_in_bare_arrays_spares_other_integers(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.array([[1, 2], [255, 3]], "u1"))
    table = read(tmp_path / "a.zarr", na_value=[255, -1, 1e30])
    assert_array_equal(table["x0"], [1, np.nan])
    assert (table["x1"].dtype, table["x1"].values.tolist()) == ("u1", [2, 3])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.csv", {"sheet": 1}),
        ("a.csv", {"group": "obs"}),
        ("a.csv", {"date_order": "dmy"}),
        ("a.csv", {"latest_year": 2000}),
        ("a.csv", {"date_format": "%d.%m.%Y"}),
        ("a.xlsx", {"delimiter": ";"}),
        ("a.xlsx", {"encoding": "cp1250"}),
        ("a.parquet", {"delimiter": ";"}),
        ("a.parquet", {"na_value": "lost"}),
        ("a.parquet", {"na_value": "2024-01-01"}),
        ("a.npy", {"header_line": 0}),
        ("a.nc", {"comment": "#"}),
        ("a.zarr", {"decimal": ","}),
    ],
)
def test_a_flag_without_effect_gets_a_warning(tmp_path, name, options):
    flag = "--" + next(iter(options)).replace("_", "-")
    with pytest.warns(SmoothingWarning, match=f"^{flag} .*had no effect") as caught:
        assert_array_equal(read(written(tmp_path, name, v=[1, 2]), "v", **options)["v"], [1, 2])
    assert len(caught) == 1


def test_a_byte_order_mark_overrules_the_encoding_aloud(tmp_path):
    (tmp_path / "a.csv").write_text("v\n1\n", encoding="utf-16")
    with pytest.warns(SmoothingWarning, match="--encoding had no effect"):
        read(tmp_path, encoding="cp1252")


def test_a_flag_need_only_apply_to_one_input(tmp_path):
    paths = [written(tmp_path, name, v=[1]) for name in ("a.csv", "a.xlsx", "a.parquet")]
    with warnings.catch_warnings(action="error"):
        table = read(paths, delimiter=",", sheet=1, encoding="utf-8", na_value="lost")
    assert_array_equal(table["v"], [1, 1, 1])


@pytest.mark.parametrize(
    ("others", "markers"),
    [
        (PPM, [-99.99]),
        (PPM, [9999]),
        (PPM, [-9]),
        (PPM, [-9999, -999, 9998, 9999]),
        (PPM, [1e20]),
        (np.arange(0.0, 360), [999]),
        (np.arange(0.0, 1e6, 1e3), [-999]),
        (np.arange(-5.0, 5), [-32768]),
        (np.array([1.0, 2]), [99]),
    ],
)
def test_one_stand_in_is_enough(others, markers):
    assert stand_ins(np.r_[others, markers, np.nan, np.inf], ()) == markers


@pytest.mark.parametrize(
    "values",
    [
        np.array([92, 95, 99]),
        np.r_[1010 + PPM % 5, 999],
        np.array([3, 20, 9900, 2e30]),
        np.r_[PPM, np.zeros(30)],
        np.r_[np.arange(18, 90), 99, 99, 99],
        np.r_[np.arange(0, 90_000, 1000), [250_000] * 9],
        np.r_[np.zeros(99), 1, 1, 2, 3, 40, 40],
        np.r_[np.arange(-2000, 2000, 7), -999, -999],
        np.array([0, 1, 0, 1]),
        np.array([9.99, 19.99, 99.99, 99.99, 59.99]),
        np.full(5, 9999),
        np.array([np.nan]),
        np.array([]),
    ],
)
def test_honest_columns_raise_no_alarm(values):
    assert stand_ins(values, ()) == []


@pytest.mark.parametrize("marker", [-99.99, -1e34])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc"])
def test_both_flags_that_the_refusal_names_work(tmp_path, capsys, name, marker):
    path = written(tmp_path, name, ppm=np.r_[PPM, marker].astype("f4"))
    words = ["density", str(path), "--x", "ppm", "--out", str(tmp_path / "o.zarr"), "--overwrite"]
    assert main(words) == 2
    drop, keep = re.findall(r"give (--\S+ \S+)\.(?: |$)", capsys.readouterr().err.strip())
    for flag, n_rows in [(drop, len(PPM)), (keep, len(PPM) + 1)]:
        assert main([*words, *flag.split(), "--bandwidth", "1", "--bounds", "360:380"]) == 0
        assert fsu.open_result(tmp_path / "o.zarr").attrs["n_samples"] == n_rows


@pytest.mark.parametrize("last", [np.r_[PPM, 9999], np.full(300, 9999)])
def test_a_stand_in_is_found_in_the_last_block_of_lazy_input(tmp_path, monkeypatch, last):
    np.save(tmp_path / "a.npy", np.r_[np.tile(PPM, 20), last])
    monkeypatch.setattr(source, "EAGER_BYTES", 0)
    monkeypatch.setattr(source, "BLOCK_BYTES", 800)
    column = read(tmp_path)["x0"]
    with pytest.raises(InputError, match="--na-value 9999"):
        column[-1].compute()
    assert read(tmp_path, keep_value=9999)["x0"][-1] == 9999


def test_series_are_checked_but_labels_are_not(tmp_path, capsys):
    path = written(tmp_path, "a.nc", ppm=np.r_[PPM, -999], site=[1, 2] * 20 + [999])
    out = ["--out", str(tmp_path / "o.zarr")]
    assert main(["regress", str(path), "--x", "index", "--y", "ppm", "--dim", "index", *out]) == 2
    assert "--keep-value -999" in capsys.readouterr().err
    assert main(["density", str(path), "--x", "index", "--by", "site", *out]) == 0


def write_int96(path, times, **settings):
    pq.write_table(pa.table({"t": times}), path, use_deprecated_int96_timestamps=True, **settings)


writes_int96 = pytest.mark.skipif(
    int(pa.__version__.partition(".")[0]) < 23, reason="pyarrow miswrites early dates"
)


@pytest.mark.usefixtures("either_size")
def test_int96_dates_that_an_early_pyarrow_miswrote():
    times = [
        "1700-03-01T12",
        "1969-12-31T23:59:59.999999",
        "1960",
        "2024-01-01T06",
        "9999-12-31T01",
    ]
    path = Path(__file__).parent / "int96_by_pyarrow_17.parquet"
    assert_array_equal(read(path)["t"], np.array(times, "M8[us]"))


@writes_int96
@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("store_schema", [True, False])
def test_int96_dates_span_all_years(tmp_path, store_schema):
    times = [datetime.datetime(year, 12, 31, 1, 2, 3, 4) for year in (1, 1600, 2024, 2300, 9999)]
    write_int96(tmp_path / "a.parquet", [*times, None], store_schema=store_schema)
    assert read(tmp_path)["t"].values.tolist() == [*times, None]


@writes_int96
def test_int96_keeps_nanoseconds_that_fit_and_never_wraps_beside_them(tmp_path):
    fine = np.array(["1969-01-01T00:00:00.123456789", "2024-01-01"], "datetime64[ns]")
    write_int96(tmp_path / "a.parquet", fine)
    assert_array_equal(read(tmp_path)["t"], fine)
    write_int96(tmp_path / "b.parquet", [datetime.datetime(9999, 12, 31)])
    with pytest.raises(InputError, match=r"b\.parquet holds 9999-12-31.* --na-value"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, na_value="9999-12-31")["t"], [*fine, np.datetime64("NaT")])


def test_a_total_in_the_middle_of_a_large_file_is_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "EAGER_BYTES", -1)
    path, shops = tmp_path / "a.csv", "a shop with a long name,3\n" * 50_000
    path.write_text(f"shop,sales\n{shops}North Total,150000\n{shops}")
    with pytest.raises(InputError, match=r"line 50002: .* total.*--comment"):
        dask.compute(read(path, "sales"))
    assert read(path, "sales", comment="North Total")["sales"].max().compute() == 3
    path.write_text(f"shop,sales\n{shops}Total Wine,7000\n{shops}")
    assert read(path, "sales")["sales"].max().compute() == 7000
