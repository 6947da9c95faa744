"""A table with `counts` gives what its expanded rows give."""

import tracemalloc
from unittest.mock import patch

import dask.array as da
import machines
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu
from fsu_dask.inputs.weighing import first_numbers
from fsu_dask.stages.sample.drawing import drawn_copies, drawn_rows
from fsu_dask.stages.sample.job import open_job
from fsu_dask.stages.sort.median import median_sizes

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")


def table(seed=0, n=120, most=6, gaps=True):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    rows = pd.DataFrame({"a": a, "b": b + a / 2, "y": np.sin(2 * a) + rng.standard_t(3, n) / 3})
    rows = rows.assign(w=rng.uniform(0.5, 2, n), g=rng.choice(["p", "q", "r"], n))
    rows = rows.assign(c=rng.integers(0 if gaps else 1, most, n), h=rng.uniform(0.3, 0.9, n))
    if gaps:
        rows.loc[[3, 4], ["y", "b"]], rows.loc[5, "w"] = np.nan, 0
        rows.loc[7, ["a", "g", "c"]] = 50.0, "never", 0
    return rows


def expanded(rows):
    return rows.loc[rows.index.repeat(rows.c)].reset_index(drop=True)


def job(rows, axes="a", fit=False, chunks=None, call=None, **keywords):
    """Keywords that are one letter long name a column."""

    def column(name):
        values = rows[name].to_numpy(object if name == "g" else None)
        return values if chunks is None else da.from_array(values, len(rows) // chunks + 1)

    keywords |= {k: column(v) for k, v in keywords.items() if isinstance(v, str) and v in rows}
    x = {name: column(name) for name in axes}
    if call:
        return call(x, **keywords)
    return (
        fsu.regress(x, column("y"), **keywords) if fit else fsu.density(x, **keywords)
    ).compute()


def assert_same(found, wanted, tolerance=1e-7):
    assert set(found.variables) == set(wanted.variables)
    for name, variable in wanted.variables.items():
        if variable.dtype.kind == "f":
            size = np.nanmax(abs(variable.values), initial=0)
            assert_allclose(found[name], variable, tolerance, tolerance * size, err_msg=name)
        else:
            assert_array_equal(found[name], variable, err_msg=name)
    assert found.attrs.keys() == wanted.attrs.keys()
    for name, value in wanted.attrs.items():
        assert found.attrs[name] == (pytest.approx(value) if "factor" in name else value), name


def check(rows, tolerance=1e-7, **keywords):
    found, wanted = job(rows, counts="c", **keywords), job(expanded(rows), **keywords)
    if keywords.get("at") == "sample":
        assert found.sizes["point"] == len(rows)
        found = found.isel(point=np.repeat(np.arange(len(rows)), rows.c))
    assert_same(found, wanted, tolerance)


GIVEN = {"bandwidth": 0.8, "grid": 9}
AT_ROWS = {"bandwidth": 0.9, "at": "sample", "leave_one_out": True}
JOBS = {
    "density": {**GIVEN, "axes": "ab", "standard_error": True, "cumulative": True},
    "fit": {**GIVEN, "fit": True, "degree": 2, "standard_error": True, "keep_sums": True},
    "additive": {**GIVEN, "axes": "ab", "combine": "additive", "fit": True},
    "one pass": {**GIVEN, "bounds": (-2, 2), "fit": True, "by": "g", "standard_error": True},
    "mirrors": {**GIVEN, "boundary": "reflect", "kernel": "laplacian", "standard_error": True},
    "rule": {"axes": "ab", "bandwidth": "normal_reference", "rotate": True, "grid": 9},
    "rule by group": {"bandwidth": "silverman", "by": "g", "grid": 9},
    "ranks": {"neighbors": 40, "spacing": "quantile", "grid": 9, "fit": True},
    "all ranks": {"neighbors": 0.2, "spacing": "quantile", "grid": 1000},
    "ruled ranks": {"bandwidth": "normal_reference", "spacing": "quantile", "grid": 9},
    "default density": {},
    "default fit": {"fit": True},
    "default groups": {"fit": True, "by": "g"},
    "robust": {**GIVEN, "fit": True, "robust": 2, "by": "g", "standard_error": True},
    "points": {"at": [-1.0, 0.3], "neighbors": 0.3, "fit": True, "standard_error": True},
    "rows": {"at": "sample", "neighbors": 30, "leave_one_out": True},
    "left out": {**AT_ROWS, "standard_error": True, "cumulative": True, "by": "g"},
    "left out fit": {**AT_ROWS, "fit": True, "standard_error": True, "boundary": "reflect"},
    "own widths": {"point_bandwidth": "h", "standard_error": True, "cumulative": True, "grid": 9},
    "abramson": {"point_bandwidth": "abramson", "at": "sample", "leave_one_out": True},
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize(("weights", "chunks"), [(None, None), ("w", 3)])
def test_a_job_is_that_of_the_expanded_rows(name, weights, chunks):
    check(table(), weights=weights, chunks=chunks, **JOBS[name])


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from(list(JOBS)), st.booleans(), st.booleans())
def test_on_any_table_and_in_many_tasks(seed, name, has_weights, is_lazy):
    keywords = {"weights": "w" if has_weights else None, "chunks": 2 if is_lazy else None}
    with machines.planned_for(machines.workstation(3), machines.SMALL_TILES):
        check(table(seed, gaps=seed % 2), 1e-6, **keywords, **JOBS[name])


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"fit": True, "chunks": 3, "weights": "w"},
        {"by": "g", "chunks": 2},
        {"by": "g", "fit": True, "weights": "w"},
    ],
    ids=str,
)
@pytest.mark.parametrize("is_large", [False, True])
def test_the_windows_are_the_same_if_the_copies_outgrow_the_preview(keywords, is_large):
    with patch("fsu_dask.stages.sample.digest.MOST_WHOLE", 2**10 if is_large else 2**22):
        check(table(n=1500, most=90), **keywords)


