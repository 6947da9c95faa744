"""The command from files to files, against the public functions."""

import csv
import errno
import inspect
import io
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fsu_dask as fsu
from fsu_dask.command import columns, main, outputs, settings, tables
from fsu_dask.readers import joining, source

ROOT = Path(__file__).parents[2]
FIT = "regress data.csv --x a --y y --bandwidth 1 --grid 20 --out fit.zarr"


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(400, 3)).round(4), columns=["a", "b", "y"])
    table["w"] = random.integers(1, 5, 400)
    table["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(400), "h")
    table["label"] = [f"row {index}" for index in range(400)]
    table.to_csv("data.csv", index=False)
    return table


@pytest.fixture
def run(data, capsys):
    def run(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def parts(run, data):
    """A folder of input, with a link to it and a link out of it."""
    for folder in ("parts", "elsewhere"):
        Path(folder).mkdir()
        data.to_csv(f"{folder}/1.csv", index=False)
    data.to_csv("memory://own/1.csv", index=False)
    Path("link").symlink_to("parts")
    Path("parts/more").symlink_to("../elsewhere")
    run(FIT)


@pytest.fixture
def chunk_reads(data, monkeypatch):
    """Make small inputs stream as large ones do, and list each read of a chunk."""
    Path("parts").mkdir()
    for part in range(8):
        data[50 * part : 50 * (part + 1)].to_csv(f"parts/{part}.csv", index=False)
        data[50 * part : 50 * (part + 1)].to_parquet(f"parts/{part}.parquet")
    monkeypatch.setattr(source, "EAGER_BYTES", 0)
    monkeypatch.setattr(source, "BLOCK_BYTES", 1024)
    reads, read = [], joining._Chunk.__call__
    monkeypatch.setattr(
        joining._Chunk, "__call__", lambda chunk, index=0: reads.append(index) or read(chunk, index)
    )
    return reads


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("flags", "x", "y", "keywords"),
    [
        ("--bandwidth A=0.5 --bandwidth b=1 --bounds -3:3 --kernel biweight --combine additive",
         "ab", "", {"bandwidth": [0.5, 1], "bounds": [(-3, 3)] * 2, "kernel": "biweight",
                    "combine": "additive"}),
        ("--neighbors 50 --spacing quantile", "a", "", {"neighbors": 50, "spacing": "quantile"}),
        ("--neighbors 0.3 --rotate", "ab", "y", {"neighbors": 0.3, "rotate": True}),
        ("--bandwidth-matrix '1,0.5;0.5,2'", "ab", "", {"bandwidth_matrix": [[1, 0.5], [0.5, 2]]}),
        ("--grid 1,-1,0 --bandwidth 1,2,3", "a", "y", {"grid": [[1, -1, 0]],
                                                      "bandwidth": [[1, 2, 3]]}),
        ("--bandwidth 36h --bounds 2020-01-02T06:00:2020-01-09", "t", "yb",
         {"bandwidth": "36h", "bounds": {"t": ("2020-01-02T06:00", "2020-01-09")}}),
        ("--bandwidth 1 --bounds -5: --boundary reflect --standard-error", "a", "",
         {"bandwidth": 1, "bounds": {"a": (-5, None)}, "boundary": "reflect",
          "standard_error": True}),
        ("--bandwidth plugin", "a", "", {"bandwidth": "plugin"}),
        ("--bandwidth cv", "a", "", {"bandwidth": "cv"}),
        ("--bandwidth 1 --bounds b=0:3 --boundary b=periodic --standard-error", "ab", "y",
         {"bandwidth": 1, "bounds": {"b": (0, 3)}, "boundary": {"b": "periodic"},
          "standard_error": True}),
        ("--kernel gaussian --tolerance 1e-4 --degree 2 --ridge 0.1 --lasso 0.01", "a", "y",
         {"kernel": "gaussian", "tolerance": 1e-4, "degree": 2, "ridge": 0.1, "lasso": 0.01}),
    ],
)  # fmt: skip
def test_flags_give_the_result_of_the_functions(run, data, flags, x, y, keywords):
    columns = " ".join([*(f"--x {name}" for name in x), *(f"--y {name}" for name in y)])
    method = "regress" if y else "density"
    grid = "" if "grid" in keywords else "--grid 12"
    run(f"{method} data.csv {columns} --weights w {grid} {flags} --out r.zarr")
    responses = [data[list(y)] if len(y) > 1 else data[y]] if y else []
    keywords = {"grid": 12, "weights": data["w"]} | keywords
    expected = getattr(fsu, method)(data[list(x)], *responses, **keywords)
    xr.testing.assert_allclose(xr.open_zarr("r.zarr").load(), expected, rtol=1e-10)


def test_a_config_file_gives_the_result_of_the_functions(run, data):
    Path("job.toml").write_text(
        'input = "data.csv"\nx = ["a", "b"]\ny = "y"\nweights = "w"\nout = "r.zarr"\n'
        'kernel = "gaussian"\ntolerance = 1e-5\nbandwidth = [0.8, 0.5]\ngrid = 9\n'
        'boundary = ["reflect", "periodic"]\nbounds = { a = [-5, inf], b = [0, 4] }\n'
        'standard_error = true\nquiet = true\nmemory_limit = "1GiB"\n'
    )
    assert run("run job.toml") == ("", "")
    expected = fsu.regress(
        data[["a", "b"]], data["y"], weights=data["w"], kernel="gaussian", tolerance=1e-5,
        bandwidth=[0.8, 0.5], grid=9, boundary=["reflect", "periodic"],
        bounds=[(-5, None), (0, 4)], standard_error=True,
    )  # fmt: skip
    xr.testing.assert_allclose(xr.open_zarr("r.zarr").load(), expected, rtol=1e-10)


def test_a_grid_that_misses_the_data_is_reported(run):
    assert "no data near any" in run("density data.csv --x a --bounds 50:60 --out r.zarr").out


def test_a_picture_may_be_a_url(run):
    job = "density data.csv --x a --plot memory://pictures/a.png"
    run(job)
    run(job, status=2)
    assert fsspec.filesystem("memory").cat("pictures/a.png").startswith(b"\x89PNG")


def test_every_keyword_of_the_functions_is_a_setting():
    keywords = {
        name for f in (fsu.density, fsu.regress) for name in inspect.signature(f).parameters
    }
    keywords -= {"x", "y", "weights"}
    assert keywords == {setting.name for setting in settings.KEYWORDS}


def test_without_x_the_other_columns_are_the_axes(run, data):
    np.save("data.npy", data[["a", "y", "b"]].to_numpy())
    printed = run("regress data.npy --y 1 --grid 8 --bandwidth 2 --out r.zarr")
    assert xr.open_zarr("r.zarr")["estimate"].dims == ("x0", "x2")
    assert "400 used" in printed.out


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_lazy_job_reads_no_more_for_its_plot_and_summary(run, data, chunk_reads, suffix):
    job = f"regress 'parts/*.{suffix}' --x a --y y --bandwidth 1 --grid -1,0,1"
    run(f"{job} --out bare.zarr --quiet")
    bare_reads = len(chunk_reads)
    printed = run(f"{job} --out r.zarr --plot r.png")
    assert len(chunk_reads) == 2 * bare_reads > 0
    assert "regression of y on a" in printed.out
    expected = fsu.regress(data["a"], data["y"], bandwidth=1, grid=[[-1, 0, 1]])
    xr.testing.assert_allclose(xr.open_zarr("r.zarr").load(), expected)


def test_quiet_says_only_that_rows_were_dropped(run, data):
    assert run(f"{FIT} --quiet --plot fit.svg") == ("", "")
    data.loc[:2, "y"] = np.nan
    data.to_csv("data.csv", index=False)
    dropped = "fsu-dask: dropped 3 of 400 rows with missing or infinite values.\n"
    assert run(f"{FIT} --quiet --overwrite") == ("", dropped)
    assert run(f"{FIT} --overwrite").err == dropped


def test_a_warning_is_one_plain_line(run):
    with fsspec.open("memory://warn/data.csv", "w") as stream:
        stream.write("a\n1\n2\n3\n500\n1000000\n")
    job = "density memory://warn/data.csv --bandwidth 1 --grid 8 --out r.zarr --overwrite"
    assert re.fullmatch(r"fsu-dask: warning: [^\n]*grid[^\n]*\n", run(job).err)
    assert run(f"{job} --quiet").err == ""


def test_dry_run_prints_the_plan_and_writes_nothing(run, data):
    before = files()
    printed = run(f"{FIT} --plot fit.png --dry-run")
    assert printed.out.strip() == fsu.explain(data["a"], data["y"], bandwidth=1, grid=20).strip()
    assert files() == before


@pytest.mark.parametrize(
    "job",
    [
        "density parts --x a --at sample --out parts/new.csv",
        "density parts --x a --out parts/deep/new.zarr",
        "density link --x a --out parts/new.nc",
        "density parts --x a --out link/new.nc",
        "density parts --x a --at sample --out elsewhere/new.csv",
        "density 'parts/*.csv' --x a --at sample --out link/new.csv",
        "density 'part?' --x a --at sample --out party/new.csv",
        "density '**/1.csv' --x a --at sample --out new/deep/1.csv",
        "density data.csv --x a --at parts --out parts/new.csv",
        "density 'memory://own/*' --x a --out memory://own/new.zarr",
        "density memory://own --x a --at sample --out memory://own/new.csv",
        "interpolate fit.zarr parts --out parts/new.csv",
    ],
)
def test_an_output_that_a_later_run_would_read_is_refused(run, parts, job):
    before = files()
    assert "a later run would read it" in run(job, status=2).err
    assert files() == before


@pytest.mark.parametrize(
    "job",
    [
        "density 'parts/*.csv' --x a --out parts/new.zarr",
        "density 'parts/*.csv' --x a --at sample --out parts/deep/new.csv",
        "density parts/1.csv --x a --at sample --out parts/new.csv",
        "density parts --x a --at sample --out parts/.hidden/new.csv",
        "density parts --x a --at sample --out parts/../parts2/new.csv",
    ],
)
def test_an_output_beside_the_input_leaves_its_rows_as_they_were(run, parts, job):
    source = shlex.split(job)[1]
    before = fsu.read(source, "a")["a"]
    run(job)
    np.testing.assert_array_equal(fsu.read(source, "a")["a"], before)


def test_a_users_variable_stops_a_job_before_its_input_is_read(run):
    run(FIT)
    fsu.save(fsu.open_result("fit.zarr").assign(mine=1.5), "fit.zarr", overwrite=True)
    assert "holds 'mine'" in run(f"{FIT} --overwrite --weights absent", status=2).err
    assert fsu.open_result("fit.zarr").mine == 1.5


def test_a_run_whose_result_is_replaced_at_once_has_succeeded(run, chunk_reads, monkeypatch):
    def and_replace(store):
        opened = fsu.open_result(store)
        fsu.save(opened, store, overwrite=True)
        return opened

    monkeypatch.setattr(outputs, "open_result", and_replace)
    assert "Wrote a.zarr" in run("density 'parts/*.csv' --x a --at sample --out a.zarr").out


def test_info_shows_how_a_result_was_made_without_credentials(run):
    url = "memory://me:hunter2@host/data.csv"
    with fsspec.open(url, "wb") as stream:
        stream.write(Path("data.csv").read_bytes())
    run(FIT.replace("data.csv", url) + " --weights w --decimal .")
    shown = run("info fit.zarr").out
    for part in ("fsu-dask regress memory://host/data.csv --x a", "20 points", "decimal = '.'"):
        assert part in shown
    assert b"hunter2" not in b"".join(files().values())


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF")])
def test_plot(run, suffix, start):
    run(FIT)
    run(f"plot fit.zarr --out new/fit.{suffix}")
    assert Path(f"new/fit.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("densty data.csv", "Did you mean 'density'"),
        ("density data.csv --x a --bandwith 1", "Did you mean --bandwidth"),
        ("density data.csv --x a --degree 1", "flag of `fsu-dask regress`"),
        ("density data.csv --x a", "--out"),
        ("density data.csv --x a b --out r.zarr", "--x a --x b"),
        ("density data.csv --x lable --out r.zarr", "Did you mean 'label'"),
        ("density data.csv --x label --out r.zarr", "label"),
        ("density data.csv --x a --out r.csv", "Zarr store"),
        ("density data.csv --x a --out .  --overwrite", "."),
        ("density data.csv --x a --out r.zarr --plot r.zarr/r.png", "would change r.zarr"),
        ("density data.csv --x a --out r.zarr --plot r.gif", ".png, .svg or .pdf"),
        ("density data.csv --x a --plot odd://host/r.png", "Check its spelling"),
        ("density data.csv --x a --out r.zarr --plot old.png/r.png", "Can't write"),
        ("density data.csv --x a,b --out r.zarr", "--x a --x b"),
        ("density data.csv --out r.zarr", "every column is an axis"),
        ("density data.csv --x a -o r.zarr", "Did you mean --out"),
        ("density --input data.csv --x a --out r.zarr", "Usage: fsu-dask density INPUT"),
        ("density data.csv --x a --out r.zarr --rotate true", "--rotate takes no value"),
        ("density data.csv --x a --x b --bandwidth 0.5 1.5", "--bandwidth 0.5 --bandwidth 1.5"),
        ("density data.csv --x a --out r.zarr --bandwidth a = 1", "without spaces"),
        ("density data.csv --x a --out r.zarr --bandwidth a:1", "AXIS=VALUE"),
        ("density data.csv --x a --x b --out r.zarr --rotate --grid a=9", "its components"),
        ("density data.csv --x a --out r.zarr --weights t", "column 't'"),
        ("run", "required: CONFIG. "),
        ("density data.csv --x a --out r.zarr --plot old.png", "--overwrite"),
        ("density data.csv --x a --out r.zarr --bounds 0-24", "LOW:HIGH"),
        ("density data.csv --x a --out r.zarr --bandwidth -1", "bandwidth"),
        ("density data.csv --x a --out r.zarr --bandwidth c=1", "'c'"),
        ("density data.csv --x a --x b --out r.zarr --grid 1,2,3", "3 values"),
        ("density data.csv --x a --out r.zarr --memory-limit 4", "2GiB"),
        ("density missing.csv --out r.zarr", "missing.csv"),
        ("regress data.csv --x a --out r.zarr", "--y"),
        (FIT, "overwrite"),
        ("run missing.toml", "missing.toml"),
        ("run data.csv", "TOML"),
        ("info data.csv", "data.csv"),
        ("plot fit.zarr --out old.png", "--overwrite"),
        ("plot fit.zarr --out fit.zarr/a.png", "would change"),
        ("interpolate fit.zarr data.csv --out data.csv --overwrite", "would change"),
        ("interpolate fit.zarr data.csv --out link.csv --overwrite", "would change"),
        ("interpolate fit.zarr data.csv --x a --x b", "once for each axis"),
        ("interpolate fit.zarr worded.csv --out r.csv", "line 3"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, line, message):
    run(FIT)
    Path("old.png").write_text("mine")
    Path("worded.csv").write_text("a,b\n1,2\noops,3\n4,5\n")
    os.link("data.csv", "link.csv")
    before = files()
    assert message in run(line, status=2).err
    assert files() == before


def test_targets_are_checked_before_reading(run, monkeypatch):
    run(FIT)
    monkeypatch.setattr(columns, "read_columns", lambda *_, **__: pytest.fail("read too early"))
    run(FIT, status=2)


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), 2, "error: old.csv: No space left"),
        (MemoryError(), 2, "error: Out of memory"),
        (signal.SIGINT, 130, "stopped"),
        (signal.SIGTERM, 143, "stopped"),
        (ZeroDivisionError(), 1, "error: Unexpected ZeroDivisionError"),
    ],
)
def test_a_failed_write_leaves_the_old_file(run, monkeypatch, failure, status, message):
    def write_half(_, stream):
        stream.write(b"half")
        if isinstance(failure, Exception):
            raise failure
        signal.raise_signal(failure)

    run(FIT)
    Path("old.csv").write_text("mine")
    before = files()
    monkeypatch.setattr(tables, "write_csv", write_half)
    # A shell starts background jobs with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    printed = run("interpolate fit.zarr data.csv --out old.csv --overwrite", status)
    signal.signal(signal.SIGINT, previous)
    assert printed.err.startswith(f"fsu-dask: {message}")
    assert files() == before


