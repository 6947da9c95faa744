"""NetCDF, HDF5 and Zarr variables: missing cells, groups and calendars."""

import datetime
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from test_read_binary import read  # noqa: F401

import fsu_dask as fsu
from fsu_dask import readers
from fsu_dask.command import main
from fsu_dask.command.points import InterpolatedTable
from fsu_dask.command.stored_rows import StoredRows
from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import ReadOptions, read_columns, source

# ruff: noqa: F811

netCDF4 = pytest.importorskip("netCDF4")
cftime = pytest.importorskip("cftime")
h5py = pytest.importorskip("h5py")

STORED = [-100, -2, 0, 1, 5, 50, 51, 120]


def write(path, values, dtype="f8", name="v", size=None, format="NETCDF4", fill=None, **attrs):
    """Store the values as they are, and leave the cells after them unwritten."""
    with netCDF4.Dataset(path, "a" if path.exists() else "w", format=format) as file:
        if "n" not in file.dimensions:
            file.createDimension("n", size or len(values))
        variable = file.createVariable(name, dtype, "n", fill_value=fill)
        variable[: len(values)] = np.array(values).astype(dtype)
        variable.setncatts(attrs)
    return path


def attribute_sets(dtype):
    def typed(*values):
        return np.array(values).astype(dtype)

    yield {}
    yield {"fill": typed(5)[0]}
    yield {"fill": typed(5)[0], "valid_max": typed(50), "missing_value": typed(0, 1)}
    yield {"missing_value": typed(1)}
    yield {"valid_range": typed(1, 50)}
    yield {"valid_range": [1.0, 50.0]}
    yield {"valid_min": typed(1)}
    yield {"valid_range": typed(0, 50), "valid_min": typed(5)}
    yield {"scale_factor": 0.5, "add_offset": 100.0}
    yield {"scale_factor": np.float32(0.25), "valid_range": typed(1, 50)}
    if dtype[0] == "i":
        yield {"_Unsigned": "true"}
        yield {"_Unsigned": "true", "valid_range": typed(5, -50), "fill": typed(-100)[0]}


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning", "ignore:.*multiple fill values")
@pytest.mark.parametrize(
    ("format", "dtypes"),
    [("NETCDF3_CLASSIC", "i1 i2 i4 f4 f8"), ("NETCDF4", "i1 u1 i2 u2 i4 u4 i8 u8 f4 f8")],
)
def test_cells_are_missing_where_netcdf4_masks_them(tmp_path, read, format, dtypes):
    for dtype in dtypes.split():
        path = tmp_path / f"{dtype}.nc"
        cases = {f"v{number}": attrs for number, attrs in enumerate(attribute_sets(dtype))}
        for name, attrs in cases.items():
            write(path, STORED, dtype, name, len(STORED) + 2, format, **attrs)
        stored = (*map(str, np.array(STORED).astype(dtype)), "65534", "4294967294", str(2.0**63))
        found = read(path, list(cases), keep_value=stored)
        with netCDF4.Dataset(path) as file:
            for name, attrs in cases.items():
                expected = file[name][:].astype(float).filled(np.nan)
                assert_allclose(found[name], expected, 1e-7, err_msg=f"{dtype} {attrs}")


def test_limits_that_are_in_doubt_get_a_warning(tmp_path, read):
    path = write(tmp_path / "a.nc", [1, 2, 300], "i2", valid_max=2.5)
    with pytest.warns(SmoothingWarning, match="valid_max 2.5 .* not applied.* --na-value"):
        assert_array_equal(read(path, ["v"], na_value=("300",))["v"], [1, 2, np.nan])
    write(path, [1, 2, 300], "i2", "packed", scale_factor=0.1, valid_max=50.0)
    with pytest.warns(SmoothingWarning, match="applied to the packed integers"):
        assert_allclose(read(path, ["packed"])["packed"], [0.1, 0.2, np.nan])


