"""Delimited text: every everyday form gives the clean file's columns, or a message that helps."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import os
import pickle
import re
import unicodedata
import zipfile

import dask
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import ReadOptions, block_cache, content, read_columns, source
from fsu_dask.readers.text import boundaries, census, reader, table
from fsu_dask.runtime import scratch

CLEAN = (
    "site,Höhe,depth,day\n"
    "north,1234.5,-1.25,2024-01-31\n"
    "south,17,,2024-02-01\n"
    "east,2500000.75,3.5,2024-12-25\n"
)
NAMES = ["Höhe", "depth", "day"]
EXPECTED = [
    np.array([1234.5, 17, 2500000.75]),
    np.array([-1.25, np.nan, 3.5]),
    np.array(["2024-01-31", "2024-02-01", "2024-12-25"], "datetime64[us]"),
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


def read(folder, data, names, **options):
    path = folder / "table.csv"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    columns = read_columns([str(path)], names, ReadOptions(**options))
    return [np.asarray(each) for each in dask.compute(*columns.values(), scheduler="sync")]


def column(folder, cells, delimiter="\t", **options):
    text = f"id{delimiter}v\n" + "".join(f"r{delimiter}{cell}\n" for cell in cells)
    return read(folder, text, ["v"], **options)[0]


def assert_columns(found, expected):
    assert [each.dtype for each in found] == [each.dtype for each in expected]
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(one, other)


def cut_small(patch, size):
    """Make a small file go the way of a huge one."""
    patch.setattr(source, "EAGER_BYTES", 0)
    patch.setattr(source, "BLOCK_BYTES", size)
    patch.setattr(reader, "BLOCK_BYTES", size)
    patch.setattr(boundaries, "BLOCK_BYTES", size)
    patch.setattr(table, "PIECE_BYTES", max(1, size // 2))
    patch.setattr(census, "_SAMPLE_BYTES", size)
    patch.setattr(content, "SPLIT_PACKED_BYTES", 0)
    patch.setattr(boundaries, "_WINDOW_BYTES", 16)


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", data)
    return buffer.getvalue()


def quoted(text, quote='"', between=","):
    rows = [between.join(quote + cell + quote for cell in row.split(",")) for row in text.split()]
    return "\n".join(rows)


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "padded cells": CLEAN.replace(",", " , "),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", " "),
    "aligned, with a blank": "".join(
        "{:<8}{:>12}{:>8}{:>13}\n".format(*row.split(",")) for row in CLEAN.split()
    ),
    "aligned, with two words": "".join(
        "{:<14}{:>12}{:>8}{:>13}\n".format(row.split(",")[0] + " pole", *row.split(",")[1:])
        for row in CLEAN.replace(",,", ",NA,").split()
    ),
    "markdown": "|"
    + f"{HEADER}\n---,---,---,---\n{BODY}".replace(",", " | ").replace("\n", "|\n|")[:-1],
    "decimal commas": EUROPEAN,
    "quoted decimal commas": quoted(CLEAN).replace(".", ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2500000.75", '"2,500,000.75"'),
    "dotted thousands": EUROPEAN.replace("1234", "1.234").replace("2500000", "2.500.000"),
    "spaced thousands": EUROPEAN.replace("1234", "1\u202f234").replace("2500000", "2 500 000"),
    "swiss thousands": CLEAN.replace("1234", "1'234").replace("2500000", "2’500’000"),
    "indian thousands": CLEAN.replace("2500000.75", '"25,00,000.75"'),
    "unicode minus": CLEAN.replace("-1.25", "−1.25"),
    "accountant's minus": CLEAN.replace("-1.25", "(1.25)"),
    "fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN[:-1],
    "all quoted": quoted(CLEAN),
    "single quotes": quoted(CLEAN, "'"),
    "quotes after spaces": quoted(CLEAN, between=", ").replace("south", "so, uth"),
    "quoted line ends": CLEAN.replace("south", '"so,""u\n1,2,3,4\nth"'),
    "inch mark": CLEAN.replace("south", '5" disk'),
    "title": "Survey of 2024, final\n\n" + CLEAN,
    "padded title": "Survey,,,\nCreated,2024,,\n,,,\n" + CLEAN,
    "comments": '# made by "hand\n# 1,2,3,4\n' + CLEAN.replace("south", "# a,1,2,or 3\nsouth"),
    "header in a comment": "# notes\n# " + CLEAN,
    "labels like comments": CLEAN.replace("south", "#ff0000"),
    "delimiter declared": "sep=;\n" + EUROPEAN,
    "units row": f"{HEADER}\n,[m],km,\n{BODY}",
    "units row of dashes": f"{HEADER}\n,-,-,\n{BODY}",
    "code fence": f"```csv\n{CLEAN}```\n",
    "full-width digits": CLEAN.replace("1234.5", "１２３４．５").replace("01-31", "０１-３１"),
    "zero byte in a label": CLEAN.replace("south", "south\0"),
    "empty rows": "\n\n" + CLEAN.replace("\nsouth", "\n\n,,,\n  \nsouth") + ",,,\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "unnamed row labels": CLEAN.removeprefix("site,"),
    "repeated header": CLEAN.replace("south", HEADER + "\nsouth"),
    "names differ in case": CLEAN.replace("Höhe,depth", " HÖHE , Depth"),
    "names decomposed": unicodedata.normalize("NFD", CLEAN),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "NULL", "None", "-", "?", ".", "#N/A", "#DIV/0!", " ")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(EUROPEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_columns(tmp_path, monkeypatch, form):
    assert_columns(read(tmp_path, FORMS[form], NAMES), EXPECTED)
    cut_small(monkeypatch, 23)
    assert_columns(read(tmp_path, FORMS[form], NAMES), EXPECTED)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_understood_without_the_names_as_a_clue(tmp_path, form):
    places = ["2", "3", "4"] if form == "markdown" else ["1", "2", "3"]
    assert_columns(read(tmp_path, FORMS[form], places), EXPECTED)


@pytest.mark.parametrize("above", ["", "A title\n", "# a remark of no use\n"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_header(tmp_path, above, delimiter):
    text = above + BODY.replace(",", delimiter)
    assert_columns(read(tmp_path, text, ["x1", "x2", "3"]), EXPECTED)


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("v\n1,5\n2,25\n", ["v"], [[1.5, 2.25]]),
        ("1.5\n2\n", None, [[1.5, 2]]),
        ("1,5\n2,25\n", None, [[1, 2], [5, 25]]),
        ("1,5 2,5\n3,5 4,5\n", None, [[1.5, 3.5], [2.5, 4.5]]),
        ("Title\na,b\n1,2\n3,4\n", None, [[1, 3], [2, 4]]),
        ("name,2020,2021\na,1,2\nb,3,4\n", ["2021"], [[2, 4]]),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", ["c"], [[3, np.nan, 8]]),
        ("a,b\n#N/A,2\n3,4\n", None, [[np.nan, 3], [2, 4]]),
        ("a,b\nNA,NA\n3,4\n", None, [[np.nan, 3], [np.nan, 4]]),
        ("NA,NA\n1,\n3,4\n", None, [[np.nan, 1, 3], [np.nan, np.nan, 4]]),
        ("1,NA\n2,5\n3,4\n", None, [[1, 2, 3], [np.nan, 5, 4]]),
        ('v\n1\n""\n\n2\n', None, [[1, np.nan, 2]]),
        ("a,b\n1,2\n,\n,3\n", ["a"], [[1, np.nan]]),
        (",x0\n0,5\n1,6\n", ["x0"], [[5, 6]]),
        ("sex,n\nMen,1\nTotal,3\nMen,2\nTotal,4\n", ["n"], [[1, 3, 2, 4]]),
        ("firm,n\nShell,1\nTotal,3\nEni,2\n", ["n"], [[1, 3, 2]]),
        ("a,b\nTRUE,1\nfalse,2\n", ["a"], [[1, 0]]),
        ("a,b\n", ["a"], [[]]),
        ("t v\n2024-01-01 12:00 1.5\n2024-01-02 13:00 2\n", ["v"], [[1.5, 2]]),
        ("tags,v\na|b;c,1\nd|e;f,2\n", ["1"], [[1, 2]]),
        ("a,A\n1,2\n", ["A"], [[2]]),
        ("a;b\n1.234;0,5\n2.500;1,5\n", ["a"], [[1234, 2500]]),
        ("a;b\n1.234;0.5\n2.500;1.5\n", ["a"], [[1.234, 2.5]]),
        ("a,b\n1.234,5.678\n", None, [[1.234], [5.678]]),
        ("a,b\n$1.50,12%\n-$2,0.5 %\n", None, [[1.5, -2], [12, 0.5]]),
    ],
)
def test_small_tables(tmp_path, text, names, expected):
    assert_array_equal(read(tmp_path, text, names), expected)


LABELS = {
    "cp1251": ["Москва", "Казань"],
    "cp932": ["東京都", "ポート"],
    "gb18030": ["北京市", "上海市", "广州市"],
    "cp1252": ["£5", "7 €", "µm", "°C", "Åbo", "é", "“x”", "São João", "Conceição"],
}


@pytest.mark.parametrize("is_legacy", [True, False])
@pytest.mark.parametrize(
    ("encoding", "labels"), [*LABELS.items(), *(("cp1252", [one]) for one in LABELS["cp1252"])]
)
def test_labels_in_any_script(tmp_path, encoding, labels, is_legacy):
    cells = ["plain"] * 30_000 + labels * 20
    text = "site|v\n" + "".join(f"{cell}|1\n" for cell in cells)
    (tmp_path / "a.csv").write_text(text, encoding if is_legacy else "utf-8")
    assert fsu.read(tmp_path, "site")["site"].values.tolist() == cells


@pytest.mark.parametrize(
    ("name", "encoding"), [("Höhe", "cp850"), ("Höhe", "mac-roman"), ("głębokość", "cp1250")]
)
def test_a_rarer_code_page_needs_its_flag(tmp_path, name, encoding):
    data = f"a|{name}\n1|2\n".encode(encoding)
    with pytest.raises(InputError, match=r"was read as cp1252. Give --encoding"):
        read(tmp_path, data, [name])
    assert read(tmp_path, data, [name], encoding=encoding) == [2]


def test_stray_bytes_stop_only_the_column_that_has_them(tmp_path):
    data = CLEAN.encode().replace(b"south", b"s\xfcd")
    assert_columns(read(tmp_path, data, NAMES, encoding="utf-8"), EXPECTED)
    with pytest.raises(InputError, match=r"line 3, column 'site': .* Give --encoding"):
        fsu.read(tmp_path, "site", encoding="utf-8")


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M:%S,000",
        "%m/%d/%y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%Y, %I:%M:%S\u202f%p",
        "%d-%b-%y %H:%M",
        "%d %B %Y %H:%M",
        "%B %d, %Y at %I:%M%p",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_date_spellings(tmp_path, pattern):
    stamps = np.array(
        ["2024-02-01T00:05", "2024-01-31T12:30", "2024-12-25T23:59"], "datetime64[us]"
    )
    assert_array_equal(column(tmp_path, [s.strftime(pattern) for s in stamps.tolist()]), stamps)


def test_time_zones_become_utc(tmp_path):
    cells = ["12:00Z", "13:00+01:00", "07:00 -0500", "14:00 CEST", "17:30 UTC+5:30"]
    cells = [f"2024-07-01 {cell}" for cell in [*cells, "14:00 Europe/Paris"]]
    assert_array_equal(column(tmp_path, cells), np.datetime64("2024-07-01T12:00"))
    found = read_columns([str(tmp_path)], ["v"], ReadOptions())["v"]
    assert found.attrs == {"timezone": "UTC"}


def test_other_times(tmp_path):
    seconds = column(tmp_path, ["0:30", "1:15:30 PM", "2 days 00:00:01.5", ""]) / np.timedelta64(
        1, "s"
    )
    assert_array_equal(seconds, [1800, 47730, 172801.5, np.nan])
    days = column(tmp_path, ["1. März 2024", "3rd Sept 2024", "2024-05", "2024Q3"])
    assert_array_equal(days, np.array(["2024-03", "2024-09-03", "2024-05", "2024-07"], "M8[D]"))
    fine = "2024-01-01T00:00:00.123456789"
    assert column(tmp_path, [fine]) == np.datetime64(fine)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["01/02/2024"], {"date_order": "dmy"}, np.datetime64("2024-02-01")),
        (["01/02/2024"], {"date_order": "mdy"}, np.datetime64("2024-01-02")),
        (["24-01-31", "24-01-30"], {"date_order": "ymd"}, np.datetime64("2024-01-31")),
        (["31/01/24", "25/12/24"], {"date_order": "dmy"}, np.datetime64("2024-01-31")),
        (["15-01-01", "16-02-01"], {"date_order": "ymd"}, np.datetime64("2015-01-01")),
        (["3/13/68", "3/13/05"], {"latest_year": 2010}, np.datetime64("1968-03-13")),
        (["13-Mar-68 10:00"], {"latest_year": 2070}, np.datetime64("2068-03-13T10")),
        (["Feb-68"], {"latest_year": 1900}, np.datetime64("1868-02")),
        (["1,234"], {"decimal": ","}, 1.234),
        (["1,234"], {"decimal": "."}, 1234),
        (["1.200", "950"], {"decimal": ","}, 1200),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(tmp_path, cells, options, expected):
    flag = "--" + next(iter(options)).replace("_", "-")
    with pytest.raises(InputError, match=f"line 2, column 'v': .*{cells[0]}.*ambiguous.*{flag}"):
        column(tmp_path, cells)
    assert column(tmp_path, cells, **options)[0] == expected


def test_overrides(tmp_path):
    assert column(tmp_path, ["20240131"], date_format="%Y%m%d") == np.datetime64("2024-01-31")
    found = column(tmp_path, ["1", "-999.0", "lost"], na_value=("-999", "lost"))
    assert_array_equal(found, [1, np.nan, np.nan])
    assert read(tmp_path, "a:b\n1:2\n", ["b"], delimiter=":") == [2]
    assert read(tmp_path, "a,b\n1,2\nTotal,2\n", ["b"], comment=("Total",)) == [2]
    assert read(tmp_path, "9,9\n400,500\n1,2\n", ["500"], header_line=2) == [2]
    assert_array_equal(read(tmp_path, "a,1\n2,2\n", ["x1"], header_line=0), [[1, 2]])


def test_months_and_short_years(tmp_path):
    found = column(tmp_path, ["Jan-15", "Dec-99", "Mar '07"])
    assert_array_equal(found, np.array(["2015-01", "1999-12", "2007-03"], "M8[M]"))
    for day in ("15-Jan", "Jan 15"):
        with pytest.raises(InputError, match="--date-format"):
            column(tmp_path, [day])
    with pytest.raises(InputError, match="--latest-year"):
        column(tmp_path, ["680313"], date_format="%y%m%d")
    found = column(tmp_path, ["680313", ""], date_format="%y%m%d", latest_year=2000)
    assert_array_equal(found, np.array(["1968-03-13", "NaT"], "M8[D]"))


def test_a_spreadsheets_serial_days(tmp_path):
    text = "Start date,salary\n45322.5,45000\n,41000\n"
    with pytest.raises(InputError, match=r"line 2, .*--serial-dates or --no-serial-dates"):
        read(tmp_path, text, ["start date"])
    day, salary = read(tmp_path, text, None, serial_dates=True)
    assert_array_equal(day, np.array(["2024-01-31T12", "NaT"], "M8[us]"))
    assert_array_equal(salary, [45000, 41000])
    assert_array_equal(read(tmp_path, text, ["0"], serial_dates=False)[0], [45322.5, np.nan])


def test_no_file_or_column_lends_its_conventions(tmp_path):
    (tmp_path / "day2.csv").write_text("t;v;u\n01/02/2024;1,250;13/02/2024\n")
    (tmp_path / "day10.csv").write_text("V;T\n2,5;13/02/2024\n")
    (tmp_path / "day11.csv").write_text("t;v\n")
    for paths, names, flag in [
        (tmp_path, ["t"], "--date-order"),
        (tmp_path / "day2.csv", ["t", "u"], "--date-order"),
        (tmp_path, ["v"], "--decimal"),
    ]:
        with pytest.raises(InputError, match=f"day2.csv, line 2.* {flag}"):
            fsu.read(paths, names)
    (tmp_path / "day12.csv").write_text("")
    with pytest.warns(SmoothingWarning, match="day12.csv is empty"):
        found = fsu.read(tmp_path, ["t", "v"], date_order="dmy", decimal=",")
    assert_array_equal(found["t"], np.array(["2024-02-01", "2024-02-13"], "M8[D]"))
    assert_array_equal(found["v"], [1.25, 2.5])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a,b\n1,oops\n2,3\n", "table.csv, line 2, column 'b': 'oops' is not a number"),
        ('T\r\na,b\r\n"x\r\ny",1\r\n\r\nz,2 m\r\n', "line 6, column 'b': '2 m' is not a number"),
        ("a,b\n1,2\n3,10²\n", "line 3, column 'b': '10²' is not a number"),
        ("a,b\n1,x\n2,y\n", "line 2, column 'b': 'x' is text"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: 3 cells"),
        ("a,b\n1,5,2\n3,5,4\n", "line 2: 3 cells"),
        ("a b\n1 2\n3\n4 5\n", "line 3: 1 cells"),
        ('b,a\n1,x\n2,"y\n3,z\n', "line 3: a quote is never closed"),
        ("a;b\n1;1.5\n2;2.5\n3;3,5\n", "line 4, column 'b': '3,5' doesn't match"),
        ("a;b\n1;1.234\n", "ambiguous.*--decimal"),
        ("a,b\n1,5%\n2,6%\n3,0.07\n", "line 4, column 'b': '0.07' doesn't match"),
        ("a,b\n1,$5\n2,$6\n3,€7\n", "line 4, column 'b': '€7' doesn't match"),
        ("a,b\n1,2024-01-31\n2,2024-02-30\n", "line 3, column 'b': '2024-02-30' is not a date"),
        ("a,b\n1,13/01/2024\n2,14/01/2024\n3,01/15/2024\n", "line 4.*in the order dmy"),
        ("a,b\n1,2024-01-31 10:00\n2,2024-01-31 10:00Z\n", "line 3.*has a time zone"),
        ("a,bb\n1,2\n", "Unknown column 'b'. Did you mean 'bb'"),
        ("B,B\n1,2\n", "'b' is ambiguous"),
        ("1,2\n3,4\n", "No header was found"),
        ("\n\n", "holds no rows"),
        (bytes(range(256)), "is not text"),
        (pickle.dumps([1, 2]), "pickle"),
        (gzip.compress(CLEAN.encode())[:-20], "Can't read .*table.csv"),
        pytest.param("a,b\n1," + "2" * 2**22 + "\n", "line 2: .*limit of 4 MiB", id="long"),
        pytest.param("1," * 100_001 + "1\n", "limit of 100000", id="wide"),
    ],
)
def test_refusals(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data, ["b"])


@pytest.mark.parametrize("rows_before", [0, 100_000])
def test_an_endless_row_is_refused_without_reading_it(tmp_path, monkeypatch, rows_before):
    lengths, stored_read = [], content.Stored.read

    def counted(self, start, stop):
        lengths.append(len(data := stored_read(self, start, stop)))
        return data

    monkeypatch.setattr(content.Stored, "read", counted)
    data = b"a,b\n" + b"1,2\n" * rows_before + b"1," + b"2" * 2**26
    with pytest.raises(InputError, match=f"line {rows_before + 2}: .*limit of 4 MiB"):
        read(tmp_path, data, ["b"])
    assert max(lengths) < len(data) / 3


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("7", "1,5", 1.5),
        ("7", "1.5", 1.5),
        ("1.5", "1,234.5", 1234.5),
        ("1.5", "−2", -2),
        ("1.5", " n/a", np.nan),
        ("1,234", "1,5", 1.5),
        ("", "2024-01-31", np.datetime64("2024-01-31")),
        ("01/02/2024", "13/02/2024", np.datetime64("2024-02-13")),
        ("01/01/2024", "02/13/2024", np.datetime64("2024-02-13")),
        ("7", "1,234", "ambiguous"),
        ("7", "oops", "'oops' is not a number"),
    ],
)
def test_a_late_surprise_is_handled_like_an_early_one(tmp_path, monkeypatch, early, late, expected):
    def outcome():
        try:
            return column(tmp_path, [early] * 60 + [late, early], ";")
        except InputError as error:
            return str(error)

    whole = outcome()
    cut_small(monkeypatch, 64)
    assert_array_equal(outcome(), whole)
    if isinstance(expected, str):
        assert isinstance(whole, str) and expected in whole
        assert f"line 62, column 'v': {late!r}" in whole
    else:
        assert_array_equal(whole[60], expected)


def test_later_passes_parse_nothing_and_leave_no_file(tmp_path, monkeypatch):
    cut_small(monkeypatch, 32)
    monkeypatch.setattr("fsu_dask.readers.block_cache.is_in_memory", lambda folder: False)
    monkeypatch.setattr("fsu_dask.runtime.scratch._MEMORY_BYTES", 1)
    monkeypatch.setattr("fsu_dask.readers.block_cache._MIN_FREE_BYTES", 0)
    path = tmp_path / "table.csv"
    path.write_text(CLEAN, encoding="utf-8")
    with dask.config.set(
        {"temporary-directory": str(tmp_path / "scratch"), "scheduler": "threads"}
    ):
        columns = list(read_columns([str(path)], NAMES, ReadOptions()).values())
        assert_columns(dask.compute(*columns), EXPECTED)
        assert_columns(dask.compute(*pickle.loads(pickle.dumps(columns))), EXPECTED)
        path.unlink()
        assert_columns(dask.compute(*columns), EXPECTED)
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.skipif(not os.access("/var/tmp", os.W_OK), reason="needs /var/tmp")
@pytest.mark.parametrize(("in_memory", "expected"), [(True, "/var/tmp"), (False, "/tmp")])
def test_scratch_avoids_a_tmp_that_is_held_in_memory(monkeypatch, in_memory, expected):
    monkeypatch.setattr(scratch, "is_in_memory", lambda folder: in_memory)
    with dask.config.set({"temporary-directory": "/tmp"}):
        assert scratch.temporary_folder() == expected


def test_the_command_parses_each_block_once_and_reports_dropped_rows(tmp_path, monkeypatch, capsys):
    values = np.random.default_rng(0).normal(size=(500, 2))
    values[[3, 400], 1] = np.nan
    path, out = tmp_path / "table.csv", tmp_path / "out.zarr"
    np.savetxt(path, values, delimiter=",", header="a,b", comments="")
    cut_small(monkeypatch, 4096)
    monkeypatch.setattr(block_cache, "is_in_memory", lambda folder: False)
    monkeypatch.setattr(block_cache, "_MIN_FREE_BYTES", 0)
    starts, parse = [], reader._BlockParser.parse

    def counted(self, piece):
        starts.append(piece.start)
        return parse(self, piece)

    monkeypatch.setattr(reader._BlockParser, "parse", counted)
    assert main(["density", str(path), "--out", str(out), "--quiet"]) == 0
    assert len(starts) == len(set(starts)) > 5
    assert re.search(r"\b2 .*rows", capsys.readouterr().err)
    assert xr.open_zarr(out).attrs["n_samples"] == 498


ROWS = st.tuples(
    st.text('ab ,;|\t"\n\ré', max_size=8).map("x{}".format),
    st.none() | st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(10**9), 10**9),
    st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1)),
)


@settings(max_examples=120)
@given(
    rows=st.lists(ROWS, max_size=12),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
    dates=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"]),
    missing=st.sampled_from(["", "NA", "#N/A", "null"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quote_all=st.booleans(),
    above=st.sampled_from(["", "Export of 1 May, page 2", "# remark"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
    block=st.none() | st.integers(40, 300),
)
def test_tables_survive_any_dialect(
    tmp_path_factory, rows, delimiter, marks, dates, missing, line_end, quote_all, above, encoding,
    pack, block,
):  # fmt: skip
    # One row that leaves no doubt about the decimal mark and the order of dates.
    rows = [*rows, ("x", 0.5, 1_000_000, datetime.datetime(2024, 1, 31))]
    if block and marks == ",." and delimiter != ";":
        rows.reverse()  # or a first block with only 1.234 would settle on a fraction
    lines = [above]
    for row in [("note", "real", "whole", "when")] + [
        (
            note,
            missing if real is None else f"{real:.17e}".replace(".", marks[0]),
            f"{whole:,}".replace(",", marks[1:]),
            when.strftime(f"{dates} %H:%M:%S.%f"),
        )
        for note, real, whole, when in rows
    ]:
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=int(quote_all)).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    data = pack(line_end.join(lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        if block:
            cut_small(patch, block)
        folder, numbers = tmp_path_factory.mktemp("dialect"), [str(x) for r in rows for x in r[1:3]]
        found = read(folder, data, ["real", "whole", "when"], keep_value=numbers)
    _, real, whole, when = zip(*rows, strict=True)
    assert_columns(found, [np.array(real, float), np.array(whole, float), np.array(when, "M8[us]")])
