"""`--by`, `--dim`, `--like` and `merge`."""

import shlex
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from separately import assert_same_values

import fsu_dask as fsu
from fsu_dask.command import main

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(300, 2)).round(6), columns=["a", "b"])
TABLE["site"] = np.array(["NA", "Åbo", "x y"])[np.arange(300) % 3]
CUBE = xr.DataArray(
    RANDOM.normal(size=(40, 3, 2)).round(2), name="heat", attrs={"units": "K"},
    coords={"time": pd.date_range("2020", periods=40), "lat": [1.5, 2, 3], "site": list("pq")},
).assign_coords(height=("site", [7, 9]))  # fmt: skip
WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "parquet": lambda path: TABLE.astype({"site": "category"}).to_parquet(path, index=False),
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "npy": lambda path: np.save(path, TABLE.to_records(index=False, column_dtypes={"site": "U5"})),
    "nc": lambda path: xr.Dataset({k: ("row", v.to_numpy()) for k, v in TABLE.items()}).to_netcdf(
        path
    ),
    "zarr": lambda path: xr.Dataset({k: ("row", v.to_numpy()) for k, v in TABLE.items()}).to_zarr(
        path
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("rows.csv", index=False)


@pytest.fixture(params=[False, True], ids=["small", "large"])
def any_size(request):
    limit = 0 if request.param else 2**30
    with (
        patch("fsu_dask.readers.source.EAGER_BYTES", limit),
        patch("fsu_dask.readers.labelled.cubes.EAGER_BYTES", limit),
    ):
        yield


def run(line, status=0):
    assert main(shlex.split(line)) == status


@pytest.mark.parametrize("suffix", WRITERS)
def test_text_labels_come_from_every_format(suffix, any_size, capsys):
    WRITERS[suffix](f"rows.{suffix}")
    run(f"regress rows.{suffix} --x a --y b --by site --out fit.zarr")
    assert "3 by site, of 100 rows: NA, x y, Åbo" in capsys.readouterr().out
    assert_same_values(fsu.open_result("fit.zarr"), fsu.regress(TABLE.a, TABLE.b, by=TABLE.site))


@pytest.mark.parametrize(
    ("cells", "flags", "expected"),
    [
        (["10", "9", "NA"], "", [9, 10]),
        (["0.5", "-2", ""], "", [-2, 0.5]),
        (["007", "7", "7"], "", ["007", "7"]),
        (["a", "b", "?"], "--na-value ?", ["a", "b"]),
        (["02/03/2024", "13/01/2024", ""], "", np.array(["2024-01-13", "2024-03-02"], "M8[us]")),
    ],
)
def test_cells_become_the_labels_that_they_spell(cells, flags, expected, any_size):
    TABLE.assign(site=cells * 100).to_csv("rows.csv", index=False)
    run(f"density rows.csv --by SITE --grid 8 --out d.zarr {flags}")
    ds = fsu.open_result("d.zarr")
    assert_array_equal(ds.SITE, expected)
    assert ds.density.dims == ("SITE", "a", "b") and ds.group_size[0] == 100


def test_a_word_may_follow_many_numbers(any_size):
    Path("rows.csv").write_text("a,site\n" + "0.5,1\n1.5,2\n" * 20_000 + "1,2b\n")
    run("density rows.csv --x a --by site --bandwidth 1 --out d.zarr")
    assert fsu.open_result("d.zarr").site.values.tolist() == ["1", "2", "2b"]


def test_rows_get_the_values_of_their_own_groups(any_size):
    fit = "regress rows.csv --x a --y b --by site --bandwidth 2"
    run(f"{fit} --at sample --out own.csv")
    run(f"{fit} --at rows.csv --out given.csv")
    run(f"{fit} --out fit.zarr")
    run("interpolate fit.zarr rows.csv --out near.csv")
    expected = fsu.regress(TABLE.a, TABLE.b, by=TABLE.site, bandwidth=2, at="sample").estimate
    for name, within in (("own", 1e-9), ("given", 1e-9), ("near", 1e-2)):
        assert_allclose(pd.read_csv(f"{name}.csv").estimate, expected, atol=within)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_cube_in_several_files(suffix, any_size, capsys):
    marked = CUBE.where(CUBE < 1.5, -999)
    for k, rows in enumerate((slice(25), slice(25, None))):
        getattr(marked[rows], "to_netcdf" if suffix == "nc" else "to_zarr")(f"{k}.{suffix}")
    flags = f"0.{suffix} 1.{suffix} --dim time --na-value -999 --overwrite --out s.zarr"
    cube = CUBE.where(CUBE < 1.5)
    run(f"regress {flags} --x time --y heat --bandwidth 8d --plot s.png")
    assert "3 × 2 along lat, site" in capsys.readouterr().out
    ds = fsu.open_result("s.zarr")
    assert_same_values(ds, fsu.regress(cube.time, cube, dim="time", bandwidth="8d"))
    assert ds.height.values.tolist() == [7, 9] and ds.estimate.units == "K"
    run(f"density {flags} --x heat")
    assert_same_values(fsu.open_result("s.zarr"), fsu.density(cube, dim="time"))


def test_yesterday_plus_today(capsys):
    TABLE[:100].query("site != 'NA'").to_csv("old.csv", index=False)
    TABLE[100:].to_csv("new.csv", index=False)
    Path("job.toml").write_text(
        'input = "old.csv"\nx = "a"\ny = "b"\nby = "site"\nbandwidth = 2\nkeep_sums = true\n'
    )
    run("run job.toml --out total.zarr")
    run("run job.toml new.csv --like total.zarr --out today.zarr")
    run("merge total.zarr today.zarr --out total.zarr", 2)
    assert "overwrite" in capsys.readouterr().err
    run("merge total.zarr today.zarr --out total.zarr --overwrite --plot total.png")
    assert "266 used" in capsys.readouterr().out
    run("regress old.csv new.csv --y b --by site --like total.zarr --out whole.zarr")
    merged, whole = map(fsu.open_result, ("total.zarr", "whole.zarr"))
    assert_same_values(merged, whole)
    assert [Path(path).name for path in merged.inputs] == ["old.csv", "new.csv"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("merge a.zarr ./a.zarr --out b.zarr", "given twice"),
        ("merge a.zarr", "No output"),
        ("merge a.zarr rows.csv --out b.zarr", "no finished fsu-dask result"),
        ("density rows.csv --x a --by b --out b.zarr", "nearly as many labels"),
        ("density rows.csv --x site --by a --out b.zarr", "is text"),
        ("density rows.csv --x a --dim row --out b.zarr", "no named dimensions"),
        ("density cube.nc --x heat --dim tim --out b.zarr", "Did you mean 'time'"),
        ("density cube.nc --dim time --out b.zarr", "name the variable"),
        ("density rows.csv --like a.zarr --grid 5 --out b.zarr", "Leave out grid"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(line, message, capsys):
    fsu.save(fsu.density(TABLE.a, keep_sums=True), "a.zarr")
    CUBE.to_netcdf("cube.nc")
    run(line, 2)
    assert message in capsys.readouterr().err and not Path("b.zarr").exists()


def test_the_shipped_jobs():
    shutil.copytree(Path(__file__).parents[2] / "configs", "configs")
    for job in ("groups", "series", "parts", "percentiles"):
        run(f"run configs/weather_{job}.toml --quiet")
    run("run configs/flights_band.toml --quiet")
    lines = Path("configs/weather_parts.toml").read_text().splitlines()
    for line in (line for line in lines if line.startswith("#   fsu-dask ")):
        run(line.removeprefix("#   fsu-dask "))
    merged, rows = fsu.open_result("results/weather_parts.zarr"), pd.read_parquet("configs/weather")
    whole = fsu.regress(rows.dewp, rows.temp, by=rows.origin, like=merged)
    assert_same_values(merged, whole, 1e-7)


@pytest.mark.parametrize("labels", [np.arange(40) % 2, np.resize(["wet", "dry"], 40)])
def test_groups_within_series(labels):
    cube = CUBE.assign_coords(season=("time", labels))
    cube.to_netcdf("cube.nc")
    line = "regress cube.nc --x time --y heat --dim time --by season --bandwidth 9d --out o.zarr"
    assert main(line.split()) == 0
    expected = fsu.regress(cube.time, cube, dim="time", by=cube.season, bandwidth="9d")
    assert_same_values(fsu.open_result("o.zarr"), expected)


@pytest.mark.parametrize(
    ("job", "options", "whole"),
    [
        ("pairs", "--grid 20", lambda like: fsu.pairs(TABLE[["a", "b"]], like=like)["a/b"]),
        ("density", "--at first.csv", lambda like: fsu.density(TABLE, like=like)),
    ],
)
def test_trees_and_points_take_further_rows(job, options, whole):
    TABLE[:100].to_csv("first.csv", index=False)
    TABLE[100:].to_csv("later.csv", index=False)
    for line in (
        f"{job} first.csv --x a --x b {options} --keep-sums --out total.zarr",
        f"{job} later.csv --like total.zarr --out later.zarr",
        "merge total.zarr later.zarr --out total.zarr --overwrite --plot total.png",
    ):
        assert main(line.split()) == 0
    found = fsu.open_result("total.zarr/a/b" if job == "pairs" else "total.zarr")
    assert_allclose(found.density, whole("total.zarr").density, atol=1e-12)
    assert found.attrs["n_samples"] == len(TABLE)
