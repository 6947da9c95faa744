"""`read`: files as columns for Python users."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from test_read_missing import written
from test_read_text import cut_small

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.errors import InputError, SmoothingWarning
from fsu_dask.readers import read


@pytest.fixture
def survey(tmp_path):
    rows = "".join(f"{depth},{2 * depth + 1}\n" for depth in range(50))
    (tmp_path / "survey.csv").write_text("depth,heat\n[m],[K]\n" + rows)
    return tmp_path / "survey.csv"


def test_results_keep_names_and_units_and_match_the_command(survey, tmp_path):
    table = read(survey)
    fit = fsu.regress(table["depth"], table["heat"])
    assert (fit["depth"].attrs["units"], fit["estimate"].attrs["units"]) == ("m", "K")
    assert_allclose(fit["estimate"], 2 * fit["depth"] + 1)
    assert main(["density", str(survey), "--out", str(tmp_path / "out.zarr"), "--quiet"]) == 0
    xr.testing.assert_equal(fsu.density(table), xr.open_zarr(tmp_path / "out.zarr"))


def test_large_text_is_lazy_and_carries_its_labels(survey, monkeypatch):
    cut_small(monkeypatch, 64)
    table = read(survey)
    assert table["heat"].npartitions > 1
    assert table["heat"].attrs == {"name": "heat", "units": "K"}
    assert fsu.density(table).attrs["n_samples"] == 50


def test_one_or_several_inputs_and_columns(survey, tmp_path):
    assert list(read(str(survey), "heat")) == ["heat"]
    assert_array_equal(read(survey, 1)["1"], read(survey, ("heat",))["heat"])
    other = written(tmp_path, "a.parquet", depth=[7.0])
    assert read(iter([survey, other]), "depth", na_value=np.int64(0))["depth"].count() == 50


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
def test_text_columns_are_labels(tmp_path, name):
    path = written(tmp_path, name, site=["NA", None, "x", "7", "a", "b"], v=[1.0, 2, 3, 4, 5, 6])
    for columns in (None, ["site", "v"]):
        table = read(path, columns, na_value="x")
        assert table["site"].values.tolist() == ["NA", None, None, "7", "a", "b"]
        assert_array_equal(table["v"], [1, 2, 3, 4, 5, 6])


def test_a_no_break_space_makes_no_other_label(tmp_path):
    path = written(tmp_path, "a.csv", site=["New York", "New\u00a0York"], v=[1, 2])
    assert read(path)["site"].values.tolist() == ["New York"] * 2


def test_dressed_numbers_are_numbers_as_in_the_command(tmp_path):
    (tmp_path / "a.csv").write_text("price,share,ok,month\n$1.50,12%,true,01\n$2,5%,false,02\n")
    assert_array_equal(list(read(tmp_path).values()), [[1.5, 2], [12, 5], [1, 0], [1, 2]])


@pytest.mark.parametrize(("name", "n_rows"), [("a.csv", 3), ("a.csv", 30_000), ("a.xlsx", 3)])
def test_an_unreadable_column_stops_only_those_who_ask_for_it(tmp_path, name, n_rows):
    path = written(tmp_path, name, ticket=[*range(n_rows), "PC 17"], v=np.arange(n_rows + 1))
    with pytest.warns(SmoothingWarning, match="'PC 17' is not a number.* kept as text"):
        table = read(path)
    assert table["ticket"].values[[0, -1]].tolist() == ["0", "PC 17"]
    assert_array_equal(table["v"], np.arange(n_rows + 1))
    with pytest.raises(InputError, match="column 'ticket': 'PC 17' is not a number"):
        read(path, "ticket")


def test_ambiguous_dates_are_never_guessed(tmp_path):
    (tmp_path / "a.csv").write_text("day,v\n01/02/2024,1\n")
    with pytest.warns(SmoothingWarning, match="--date-order.* kept as text"):
        assert read(tmp_path)["day"].values.tolist() == ["01/02/2024"]
    assert read(tmp_path, date_order="dmy")["day"].values[0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"na_values": 1}, "Unknown option 'na_values'. Did you mean 'na_value'"),
        ({"na_value": {"heat": 1}}, "na_value takes text or a number"),
        ({"na_value": True}, "na_value takes text or a number"),
        ({"header_line": "1"}, "header_line takes a whole number"),
        ({"header_line": -1}, "header_line takes a whole number"),
        ({"delimiter": 9}, "delimiter takes text"),
        ({"comment": ""}, "comment takes text"),
        ({"decimal": ";"}, "Unknown decimal ';'"),
        ({"format": "excel"}, "Unknown format 'excel'"),
        ({"columns": []}, "columns takes names or places"),
        ({"columns": 1.5}, "columns takes names or places"),
        ({"inputs": 3}, "inputs takes paths or URLs"),
    ],
)
def test_bad_arguments(survey, arguments, message):
    with pytest.raises(InputError, match=message):
        read(**{"inputs": survey} | arguments)
