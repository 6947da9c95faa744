"""`--confidence`, `--cluster`, `--counts` and `--quantile`, and fields such as `time.dayofyear`."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from test_command_parts import any_size, run  # noqa: F401

import fsu_dask as fsu
from fsu_dask.readers.time_fields import FIELDS, TimeField

RANDOM, N = np.random.default_rng(0), 800
TABLE = pd.DataFrame(
    {
        "time": pd.date_range("2019-01-01 03:00", periods=N, freq="D"),
        "a": RANDOM.random(N).round(6),
        "b": RANDOM.normal(size=N).round(6),
        "n": RANDOM.integers(1, 4, N),
        "firm": RANDOM.integers(0, 40, N),
        "site": np.resize(["NA", "Åbo"], N),
    }
)
TABLE["name"] = "firm " + TABLE.firm.astype(str)
FIT = "--x a --y b --bandwidth 0.2 --grid 9 --confidence 0.9"
GIVEN = {"bandwidth": 0.2, "grid": 9, "confidence": 0.9}
YEAR = {"boundary": "periodic", "bounds": (1, 367), "grid": np.arange(1, 367), "bandwidth": 30}
SEASONAL = "--x time.dayofyear --y b --bandwidth 30"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("rows.csv", index=False)


def write(table, path):
    if path.endswith(".nc"):
        xr.Dataset({name: ("row", own.to_numpy()) for name, own in table.items()}).to_netcdf(path)
    else:
        getattr(table, "to_" + path.split(".")[1].replace("xlsx", "excel"))(path, index=False)


def assert_stored(expected, path="fit.zarr"):
    found = fsu.open_result(path)
    for name in {"estimate", "lower", "upper"} & set(expected.data_vars):
        assert_allclose(found[name], expected[name], atol=1e-8)
    return found


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "nc"])
def test_clusters_groups_and_counts_come_from_every_format(suffix, any_size, capsys):  # noqa: F811
    write(TABLE, f"rows.{suffix}")
    flags = "--simultaneous --cluster name --by site --counts n"
    run(f"regress rows.{suffix} {FIT} {flags} --out fit.nc")
    roles = {"cluster": TABLE["name"], "by": TABLE.site, "counts": TABLE.n}
    assert_stored(fsu.regress(TABLE.a, TABLE.b, simultaneous=True, **roles, **GIVEN), "fit.nc")
    capsys.readouterr()
    run("info fit.nc")
    said = capsys.readouterr().out
    assert "90% simultaneous" in said and "rows with the same name may depend" in said


@pytest.mark.parametrize("role", ["by", "weights"])
def test_a_column_may_have_two_roles(role):
    run(f"regress rows.csv {FIT} --cluster n --{role} n --out fit.zarr")
    assert_stored(fsu.regress(TABLE.a, TABLE.b, cluster=TABLE.n, **{role: TABLE.n}, **GIVEN))


def test_a_label_names_one_cluster_in_every_file(any_size):  # noqa: F811
    write(TABLE[:300], "one.csv")
    write(TABLE[300:500].astype({"firm": float}), "two.csv")
    write(TABLE[500:], "three.parquet")
    job = f"{FIT} --bounds 0:1 --cluster firm --keep-sums"
    with patch("fsu_dask.readers.source.BLOCK_BYTES", 2**12):
        run(f"regress one.csv two.csv three.parquet {job} --out fit.zarr")
    whole = fsu.regress(
        TABLE.a, TABLE.b, cluster=TABLE.firm, bounds=(0, 1), keep_sums=True, **GIVEN
    )
    assert_stored(whole)
    run(f"regress one.csv two.csv {job} --out a.zarr")
    run("regress three.parquet --y b --cluster firm --like a.zarr --out b.zarr")
    run("merge a.zarr b.zarr --out total.zarr")
    assert_stored(whole, "total.zarr")


def test_tables_get_a_column_for_each_quantile_and_limit(capsys):
    job = "regress rows.csv --x a --y b --y n --bandwidth 0.2 --quantile 90%,10% --confidence 0.9"
    run(f"{job} --dry-run")
    run(f"{job} --at sample --out at.parquet")
    assert "b, quantile 0.1" in capsys.readouterr().out
    keywords = {"bandwidth": 0.2, "quantile": [0.9, 0.1], "confidence": 0.9}
    ds = fsu.regress(TABLE.a, TABLE[["b", "n"]], at="sample", **keywords)
    assert_allclose(pd.read_parquet("at.parquet")["upper_0.1_b"], ds.upper[1, :, 0])
    run(f"{job} --out fit.zarr")
    run("interpolate fit.zarr rows.csv --out between.csv")
    ds = fsu.interpolate(fsu.open_result("fit.zarr"), TABLE)
    assert_allclose(pd.read_csv("between.csv")["lower_0.9_b"], ds.lower[:, 0, 0])


def test_kept_sums_stay_out_of_a_table():
    job = "--x a --y b --bandwidth 0.2 --confidence 0.9 --cluster firm --keep-sums"
    run(f"regress rows.csv {job} --at rows.csv --out at.csv")
    added = set(pd.read_csv("at.csv")) - set(TABLE)
    assert added == {"density", "n_points", "estimate", "gradient_a", "degree", "lower", "upper"}


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("calendar", [None, "noleap", "360_day", "julian"])
def test_fields_are_those_of_xarray(calendar):
    own = {"calendar": calendar, "use_cftime": True} if calendar else {}
    times = xr.DataArray(xr.date_range("1967-12-25", periods=500, freq="91237s", **own), dims="t")
    times = times.drop_vars("t", errors="ignore")
    spans = xr.DataArray(np.arange(-5, 5) * np.timedelta64(40_000_123_456_789, "ns"), dims="t")
    checked = []
    for field in FIELDS:
        source = times if hasattr(type(times.dt), field) else spans
        try:
            expected = getattr(source.dt, field)
        except (AttributeError, TypeError):  # not in this calendar, or this release
            continue
        expected = np.asarray(expected() if field == "total_seconds" else expected)
        found = TimeField("t", field).of(source, None).values
        if TimeField("t", field).is_label:
            assert list(map(str, found)) == list(map(str, expected)), field
        else:
            assert_allclose(found, expected, rtol=1e-14, err_msg=field)
        checked.append(field)
    assert len(checked) > 15


def test_a_missing_time_has_no_fields():
    times = np.array(["NaT", "2020-12-31"], "M8[s]")
    assert_array_equal(TimeField("t", "dayofyear").of(times, None), [np.nan, 366])
    assert TimeField("t", "season").of(times, "UTC").tolist() == [None, "DJF"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc"])
def test_a_climatology_is_periodic_and_needs_only_times(suffix, any_size):  # noqa: F811
    write(TABLE, rows := f"rows.{suffix}")
    write(TABLE[["time"]], times := f"times.{suffix}")
    days, years = TABLE.time.dt.day_of_year, TABLE.time.dt.year
    run(f"regress {rows} {SEASONAL} --by time.year --out fit.zarr")
    ds = assert_stored(fsu.regress(days, TABLE.b, by=years, **YEAR))
    assert ds["time.year"].values.tolist() == [2019, 2020, 2021] and ds["time.year"].dtype == int
    expected = ds.estimate.values[years - 2019, days - 1]
    run(f"interpolate fit.zarr {times} --out between.csv")
    run(f"regress {rows} --y b --by time.year --like fit.zarr --at {times} --out at.csv")
    for name in ("between.csv", "at.csv"):
        assert_allclose(pd.read_csv(name).estimate, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("calendar", "n_days"), [("standard", 366), ("noleap", 365), ("360_day", 360)]
)
def test_a_cube_has_the_year_of_its_calendar(calendar, n_days, any_size):  # noqa: F811
    time = xr.date_range("2019", periods=N, calendar=calendar)
    cube = xr.DataArray(TABLE[["a", "b"]].to_numpy(), {"time": time, "lat": [1, 2]}, name="b")
    cube.to_netcdf("cube.nc")
    year = YEAR | {"bounds": (1, n_days + 1), "grid": np.arange(1, n_days + 1), "dim": "time"}
    run(f"regress cube.nc {SEASONAL} --dim time --quantile 0.9 --out fit.zarr")
    assert_stored(fsu.regress(cube.time.dt.dayofyear, cube, quantile=0.9, **year))
    run(f"regress cube.nc {SEASONAL} --dim time --confidence 0.9 --cluster time.day --out band.nc")
    band = fsu.regress(
        cube.time.dt.dayofyear, cube, confidence=0.9, cluster=cube.time.dt.day, **year
    )
    assert_stored(band, "band.nc")


@pytest.mark.parametrize(
    ("flags", "boundary", "grid"),
    [
        ("", "periodic", range(1, 7)),
        ("--keep-sums", "periodic", range(1, 13)),
        ("--boundary periodic --grid 3", "periodic", [1, 7, 13]),
        ("--bounds 2:4", "periodic", [2, 3, 4]),
        ("--bounds 2:4 --grid 2", "periodic", [2, 4]),
        ("--boundary periodic --bounds 0:6 --grid 2", "periodic", [0, 6]),
        ("--boundary open --grid 2", "open", [1, 6]),
    ],
)
def test_flags_override_the_defaults_of_a_cycle(flags, boundary, grid):
    write(TABLE[:170], "half.csv")
    run(f"regress half.csv --x time.month --y b --bandwidth 2 {flags} --out fit.zarr")
    ds = fsu.open_result("fit.zarr")
    assert ds.attrs["boundary"] == [boundary]
    assert_array_equal(ds["time.month"], grid)


def test_the_hours_of_one_date_count_as_one_day_of_weather():
    time, random = pd.date_range("2001", "2005", freq="3h"), np.random.default_rng(1)
    weather = random.normal(0, 3, len(time))[np.arange(len(time)) // 8]
    truth = 10 * np.cos(np.arange(1, 367) / 366 * 2 * np.pi)
    b = truth[time.day_of_year - 1] + weather + random.normal(0, 0.3, len(time))
    write(pd.DataFrame({"time": time, "b": b}), "hours.parquet")
    job = "regress hours.parquet --y b"
    run(f"{job} --x time.dayofyear --confidence 0.95 --keep-sums --out fit.zarr")
    ds = fsu.open_result("fit.zarr")
    assert abs(ds.estimate - truth).mean() < 0.4
    assert ((ds.lower < truth) & (truth < ds.upper)).mean() > 0.85
    run("regress rows.csv --y b --like fit.zarr --out part.zarr")
    run("merge fit.zarr part.zarr --out total.zarr")


def test_a_single_year_of_hours_gives_its_season_and_not_its_days():
    time, random = pd.date_range("2001", "2002", freq="h")[:-1], np.random.default_rng(1)
    truth = 10 * np.cos(np.arange(1, 367) / 366 * 2 * np.pi)
    b = (truth + random.normal(0, 3, 366))[time.day_of_year - 1] + random.normal(0, 1, len(time))
    write(pd.DataFrame({"time": time, "b": b}), "hours.parquet")
    run("regress hours.parquet --x time.dayofyear --y b --quantile 0.5 --out fit.zarr")
    assert abs(fsu.open_result("fit.zarr").estimate.squeeze() - truth).mean() < 1


def test_hours_are_those_of_the_clock_that_made_the_result(capsys):
    local = pd.date_range("2021-03-20", periods=N, freq="h", tz="Europe/Paris")
    table = pd.DataFrame({"time": local, "b": local.hour * 1.0})
    job = "--x time.hour --y b --bandwidth 0.5 --degree 0 --overwrite --out fit.zarr"
    write(table, "local.csv")
    write(table, "local.parquet")
    for rows in ("local.parquet", "local.csv --timezone Europe/Paris"):
        run(f"regress {rows} {job}")
        run("interpolate fit.zarr local.csv --out between.csv --overwrite")
        assert_allclose(pd.read_csv("between.csv").estimate, table.b, atol=1e-9)
    run("regress local.csv --y b --like fit.zarr --timezone UTC --out other.zarr", 2)
    assert "that of the result is Europe/Paris" in capsys.readouterr().err


def test_a_column_of_that_name_wins():
    write(TABLE.assign(**{"time.hour": TABLE.a}), "rows.csv")
    run("regress rows.csv --x time.hour --y b --bandwidth 0.2 --grid 9 --out fit.zarr")
    assert_stored(fsu.regress(TABLE.a, TABLE.b, bandwidth=0.2, grid=9))


def test_a_config_file_takes_them_all():
    Path("job.toml").write_text(
        'input = "rows.csv"\nx = "time.dayofyear"\ny = "b"\nbandwidth = { time.dayofyear = 30 }\n'
        'quantile = [0.2, 0.8]\nconfidence = 0.9\ncounts = "n"\ncluster = "firm"\nout = "fit.zarr"'
    )
    run("run job.toml")
    keywords = {"quantile": [0.2, 0.8], "confidence": 0.9, "counts": TABLE.n, "cluster": TABLE.firm}
    assert_stored(fsu.regress(TABLE.time.dt.day_of_year, TABLE.b, **keywords, **YEAR))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--x time.season", "holds labels, and no numbers"),
        ("--x a.month", "column 'a' holds none"),
        ("--x time.days", "field of durations"),
        ("--x time.dayofyaer", "fields such as 'dayofyear'"),
        ("--x when.month", "Unknown column 'when'"),
        ("--x time.hour --timezone UTC", "times that have a zone"),
        ("--x time.hour --timezone Mars", "a time zone such as"),
        ("--x a --quantile half", "a level such as 0.9"),
        ("--x a --counts site", "is text"),
    ],
)
def test_a_mistake_is_named(flags, message, capsys):
    run(f"regress rows.csv --y b {flags} --out fit.zarr", 2)
    assert message in capsys.readouterr().err