def test_a_closed_pipe_ends_in_silence(run):
    run(FIT)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fsu_dask", "interpolate", "fit.zarr", "data.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("points", ["parts/*.csv", "parts/*.parquet"])
@pytest.mark.parametrize(("out", "method"), [("v.csv", "linear"), ("v.parquet", "idw")])
def test_interpolate_streams_in_row_order(run, data, chunk_reads, points, out, method):
    result = fsu.regress(data[["a", "t"]], data[["y", "b"]], bandwidth=[2, "5d"], grid=9)
    fsu.save(result, "fit.zarr")
    run(f"interpolate fit.zarr '{points}' --out {out} --method {method}")
    assert sorted(chunk_reads) == list(range(len(chunk_reads))) != [0]
    found = pd.read_csv(out, parse_dates=["t"]) if out == "v.csv" else pd.read_parquet(out)
    pd.testing.assert_frame_equal(found[data.columns], data, check_dtype=False)
    expected = fsu.interpolate(result, data[["a", "t"]], method=method)
    np.testing.assert_allclose(found["estimate_b"], expected["estimate"].sel(response="b"))
    gradient = expected["gradient"].sel(response="y", axis="a")
    np.testing.assert_allclose(found["gradient_y_a"], gradient)


def test_interpolate_keeps_incomplete_rows_and_clashing_columns(run):
    run(FIT)
    Path("points.csv").write_text("where,estimate\n0,=1+1\n,b\n99,c\n")
    found = pd.read_csv(io.StringIO(run("interpolate fit.zarr points.csv --x Where").out))
    assert list(found["estimate"]) == ["'=1+1", "b", "c"]
    assert list(found["estimate_interpolated"].notna()) == [True, False, False]


