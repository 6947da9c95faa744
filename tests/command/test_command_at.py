"""`--at` adds exact values to a table's rows."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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
