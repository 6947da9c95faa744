"""With `by`, each group equals a job of its own on the same windows."""

from collections import Counter
from unittest.mock import patch

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression, in_chunks
from clusters import loopback_cluster
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, cluster, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from reference import BOUNDED, UNBOUNDED
from separately import assert_blank, assert_same_values

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM, N = np.random.default_rng(0), 3000
X, W = RANDOM.normal(size=(N, 3)), RANDOM.random(N)
G = RANDOM.choice([3, 7, 8, 40], N, p=[0.6, 0.2, 0.1, 0.1])
G[:1500][G[:1500] == 7] = 3  # so that 7 comes late
Y = np.column_stack([np.sin(X[:, 0]) + 1e6 * (G == 8), X[:, 1]]) + RANDOM.normal(0, 0.3, (N, 2))
SETTLED = {"bandwidth": 1.2, "bounds": (-1.5, 1.5), "standard_error": True}


def assert_each_is_separate(ds, x, y=None, labels=G, weights=None, within=1e-9):
    for label in np.unique(labels):
        rows = labels == label
        data = [own[rows] for own in (x, y) if own is not None]
        keywords = {
            "like": ds.sel(group=label),
            "weights": None if weights is None else weights[rows],
        }
        alone = (fsu.density if y is None else fsu.regress)(*data, **keywords)
        assert_same_values(ds.sel(group=label), alone, within)
        assert ds.group_size.sel(group=label) == alone.n_samples


def test_against_the_direct_sum():
    ds = fsu.regress(X[:, :2], Y[:, 0], by=G, weights=W, grid=12, **SETTLED)
    assert ds.estimate.dims == ("group", "x0", "x1") and ds.attrs["fsu_dask_format"] == 6
    for label in (3, 7, 8, 40):
        rows, own = label == G, ds.sel(group=label)
        assert_density(own, X[rows, :2], W[rows])
        assert_regression(own, X[rows, :2], Y[rows, 0], 1, W[rows])


@pytest.mark.parametrize("kernel", [*BOUNDED, *UNBOUNDED])
@pytest.mark.parametrize(("d", "grid"), [(1, 40), (1, 6), (2, [20, 5]), (2, 6)])
def test_every_kernel_with_the_groups_inside_or_outermost(kernel, d, grid):
    keywords = SETTLED | {"kernel": kernel, "grid": grid, "by": G, "weights": W}
    keywords |= {"tolerance": 1e-13} if kernel == "gaussian" else {}
    assert_each_is_separate(fsu.density(X[:, :d], **keywords), X[:, :d], weights=W)
    assert_each_is_separate(fsu.regress(X[:, :d], Y, **keywords), X[:, :d], Y, G, W, 1e-7)


@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        (1, {}),
        (2, {"grid": 30}),
        (3, {"grid": [5, 24, 4]}),
        (1, {"neighbors": 100, "spacing": "quantile", "kernel": "cosine", "grid": 3000}),
        (2, {"neighbors": 0.3, "rotate": True, "grid": 12}),
        (2, {"bandwidth_matrix": [[2, 0.5], [0.5, 1]], "grid": 12}),
        (1, {"bandwidth": 1, "boundary": "periodic", "bounds": (-1, 1), "degree": 2}),
        (1, {"boundary": "reflect", "bandwidth": "cv"}),
        (2, {"bandwidth": 2, "lasso": 0.05, "grid": [[1.0, -1, 0], [0.5, 0, -0.5, -1]]}),
        (1, {"robust": 2, "neighbors": 0.3, "grid": 30}),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_with_other_keywords(d, keywords, lazy):
    x, y, by = (in_chunks(own, 800) if lazy else own for own in (X[:, :d], Y[:, 0], G))
    ds = fsu.regress(x, y, by=by, extrapolate=False, **keywords)
    assert bool(ds.estimate.chunks) == lazy
    assert_each_is_separate(ds.compute(), X[:, :d], Y[:, 0], within=1e-7)


@given(
    st.integers(0, 2**32), st.integers(1, 3), st.sampled_from([1, 2, 40]), st.booleans(),
    st.sampled_from([workstation(1), workstation(16), cluster(12, 4)]),
)  # fmt: skip
def test_any_chunks_on_any_machine(seed, d, n_groups, settled, machine):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random(N) < 0.7, 5, rng.integers(0, n_groups, N) * 5)
    labels = np.sort(labels)[::-1] if rng.random() < 0.5 else labels
    keywords = {"bandwidth": 1.5, "grid": rng.integers(2, 12, d).tolist(), "standard_error": True}
    keywords |= {"bounds": (-1, 1)} if settled else {}
    y = Y[:, 1] + 1e4 * labels
    expected = fsu.regress(X[:, :d], y, by=labels, extrapolate=False, **keywords)
    with planned_for(machine, NO_OVERHEADS):
        x, y, by = (in_chunks(own, rng.integers(300, 2000)) for own in (X[:, :d], y, labels))
        found = fsu.regress(x, y, by=by, extrapolate=False, **keywords).compute()
    assert_same_values(found, expected, 1e-7)
    assert_array_equal(found.group, expected.group)


