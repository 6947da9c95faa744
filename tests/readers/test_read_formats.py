"""JSON Lines, Arrow, FITS and ECSV; formats that are refused; folders; long integers."""

import datetime
import gzip
import json
import pickle
import sys

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from numpy.testing import assert_array_equal
from test_read_text import cut_small

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.errors import InputError
from fsu_dask.readers import expand_inputs

N = 30
LONG = 1234567890123456780
TABLE = {
    "x": [k / 4 for k in range(N)],
    "site": [f"s{k // 10}" for k in range(N)],
    "id": [None if k == 20 else LONG + k % 3 for k in range(N)],
}


def write_ipc(path, opener):
    table = pa.table(TABLE | {"site": pa.array(TABLE["site"]).dictionary_encode()})
    with opener(path, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
        writer.write_table(table, max_chunksize=7)


def write_astropy(path):
    ids = MaskedColumn([own or 0 for own in TABLE["id"]], mask=[not own for own in TABLE["id"]])
    Table(TABLE | {"id": ids}).write(path)


def write_netcdf(path):
    columns = TABLE | {"id": [own or -1 for own in TABLE["id"]]}
    dataset = xr.Dataset({name: ("row", values) for name, values in columns.items()})
    dataset["id"].attrs["_FillValue"] = -1
    dataset.to_netcdf(path)


ROWS = [dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)]
LINES = "".join(json.dumps(row) + "\n" for row in ROWS)
WRITERS = {
    "a.jsonl": lambda path: path.write_text(LINES),
    "a.json": lambda path: path.write_text(LINES, "utf-16", newline="\r\n"),
    "a.ndjson.gz": lambda path: path.write_bytes(gzip.compress(LINES.encode("utf-8-sig"))),
    "a.feather": lambda path: write_ipc(path, pa.ipc.new_file),
    "stream": lambda path: write_ipc(path, pa.ipc.new_stream),
    "a.fits": write_astropy,
    "a.fits.gz": write_astropy,
    "a.ecsv": write_astropy,
    "a.parquet": lambda path: pq.write_table(pa.table(TABLE), path, row_group_size=7),
    "a.nc": write_netcdf,
    "a.csv": lambda path: path.write_text(
        "x,site,id\n" + "".join(f"{row['x']},{row['site']},{row['id']}\n" for row in ROWS)
    ),
}


@pytest.fixture(params=["whole", "in blocks"])
def read(request, monkeypatch):
    if request.param == "in blocks":
        cut_small(monkeypatch, 128)

    def read(path, names=None, **options):
        columns = pickle.loads(pickle.dumps(fsu.read(path, names, **options)))
        (table,) = dask.compute(columns, scheduler="sync")
        return {name: np.asarray(column).tolist() for name, column in table.items()}

    return read


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, read, name):
    WRITERS[name](tmp_path / name)
    assert read(tmp_path) == TABLE
    assert read(tmp_path, ["ID", "x"]) == {"ID": TABLE["id"], "x": TABLE["x"]}


@pytest.mark.usefixtures("read")
@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.nc", "a.csv"])
def test_long_labels_stay_apart(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    out = tmp_path / "o.zarr"
    flags = ["--x", "x", "--by", "id", "--na-value", str(LONG), "--bandwidth", "1"]
    assert main(["density", str(path), *flags, "--out", str(out)]) == 0
    assert list(map(int, fsu.open_result(out)["id"].values)) == [LONG + 1, LONG + 2]


def test_long_integers_with_a_gap_still_make_an_axis(tmp_path):
    WRITERS["a.csv"](tmp_path / "a.csv")
    assert fsu.density(fsu.read(tmp_path, "id"), bandwidth=1e4).attrs["n_samples"] == N - 1


def test_long_integers_of_different_types(tmp_path, read):
    pq.write_table(pa.table({"id": pa.array([2**63 + 9] * 9, pa.uint64())}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"id": [-LONG - 1]}), tmp_path / "2.parquet")
    pq.write_table(pa.table({"id": [7.0, None]}), tmp_path / "3.parquet")
    assert read(tmp_path)["id"] == [2**63 + 9] * 9 + [-LONG - 1, 7, None]
    (tmp_path / "a.jsonl").write_text(f'{{"id": {2**63 + 9}}}\n{{"id": 1}}\n')
    assert read(tmp_path / "a.jsonl")["id"] == [2**63 + 9, 1]