def test_many_groups_choose_the_same_windows():
    rows = table(n=800)
    rows["g"], rows.loc[10, "c"] = np.arange(800) % 40, 20_000
    check(rows, by="g")


def test_a_large_robust_fit_interpolates_alike():
    check(table(n=300, most=200), **GIVEN, fit=True, robust=2, weights="w")


def test_pairs():
    rows = table()
    for more in ({}, {"chunks": 2, "weights": "w", "by": "g"}):
        found = job(rows, "ab", call=fsu.pairs, counts="c", grid=16, **more)
        wanted = job(expanded(rows), "ab", call=fsu.pairs, grid=16, **more)
        for panel in wanted.leaves:
            assert_same(found[panel.path].to_dataset(), panel.to_dataset())


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_part_with_counts_merges_with_one_without(weights):
    first, second = table(1), expanded(table(2))
    keywords = {"fit": True, "weights": weights, "by": "g"}
    part = job(
        first, counts="c", **GIVEN, bounds=(-2, 2), standard_error=True, keep_sums=True, **keywords
    )
    merged = fsu.merge([part, job(second, like=part, **keywords)])
    whole = job(pd.concat([expanded(first), second]), like=part, **keywords)
    assert_same(*(ds.drop_attrs() for ds in (merged, whole)))
    assert merged.n_samples == whole.n_samples
    with pytest.raises(fsu.InputError, match="twice"):
        fsu.merge([part, job(expanded(first), like=part, **keywords)])


def cube(n=60):
    rng = np.random.default_rng(0)
    x = xr.DataArray(np.sort(rng.normal(size=n)), dims="t", name="x")
    y = np.sin(2 * x) + xr.DataArray(rng.normal(size=(n, 9)), dims=("t", "s"))
    y[4, 2] = np.nan
    return x, y.rename("y"), xr.DataArray(rng.uniform(0.5, 2, n), dims="t"), rng


@pytest.mark.parametrize(
    ("keywords", "way"),
    [
        (GIVEN, machines.SERIES_TOGETHER),
        ({**GIVEN, "standard_error": True}, machines.SERIES_TOGETHER),
        ({**GIVEN, "standard_error": True}, machines.SERIES_APART),
        ({}, {}),
        ({"neighbors": 30, "robust": 1, "grid": 9}, {}),
    ],
)
@pytest.mark.parametrize("has_weights", [False, True])
def test_series_that_share_their_counts(keywords, way, has_weights):
    x, y, w, rng = cube()
    counts = rng.integers(0, 5, len(x))
    y, copies = y.chunk(t=25) if has_weights else y, {"t": np.repeat(np.arange(len(x)), counts)}
    with machines.planned_for(machines.workstation(2), way):
        found = fsu.regress(
            x, y, dim="t", counts=counts, weights=w if has_weights else None, **keywords
        )
        weights = w[copies] if has_weights else None
        wanted = fsu.regress(x[copies], y[copies], dim="t", weights=weights, **keywords)
    assert_same(found.compute(), wanted.compute())


@pytest.mark.parametrize("way", [machines.SERIES_TOGETHER, machines.SERIES_APART])
def test_series_with_counts_of_their_own(way):
    x, y, w, rng = cube()
    counts = y.copy(data=rng.integers(0, 5, y.shape))
    with machines.planned_for(machines.workstation(2), way):
        fits = fsu.regress(x, y, dim="t", counts=counts, weights=w, standard_error=True, **GIVEN)
        histograms = fsu.density(
            x, dim="t", counts=counts.chunk(t=25), grid=fits.x.values
        ).compute()
    for s in (0, 2):
        copies = {"t": np.repeat(np.arange(len(x)), counts[:, s])}
        alone = fsu.regress(x[copies], y[copies][:, s], weights=w[copies], like=fits)
        for name in alone:
            assert_allclose(fits[name].isel(s=s), alone[name], 1e-7, 1e-9, err_msg=name)
        assert fits.series_size[s] == alone.n_samples
        alone = fsu.density(x[copies], grid=fits.x.values)
        assert_allclose(histograms.density.isel(s=s), alone.density, 1e-7, 1e-9)


