"""Tables, masks and quantities of other libraries mean what they mean at home."""

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import netCDF4
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu
from fsu_dask.inputs import as_table

RANDOM = np.random.default_rng(3)
N = 400
A, B = RANDOM.random((2, N))
GAPS = RANDOM.random((3, N)) < 0.1
DAYS = np.datetime64("2024-02-01", "us") + RANDOM.integers(0, 90, N).astype("m8[D]")
MASKED = {
    "day": np.ma.array(DAYS, mask=GAPS[0]),
    "n seen": np.ma.array(RANDOM.integers(0, 50, N), mask=GAPS[1]),
    "size": np.ma.array(A, mask=GAPS[2]),
}
ARROW = pa.table({name: pa.array(v.data, mask=v.mask) for name, v in MASKED.items()})
PLAIN = ARROW.to_pandas()
REGISTRY = pint.UnitRegistry()


def duck(table):
    return duckdb.connect().from_arrow(table)


def structured(names):
    records = np.ma.empty(N, [(name, MASKED[name].dtype) for name in names])
    for name in names:
        records[name] = MASKED[name]
    return records


def astropy_table(names):
    return Table({name: MaskedColumn(MASKED[name]) for name in names})


def astropy_qtable(names):
    def column(values):
        return Time(Masked(values)) if values.dtype.kind == "M" else Masked(values)

    return QTable({name: column(MASKED[name]) for name in names})


CONTAINERS = {
    "dict of arrays": lambda names: {name: PLAIN[name].to_numpy() for name in names},
    "dict of lists": lambda names: ARROW.select(names).to_pydict(),
    "dict of masked arrays": lambda names: {name: MASKED[name] for name in names},
    "dict of Dask arrays": lambda names: {n: da.from_array(MASKED[n], 150) for n in names},
    "dict of polars": lambda names: pl.from_arrow(ARROW.select(names)).to_dict(),
    "masked records": structured,
    "pandas, nullable": lambda names: PLAIN[names].convert_dtypes(),
    "pandas on Arrow": lambda names: ARROW.select(names).to_pandas(types_mapper=pd.ArrowDtype),
    "Dask frame": lambda names: dd.from_pandas(PLAIN, npartitions=3)[names],
    "xarray": lambda names: PLAIN[names].to_xarray(),
    "xarray on Dask": lambda names: PLAIN[names].to_xarray().chunk(150),
    "Arrow table": ARROW.select,
    "Arrow batch": lambda names: ARROW.select(names).to_batches()[0],
    "Arrow stream": lambda names: ARROW.select(names).to_reader(64),
    "polars": lambda names: pl.from_arrow(ARROW)[names],
    "polars, lazy": lambda names: pl.from_arrow(ARROW).lazy().select(names),
    "DuckDB": lambda names: duck(ARROW.select(names)),
    "astropy Table": astropy_table,
    "astropy QTable": astropy_qtable,
}


@pytest.mark.filterwarnings("error::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("container", CONTAINERS)
def test_one_table_gives_the_same_dataset_in_every_container(container):
    make = CONTAINERS[container]
    expected = fsu.regress(PLAIN[["day", "n seen"]], PLAIN[["size"]], grid=12)
    given = [(make(["day", "size", "n seen"]), ["size"])]
    if container not in ("polars, lazy", "DuckDB"):  # a query pairs with no other
        given.append((make(["day", "n seen"]), make(["size"])))
    ds, *others = (fsu.regress(x, y, grid=12).compute() for x, y in given)
    assert all(other.identical(ds) for other in others)
    assert ds.n_dropped == GAPS.any(axis=0).sum()
    assert ds.attrs == expected.attrs
    assert all(ds[name].attrs == expected[name].attrs for name in expected.variables)
    xr.testing.assert_allclose(ds, expected, rtol=1e-9, atol=1e-14)
    fitted = fsu.interpolate(ds, make(["size", "n seen", "day"])).compute()
    xr.testing.assert_allclose(fitted, fsu.interpolate(expected, PLAIN), rtol=1e-9, atol=1e-14)


def test_points_may_come_with_any_other_columns():
    ds = fsu.regress({"a": A, "b": B}, 10 * A + B, bandwidth=0.3, grid=9)
    wide = pl.DataFrame({**{f"c{k}": ["text"] for k in range(9)}, "b": [0.8], "a": [0.2]})
    for points in (wide, wide.lazy(), duck(wide.to_arrow())):
        assert_allclose(fsu.interpolate(ds, points).estimate, 2.8)


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        ("1::hugeint", np.float64(1)),
        ("1.25::decimal(9, 2)", np.float64(1.25)),
        ("true", np.float64(1)),
        ("date '1500-03-01'", np.datetime64("1500-03-01")),
        ("timestamptz '2024-03-01 12:00+01'", np.datetime64("2024-03-01T11:00")),
        ("timestamp '2024-03-02 06:00' - timestamp '2024-03-01'", np.timedelta64(30, "h")),
    ],
)
def test_sql_types(select, expected):
    query = duckdb.sql(f"select case when range = 0 then {select} end as a from range(2)")
    (values,) = as_table(query).arrays
    assert values[0] == expected and np.isnan(values[1])


