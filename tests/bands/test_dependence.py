"""Clusters, and noise that lingers along a curve."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
GIVEN = {"bandwidth": 0.8, "grid": np.linspace(-1, 1, 5)}


def clustered(seed=0, n=600, n_clusters=12, spread=1.0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, n_clusters, n)
    near, shared = rng.normal(size=(2, n_clusters))[:, labels]
    x = np.sqrt(1 - spread**2) * near + spread * rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": np.sin(x) + shared + rng.normal(size=n), "c": labels})


def width(ds):
    return float((ds.upper - ds.lower).median())


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_the_standard_error_is_that_of_leaving_out_each_cluster(seed, is_fit, is_weighted):
    rows = clustered(seed).assign(w=lambda rows: 1 + is_weighted * rows.x**2)

    def job(rows, **keywords):
        keywords |= GIVEN | ({"weights": rows.w} if is_weighted else {})
        return (
            fsu.regress(rows.x, rows.y, **keywords) if is_fit else fsu.density(rows.x, **keywords)
        )

    left_out = [job(rows[rows.c != c])["estimate" if is_fit else "density"] for c in range(12)]
    found = job(rows, cluster=rows.c, standard_error=True)
    assert_allclose(found.standard_error, np.sqrt(11 * np.var(left_out, axis=0)), 1e-8)
    assert found.clustered == 1


def test_as_many_clusters_as_rows_are_independent_rows():
    rows = clustered(n=20_000)
    plain, own = (
        fsu.regress(rows.x, rows.y, standard_error=True, cluster=labels, **GIVEN).standard_error
        for labels in (None, [f"row {k}" for k in range(20_000)])
    )
    assert_allclose(own, plain, 0.2)


@pytest.mark.parametrize(
    "spelled",
    [
        lambda c: c * 1.0,
        lambda c: c + 2**62,
        lambda c: c.map("school {}".format),
        lambda c: c.map(str).astype("category"),
        lambda c: pd.Timestamp("2020") + pd.to_timedelta(c, "D"),
    ],
)
@pytest.mark.parametrize("container", [pd.DataFrame, pa.table, lambda t: dd.from_pandas(t, 3)])
def test_labels_of_any_kind_name_the_same_clusters(spelled, container):
    rows, keywords = clustered(), {"standard_error": True, **GIVEN}
    wanted = fsu.regress(rows.x, rows.y, cluster=rows.c, **keywords)
    found = fsu.regress(container(rows.assign(c=spelled(rows.c))), "y", cluster="c", **keywords)
    assert_allclose(found.standard_error, wanted.standard_error, 1e-8)


def test_a_row_without_a_cluster_is_dropped():
    rows, keywords = clustered(), {"confidence": 0.9, **GIVEN}
    found = fsu.regress(rows.x, rows.y, cluster=rows.c.where(rows.c > 0), **keywords)
    kept = rows[rows.c > 0]
    assert found.n_dropped == len(rows) - len(kept)
    assert_allclose(found.upper, fsu.regress(kept.x, kept.y, cluster=kept.c, **keywords).upper)


def test_one_cluster_tells_nothing_of_its_noise():
    rows = clustered()
    ds = fsu.regress(
        rows.x, rows.y, cluster=0 * rows.c, standard_error=True, confidence=0.9, **GIVEN
    )
    assert ds.standard_error.isnull().all()
    assert width(ds) > np.ptp(rows.y)


def test_groups_with_their_own_windows_keep_their_clusters():
    rows = pd.concat(
        [clustered(1).assign(g="a"), clustered(2, 3000).assign(g="b", x=lambda t: t.x / 5)]
    )
    keywords = {"standard_error": True, "robust": 1}
    ds = fsu.regress(rows.x, rows.y, by=rows.g, cluster=rows.c, grid=9, **keywords)
    for label, own in rows.groupby("g"):
        alone = fsu.regress(own.x, own.y, cluster=own.c, like=ds.sel(g=label))
        assert_allclose(ds.standard_error.sel(g=label), alone.standard_error, 1e-6)


@pytest.mark.parametrize("n_axes", [1, 2, 4])
def test_default_windows_do_not_follow_what_a_cluster_shares(n_axes):
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 150, 6000)
    x = rng.normal(size=(150, n_axes))[labels] + 0.02 * rng.normal(size=(6000, n_axes))
    y = np.sin(x[:, 0]) + rng.normal(size=150)[labels] + 0.3 * rng.normal(size=6000)
    z = rng.normal(size=(200, n_axes)).clip(-1, 1)
    fits, densities = (
        [call(*columns, at=z, cluster=own) for own in (None, labels)]
        for call, columns in ((fsu.regress, (x, y)), (fsu.density, (x,)))
    )
    plain, minded = (np.nanmean((ds.estimate - np.sin(z[:, 0])) ** 2) for ds in fits)
    assert minded < plain / 2
    truth = np.exp(-(z**2).sum(axis=1) / 2) / (2 * np.pi) ** (n_axes / 2)
    plain, minded = (np.mean((ds.density - truth) ** 2) for ds in densities)
    assert minded < plain / (2 if n_axes < 4 else 1)  # where even the plain windows are wide


def test_clusters_that_lie_everywhere_leave_the_windows_alone():
    rows = clustered(n=5000)
    plain, minded = (fsu.regress(rows.x, rows.y, cluster=own) for own in (None, rows.c))
    assert_allclose(minded.bandwidth_x.median(), plain.bandwidth_x.median(), 0.25)


def lingering(correlation, n=20_000, seed=0):
    noise = np.random.default_rng(seed).normal(size=n)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)


@pytest.mark.parametrize("correlation", [0.3, 0.8, 0.97])
def test_lingering_noise_widens_a_band_in_any_order_of_the_rows(correlation):
    x, order = np.arange(20_000.0), np.random.default_rng(0).permutation(20_000)
    plain, found, shuffled = (
        fsu.regress(
            x[rows], (np.sin(x / 2000) + lingering(own))[rows], bandwidth=500, confidence=0.95
        )
        for own, rows in ((0, order), (correlation, slice(None)), (correlation, order))
    )
    factor = width(found) / width(plain) / np.sqrt((1 + correlation) / (1 - correlation))
    assert 0.9 < factor < 1.3
    assert_allclose(shuffled.upper, found.upper, 0, 1e-6)


@pytest.mark.parametrize(
    "feature", [lambda x: 3.0 * (x > 0.43), lambda x: 9 * np.exp(-1e5 * (x - 0.5) ** 2)]
)
def test_a_step_or_a_spike_is_no_lingering_noise(feature):
    x, noise = np.linspace(0, 1, 20_000), lingering(0)
    plain, found = (
        fsu.regress(x, y, bandwidth=0.05, confidence=0.95) for y in (noise, noise + feature(x))
    )
    assert_allclose(width(found), width(plain), 0.03)


@pytest.mark.parametrize("places", [{}, {"at": [3000.0, 50.0]}, {"robust": 1}])
def test_each_series_and_response_has_its_own_lingering(places):
    t = xr.DataArray(np.arange(6000.0), dims="t", name="t")
    both = np.stack([lingering(own, 6000) for own in (0, 0.9)], axis=1)
    y = xr.Dataset({"a": (("t", "s"), both), "b": (("t", "s"), both[:, ::-1])})
    for cube in (y, y.chunk(t=2500)):
        ds = fsu.regress(t, cube, dim="t", bandwidth=200, confidence=0.95, **places)
        widths = (ds.upper - ds.lower).compute().median(set(ds.upper.dims) - {"s", "response"})
        assert_allclose(widths / widths.min(), [[1, 4.7], [4.7, 1]], 0.25)


def test_groups_in_their_own_stretches_of_a_long_axis_are_each_looked_at():
    x, y = np.arange(40_000.0), lingering(0.8, 40_000)
    ds = fsu.regress(
        x, y, by=x // 2000, bandwidth=50, grid=np.arange(1000, 40_000, 2000), confidence=0.95
    )
    assert np.diag(ds.upper - ds.lower).min() > 1.5 * 3.92 * np.sqrt(1.25 / 50)


@pytest.mark.parametrize("saved", [False, True])
def test_merged_parts_show_the_lingering_that_none_of_them_has(saved, tmp_path):
    times = pd.date_range("2020", periods=8000, freq="h")
    rows = pd.DataFrame(
        {"t": times, "y": 500 + lingering(0.8, 8000), "w": 1e-30, "g": np.arange(8000) // 4000}
    )
    keywords = {"weights": "w", "by": "g"}
    whole = fsu.regress(rows, "y", bandwidth="10D", confidence=0.95, keep_sums=True, **keywords)
    parts = [fsu.regress(rows[k::16], "y", like=whole, **keywords) for k in range(16)]
    for k, part in enumerate(parts * saved):
        fsu.save(part, path := tmp_path / f"{k}.{'nc' if k % 2 else 'zarr'}")
        parts[k] = path
    merged = fsu.merge([fsu.merge(parts[:9]), *parts[9:]])
    assert_allclose(width(merged), width(whole), 0.15)
    assert width(merged) > 2 * width(
        fsu.regress(rows.assign(y=lingering(0, 8000)), "y", like=whole, **keywords)
    )
    assert merged.stretches.sizes == whole.stretches.sizes


def test_clusters_may_span_the_parts_of_a_growing_grid():
    rows = clustered(n=3000, n_clusters=300, spread=0.5).sort_values("x")
    keywords = {"bandwidth": 0.5, "grid": 40, "confidence": 0.9, "standard_error": True}
    first = fsu.density(rows.x[:1000], cluster=rows.c[:1000], keep_sums=True, **keywords)
    merged = fsu.merge([first, fsu.density(rows.x[1000:], cluster=rows.c[1000:], like=first)])
    whole = fsu.density(rows.x, cluster=rows.c, like=merged)
    assert merged.sizes["x"] > 40
    for name in ("standard_error", "upper", "fold_sums", "fold_weights"):
        assert_allclose(merged[name], whole[name], 1e-7, 1e-9, err_msg=name)
    with pytest.raises(fsu.InputError, match="whether they have clusters"):
        fsu.merge([first, fsu.density(rows.x[1000:], like=first)])