def test_plain_hdf5_and_zarr_have_limits_but_no_default_fill(tmp_path, read):
    values, kept = np.array([0, 7, 65535], "u2"), {"keep_value": ("65535",)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"all": values, "some": values})
        file["some"].attrs["valid_min"] = 1
    group = zarr.open_group(tmp_path / "a.zarr")
    group.create_array("all", data=values)
    group.create_array("some", data=values, attributes={"valid_min": 1})
    for name in ("a.h5", "a.zarr"):
        found = read(tmp_path / name, ["all", "some"], **kept)
        assert found["all"].dtype == "u2"
        assert_array_equal(list(found.values()), [values, [np.nan, 7, 65535]])
    assert_array_equal(read(tmp_path / "a.zarr" / "some", None, **kept)["x0"], [np.nan, 7, 65535])
    assert_array_equal(read(tmp_path / "a.zarr", None, group="all", **kept)["x0"], values)


def test_netcdf4_from_before_its_provenance_attribute(tmp_path, read):
    path = write(tmp_path / "a.nc", [1, 2], size=3)
    with h5py.File(path, "a") as file:
        del file.attrs["_NCProperties"]
    assert_array_equal(read(path, ["v"])["v"], [1, 2, np.nan])


def test_a_copied_table_keeps_whole_identifiers(tmp_path):
    path = write(tmp_path / "a.nc", [2**53 + 1, 2], "i8", "id", size=3)
    write(path, [3], "i8", "short")
    ((_, table),) = StoredRows([str(path)], ReadOptions(), ()).typed_blocks()
    assert table.to_pydict() == {"id": [2**53 + 1, 2, None], "short": [3, None, None]}
    assert table.schema.types == ["int64", "int64"]


def test_rows_have_one_order_whichever_variables_are_wanted(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 512)
    grid = {"a": np.arange(8.0), "b": np.arange(12.0)}
    cube = xr.Dataset({name: (("b", "a"), np.ones((12, 8))) for name in "uvw"}, grid)
    cube.chunk(b=4, a=2).to_zarr(tmp_path / "a.zarr", consolidated=False)
    whole = fsu.read(tmp_path)
    for names in (["a", "b"], ["u", "a"]):
        assert_array_equal(fsu.read(tmp_path, names)["a"], whole["a"])


def test_markers_name_unpacked_values_and_stored_times(tmp_path, read):
    path = write(tmp_path / "a.nc", [-9999, -9998, 7], "i2", scale_factor=np.float32(0.01))
    write(path, [0, 1e20, 1], name="t", units="days since 2000-01-01")
    with pytest.raises(InputError, match=r"beyond any date.* --na-value 1e\+20"):
        read(path, ["t"])
    found = read(path, ["v", "t"], na_value=("-99.99", "7", "1e+20"))
    assert_allclose(found["v"], [np.nan, -99.98, 0.07], 1e-6)
    assert_array_equal(found["t"], np.array(["2000-01-01", "NaT", "2000-01-02"], "M8[D]"))


@pytest.fixture(params=["a.nc", "a.zarr"])
def grouped(request, tmp_path):
    tree = xr.DataTree.from_dict(
        {
            "/": xr.Dataset({"depth": ("n", [1.0, 2, 3])}),
            "/obs": xr.Dataset({"sst": ("n", [4.0, 5, 6], {"units": "K"}), "k": ("m", [0, 1])}),
            "/obs/ship": xr.Dataset({"speed": ("n", [7.0, 8, 9])}),
            "/model": xr.Dataset({"k": ("m", [0, 1, 2, 3])}),
        }
    )
    path = tmp_path / request.param
    tree.to_netcdf(path) if path.suffix == ".nc" else tree.to_zarr(path, consolidated=False)
    return path