def test_polars_types():
    noon = pl.Series("t", [np.datetime64("2024-03-01T12:00", "us").item(), None])
    table = as_table(noon.dt.replace_time_zone("Europe/Paris"), pl.Series("n", [1, None]))
    assert (table.axes[0].name, table.axes[0].timezone) == ("t", "Europe/Paris")
    assert table.arrays[0][0] == np.datetime64("2024-03-01T11:00")
    assert table.responses[0].name == "n" and not table.several_responses
    assert as_table(pl.Series([1.0])).axes[0].name == "x0"


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pl.DataFrame({"a": ["Oslo"]}), "'a' holds text"),
        (pl.DataFrame({"a": ["Oslo"]}, {"a": pl.Categorical}), "'a' holds text"),
        (pl.DataFrame({"a": [[1.0]]}), "'a' holds values of type"),
        (duckdb.sql("select interval 1 month as a"), "months"),
        (pa.table([[1], [2]], ["a", "a"]), "two columns named 'a'"),
        ([[1 * u.m, 2 * u.s]], "dict of columns"),
        ([1 * u.m, 2], "mixes quantities and plain numbers"),
        ([1 * u.m, 2 * u.s], "can't be converted"),
    ],
)
def test_what_cannot_lie_on_an_axis_is_named(column, message):
    with pytest.raises(fsu.InputError, match=message):
        as_table(column)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_long_stream_waits_on_disk(tmp_path):
    query = "select range as a, timestamp '2024-01-01' + to_seconds(range) as t from range(3000000)"
    settings = {"fsu-dask.memory-limit": "64MiB", "temporary-directory": str(tmp_path)}
    with dask.config.set(settings):
        numbers, times = as_table(duckdb.sql(query)).arrays
    assert isinstance(numbers.base.base, np.memmap) and not list(tmp_path.iterdir())
    assert_array_equal(numbers, np.arange(3_000_000))
    assert_array_equal(times, np.datetime64("2024-01-01") + numbers.astype("m8[s]"))
    assert fsu.density({"a": numbers, "t": times}, grid=4).n_samples == 3_000_000


ROWS = pl.DataFrame({"key": np.arange(N) % 50, "a": A, "b": 2 * A})
KEYS = pl.DataFrame({"key": range(50)})


def sql(query):
    connection = duckdb.connect()
    connection.register("rows", ROWS.to_arrow()), connection.register("keys", KEYS.to_arrow())
    return connection.sql(query)