def test_long_integers_that_come_late_are_never_rounded(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("id\n" + "7\n" * 40_000 + f"{LONG + 1}\n")
    assert fsu.read(tmp_path)["id"].values[-1] == LONG + 1
    cut_small(monkeypatch, 2**14)
    with pytest.raises(InputError, match="over 15 digits"):
        fsu.read(tmp_path)["id"].compute()


def test_categories_as_polars_writes_them(tmp_path, read):
    polars = pytest.importorskip("polars", reason="only it writes dictionaries of string views")
    if int(pa.__version__.partition(".")[0]) < 18:
        pytest.skip("pyarrow can't convert string views")
    frame = polars.DataFrame(TABLE, schema_overrides={"site": polars.Categorical})
    frame.write_ipc(tmp_path / "a.arrow")
    assert read(tmp_path) == TABLE


def test_json_lines_as_programs_write_them(tmp_path, read):
    rows = [{"n": 1, "t": "2024-01-01T01:00:00+01:00", "note": "NaN"}] * 9
    rows += [{"t": "2024-01-02T00:00:00.5Z", "n": float("nan")}, {"n": 2.5}]
    (tmp_path / "a.jsonl").write_text("\n\n".join(map(json.dumps, rows)))
    (tmp_path / "b.jsonl").touch()
    table = read(tmp_path)
    assert_array_equal(table["n"], [1] * 9 + [np.nan, 2.5])
    late = datetime.datetime(2024, 1, 2, microsecond=500_000)
    assert table["t"][-3:] == [datetime.datetime(2024, 1, 1), late, None]
    assert table["note"][-3:] == ["NaN", None, None]


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv"])
def test_astronomers_columns(tmp_path, read, name):
    columns = {"flux": [[1.0, 2], [3, 4]], "t": Time(["2024-01-01", "2024-01-02"])}
    Table(columns, units={"flux": "mJy"}).write(tmp_path / name)
    assert read(tmp_path, "flux[1]") == {"flux[1]": [2, 4]}
    assert fsu.read(tmp_path)["flux[0]"].attrs["units"] == "mJy"
    assert np.asarray(fsu.read(tmp_path)["t"])[1] == np.datetime64("2024-01-02")


def test_the_tables_of_a_fits_file(tmp_path, read):
    scaled = fits.BinTableHDU.from_columns([fits.Column("v", "I", array=[1, 2])], name="RAW")
    scaled.header.update(TSCAL1=0.5, TZERO1=10.0)
    uneven = fits.Column("runs", "PJ()", array=np.array([[1], [2, 3]], object))
    other = [fits.Column("v", "E", array=[3, 4]), fits.Column("w", "E", array=[5, 6]), uneven]
    units = [fits.PrimaryHDU(np.ones(3)), scaled, fits.BinTableHDU.from_columns(other)]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    assert read(tmp_path, "w") == {"w": [5, 6]}
    assert read(tmp_path, "v", sheet="raw") == {"v": [10.5, 11]}
    with pytest.raises(InputError, match="--sheet: 'RAW', 2"):
        read(tmp_path, "v")
    units[0].writeto(tmp_path / "a.fits", overwrite=True)
    with pytest.raises(InputError, match="holds no table"):
        read(tmp_path)


@pytest.mark.parametrize("name", ["a.jsonl", "a.feather", "stream", "a.fits", "a.ecsv"])
def test_large_files_come_in_blocks(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    cut_small(monkeypatch, 128)
    column = fsu.read(tmp_path, "x")["x"]
    assert getattr(column, "data", column).npartitions > 3


def test_fits_without_its_extra(tmp_path, monkeypatch):
    write_astropy(tmp_path / "a.fits")
    monkeypatch.setitem(sys.modules, "astropy", None)
    with pytest.raises(InputError, match=r'pip install "\.\[astronomy\]"'):
        fsu.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "data", "named"),
    [
        ("a.json", json.dumps(ROWS).encode(), "is JSON"),
        ("a.txt", json.dumps(TABLE, indent=1).encode("utf-16"), "is JSON"),
        ("a.gz", gzip.compress(json.dumps([[1, 2], [3, 4]]).encode()), "is JSON"),
        ("a.json", b"[1,2,\n3,4]", r"is a \.json file"),
        ("a.xls", b"<html><table><tr><td>1,2", "XML or HTML"),
        ("a.yaml", b"a: 1\nb: 2\n", r"is a \.yaml file"),
        ("a.csv.gz", gzip.compress(b"PAR1"), "compressed parquet"),
        ("a.dta", bytes(range(32)) * 9, r"a\.dta is not text"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, data, named):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=named):
        fsu.read(tmp_path / name)


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def test_a_folder_gives_its_data_whatever_the_names(tmp_path):
    data = ["_2023.csv", "_old/a.csv", "credits.txt", "notes.csv", "part-2", "readme-counts.tsv"]
    fill(tmp_path, dict.fromkeys(data, "day,amount\n1,2\n"))
    fill(tmp_path, dict.fromkeys([".cache/a.csv", "~$a.csv", "_temporary/a.csv"], "day,amount\n"))
    fill(tmp_path, dict.fromkeys(["README.txt", "LICENSE", "a.md", "_SUCCESS"], "On the amount\n"))
    assert expand_inputs([tmp_path]) == [str(tmp_path / name) for name in data]
    assert expand_inputs([f"{tmp_path}/**/a.csv"]) == [str(tmp_path / "_old/a.csv")]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.csv.bak", "mixes .bak and csv"), ("b.xls", "mixes"), ("_delta_log/0.json", "Delta")],
)
def test_a_folder_is_refused_rather_than_read_in_part_or_twice(tmp_path, name, message):
    fill(tmp_path, dict.fromkeys(["a.csv", name], "day,amount\n1,2\n"))
    with pytest.raises(InputError, match=message):
        expand_inputs([tmp_path])