def test_variables_are_named_across_groups(grouped, read):
    expected = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    found = read(grouped, ["depth", "obs/sst", "/OBS/ship/Speed"])
    assert_array_equal(list(found.values()), expected)
    assert found["obs/sst"].attrs == {"units": "K"}
    found = read(grouped, ["/depth", "sst", "ship/speed"], group="/obs/")
    assert_array_equal(list(found.values()), expected)


@pytest.mark.parametrize(
    ("names", "group", "message"),
    [
        (["sst"], None, "groups are: model, obs, obs/ship. Name a variable as /obs/sst"),
        (["depth"], "obs", "group 'obs': Unknown column 'depth'.* as /depth"),
        (["obs/salt"], None, "Choose from: .*sst.* groups are: model, obs, obs/ship"),
        (["obz/sst"], None, "Unknown group 'obz'. Did you mean 'obs'.*model, obs, obs/ship"),
        (["sst"], "nope", "Unknown group 'nope'.*model, obs, obs/ship"),
        (["depth/x"], None, "Unknown group 'depth'.*model, obs, obs/ship"),
        (["obs/k", "model/k"], None, "unequal lengths"),
    ],
)
def test_a_wrong_name_lists_the_groups(grouped, names, group, message):
    with pytest.raises(InputError, match=message):
        read_columns([str(grouped)], names, ReadOptions(group=group))


def test_the_command_regresses_across_groups(grouped, tmp_path):
    words = ["regress", str(grouped), "--x", "obs/sst", "--y", "obs/ship/speed", "--quiet"]
    assert main([*words, "--bandwidth", "3", "--out", str(tmp_path / "out.zarr")]) == 0
    assert xr.open_zarr(tmp_path / "out.zarr").attrs["n_samples"] == 3


def test_plain_hdf5_groups_pair_by_position(tmp_path, read):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a/x": [1, 2, 3], "b/short": [0], "b/y": [4, 5, 6]})
    found = read(tmp_path / "a.h5", ["a/x", "b/y"])
    assert_array_equal(list(found.values()), [[1, 2, 3], [4, 5, 6]])


def test_classic_files_have_no_groups(tmp_path, read):
    path = write(tmp_path / "a.nc", [1], format="NETCDF3_CLASSIC")
    with pytest.raises(InputError, match="has no groups"):
        read(path, ["v"], group="obs")


@pytest.mark.parametrize(
    ("units", "calendar", "count", "expected"),
    [
        ("hours since 1-1-1 00:00:0.0", "standard", 17067072.5, "1948-01-01T00:30"),
        ("days since 0001-01-01", "Gregorian", 730121, "2000-01-01"),
        ("days since 0001-01-01", "proleptic_gregorian", 730119, "2000-01-01"),
        ("days since -4713-01-01 12:00", "standard", 2451545, "2000-01-01T12"),
        ("days since 2000-01-01", "proleptic_gregorian", -365243.25, "0999-12-30T18"),
        ("seconds since 2000-01-01T00:00:00+01:00", "standard", 0.25, "1999-12-31T23:00:00.25"),
        ("nanoseconds since 1970-01-01", "standard", 10**18 + 1000, "2001-09-09T01:46:40.000001"),
    ],
)
def test_ordinary_dates_from_any_epoch(tmp_path, read, units, calendar, count, expected):
    dtype = "i8" if isinstance(count, int) else "f8"
    path = write(tmp_path / "a.nc", [count], dtype, size=2, units=units, calendar=calendar)
    with warnings.catch_warnings(action="error"):
        found = read(path, ["v"])["v"]
    assert (found.dtype, found.attrs) == ("datetime64[us]", {})
    assert_array_equal(found, np.array([expected, "NaT"], "datetime64[us]"))


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("days since 2000-01-01", "noleap"),
        ("days since 0000-01-01", "365_day"),
        ("hours since 1850-02-30 06:00", "360_day"),
        ("months since 1960-01-01", "360_day"),
        ("days since 2001-01-01", "all_leap"),
        ("days since 1900-01-01", "julian"),
        ("days since 1582-09-01", "standard"),
    ],
)
def test_other_calendars_come_as_cftime_objects(tmp_path, read, units, calendar):
    counts = [0, 30.5, 59, 400]
    path = write(tmp_path / "a.nc", counts, size=5, units=units, calendar=calendar)
    expected = cftime.num2date(counts, units, calendar)
    found = read(path, ["v"])["v"]
    assert found.values.tolist() == [*expected, None]
    assert found.attrs == {"calendar": expected[0].calendar}


