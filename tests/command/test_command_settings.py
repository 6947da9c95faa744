"""Flags and config files become the right keywords. Nothing is computed here."""

import dataclasses
import datetime
import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fsu_dask import InputError, SmoothingWarning, __version__
from fsu_dask.command import main, settings, values
from fsu_dask.command.config import read_config
from fsu_dask.command.console import printable
from fsu_dask.command.parser import SUBCOMMANDS, parse
from fsu_dask.readers import ReadOptions

ROOT = Path(__file__).parents[2]
TWO = ["hour", "Größe"]


def from_flags(line):
    return parse(["run", "job.toml", *line.split()])[1]


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jobs").mkdir()

    def read(text, encoding="utf-8"):
        Path("jobs/job.toml").write_bytes(text.encode(encoding))
        return read_config("jobs/job.toml")

    return read


@pytest.mark.parametrize(
    ("flags", "toml", "axes", "expected"),
    [
        ("--bandwidth 0.5", "0.5", TWO, 0.5),
        ("--bandwidth Scott", '"scott"', TWO, "scott"),
        ("--bandwidth 1h30min", '"1h30min"', ["t"], "1h30min"),
        ("--bandwidth 1 --bandwidth 2", "[1, 2]", TWO, {"hour": 1.0, "Größe": 2.0}),
        ("--bandwidth 1,2", "[1, 2]", ["t"], {"t": [1.0, 2.0]}),
        ("--bandwidth HOUR=1,2", '{" Hour" = [1, 2]}', TWO, {"hour": [1.0, 2.0]}),
        ("--bandwidth gro\u0308ße=3", '{"GRÖSSE" = 3}', TWO, {"Größe": 3.0}),
        ("--bandwidth hour=1,größe=6h", '[1, "6h"]', TWO, {"hour": 1.0, "Größe": "6h"}),
        ("--grid 96", "96", TWO, 96),
        ("--grid 8,16", "[8, 16]", TWO, {"hour": 8, "Größe": 16}),
        ("--grid -8,16", "[-8, 16]", ["t"], {"t": [-8.0, 16.0]}),
        ("--grid t=8,", "[[8]]", ["t"], {"t": [8.0]}),
        ("--grid 8,", "[8]", ["t"], 8),
        ("--grid 2013-01-01,2013-02-01", "[2013-01-01, 2013-02-01]", ["t"],
         {"t": ["2013-01-01", "2013-02-01"]}),
        ("--bounds -3:3", "[-3, 3]", TWO, {"hour": (-3.0, 3.0), "Größe": (-3.0, 3.0)}),
        ("--bounds 0:1 --bounds −2:", "[[0, 1], [-2, inf]]", TWO,
         {"hour": (0.0, 1.0), "Größe": (-2.0, None)}),
        ("--bounds t=2013-01-01T06:30:00:2013-02-01", "{t = [2013-01-01T06:30:00, 2013-02-01]}",
         ["t"], {"t": ("2013-01-01T06:30:00", "2013-02-01")}),
        ("--bounds 0h:6h", '"0h:6h"', ["t"], {"t": ("0h", "6h")}),
        ("--boundary hour=periodic", '{hour = "periodic"}', TWO, {"hour": "periodic"}),
    ],
)  # fmt: skip
def test_per_axis_values(config, flags, toml, axes, expected):
    name = flags.split()[0][2:]
    for given_as in (from_flags(flags), config(f"{name} = {toml}")):
        assert repr(given_as[name].resolve(name, axes)) == repr(expected)


@pytest.mark.parametrize(
    ("flags", "toml", "expected"),
    [
        ("--neighbors 1", "neighbors = 1", 1),
        ("--neighbors 1.0", "neighbors = 1.0", 1.0),
        ("--neighbors 25%", "neighbors = 0.25", 0.25),
        ("--grid-total 1e6", "grid-total = 1_000_000", 10**6),
        ("--bandwidth-matrix 2,-1;-1,3", "bandwidth_matrix = [[2, -1], [-1, 3]]",
         [[2.0, -1.0], [-1.0, 3.0]]),
        ("--memory-limit 2GiB", 'memory_limit = "2GiB"', "2GiB"),
        ("--no-rotate", "rotate = false", False),
        ("--x 0 --x b", 'x = [0, "b"]', ["0", "b"]),
        ("--na-value -999", 'na_value = "-999"', ["-999"]),
    ],
)  # fmt: skip
def test_plain_values(config, flags, toml, expected):
    ((name, value),) = config(toml).items()
    assert repr(value) == repr(from_flags(flags)[name]) == repr(expected)


numbers = st.floats(allow_nan=False, allow_infinity=False)
moments = st.builds(
    lambda moment, zone, detail: moment.replace(tzinfo=zone).isoformat(timespec=detail),
    st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)),
    st.sampled_from([None, datetime.UTC, datetime.timezone(datetime.timedelta(hours=-3.5))]),
    st.sampled_from(["hours", "minutes", "seconds", "microseconds"]),
)


@given(st.one_of([st.tuples(st.none() | end, st.none() | end) for end in (numbers, moments)]))
def test_bounds_are_cut_at_the_right_colon(ends):
    assert values.interval(":".join("" if end is None else str(end) for end in ends)) == ends


