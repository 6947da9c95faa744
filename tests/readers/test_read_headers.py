"""Telling comments, names, units and data apart in text."""

import warnings

import dask
import numpy as np
import pytest
from test_read_text import cut_small

from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import read

NAN = np.nan
TV = {"t": [1, 3], "v": [2, 4]}
BARE = {"x0": [1, 3], "x1": [2, 4]}

TABLES = {
    "names in the last % line": ("% second trial\n% t v\n1 2\n3 4\n", TV),
    "% lines all over": ("%% run 7\nt,v\n% start\n1,2\n%five,six\n3,4\n%end", TV),
    "a % line as wide as the table": ("t v\n% note\n1 2\n% 7\n3 4\n", TV),
    "prose under the header": ("t,v\n% cold, windy\n1,2\n3,4\n", TV),
    "a long preamble": ("% step 1 2 3\n" * 500 + "t v\n1 2\n3 4\n", TV),
    "directives": ('@ xaxis label "t"\n@ world 0, 0, 5, 5\n@TYPE xy\n1 2\n3 4\n', BARE),
    "attributes": ("@relation r\n@attribute t real\n@data\n1,2\n% x\n3,4\n", BARE),
    "% lines among labels": (
        "% run 5 of 7\n% site v\nA 2\n% run 6\nB 4\n",
        {"site": ["A", "B"], "v": [2, 4]},
    ),
    "names over units, in comments": ("#t v\n#hr degC\n1 2\n3 4\n", TV),
    "names over formats": ("t\tv\n4n\t12n\n1\t2\n3\t4\n", TV),
    "names over types and units": ("t,v\nint,double\ns,m\n1,2\n3,4\n", TV),
    "names like units": ("# monthly means\n# yr v\n1 2\n3 4\n", {"yr": [1, 3], "v": [2, 4]}),
    "a name with %": ("% up,v\n1,2\n% x\n3,4\n", {"% up": [1, 3], "v": [2, 4]}),
    "a name with % over units": ("% up;v\n%;m\n1;2\n3;4\n", {"% up": [1, 3], "v": [2, 4]}),
    "a name with % alone": ("% up\n1\n3\n", {"% up": [1, 3]}),
    "a name with %, spaced": ("%up v\n1 2\n3 4\n", {"%up": [1, 3], "v": [2, 4]}),
    "a name with @": ("Log, May\n@ x\n@t,v\ns,m\n1,2\n3,4\n", {"@t": [1, 3], "v": [2, 4]}),
    "labels with signs": (
        "k,v\nage,1\n@ann,2\n% note\n% female,3\n",
        {"k": ["age", "@ann", "% female"], "v": [1, 2, 3]},
    ),
    "aligned labels with signs": (
        "k         v\nage       1\n% female  2\nsize      3\n",
        {"k": ["age", "% female", "size"], "v": [1, 2, 3]},
    ),
    "leading percent signs": ("t,v\n%1,2\n%3,4\n", TV),
    "stars and colons": ("t,v\n***,:\n3,*****\n: ,4\n", {"t": [NAN, 3, NAN], "v": [NAN, NAN, 4]}),
    "a gap in the first row": ("A,***\nB,2\nC,4\n", {"x0": [*"ABC"], "x1": [NAN, 2, 4]}),
    "a label like a unit": ("k,v\nm,NA\nn,4\n", {"k": [*"mn"], "v": [NAN, 4]}),
    "a name like a gap": ("k,Na\nB,2\nC,4\n", {"k": [*"BC"], "Na": [2, 4]}),
    "mostly labels": (
        "a,b,c,2\nd,e,f,4\n",
        {"x0": [*"ad"], "x1": [*"be"], "x2": [*"cf"], "x3": [2, 4]},
    ),
    "years": ("k,2020,2021\nA,1,2\nB,3,4\n", {"k": [*"AB"], "2020": [1, 3], "2021": [2, 4]}),
}


def table_of(folder, text, names=None, **options):
    (folder / "a.txt").write_text(text)
    with warnings.catch_warnings(action="error"):
        (table,) = dask.compute(read(folder, names, **options), scheduler="sync")
    return {name: np.asarray(column).tolist() for name, column in table.items()}


@pytest.mark.parametrize("case", TABLES)
def test_tables_with_and_without_their_names_as_a_clue(tmp_path, monkeypatch, case):
    text, expected = TABLES[case]
    for _ in ("whole", "in blocks"):
        np.testing.assert_equal(table_of(tmp_path, text), expected)
        for name, values in expected.items():
            np.testing.assert_equal(table_of(tmp_path, text, name), {name: values})
        cut_small(monkeypatch, 23)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("% t,v\n1,2\n3,4\n", {}),
        ("# t v\n# s furlong\n1 2\n3 4\n", {}),
        ("# t v\ns m\n1 2\n3 4\n", {}),
        ("// t v\n1 2\n3 4\n", {"comment": "//"}),
        ("% a b\n% t v\n1 2\n3 4\n", {"header_line": 2}),
        ("; t v\n; a b\n1 2\n3 4\n", {"header_line": 1, "comment": ";"}),
        ("#t,v\n1,2\n3,4\n", {"header_line": 1}),
    ],
)
def test_names_and_flags_find_the_header_among_comments(tmp_path, text, options):
    assert table_of(tmp_path, text, ["t", "v"], **options) == TV


def test_units_are_kept_and_formats_are_not(tmp_path):
    for text in ("#t v\n#s m\n1 2\n", "t v\nI4 F8.2\ns m\n1 2\n"):
        (tmp_path / "a.txt").write_text(text)
        assert read(tmp_path)["v"].attrs == {"units": "m"}


@pytest.mark.parametrize("options", [{}, {"na_value": "XX"}])
def test_a_name_that_turns_up_in_the_data(tmp_path, options):
    text = "#id XX v\n1 5 XX\n2 6 XX\n3 7 1\n4 8 2\n5 9 3\n"
    assert table_of(tmp_path, text, "XX", **options) == {"XX": [5, 6, 7, 8, 9]}


@pytest.mark.parametrize(
    ("text", "name"),
    [("k,v\nA,70\nB,80\nC,90\n", "70"), ("k,v\nA,70\nB,80\nC,90\n", "80"), ("A,1\nB,2\n", "B")],
)
def test_a_cell_of_the_data_is_no_name(tmp_path, text, name):
    with pytest.raises(InputError, match=f"Unknown column '{name}'"):
        table_of(tmp_path, text, name)


def test_a_first_row_with_a_word_in_it(tmp_path):
    assert table_of(tmp_path, "XX 7 8\n3 4 5\n6 XX 9\n1 1 1\n", "x2") == {"x2": [8, 5, 9, 1]}
    doubtful = "<1,7,8\n3,4,5\n6,2,9\n"
    with pytest.raises(SmoothingWarning, match=r"taken for the header.*--header-line 0"):
        table_of(tmp_path, doubtful, 2)
    assert table_of(tmp_path, doubtful, 2, header_line=0) == {"2": [8, 5, 9]}