@given(st.text(" \t\r\n=+-@＝a1\"',", min_size=1, max_size=6))
def test_csv_text_is_kept_but_is_never_a_formula(text):
    stream = io.BytesIO()
    tables.write_csv([pa.table({text: pa.array([text], pa.large_string()), "n": [-1.5]})], stream)
    header, row = csv.reader(io.StringIO(stream.getvalue().decode(), newline=""))
    is_formula = text[0] in "\t\r\n" or text.lstrip().startswith(tuple("=+-@＝"))
    is_formula &= not re.fullmatch(r" *([-+][1,]+|-+) *", text)  # a number, or dashes for none
    assert header[0] == row[0] == "'" * is_formula + text
    assert row[1] == "-1.5"


@pytest.fixture
def clone(run):
    shutil.copytree(ROOT / "configs", "configs")


def test_the_flights_job_runs_twice(run, clone):
    for _ in range(2):
        printed = run("run configs/flights.toml")
    assert "9,430 of 336,776" in printed.err
    assert Path("results/flights.png").read_bytes().startswith(b"\x89PNG")
    delay = xr.open_zarr("results/flights.zarr")["estimate"]
    assert delay.attrs == {"long_name": "arrival delay", "units": "min"}
    assert delay.sel(hour=3).isnull().all()
    assert delay.sel(hour=7).mean() < 0 < 10 < delay.sel(hour=20).mean()