def test_very_long_series_are_thinned_alike():
    x, y, _, rng = cube()
    counts = rng.integers(0, 50, len(x))
    copies = {"t": np.repeat(np.arange(len(x)), counts)}
    with patch("fsu_dask.rows.series._EXAMPLE_BYTES", 20_000):
        assert_same(
            fsu.regress(x, y, dim="t", counts=counts), fsu.regress(x[copies], y[copies], dim="t")
        )
    assert fsu.regress(x, y, dim="t", counts=counts * 10**12).n_samples == counts.sum() * 10**12


@pytest.mark.parametrize("container", [pd.DataFrame, pa.Table.from_pandas])
def test_counts_may_name_a_column(container):
    rows = table()[["a", "y", "c"]]
    found = fsu.regress(container(rows.astype(float)), "y", counts="c", **GIVEN)
    assert_same(found, fsu.regress(expanded(rows)[["a", "y"]], "y", **GIVEN))


@pytest.mark.parametrize("name", JOBS)
def test_huge_counts_take_no_room(name):
    rows = table(n=300, most=10**12)
    job(table(), counts="c", **JOBS[name])  # what is compiled or imported stays
    tracemalloc.start()
    try:
        found, peak = job(rows, counts="c", **JOBS[name]), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**26
    assert found.n_samples + found.n_dropped == rows.c.sum()


def test_huge_counts_are_counted_exactly():
    rows = table(n=1000, most=10**12, gaps=False)
    found = job(rows, counts="c", bandwidth=0.5, grid=33)
    z = found.a.values[:, None]
    is_inside = (z - 0.5 <= rows.a.values) & (rows.a.values <= z + 0.5)
    assert_array_equal(found.n_points, is_inside @ rows.c.values)


def test_a_missing_count_follows_missing():
    x, counts = [0.0, 1.0, 2.0, np.nan, np.nan], [2, np.nan, np.inf, 3, 0]
    found = fsu.density(x, counts=counts, **GIVEN)
    assert (found.n_samples, found.n_dropped) == (2, 5)
    with pytest.raises(fsu.InputError, match="'counts' has missing"):
        fsu.density(x[:2], counts=counts[:2], missing="raise", **GIVEN)
    assert fsu.density([1, np.nan], counts=[2, 0], missing="raise", **GIVEN).n_dropped == 0


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 2.5], "whole numbers from zero up, but one is 2.5"),
        ([1, -1], "whole numbers from zero up"),
        ([0, 0], "all counts are zero"),
        ([2**53, 2**53], "add up to more than"),
        ([1, 1e300], "add up to more than"),
        (np.array([1, 2], "m8[s]"), "counts must be numbers"),
        ([1, 2, 3], "length|rows"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.density([0.0, 1.0], counts=counts)


@given(st.integers(0, 2**32), st.sampled_from([1, 4, 64]))
def test_the_drawn_copies_are_those_of_the_expanded_rows(seed, run):
    rng = np.random.default_rng(seed)
    counts, codes = rng.integers(0, 300, 50), rng.integers(-1, 3, 50)
    shares, first = rng.choice([0, 0.003, 0.25, 0.7, 1], 3), rng.integers(10**15)
    rows, numbers = drawn_copies(codes, shares, first_numbers(counts, first), run, counts)
    wanted = drawn_rows(codes.repeat(counts), shares, first + np.arange(counts.sum()), run)
    assert_array_equal(numbers, first + wanted)
    assert_array_equal(rows, np.arange(50).repeat(counts)[wanted])
    some = drawn_rows(codes, shares, first_numbers(counts, first), run, counts)
    assert_array_equal(some, np.unique(rows))


@given(st.integers(0, 2**32), st.sampled_from([2, 10**9]), st.sampled_from([0, 5, 10**6]))
def test_the_median_of_the_copies_is_exact(seed, n_values, most):
    rng = np.random.default_rng(seed)
    sizes, counts = rng.integers(0, n_values, 40) * 1.0, rng.integers(1, 9, 40)
    sample = open_job(da.from_array(sizes, 25), None, {"counts": counts}).sample
    with patch("fsu_dask.stages.sort.median._MOST_GATHERED", most):
        found = median_sizes(
            sample, lambda chunk: (chunk.columns[0], None, chunk.counts),
            counts.sum(keepdims=True), np.array([40]),
        )  # fmt: skip
    assert found == np.median(sizes.repeat(counts))