def test_links_are_followed_and_count_once(tmp_path):
    fill(tmp_path, {"elsewhere/a.csv": "", "runs/b.csv": ""})
    (tmp_path / "runs/a").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "runs/latest.csv").symlink_to(tmp_path / "runs/b.csv")
    for given in ("runs", "runs/**/*.csv"):
        found = expand_inputs([tmp_path / given])
        assert found == [str(tmp_path / "runs/a/a.csv"), str(tmp_path / "runs/b.csv")]


def test_a_result_that_has_lost_a_chunk_is_no_input(tmp_path):
    fsu.save(fsu.density({"x": TABLE["x"]}, bandwidth=1, grid=5), tmp_path / "a.zarr")
    assert fsu.read(tmp_path / "a.zarr", "density")["density"][2] > 0
    (tmp_path / "a.zarr/density/c/0").unlink()
    with pytest.raises(InputError, match="density/c/0 can't be found"):
        fsu.read(tmp_path / "a.zarr", "density")


def test_a_key_that_comes_late_in_large_json_lines(tmp_path, monkeypatch):
    (tmp_path / "a.jsonl").write_text('{"x": 1.5}\n' * 2**17 + '{"x": 2, "late": 3}\n')
    cut_small(monkeypatch, 2**19)
    assert fsu.read(tmp_path, "x")["x"].compute()[-1] == 2
    with pytest.raises(InputError, match="the key 'late' comes late"):
        fsu.read(tmp_path)["x"].compute()
