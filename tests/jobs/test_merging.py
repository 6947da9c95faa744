"""Parts that kept their sums merge into the result of all their rows."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression, in_chunks
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import BOUNDED, UNBOUNDED
from separately import assert_same_values

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM, N = np.random.default_rng(0), 1200
X, W = RANDOM.normal(size=(N, 3)), RANDOM.random(N)
Y = np.column_stack([np.sin(X[:, 0]), X[:, 1]]) + RANDOM.normal(0, 0.3, (N, 2))
G = np.array(list("cabd"), object)[np.minimum(np.arange(N) // 400 + RANDOM.integers(0, 2, N), 3)]
HALVES = slice(500), slice(500, None)


def part(rows, d, y=Y, **keywords):
    by_row = {name: keywords.pop(name)[rows] for name in ("weights", "by") if name in keywords}
    if y is None:
        return fsu.density(X[rows, :d], **by_row, **keywords)
    return fsu.regress(X[rows, :d], y[rows], **by_row, **keywords)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(1, 2), st.booleans(), st.booleans(), st.booleans())
def test_any_split_in_any_order_through_stores(seed, d, is_fit, grouped, weighted):
    rng = np.random.default_rng(seed)
    order = rng.permutation(N) if rng.random() < 0.5 else np.argsort(X[:, 0])
    splits = np.split(order, np.sort(rng.choice(np.arange(30, N, 30), rng.integers(1, 4), False)))
    data = {"y": Y if is_fit else None} | ({"by": G} if grouped else {})
    data |= {"weights": W} if weighted else {}
    grid = rng.integers(3, 20, d).tolist()
    keywords = {"bandwidth": 1.3, "bounds": (-1.5, 1.5), "grid": grid, "standard_error": True}
    keywords |= {"extrapolate": False} if is_fit else {}
    whole = part(slice(None), d, keep_sums=True, **data, **keywords)
    with tempfile.TemporaryDirectory() as folder:
        stores = [Path(folder, f"{k}.{rng.choice(['zarr', 'nc'])}") for k in range(len(splits))]
        for rows, store in zip(splits, stores, strict=True):
            fsu.save(part(rows, d, like=whole, **data), store)
        while len(stores) > 1:
            rng.shuffle(stores)
            some = [stores.pop() for _ in range(rng.integers(1, len(stores)))]
            fsu.save(fsu.merge([*some, stores[0]]), stores[0], overwrite=True)
        merged = fsu.open_result(stores[0]).compute()
    assert_same_values(merged, whole, 1e-7)
    assert merged.n_samples == N
    assert len(merged.attrs.pop("parts")) == len(splits)
    assert merged.attrs.pop("like_parts") == whole.attrs.pop("parts")
    xr.testing.assert_identical(merged.coords.to_dataset(), whole.coords.to_dataset())


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("apart", [False, True], ids=["mixed", "side by side"])
def test_means_far_apart_keep_the_bound(degree, apart):
    is_high = X[:, 0] > 0 if apart else np.arange(N) > 500
    y = Y[:, 0] + 1e4 * is_high + 1e6
    keywords = {"bandwidth": 0.8, "grid": 30, "bounds": (-2, 2), "extrapolate": True}
    first = part(is_high, 1, y, degree=degree, keep_sums=True, standard_error=True, **keywords)
    merged = fsu.merge([first, part(~is_high, 1, y, like=first)])
    assert_density(merged, X[:, :1])
    assert_regression(merged, X[:, :1], y, degree)
    assert_allclose(merged.standard_error, part(slice(None), 1, y, like=first).standard_error, 1e-3)


@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        *((2, {"kernel": k, "bandwidth": 1.2, "grid": [4, 13]}) for k in [*BOUNDED, *UNBOUNDED]),
        (1, {}),
        (3, {"grid": [3, 9, 4], "degree": 2, "bandwidth": 2}),
        (1, {"neighbors": 0.3, "spacing": "quantile", "kernel": "cosine"}),
        (2, {"rotate": True, "grid": 9}),
        (2, {"bandwidth_matrix": [[2, 0.5], [0.5, 1]], "grid": 9, "ridge": 0.1}),
        (1, {"boundary": "periodic", "bounds": (-1, 1), "bandwidth": 0.8}),
        (2, {"boundary": "reflect", "bounds": (-5, None), "bandwidth": 2, "grid": [[1, -4]] * 2}),
        (1, {"bandwidth": 1e7, "grid": 4}),
    ],
)  # fmt: skip
def test_with_other_keywords(d, keywords):
    keywords = keywords | ({"tolerance": 1e-13} if keywords.get("kernel") == "gaussian" else {})
    first = part(HALVES[0], d, keep_sums=True, standard_error=True, extrapolate=False, **keywords)
    merged = fsu.merge([second := part(HALVES[1], d, like=first), first])
    assert_same_values(merged, part(slice(None), d, like=first), 1e-7)
    assert_same_values(fsu.merge([first]), first, 1e-12)
    assert merged.attrs == first.attrs | {"n_samples": N, "parts": second.parts + first.parts}


def test_like_gives_the_same_result_again_and_no_new_format():
    table = pd.DataFrame({"a": X[:, 0], "when": pd.Timestamp("2024") + pd.to_timedelta(W, "D")})
    ds = fsu.regress(table, pd.Series(Y[:, 0], name="heat"), kernel="biweight", grid=20)
    for x in (table.assign(other=1)[["when", "other", "a"]], table):
        again = fsu.regress(x, Y[:, 0], like=ds)
        assert_same_values(again, ds)
        xr.testing.assert_equal(again.coords.to_dataset(), ds.coords.to_dataset())
        assert (again.fsu_dask_format, again.responses, again.kernel) == (6, ["heat"], "biweight")
    assert_allclose(fsu.density(table, like=ds).density, ds.density, atol=1e-15)


def test_like_reads_lazy_input_once():
    first = fsu.density(X[:, :2], rotate=True)
    assert "passes    1 over" in fsu.explain(in_chunks(X[:, :2], 500), like=first)


def test_weights_of_any_size():
    weights = W * np.where(np.arange(N) < 500, 1e-30, 1e-31 / 7)
    first = part(HALVES[0], 1, weights=weights, keep_sums=True, standard_error=True)
    merged = fsu.merge([first, part(HALVES[1], 1, weights=weights, like=first)])
    assert_same_values(merged, part(slice(None), 1, weights=weights, like=first), 1e-7)


def test_categories_keep_their_order():
    kinds = pd.Categorical(G, list("dcba"))
    first = part(HALVES[0], 1, None, by=kinds, keep_sums=True)
    merged = fsu.merge([first, part(HALVES[1], 1, None, by=kinds, like=first)])
    assert merged.group.values.tolist() == list("dcba")
    assert_array_equal(merged.group_size, kinds.value_counts())


@pytest.mark.parametrize("lazy", [False, True])
def test_series(lazy):
    cube = xr.DataArray(
        Y.reshape(200, 3, 4), {"time": X[:200, 0], "lat": [1, 2, 3], "lon": range(4)}
    )
    cube = cube.where(cube < 1.2).transpose("lat", "time", "lon")
    cube = cube.chunk(lon=3) if lazy else cube
    keywords = {"bandwidth": 1, "grid": 9, "bounds": (-1, 1), "standard_error": True}
    whole = fsu.regress(cube.time, cube, dim="time", keep_sums=True, **keywords)
    parts = [cube.isel(time=rows) for rows in (slice(90), slice(90, None))]
    merged = fsu.merge([fsu.regress(own.time, own, dim="time", like=whole) for own in parts])
    assert merged.gradient.dims == whole.gradient.dims
    assert_same_values(merged, whole)
    assert_array_equal(merged.series_size, whole.series_size)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_large_merge_is_lazy_and_may_replace_a_part(tmp_path, suffix):
    keywords = {"by": G, "grid": [40, 30], "keep_sums": True, "bandwidth": 1, "extrapolate": False}
    total = tmp_path / f"total.{suffix}"
    with patch("fsu_dask.store.chunks.MAX_CHUNK_BYTES", 40_000):
        fsu.save(first := part(HALVES[0], 2, **keywords), total)
    with patch("fsu_dask.jobs.merging._SMALL_SUMS", 0):
        merged = fsu.merge([total, part(HALVES[1], 2, by=G, like=total)])
    assert merged.estimate.data.npartitions > 4
    fsu.save(merged, total, overwrite=True)
    assert_same_values(fsu.open_result(total), part(slice(None), 2, by=G, like=first), 1e-7)


def test_sums_are_reserved_only_where_they_are_kept():
    table = {"sums": X[:, 0], "total": X[:, 1]}
    assert fsu.density(table).density.dims == ("sums", "total")
    ds = fsu.density(table, keep_sums=True)
    assert ds.density.dims == ("sums_", "total_") and ds.term.values.tolist() == ["1", "K"]
    again = fsu.density(table, like=ds).assign_attrs(parts=["again"])
    assert_allclose(fsu.merge([ds, again]).density, ds.density)
    assert list(fsu.interpolate(ds, table).data_vars) == ["density"]


BASE = {"bandwidth": 1, "grid": 9, "bounds": (-1, 1), "keep_sums": True}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bandwidth": 1.5, "kernel": "tricube"}, "kernel, 'epanechnikov' against 'tricube'"),
        ({"bandwidth": 1.5}, "the bandwidth of 'x0', 1.0 against 1.5"),
        ({"grid": 10}, "the grid of 'x0', 9 values against 10"),
        ({"bounds": (-1, 2)}, "the grid of 'x0', -0.75 against -0.625"),
        ({"boundary": "periodic"}, "the boundary of 'x0'"),
        ({"degree": 2}, "degree, 1 against 2"),
        ({"extrapolate": True}, "extrapolate"),
        ({"standard_error": True}, "standard_error"),
        ({"weights": W}, "whether they have weights"),
        ({"by": G}, "by, None against 'group'"),
        ({"y": None}, "their method"),
        ({"y": Y[:, 0]}, "their responses"),
        ({"keep_sums": False}, "Part 2 hasn't kept its sums"),
        ({"keep_sums": False, "robust": 1}, "Part 2 is a robust fit"),
    ],
)
def test_the_first_difference_is_named(change, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.merge([part(HALVES[0], 1, **BASE), part(HALVES[1], 1, **BASE | change)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: fsu.merge([]), "nothing to merge"),
        (lambda ds: fsu.merge(ds), "takes a list"),
        (lambda ds: fsu.merge([ds, ds.density]), "must be the Dataset"),
        (lambda ds: part(HALVES[0], 1, robust=1, **BASE), "keep_sums doesn't go with robust"),
        (lambda ds: part(HALVES[0], 1, at="sample", by=G, keep_sums=True), "without their labels"),
        (
            lambda ds: fsu.density(W, at="sample", leave_one_out=True, keep_sums=True),
            "no one sample",
        ),
        (lambda ds: fsu.density(W, point_bandwidth="abramson", keep_sums=True), "don't add"),
        (lambda ds: part(HALVES[0], 1, like=ds, bandwidth=2), "Leave out bandwidth"),
        (lambda ds: part(HALVES[0], 1, like=ds, bounds=(0, 1)), "Leave out bounds"),
        (lambda ds: part(HALVES[0], 1, like=ds, degree=2), "that of like is 1"),
        (lambda ds: part(HALVES[0], 2, like=ds), "x has 2 column"),
        (lambda ds: part(HALVES[0], 1, like=fsu.density(W, point_bandwidth=W)), "a fit can't take"),
        (lambda ds: fsu.merge([ds, part(HALVES[1], 1, at=ds.x0, keep_sums=True)]), "are at points"),
        (lambda ds: fsu.density(np.zeros(3, "M8[s]"), like=ds), "holds datetimes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fsu.InputError, match=message):
        call(part(HALVES[0], 1, **BASE))


def test_rows_that_all_miss_the_grid_get_a_warning():
    with pytest.warns(fsu.SmoothingWarning, match="beyond the grid of like"):
        fsu.density(W + 10, like=fsu.density(W - 0.5))