@pytest.mark.parametrize(
    "query",
    [
        lambda: ROWS.lazy().filter(pl.col.key > 3),
        lambda: sql("from rows where key > 3"),
        lambda: ROWS.lazy().join(KEYS.lazy(), on="key"),
        lambda: ROWS.lazy().group_by("key").mean(),
        lambda: ROWS.lazy().unique("key"),
        lambda: ROWS.lazy().sort("key"),
        lambda: sql("from rows join keys using (key)"),
        lambda: sql("select avg(a) as a, avg(b) as b from rows group by key"),
        lambda: sql("select distinct on (key) * from rows"),
        lambda: sql("from rows order by key"),
        lambda: sql("from rows using sample 100"),
        lambda: sql("select a, b, rank() over (order by key) as r from rows qualify r > 0"),
    ],
)
def test_a_query_is_run_once_for_all_its_columns(query):
    query = query()
    with pytest.raises(fsu.InputError, match=r"another order in each run.*collect\(\)"):
        fsu.regress(query.select("a"), query.select("b"))
    assert fsu.density(query.select("a", "b"), bandwidth=1, grid=4).n_samples >= 50
    with pytest.raises(fsu.InputError, match="another order in each run"):
        fsu.regress(query.select("a"), np.zeros(N))
    named = fsu.regress(query.select("a", "b"), "b", bandwidth=1, grid=[0.5])
    assert_allclose(named.gradient, 2)
    table = query.collect() if isinstance(query, pl.LazyFrame) else query.to_arrow_table()
    assert_allclose(fsu.regress(table["a"], table["b"], bandwidth=1, grid=[0.5]).gradient, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda table: table.lazy(),
        lambda table: duck(table.to_arrow()),
        lambda table: table.to_arrow().to_reader(64),
        lambda table: table.to_pandas(),
        lambda table: dd.from_pandas(table.to_pandas(), 3),
        lambda table: table.to_pandas().to_xarray(),
    ],
)
def test_y_weights_and_by_may_name_columns_of_the_table(make):
    labels, windows = np.where(B > 0.5, "high", "low"), {"bandwidth": 0.5, "grid": [0.2, 0.8]}
    table = pl.DataFrame({"kind": labels, "y": A * B, "a": A, "w": B})
    expected = fsu.regress({"a": A}, A * B, weights=B, by={"kind": labels}, **windows)
    ds = fsu.regress(make(table), "y", weights="w", by="kind", **windows).compute()
    xr.testing.assert_allclose(ds, expected)
    at_rows = fsu.interpolate(ds, make(table)).estimate
    assert_allclose(at_rows, fsu.interpolate(ds, A, by=labels).estimate)
    assert list(fsu.pairs(make(table), by="kind", weights="w", grid=8).children) == ["y", "a"]


HOLES = np.ma.array([[1, 7], [7, 4]], mask=[[0, 1], [1, 0]])


@pytest.mark.parametrize(
    "rows",
    [
        list(HOLES),
        {"a": list(HOLES[:, 0]), "b": Masked(HOLES[:, 1]) * u.m},
        Masked(HOLES),
        REGISTRY.Quantity(HOLES, "m"),
        Table(HOLES, masked=True),
    ],
)
def test_masks_are_missing(rows):
    assert_array_equal(as_table(rows).arrays, [[1, np.nan], [np.nan, 4]])


def test_masks_survive_lazy_broadcasting():
    cube = xr.Dataset(
        {"a": ("i", da.from_array(HOLES[:, 0], 1)), "b": (("i", "j"), da.from_array(HOLES, 1))}
    )
    assert fsu.density(cube, bandwidth=1, grid=4).n_samples == 1


def test_a_netcdf_variable_is_masked_and_unpacked(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 4)
        depth = file.createVariable("depth", "i2", "n")
        depth.setncatts({"scale_factor": 0.5, "valid_max": 10, "units": "m"})
        depth[:3] = [1.5, 2, 40]
        table = as_table(depth)
    assert_array_equal(table.arrays[0], [1.5, 2, np.nan, np.nan])
    assert table.axes[0].attrs == {"units": "m"}


def pint_quantity(values, units):
    return REGISTRY.Quantity(values, units)


def astropy_quantity(values, units):
    spelled = {"degC": u.deg_C, "degF": u.imperial.deg_F, "mi": u.imperial.mi}
    return u.Quantity(values, spelled.get(units, units))


LIBRARIES = pytest.mark.parametrize("quantity", [pint_quantity, astropy_quantity])


