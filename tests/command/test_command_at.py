"""`--at` adds exact values to a table's rows."""

import datetime
from decimal import Decimal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import feather

import fsu_dask as fsu
from fsu_dask.command import main

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(300, 3)).round(6), columns=["a", "b", "density"])
TABLE = TABLE.assign(site=[f"site {k}" for k in range(300)], h=RANDOM.uniform(0.1, 1, 300).round(6))
TABLE.loc[4, "a"], TABLE.loc[6, "b"] = np.nan, np.nan
FIT = ["regress", "rows.csv", "--x", "a", "--y", "b", "--neighbors", "0.3"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("rows.csv", index=False)
    TABLE[::-7][["site", "a"]].to_parquet("points.parquet", index=False)
    return tmp_path


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_inputs_rows_get_their_values_in_order(suffix, lazy, capsys):
    flags = ["--at", "sample", "--leave-one-out", "--robust", "2", "--plot", "fit.png"]
    with patch.multiple("fsu_dask.readers.source", EAGER_BYTES=0 if lazy else 2**30):
        assert main([*FIT, *flags, "--out", f"fit.{suffix}"]) == 0
    assert "300, the sample's own rows, each left out" in capsys.readouterr().out
    written = getattr(pd, f"read_{suffix}")(f"fit.{suffix}")
    expected = fsu.regress(
        TABLE.a, TABLE.b, neighbors=0.3, at="sample", leave_one_out=True, robust=2
    )
    pd.testing.assert_frame_equal(written[TABLE.columns], TABLE, check_dtype=False)
    assert_allclose(written.estimate, expected.estimate)
    assert_allclose(written.density_smoothed, expected.density)
    assert_allclose(written.gradient_a, expected.gradient[:, 0])
    assert_array_equal(np.flatnonzero(written.estimate.isna()), [4])


def test_a_file_of_points_also_from_a_config(folder):
    assert main([*FIT, "--at", "points.parquet", "--out", "fit.csv"]) == 0
    written, points = pd.read_csv("fit.csv"), TABLE[::-7]
    assert written.site.tolist() == points.site.tolist()
    assert_allclose(
        written.estimate, fsu.regress(TABLE.a, TABLE.b, neighbors=0.3, at=points).estimate
    )
    (folder / "jobs").mkdir()
    (folder / "jobs" / "job.toml").write_text(
        'input = "../rows.csv"\nx = "a"\ny = "b"\nneighbors = 0.3\n'
        'at = "../points.parquet"\nout = "fit.zarr"'
    )
    assert main(["run", "jobs/job.toml"]) == 0
    assert_allclose(fsu.open_result("jobs/fit.zarr").estimate, written.estimate)
    assert main(["run", "jobs/job.toml", "--grid", "5", "--overwrite"]) == 0
    assert fsu.open_result("jobs/fit.zarr").sizes["a"] == 5


@pytest.mark.parametrize("given", ["h", "abramson"])
def test_a_bandwidth_for_each_row(given):
    assert (
        main(["density", "rows.csv", "--x", "a", "--point-bandwidth", given, "--out", "d.zarr"])
        == 0
    )
    expected = fsu.density(TABLE.a, point_bandwidth=TABLE.get(given, given))
    assert_allclose(fsu.open_result("d.zarr").density, expected.density)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--at", "points.parquet", "--out", "points.parquet", "--overwrite"], "would change"),
        (["--at", "sample", "--out", "rows.csv", "--overwrite"], "would change"),
        (["--at", "sample", "--out", "points.parquet"], "exists"),
        (["--at", "absent.csv", "--out", "fit.csv"], "absent.csv"),
        (["--x", "h", "--at", "points.parquet", "--out", "fit.csv"], "Unknown column 'h'"),
        (["--out", "fit.csv"], "--at"),
        (["--point-bandwidth", "h", "--out", "fit.zarr"], "flag of `fsu-dask density`"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(folder, flags, message, capsys):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main([*FIT, *flags]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


STORED = pa.table(
    {
        "a": pa.array([-1, 0, 1], pa.int8()),
        "id": [2**60 + 1, None, 2**60 + 3],
        "price": [Decimal("0.30"), None, Decimal("-999.00")],
        "tags": [["=x"], [], None],
        "place": [{"k": 1}, None, {"k": 2}],
        "kind": pa.array(["u", "v", "u"]).dictionary_encode(),
        "raw": [b"\xff", b"", None],
        "day": [datetime.date(2024, 1, 31)] * 3,
        "when": pa.array([0, 1, None], pa.timestamp("ms", "Asia/Tokyo")),
        "ok": [True, None, False],
        "ratio": [float("inf"), None, 0.5],
    }
)
TYPED = (
    "a,code,zip,id,note,n,fixed,day,stars\n"
    "-1.50,250.10,01234,9007199254740993,NA,1,1.50,2024-01-31,***\n"
    '0,250.1,99999,2,"a, b",NA,-2.25,2024-02-01,\n'
    "1e0,250.00,7,3,,-999,0.10,2024-02-02,**\n"
)


@pytest.fixture(params=["at", "interpolate"])
def passed_on(request):
    def passed_on(points, out):
        if request.param == "at":
            assert main([*FIT, "--at", points, "--out", out]) == 0
        else:
            assert main([*FIT, "--out", "fit.zarr"]) == 0
            assert main(["interpolate", "fit.zarr", points, "--out", out]) == 0
        return pq.read_table(out) if out.endswith("parquet") else Path(out).read_text()

    return passed_on


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
def test_stored_columns_keep_their_types(passed_on, write):
    write(STORED, "stored")
    written = passed_on("stored", "out.parquet")
    assert written.select(STORED.column_names).equals(STORED)
    assert written["estimate"].null_count == 0


def test_stored_columns_of_any_type_go_into_text(passed_on):
    pq.write_table(STORED, "stored")
    first = passed_on("stored", "out.csv").splitlines()[1]
    assert first.startswith(
        '-1,1152921504606846977,0.30,"[""=x""]","{""k"": 1}",u,ff,2024-01-31,'
        "1970-01-01 00:00:00.000Z,true,inf,"
    )


@pytest.mark.parametrize("filler", ["", ",,,,,,,,\n", TYPED.splitlines(keepends=True)[0]])
def test_cells_stay_as_typed(passed_on, filler):
    Path("typed.csv").write_text(TYPED.replace("\n0,", f"\n{filler}0,"))
    written = passed_on("typed.csv", "out.csv").splitlines()
    for line, typed in zip(written, TYPED.splitlines(), strict=True):
        assert line.startswith(typed + ",")


def test_cells_become_numbers_and_dates_only_if_that_loses_nothing(passed_on):
    header, *rows = TYPED.splitlines()
    for number, row in enumerate(rows):
        Path(f"typed{number}.csv").write_text(f"{header}\n{row}\n")
    written = passed_on("typed?.csv", "out.parquet").to_pydict()
    assert written["code"] == ["250.10", "250.1", "250.00"]
    assert written["zip"] == ["01234", "99999", "7"]
    assert written["id"] == [9007199254740993, 2, 3]
    assert written["note"] == ["NA", "a, b", ""]
    assert written["stars"] == ["***", "", "**"]
    assert (written["n"], written["fixed"]) == ([1, None, -999], [1.5, -2.25, 0.1])
    assert written["day"][0] == datetime.datetime(2024, 1, 31)


def test_a_column_that_only_a_later_file_has_is_passed_on(passed_on):
    Path("p1.csv").write_text("a\n0.5\n")
    Path("p2.csv").write_text("site,A\nnorth,1\n")
    written = passed_on("p?.csv", "out.parquet").to_pydict()
    assert (written["a"], written["site"]) == ([0.5, 1], [None, "north"])


def test_labels_in_cells_find_groups_that_are_numbers():
    TABLE.assign(site=["0.50", "2"] * 150).to_csv("rows.csv", index=False)
    assert main([*FIT, "--by", "site", "--out", "fit.zarr"]) == 0
    assert main(["interpolate", "fit.zarr", "rows.csv", "--out", "near.csv"]) == 0
    expected = fsu.interpolate(fsu.open_result("fit.zarr"), TABLE[["a"]], by=[0.5, 2] * 150)
    assert expected.estimate.notnull().sum() > 290
    assert_allclose(pd.read_csv("near.csv").estimate, expected.estimate)
