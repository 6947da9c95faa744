"""Columns of Dask frames stay paired through shuffles, or are refused with a remedy."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from clusters import cluster_of_subprocesses
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu

N_ROWS, N_KEYS = 1200, 90
RANDOM = np.random.default_rng(5)
TABLE = pd.DataFrame(
    {
        "id": RANDOM.permutation(N_ROWS),
        "key": RANDOM.integers(0, N_KEYS, N_ROWS),
        "x": RANDOM.random(N_ROWS),
        "w": RANDOM.random(N_ROWS),
        "spare": 0.0,
    }
).assign(y=lambda t: np.sin(5 * t.x) + t.w)
KEYS = pd.DataFrame({"key": np.arange(N_KEYS)})
WINDOWS = {"bandwidth": 0.2, "grid": np.linspace(0.1, 0.9, 5)}


@pytest.fixture(scope="module", params=["threads", "cluster"])
def place(request):
    if request.param == "threads":
        yield request.param
        return
    with cluster_of_subprocesses(2) as cluster, Client(cluster):
        yield request.param


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    dd.from_pandas(TABLE, npartitions=7).to_parquet(folder)
    return folder


def frame(npartitions=5):
    return dd.from_pandas(TABLE, npartitions=npartitions)


def merged(left, how="inner", broadcast=False, npartitions=3):
    right = dd.from_pandas(KEYS, npartitions=npartitions)
    return left.merge(right, on="key", how=how, broadcast=broadcast)


def assert_like_pandas(ds, table=TABLE, weights=None):
    expected = fsu.regress(table.x, table.y, weights=weights, **WINDOWS)
    assert ds.n_samples == len(table)
    assert_array_equal(ds.n_points, expected.n_points)
    assert_allclose(ds.estimate, expected.estimate, rtol=1e-9)


def indexed_by(name):
    def step(table):
        return table.assign(index_=table[name]).set_index("index_")

    return step, step


def same(step):
    return step, step


# Each step for Dask, and for pandas.
STEPS = {
    "filter": same(lambda t: t[t.w > 0.2]),
    "assign": same(lambda t: t.assign(y=t.y - t.w.mean())),
    "select": same(lambda t: t[["id", "key", "x", "y", "w"]]),
    "reset_index": same(lambda t: t.reset_index(drop=True)),
    "sort with ties": same(lambda t: t.sort_values("key")),
    "sort": same(lambda t: t.sort_values("id")),
    "set_index with ties": indexed_by("key"),
    "set_index": indexed_by("id"),
    "drop_duplicates": same(lambda t: t.drop_duplicates("id")),
    "aggregate": (
        lambda t: t.groupby("id").max(split_out=3).reset_index(),
        lambda t: t.groupby("id").max().reset_index(),
    ),
    "merge": (merged, lambda t: t.merge(KEYS, on="key")),
    "left merge": (lambda t: merged(t, "left"), lambda t: t.merge(KEYS, on="key", how="left")),
    "broadcast": (lambda t: merged(t, broadcast=True), lambda t: t.merge(KEYS, on="key")),
    "small merge": (lambda t: merged(t, npartitions=1), lambda t: t.merge(KEYS, on="key")),
    "shuffle": (lambda t: t.shuffle("key"), lambda t: t),
    "shuffle by tasks": (lambda t: t.shuffle("key", shuffle_method="tasks"), lambda t: t),
    "more partitions": (lambda t: t.repartition(npartitions=9), lambda t: t),
    "one partition": (lambda t: t.repartition(npartitions=1), lambda t: t),
    "map_partitions": (lambda t: t.map_partitions(lambda part: part), lambda t: t),
    "persist": (lambda t: t.persist(), lambda t: t),
}
# Ways to take a column, all of which leave its rows as they are in pandas.
TAKES = {
    "series": lambda t, name: t[name],
    "arithmetic": lambda t, name: t[name] + 0 * t.id,
    "map_partitions": lambda t, name: t.map_partitions(lambda part: part[name]),
    "values": lambda t, name: t[name].values,
    "array": lambda t, name: t[name].values.compute_chunk_sizes(),
    "transform": lambda t, name: t.groupby("key")[name].transform(lambda v: v, meta=(name, "f8")),
}
ALWAYS_PAIRED = {"series", "arithmetic", "map_partitions"}


@given(
    st.booleans(),
    st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=3),
    st.tuples(*[st.sampled_from(list(TAKES))] * 3),
)
def test_any_chain_gives_the_pandas_result_or_a_refusal(place, parquet, from_files, steps, takes):
    lazy, table = dd.read_parquet(parquet) if from_files else frame(), TABLE
    for step in steps:
        lazy, table = STEPS[step][0](lazy), STEPS[step][1](table)
    x, y, w = (TAKES[take](lazy, name) for take, name in zip(takes, "xyw", strict=True))
    try:
        ds = fsu.regress(x, y, weights=w, **WINDOWS).compute()
    except fsu.InputError as error:
        assert "can't be paired" in str(error)
        assert not set(takes) <= ALWAYS_PAIRED
    else:
        assert_like_pandas(ds, table, table.w)


@pytest.mark.filterwarnings("error::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("take", ["map_partitions", "values", "array"])
@pytest.mark.parametrize("step", ["merge", "set_index with ties"])
def test_columns_with_shuffles_of_their_own_are_paired(place, step, take):
    lazy = STEPS[step][0](frame())
    assert_like_pandas(fsu.regress(lazy.x, TAKES[take](lazy, "y"), **WINDOWS))


@pytest.mark.filterwarnings("error::fsu_dask.SmoothingWarning")
def test_a_sort_without_ties_pairs_with_any_column(place):
    y = TABLE.sort_values("id").y.to_numpy()
    for other in (y, da.from_array(y, 500) + 0):
        assert_like_pandas(fsu.regress(frame().set_index("id").x, other, **WINDOWS))
    assert_like_pandas(fsu.regress(frame().sort_values("id").x.values, y, **WINDOWS))


def test_equal_weights_pair_with_any_order(place):
    lazy = merged(frame())
    assert_like_pandas(fsu.regress(lazy.x, lazy.y, weights=np.ones(N_ROWS), **WINDOWS))


def test_the_remedies_of_a_refusal_work(place):
    lazy = frame()
    y = TAKES["transform"](lazy, "y")
    for other in (y, merged(lazy, "left").y):
        with pytest.raises(fsu.InputError, match=r"'y' can't be paired .* 'x'.*assign"):
            fsu.regress(lazy.x, other, **WINDOWS)
    assigned = lazy.assign(z=y)
    assert_like_pandas(fsu.regress(assigned.x, assigned.z, **WINDOWS))
    joined = lazy[["id", "x"]].merge(merged(lazy, "left")[["id", "y"]], on="id")
    assert_like_pandas(fsu.regress(joined.x, joined.y, **WINDOWS))


def test_a_computed_column_is_not_paired_with_a_shuffled_one(place):
    lazy = merged(frame())
    with pytest.raises(fsu.InputError, match="can't be paired"):
        fsu.regress(lazy.x, lazy.y.compute().to_numpy(), **WINDOWS)


def test_every_pass_sees_the_same_rows(place):
    """Which rows are kept depends on the order in which the shuffle gives them."""
    lazy = frame(12).shuffle("key").map_partitions(lambda part: part.iloc[::3])
    first, *others = (fsu.regress(lazy.x, lazy.y, grid=20).compute() for _ in range(3))
    for other in others:
        xr.testing.assert_identical(other, first)


def test_a_first_block_is_not_kept_if_its_rows_may_be_dealt_again():
    deals = iter(range(100))

    @dask.delayed
    def dealt():
        return TABLE.sample(frac=1, random_state=next(deals))[["x", "y"]].to_numpy()

    rows = da.from_delayed(dealt(), (N_ROWS, 2), float).rechunk((300, 2))
    assert_like_pandas(fsu.regress(rows[:, 0], rows[:, 1], **WINDOWS))


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_a_shuffle_into_one_partition(place, bounds, tmp_path):
    lazy = frame().set_index("key").loc[3:9]
    ds = fsu.regress(lazy.x, lazy.y, bandwidth=0.2, bounds=bounds, grid=9)
    table = TABLE[TABLE.key.between(3, 9)]
    expected = fsu.regress(table.x, table.y, bandwidth=0.2, bounds=bounds, grid=9)
    fsu.save(ds, tmp_path / "a.zarr")
    xr.testing.assert_allclose(ds, expected)
    xr.testing.assert_allclose(fsu.open_result(tmp_path / "a.zarr"), expected)


def test_points_keep_their_values_through_a_shuffle(place):
    at = fsu.interpolate(fsu.regress(TABLE.x, 2 * TABLE.x, bandwidth=0.3), merged(frame()))
    assert_allclose(at.estimate.values, 2 * at.x.values, atol=1e-9)


def test_indexes_that_differ_are_refused(place):
    backwards = dd.from_pandas(TABLE.y[::-1], npartitions=3, sort=False)
    within = frame().y.map_partitions(lambda part: part[::-1])
    for y in (backwards, within, TABLE.y[::-1], TABLE.y.set_axis(TABLE.index + 1)):
        with pytest.raises(fsu.InputError, match="index of 'y' differs"):
            fsu.regress(frame().x, y, **WINDOWS)
    lazy, (one, other) = frame(), TABLE.id[[5, 50]]
    with pytest.raises(fsu.InputError, match="index of 'y' differs"):
        fsu.regress(lazy.x[lazy.id != one], lazy.y[lazy.id != other], **WINDOWS)


def test_indexes_agree_wherever_partitions_end_or_start_counting_again(place):
    for y in (frame(3).y, frame(3).y.reset_index(drop=True), TABLE.y):
        for x in (frame().x, frame().x.reset_index(drop=True)):
            assert_like_pandas(fsu.regress(x, y, **WINDOWS))


def test_whole_numbers_that_a_join_left_with_gaps(place):
    some = TABLE[["id"]][::2].assign(age=lambda t: t.id % 50)
    age = frame().merge(some, on="id", how="left").age
    expected = np.sort(TABLE.merge(some, on="id", how="left").age)
    for column in (age, age.to_dask_array(lengths=True)):
        ds = fsu.density({"age": column}, at="sample", bandwidth=5)
        for found in (ds, fsu.interpolate(fsu.density(some.age), {"age": column})):
            np.testing.assert_array_equal(np.sort(found.age.values), expected)


def test_shuffled_partitions_are_routed_several_to_a_task(place):
    """Each is tied to a worker, so no task may take two of them in."""
    lazy, keywords = frame(12).shuffle("key"), {"bandwidth": 0.05, "grid": 300}
    found = fsu.density(lazy[["x", "y"]], **keywords).compute()
    xr.testing.assert_allclose(found, fsu.density(TABLE[["x", "y"]], **keywords))