@pytest.mark.parametrize(
    "keywords", [{}, {"bandwidth": 0.5}, {"bandwidth": 0.5, "bounds": (-3, 3)}, {"neighbors": 0.2}]
)
def test_groups_take_no_further_pass(keywords):
    def n_reads(**more):
        reads = Counter()

        def read(block, block_id):
            reads[block_id] += 1
            return block

        table = in_chunks(np.tile(np.column_stack([X[:, 0], Y[:, 1], G]), (8, 1)), 6000)
        table = table.map_blocks(read, meta=table._meta)
        by = dict.fromkeys(more, table[:, 2])
        fsu.regress(table[:, 0], table[:, 1], **by, **keywords).compute()
        return max(reads.values())

    assert n_reads(by=True) <= n_reads()


def test_on_workers():
    names = np.array(["c", "b", "a"], object)[np.arange(N) * 3 // N]
    table = pd.DataFrame({"x": X[:, 0], "y": Y[:, 0], "w": W, "name": names})

    def fits(table):
        for keywords in (SETTLED, {}, {"robust": 1, "bandwidth": 1}):
            yield fsu.regress(table.x, table.y, weights=table.w, by=table.name, grid=20, **keywords)

    expected = list(fits(table))
    with loopback_cluster(2) as workers, Client(workers):
        for source in (table, dd.from_pandas(table, 4)):
            for found, own in zip(fits(source), expected, strict=True):
                assert_same_values(found.compute(), own, 1e-7)
                assert found.name.values.tolist() == ["a", "b", "c"]


DAYS = np.array(["2024-03-02", "2024-03-01", "NaT"], "M8[s]")
CODES = np.arange(N) % 3
WORDS = np.array(["b", "a", None], object)[CODES]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (WORDS, ["a", "b"]),
        (np.array(["b", "a", np.nan], object)[CODES].tolist(), ["a", "b"]),
        (pd.Series(WORDS, dtype="string"), ["a", "b"]),
        (pa.array(WORDS), ["a", "b"]),
        (pl.Series(WORDS.tolist(), dtype=pl.Categorical), ["a", "b"]),
        (pl.Series(WORDS.tolist()), ["a", "b"]),
        (pl.Series(WORDS.tolist(), dtype=pl.Enum(["a", "b"])), ["a", "b"]),
        (da.from_array(WORDS, 700), ["a", "b"]),
        (xr.DataArray(WORDS), ["a", "b"]),
        (np.array([2.5, -1, np.nan])[CODES], [-1, 2.5]),
        (np.ma.masked_equal(np.array([10**12, -5, 0])[CODES], 0), [-5, 10**12]),
        (pd.array([True, False, None], "boolean")[CODES], [False, True]),
        (DAYS[CODES], list(DAYS[[1, 0]])),
        (pd.Series(DAYS[CODES]).dt.date, list(DAYS[[1, 0]])),
        (np.array(["7b", 7, None], object)[CODES], ["7", "7b"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_labels_are_sorted_and_rows_without_one_are_dropped(labels, expected):
    ds = fsu.density(X[:, 0], by=labels, bandwidth=1, grid=9)
    assert list(ds.group.values) == expected
    assert (ds.n_samples, ds.n_dropped, ds.group_size.values.tolist()) == (2000, 1000, [1000] * 2)
    assert_same_values(ds.isel(group=0), fsu.density(X[1::3, 0], like=ds))
    with pytest.raises(fsu.InputError, match="missing"):
        fsu.density(X[:, 0], by=labels, missing="raise")


@pytest.mark.parametrize("twin", ["Åbo 1 ", "A\u030abo 1", "Åbo\xa01", "Åbo\u200b 1"], ids=ascii)
@pytest.mark.parametrize("keywords", [{}, {"bandwidth": "plugin"}, {"at": "sample"}, {"at": [0.5]}])
def test_labels_that_look_alike_stay_apart_with_one_warning(twin, keywords):
    labels = np.array(["Åbo 1", twin, "åbo 1"])[CODES]
    with pytest.warns(fsu.SmoothingWarning, match="look alike") as caught:
        ds = fsu.density(X[:, 0], by=labels, **keywords)
    assert len(caught) == 1 and set(ds.group.values) == set(labels)


@pytest.mark.parametrize("values", [[-70000, 3], [-3, 5], [2**62, 2**62 + 1], [0, 10**9]])
def test_whole_numbers_of_any_size(values):
    ds = fsu.density(X[:, 0], by=np.array(values)[CODES % 2], bandwidth=1, grid=9)
    assert (ds.group.values.tolist(), ds.group_size.values.tolist()) == (values, [2000, 1000])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("keywords", [{}, SETTLED, {"rotate": True}, {"robust": 1}])
def test_categories_keep_their_order_and_empty_groups_stay(lazy, keywords):
    order = ["z", "unused", "lost", "light", "a"]
    table = pd.DataFrame({"x": X[:, 0], "y": Y[:, 1], "w": W})
    table["kind"] = pd.Categorical(np.array(order)[[0, 2, 3, 4]][np.arange(N) % 4], order)
    table.loc[table.kind == "lost", "y"], table.loc[table.kind == "light", "w"] = np.nan, 0
    source = dd.from_pandas(table, 3) if lazy else table
    ds = fsu.regress(source.x, source.y, weights=source.w, by=source.kind, grid=15, **keywords)
    assert ds.kind.values.tolist() == order
    assert ds.group_size.values.tolist() == [750, 0, 0, 750, 750]
    assert_blank(ds.sel(kind=["unused", "lost"]))
    assert ds.estimate.sel(kind="light").isnull().all()
    own = table[table.kind == "a"]
    one = ds.sel(kind="a")
    assert_same_values(one, fsu.regress(own.x, own.y, weights=own.w, like=one))


def test_bins_and_periods_become_labels_that_can_be_stored(tmp_path):
    bins = pd.cut(pd.Series(W, name="w"), [0, 0.25, 1])
    months = pd.Series(pd.PeriodIndex(DAYS[CODES], freq="D"), name="day")
    for labels, expected in ((bins, ["(0.0, 0.25]", "(0.25, 1.0]"]), (months, DAYS[[1, 0]])):
        fsu.save(fsu.density(X[:, 0], by=labels), tmp_path / "a.zarr", overwrite=True)
        assert_array_equal(fsu.open_result(tmp_path / "a.zarr")[labels.name], expected)


def test_labels_along_one_dimension_of_a_field():
    field = xr.DataArray(X[:, 0].reshape(60, 50), coords={"t": range(60), "s": range(50)})
    season = xr.DataArray(np.array(["wet", "dry"])[np.arange(60) % 2], dims="t", name="season")
    for own in (field, field.chunk(t=25, s=20)):
        ds = fsu.density(own, by=season, bandwidth=1)
        assert_same_values(ds.sel(season="wet"), fsu.density(field[::2], like=ds))
    assert fsu.density(field, by=field.s).sizes["s"] == 50


def test_shared_windows_suit_a_typical_group():
    rng = np.random.default_rng(1)
    labels = np.repeat(np.arange(21), [500] * 20 + [100_000])
    x = rng.normal(size=len(labels)) * np.where(labels < 20, 1, 5) + 3 * labels
    ds, alone = fsu.density(x, by=labels, share_windows=True), fsu.density(x[labels == 4])
    assert_allclose(ds.bandwidth_x0, alone.bandwidth_x0[0], rtol=0.15)
    assert_allclose(ds.density.integrate("x0"), 1, atol=0.002)
    lazy = fsu.density(in_chunks(x, 7000), by=in_chunks(labels, 7000), share_windows=True)
    assert_allclose(lazy.bandwidth_x0, ds.bandwidth_x0, rtol=1e-12)
    xr.testing.assert_allclose(
        fsu.density(x, by=np.zeros(len(x), int)).density[0].reset_coords(drop=True),
        fsu.density(x).density.reset_coords(drop=True),
    )


def test_thousands_of_groups_and_one_large_one():
    rng = np.random.default_rng(2)
    labels = np.append(np.repeat(np.arange(3000), 10), np.full(100_000, 1234))
    x = rng.normal(size=(len(labels), 2))
    ds = fsu.density(x, by=labels, grid=12, bandwidth=1.5)
    for label in (0, 1234, 2999):
        assert_density(ds.sel(group=label), x[labels == label], at_most=20)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "keywords", [{"bandwidth": 0.7, "leave_one_out": True}, {"robust": 1, "bandwidth": 1}]
)
def test_at_the_sample_each_row_gets_its_own_group(lazy, keywords):
    labels = np.where(np.arange(N) == 5, np.nan, G)
    x, y, by = (in_chunks(own, 700) if lazy else own for own in (X[:, :2], Y[:, 0], labels))
    ds = fsu.regress(x, y, by=by, at="sample", extrapolate=False, **keywords).compute()
    assert_array_equal(ds.group, labels)
    assert_array_equal(ds.x1, X[:, 1])
    assert_blank(ds.isel(point=5))
    for rows in (labels == 7, labels == 8):
        alone = fsu.regress(X[rows, :2], Y[rows, 0], at="sample", extrapolate=False, **keywords)
        assert_same_values(ds.isel(point=rows), alone, 1e-7)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("keywords", [{}, {"neighbors": 0.2}])
def test_other_points_get_all_groups_unless_they_have_labels(lazy, keywords):
    z, own = np.linspace(-1, 1, 6), np.array([7, 3, 3, 99, 8, 7])
    x, y = (in_chunks(column, 700) if lazy else column for column in (X[:, 0], Y[:, 1]))
    expected = fsu.regress(x, y, by=G, grid=z, **keywords).compute()
    every = fsu.regress(x, y, by=G, at=z, **keywords)
    assert every.estimate.dims == ("group", "point")
    assert_allclose(every.estimate, expected.estimate, atol=1e-9)
    labelled = fsu.regress(x, y, by=G, at={"x0": z, "group": own}, **keywords)
    wanted = [expected.estimate.reindex(group=[g])[0, k] for k, g in enumerate(own)]
    assert_allclose(labelled.estimate, wanted, atol=1e-9)


def test_a_bandwidth_for_each_row():
    ds = fsu.density(X[:, 0], by=G, point_bandwidth=W + 0.1)
    alone = fsu.density(X[G == 7, 0], point_bandwidth=W[G == 7] + 0.1, grid=ds.x0.values)
    assert_same_values(ds.sel(group=7), alone)
    adapted = fsu.density(X[:, 0], by=G, point_bandwidth="abramson")
    assert_allclose(adapted.density.integrate("x0"), 1, atol=0.01)


def test_names_are_reserved_only_where_there_are_groups():
    table = {"group": X[:, 0], "group_size": X[:, 1]}
    assert fsu.density(table).density.dims == ("group", "group_size")
    ds = fsu.density(table, by=G, bandwidth=1)
    assert ds.density.dims == ("group", "group_", "group_size_")
    alone = fsu.density({name: own[G == 3] for name, own in table.items()}, like=ds)
    assert_allclose(ds.density.sel(group=3), alone.density)
    assert fsu.density(X[:, 0], by={"origin": G}).density.dims == ("origin", "x0")
    assert fsu.density(X[:, 0], by={"origin": G}, rotate=True).density.dims[0] == "origin_"
    assert fsu.density({"a": X[:, 0]}, by={"a": X[:, 0] > 0}).density.dims == ("a_", "a")
    renamed = fsu.density(X[:, 0], by={"density": G})
    assert renamed.density.dims == ("density_", "x0")
    assert fsu.interpolate(renamed, {"x0": [0.0], "density": [7]}).density.dims == ("point",)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": W}, "nearly as many labels as rows, 3,000 in 3,000"),
        ({"by": in_chunks(W, 500), "bandwidth": 1, "bounds": (0, 1)}, "nearly as many labels"),
        ({"by": "site"}, r"by=table\['site'\]"),
        ({"by": X[:, :2]}, "by has 2 columns"),
        ({"by": G[:-1]}, "has length 2999"),
        ({"by": np.full(N, np.nan)}, "no usable rows"),
        ({"by": G, "neighbors": 2000}, "a typical group has only"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.density(X[:, 0], **keywords)


def test_too_many_labels_are_refused_before_the_end_of_the_pass():
    reads = Counter()

    def read(block, block_id):
        reads[block_id] += 1
        return block

    labels = da.arange(200_000, chunks=1000).map_blocks(read, meta=np.empty(0, int))
    with patch("fsu_dask.inputs.groups._MANY_LABELS", 500), pytest.raises(fsu.InputError):
        fsu.density(labels * 1.0, by=labels)
    assert len(reads) < 100


def test_the_plan():
    assert "groups    4, of which a typical one has" in fsu.explain(X[:, 0], by=G)
    unknown = fsu.explain(in_chunks(X[:, 0], 500), by=G, **SETTLED)
    assert "found while they are summed" in unknown and "passes    1 over" in unknown