@pytest.mark.parametrize("job", sorted(path.stem for path in ROOT.glob("configs/paper_*.toml")))
def test_the_paper_jobs_run(run, clone, job):
    run(f"run configs/{job}.toml --grid-total 700")
    result = xr.open_zarr(f"results/{job}.zarr")
    assert (result["density"].ndim, result.attrs["n_samples"]) == (int(job[-2]), 20_000)
    assert ("estimate" in result) == ("regress" in job)


def test_the_shipped_sample_follows_the_paper(data):
    script = ROOT / "scripts" / "simulate_sample.py"
    subprocess.run([sys.executable, script, "20000", "fresh.parquet"], check=True)
    for sample in map(pd.read_parquet, ["fresh.parquet", ROOT / "configs/paper_sample.parquet"]):
        total = sample["x1"] + sample["x2"]
        noise = sample["y2"] - total - np.exp(-16 * total**2)
        assert [sample["x6"].var(), noise.var()] == pytest.approx([0.6, 0.7], rel=0.04)


def test_the_examples_of_the_manual_run(run, clone):
    manual = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    for line in re.findall(r"^fsu-dask (.*)", manual, re.MULTILINE):
        run(line)
    Path("configs/job.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    run("run configs/job.toml")
    assert len(pd.read_parquet("fitted.parquet")) == 336_776


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--bandwidth 0.3 --no-extrapolate", {"bandwidth": 0.3, "extrapolate": False}),
        (
            "--bandwidth normal_reference --extrapolate",
            {"bandwidth": "normal_reference", "extrapolate": True},
        ),
    ],
)
def test_extrapolate_is_a_flag_both_ways(run, data, flags, keywords):
    run(f"regress data.csv --x a --y y {flags} --out fit.zarr")
    expected = fsu.regress(data[["a"]], data["y"], **keywords)
    np.testing.assert_allclose(xr.open_zarr("fit.zarr").estimate, expected.estimate)
    assert re.search(rf"extrapolate +{keywords['extrapolate']:d}", run("info fit.zarr").out)


@pytest.mark.parametrize(("value", "stored"), [("true", 1), ("false", 0), ('"auto"', 0)])
def test_extrapolate_is_a_key(run, value, stored):
    job = f'input = "data.csv"\nx = "a"\ny = "y"\nout = "fit.zarr"\nextrapolate = {value}\n'
    Path("job.toml").write_text(job)
    run("run job.toml")
    assert xr.open_zarr("fit.zarr").attrs["extrapolate"] == stored


def test_info_says_how_a_default_bandwidth_was_chosen(run):
    run("regress data.csv --x a --y y --out fit.zarr")
    assert "chosen as the width of least error in cross-validation" in run("info fit.zarr").out


def test_a_streamed_fit_stays_in_the_range_of_y(run, data, chunk_reads):
    printed = run("regress parts/*.parquet --x a --x b --y y --bandwidth 0.5 --out fit.zarr")
    estimate = xr.open_zarr("fit.zarr").estimate
    assert not printed.err and data.y.min() <= estimate.min() and estimate.max() <= data.y.max()