def test_a_broadcast_date_is_one_object_and_bounds_are_no_columns(tmp_path):
    attrs = {"units": "days since 2000-01-01", "calendar": "noleap", "bounds": "ends"}
    variables = {
        "v": (("t", "x"), np.ones((2, 3))),
        "ends": (("t", "side"), [[0, 1], [1, 2]]),
        "site": ("x", np.array(["ab", "é", "c"], object)),
    }
    dataset = xr.Dataset(variables, {"t": ("t", [0, 1], attrs)})
    dataset.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    found = readers.read(tmp_path / "a.nc")
    assert set(found) == {"t", "v", "site"}
    assert found["site"].values.tolist() == ["ab", "é", "c"] * 2
    assert len(set(map(id, found["t"].values))) == 2


def test_files_share_one_calendar(tmp_path, read):
    def dated(name, year, calendar):
        write(tmp_path / name, [0], units=f"days since {year}-01-01", calendar=calendar)

    dated("a1.nc", 1500, "standard")
    dated("a2.nc", 1600, "gregorian")
    expected = [cftime.datetime(year, 1, 1, calendar="standard") for year in (1500, 1600)]
    assert read(tmp_path / "a*", ["v"])["v"].values.tolist() == expected
    dated("b1.nc", 2000, "noleap")
    dated("b2.nc", 2001, "365_day")
    assert read(tmp_path / "b*", ["v"])["v"].attrs == {"calendar": "noleap"}
    dated("b3.nc", 2002, "standard")
    with pytest.raises(InputError, match=r"noleap calendar and dates of the standard.*convert_cal"):
        read(tmp_path / "b*", ["v"])
    with xr.open_dataset(tmp_path / "b3.nc") as dataset:
        converted = dataset.swap_dims(n="v").rename(v="time").convert_calendar("noleap").load()
    converted.rename(time="v").to_netcdf(tmp_path / "b3.nc")
    assert [date.year for date in read(tmp_path / "b*", ["v"])["v"].values] == [2000, 2001, 2002]


def test_months_of_unequal_length_are_refused_with_a_remedy(tmp_path, read):
    path = write(tmp_path / "a.nc", [1, 2], units="months since 1960-01-01")
    with pytest.raises(InputError, match="units attribute down to 'months'"):
        read(path, ["v"])
    with netCDF4.Dataset(path, "a") as file:
        file["v"].units = "months"
    assert_array_equal(read(path, ["v"])["v"], [1, 2])


def test_interpolate_passes_model_dates_on_and_writes_iso_text(tmp_path, monkeypatch):
    units = "days since 2000-01-01"
    path = write(tmp_path / "a.nc", [59.5], name="t", size=2, units=units, calendar="360_day")
    seen = {}

    def interpolate(result, points, method, by):
        seen.update(points)
        return xr.Dataset({"density": ("point", [1.0, np.nan])})

    result = fsu.density({"t": np.arange(9.0)}, bandwidth=2)
    monkeypatch.setattr(fsu, "interpolate", interpolate, raising=False)
    (table,) = InterpolatedTable(result, [str(path)], None, "linear", ReadOptions(), True)
    first = cftime.datetime(2000, 2, 30, calendar="360_day") + datetime.timedelta(hours=12)
    assert seen["t"].tolist() == [first, None]
    assert table["t"].to_pylist() == ["2000-02-30T12:00:00", None]