@pytest.mark.filterwarnings("error::fsu_dask.SmoothingWarning")
@LIBRARIES
@pytest.mark.parametrize(
    ("given", "plain"),
    [
        (lambda q: {"bandwidth": q(2, "km")}, {"bandwidth": 2000}),
        (lambda q: {"bandwidth": [q(1, "mi"), 900]}, {"bandwidth": [1609.344, 900]}),
        (lambda q: {"bandwidth": q([1, 2], "km")}, {"bandwidth": [1000, 2000]}),
        (lambda q: {"grid": {"a": q([1, 3], "km")}}, {"grid": {"a": [1000.0, 3000.0]}}),
        (lambda q: {"bounds": (q(1, "km"), None)}, {"bounds": (1000, None)}),
        (lambda q: {"bounds": q([1, 2], "km")}, {"bounds": (1000, 2000)}),
        (
            lambda q: {"bandwidth_matrix": q([[4, 1], [1, 1]], "km**2")},
            {"bandwidth_matrix": [[4e6, 1e6], [1e6, 1e6]]},
        ),
    ],
)
def test_arguments_are_converted_to_the_units_of_their_column(quantity, given, plain):
    x = {"a": 5000 * A, "b": 3000 * B}
    ds = fsu.regress(
        {name: quantity(values, "m") for name, values in x.items()},
        quantity(A * B, "kg"),
        weights=quantity(B, "s"),
        **{"grid": 9, "extrapolate": True} | given(quantity),
    )
    expected = fsu.regress(x, A * B, weights=B, **{"grid": 9, "extrapolate": True} | plain)
    xr.testing.assert_allclose(ds, expected)
    assert [ds[name].units for name in ("estimate", "gradient")] == ["kg", "kg/m"]
    assert ds.column_units == ["m", "m"]


@LIBRARIES
def test_temperatures_convert_as_places_or_as_differences(quantity):
    x = quantity(100 * A, "degC")
    ds = fsu.regress(x, 100 * A, bandwidth=quantity(18, "degF"), bounds=quantity([32, 212], "degF"))
    assert_allclose([ds.x0[0], ds.x0[-1], ds.bandwidth_x0[0]], [0, 100, 10], atol=1e-10)
    assert_allclose(fsu.interpolate(ds, quantity([293.15], "K")).estimate, 20)


@LIBRARIES
def test_units_come_from_anywhere(quantity):
    two_km = quantity(2, "km")
    columns = [
        xr.DataArray(5000 * A, attrs={"units": "m"}),
        xr.DataArray(pint_quantity(da.from_array(5000 * A, 150), "m")),
        pint_quantity(da.from_array(5000 * A, 150), "m"),
        Table([5000 * A], units=["m"]),
        [quantity(5000 * A[0], "m"), *quantity(5 * A[1:], "km")],
    ]
    expected = fsu.density(5000 * A, bandwidth=2000).density.values
    for column in columns:
        ds = fsu.density(column, bandwidth=two_km)
        assert_allclose(ds.density, expected, atol=1e-15)
        assert ds.density.units == "1/m"
    assert fsu.density(DAYS, bandwidth=quantity(48, "h")).bandwidth_x0[0] == 2 * 86400


@pytest.mark.parametrize("rotate", [False, True])
def test_points_are_converted_too(rotate):
    ds = fsu.regress({"a": A * u.km, "b": B * u.s}, A + B, bandwidth=1.0, grid=9, rotate=rotate)
    for a in ([400] * u.m, pint_quantity(da.full(1, 400), "m"), [0.4]):
        assert_allclose(fsu.interpolate(ds, {"a": a, "b": [500] * u.ms}).estimate, 0.9)
    with pytest.raises(fsu.InputError, match=r"'a' of points is in s.*column's km"):
        fsu.interpolate(ds, {"a": [1] * u.s, "b": [0.5]})


@LIBRARIES
def test_units_that_do_not_fit(quantity):
    with pytest.raises(fsu.InputError, match=r"bandwidth of 'x0' is in s.*plain numbers"):
        fsu.density(quantity(A, "m"), bandwidth=quantity(1, "s"))
    with pytest.warns(fsu.SmoothingWarning, match="in km, but that axis has no units"):
        assert fsu.density(A, bandwidth=quantity(2, "km")).bandwidth_x0[0] == 2


def test_logarithmic_units_convert_only_to_themselves():
    for x, same, other in (
        (A * u.ABmag, 1 * u.ABmag, 1 * u.Jy),
        (pint_quantity(A, "dBm"), pint_quantity(1, "dBm"), pint_quantity(1, "mW")),
        (pint_quantity(A, "mW"), pint_quantity(1, "mW"), pint_quantity(1, "dBm")),
    ):
        assert fsu.density(x, bandwidth=same).bandwidth_x0[0] == 1
        with pytest.raises(fsu.InputError, match="can't be converted"):
            fsu.density(x, bandwidth=other)