toml_values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text() | st.dates() | st.times(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=6,
)


@given(toml_values)
def test_any_toml_value_is_taken_or_refused_by_name(value):
    for setting in settings.JOB:
        try:
            taken = setting.from_config(value)
            if setting.shape == "per axis":
                taken.resolve(setting.name, ["a"])
                taken.resolve(setting.name, ["a", "b"])
        except InputError as error:
            assert setting.name in str(error)


def test_flags_override_the_file(config):
    job = config('x = ["a", "b"]\nbandwidth = {a = 1, b = 2}\ngrid = 9\nworkers = 2\nrotate = true')

    def merged(flags):
        return settings.override(job, from_flags(flags))

    assert merged("--bandwidth B=5")["bandwidth"].resolve("", ["a", "b"]) == {"a": 1, "b": 5}
    assert merged("--bandwidth 5")["bandwidth"].resolve("", ["a", "b"]) == 5
    assert merged("--x b")["bandwidth"].resolve("", ["b"]) == {"b": 2}
    assert merged("--no-rotate")["rotate"] is False
    displaced = merged("--neighbors 0.1 --grid-total 50 --scheduler-file s.json")
    assert not displaced.keys() & {"bandwidth", "grid", "workers"}


def test_every_reader_option_is_a_flag_and_a_key():
    names = {option.name for option in dataclasses.fields(ReadOptions)}
    assert names <= {setting.name for setting in settings.JOB}
    options = settings.read_options(from_flags("--date-order dmy --comment # --header-line 2"))
    assert options == ReadOptions(date_order="dmy", comment=("#",), header_line=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_config_in_windows_encodings(config, encoding, line_end):
    assert config(f'# job{line_end}x = "Größe"{line_end}', encoding) == {"x": ["Größe"]}


def test_config_pasted_from_a_web_page(config):
    assert config('```toml\nx\xa0= "a\xa0b"\n```\n') == {"x": ["a\xa0b"]}


def test_config_in_a_code_page_says_so(config):
    with pytest.warns(SmoothingWarning, match="read as cp1252"):
        assert config('x = "Größe"', "cp1252") == {"x": ["Größe"]}


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (r'"data\new\temp.csv"', ["jobs/data/new/temp.csv"]),
        (r'"..\Users\a.csv"', ["Users/a.csv"]),
        (r'"data\\a.csv"', ["jobs/data/a.csv"]),
        (r"'data\a.csv'", ["jobs/data/a.csv"]),
        (r'"data\" # a folder', ["jobs/data"]),
        (r'"caf\u00e9.csv"', ["jobs/café.csv"]),
        ('[\n "a\\b.csv", # one\n "s3://b/[k].csv"]', ["jobs/a/b.csv", "s3://b/[k].csv"]),
    ],
)
def test_config_paths_are_relative_to_the_file(config, written, expected):
    job = config(f'input = {written}\ndelimiter = "\\t"')
    assert job == {"input": expected, "delimiter": "\t"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bandwith = 1", "Did you mean 'bandwidth'"),
        ('rotate = "yes"', "rotate takes true or false"),
        ("degree = 1.5", "degree takes a whole number"),
        ("grid = true", "grid takes"),
        ('date_order = "dmyy"', "Did you mean 'dmy'"),
        ("dry-run = true\ndry_run = true", "set twice"),
        ('[job]\nx = "a"', r"Remove the line \[job\]"),
        ("x = “a”", "line 1.*x = “a”"),
        (r'out = "C:\Users\me\a.zarr"', "Windows location"),
        ("\0\1\2\0\0\0\0\xff", "not a text file"),
    ],
)
def test_config_mistakes_are_named(config, text, message):
    with pytest.raises(InputError, match=f"job.toml: .*{message}"):
        config(text)


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_help_has_examples_that_parse(name, capsys):
    assert main([name, "--help"]) == 0
    examples = capsys.readouterr().out.split("examples:\n")[1].splitlines()
    assert {parse(example.split()[1:])[0] for example in examples} == {name}


def test_help_and_version_load_nothing_heavy():
    code = (
        "import json, sys; from fsu_dask.command import main; main(['regress', '--help']);"
        "main(['--version']); print(json.dumps(list(sys.modules)))"
    )
    *_, version, modules = subprocess.check_output([sys.executable, "-c", code]).splitlines()
    assert version.decode() == f"fsu-dask {__version__}"
    assert not {"numpy", "dask", "xarray", "numba", "fsspec"} & set(json.loads(modules))


def test_the_manual_names_every_flag():
    manual = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    assert [s.flag for s in settings.JOB[1:] if f"`{s.flag}" not in manual] == []


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:se/cret@bucket/a.csv", "s3://bucket/a.csv"),
        ("https://me:p@ss@host:80/a.csv?sig=abc&x=1 next", "https://host:80/a.csv next"),
        ("zip://a.csv::ftp://token@host/a.zip", "zip://a.csv::ftp://host/a.zip"),
        ("https://host:80/me@2x.csv", "https://host:80/me@2x.csv"),
        ("s3://bucket/part-?.csv", "s3://bucket/part-?.csv"),
        ("name\x1b[2J", "name\\x1b[2J"),
    ],
)
def test_printed_text_has_no_credentials_or_control_codes(text, shown):
    assert printable(text) == shown
