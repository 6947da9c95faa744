"""Which lines are rows: all that fit the table, except counts, warm-up draws and totals."""

import gzip
import warnings

import dask
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from test_read_text import cut_small

from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import read


@pytest.fixture(params=["whole", "in blocks", "gzip", "workbook"])
def values_of(request, tmp_path, monkeypatch):
    """One column of a table whose lines are given with commas."""
    if request.param == "in blocks":
        cut_small(monkeypatch, 40)

    def values_of(text, name, **options):
        path = tmp_path / "a.csv"
        if request.param == "workbook":
            book = openpyxl.Workbook()
            for line in text.splitlines():
                book.active.append(line.split(","))
            book.save(path)
        else:
            path.write_bytes((gzip.compress if request.param == "gzip" else bytes)(text.encode()))
        return np.asarray(dask.compute(read(path, name, **options), scheduler="sync")[0][name])

    return values_of


@pytest.mark.parametrize("first", ["#17", "#VALEUR!", "#ПУСТО!", "####", "#A7", "@7", "%7", "#N/A"])
@pytest.mark.parametrize("place", [0, 2, 5])
def test_a_marked_row_among_numbers(values_of, first, place):
    rows = [f"{first if k == place else 10 + k},{k}.5\n" for k in range(6)]
    text = "# a note\norder,v\n#another\n# cold, windy\n" + "".join(rows)
    assert_array_equal(values_of(text, "v"), np.arange(6) + 0.5)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("k,v\nage,1\n# of visits,2\n# a note,\nsize,3\n", "v", [1, 2, 3]),
        ("order,v\n#1,1\n#2,2\n#3,3\n", "v", [1, 2, 3]),
        ("#7,1\n8,2\n9,3\n", "x1", [1, 2, 3]),
        ("#created,2024\nt,v\n1,2\n3,4\n", "1", [2, 4]),
        ("#step,0.5\n1,2\n3,4\n", "x1", [2, 4]),
        ("a,v,w\n1,1,1\n#2,2\n3,3,3\n", "v", [1, 2, 3]),
        ("v\n1\n#WERT!\n#note\n3\n", "v", [1, np.nan, 3]),
    ],
)
def test_marked_lines(values_of, text, name, expected):
    assert_array_equal(values_of(text, name), expected)


def test_a_row_that_may_be_commented_out(values_of):
    text = "t,v\n1,2\n# 3,4\n5,6\n"
    with pytest.raises(InputError, match=r"line 3: .* Give --comment '#'"):
        values_of(text, "v")
    assert_array_equal(values_of(text, "v", comment="#"), [2, 6])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3\n0.5\n1.5\n2.5\n", [0.5, 1.5, 2.5]),
        ("7\n0.5\n1.5\n2.5\n", [7, 0.5, 1.5, 2.5]),
        ("2\n0.5,a\n1.5,b\n", [0.5, 1.5]),
        ("2,\n0.5,1\n1.5,2\n", [0.5, 1.5]),
        ("7,\n0.5,1\n1.5,2\n", [7, 0.5, 1.5]),
        ("2\nsize\n0.5\n1.5\n", [0.5, 1.5]),
    ],
)
def test_a_count_is_no_row(values_of, text, expected):
    assert_array_equal(values_of(text, "0"), expected)


def test_a_count_among_whole_numbers_is_ambiguous(values_of):
    text = "3\n2\n1\n0\n"
    with pytest.raises(InputError, match=r"line 1: 3 may count .* --header-line"):
        values_of(text, "0")
    assert_array_equal(values_of(text, "0", header_line=0), [3, 2, 1, 0])
    assert_array_equal(values_of(text, "0", header_line=1), [2, 1, 0])


@pytest.mark.parametrize("setting", ["#   save_warmup = 1", "# save_warmup=true", "# unknown"])
def test_warm_up_is_not_draws(values_of, setting):
    end = "# Adaptation terminated\n# Diagonal elements of inverse mass matrix:\n# 0.7\n"
    text = f"{setting}\nlp__,mu\n" + "-9,40\n" * 20 + end + "-1,1\n-2,2\n# Elapsed Time: 1 s\n"
    assert_array_equal(values_of(text, "mu"), [1, 2])


def test_warm_up_without_an_end(values_of):
    table = "lp__,mu\n-9,40\n-1,1\n"
    with pytest.raises(InputError, match="warm-up"):
        values_of("# save_warmup = true\n" + table, "mu")
    assert_array_equal(values_of("# num_warmup = 0\n# save_warmup = 1\n" + table, "mu"), [40, 1])


@pytest.mark.parametrize(
    "rows",
    [
        "a,1 b,2 c,4 d,8 Total,15",
        "a,1 b,2 c,4 d,8 Summe:,15 Source:_us",
        "a,1 b,2 c,4 d,8 TOTAL, Source:_us",
        "a,1 b,2 Subtotal,3 c,4 d,8",
        "a,1 b,2 c,4 North_Total,7 d,8 South_Total,8 Grand_Total,15",
        "a,1 Sub-total,1 b,2 c,4 Sub-total,6 Total_north,7 d,8 Sub-total,8",
        "1,1 2,2 3,4 4,8 Итого,15.01",
    ],
)
def test_totals_are_skipped_and_reported(values_of, rows):
    text = "shop,v\n" + rows.replace(" ", "\n").replace("_", " ") + "\n"
    with pytest.warns(SmoothingWarning, match=r"line \d: .* skipped as totals"):
        assert_array_equal(values_of(text, "v"), [1, 2, 4, 8])


def test_a_total_is_skipped_also_in_columns_that_it_does_not_add_up(values_of):
    text = "year,kind,n,rate\n2020,a,10,0.5\n2020,b,20,0.25\n2020,total,30,0.3\n2021,a,5,1\n"
    with pytest.warns(SmoothingWarning, match="totals"):
        assert_array_equal(values_of(text, "rate"), [0.5, 0.25, 1])


@pytest.mark.parametrize(
    "rows",
    [
        "Eni,1 Shell,2 Total,9 BP,4",
        "Heat,7 Jaws,8 Total_Recall,7",
        "Shell,5 Total_SA,5 BP,1",
        "a,1 b,2 total,3 a,5 b,1 total,8 a,1 b,1 total,7",
    ],
)
def test_other_rows_with_such_labels_are_data(values_of, rows):
    text = "name,v\n" + rows.replace(" ", "\n").replace("_", " ") + "\n"
    with warnings.catch_warnings(action="error", category=SmoothingWarning):
        assert values_of(text, "v").tolist() == [int(row[-1]) for row in rows.split()]


def test_a_closing_total_that_does_not_add_up(values_of):
    text = "firm,v\nEni,1\nShell,2\nTotal,9\n"
    with pytest.raises(InputError, match=r"line 4: .* doesn't add up .* --comment"):
        values_of(text, "v")
    assert_array_equal(values_of(text, "v", comment="Total"), [1, 2])


def test_totals_in_aligned_text(tmp_path):
    (tmp_path / "a.txt").write_text("k v\na 1\nb 2\nc 4\nGrand Total 7\n")
    with pytest.warns(SmoothingWarning, match="totals"):
        assert_array_equal(read(tmp_path, "v")["v"], [1, 2, 4])
