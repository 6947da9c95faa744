"""Groups and series with windows of their own, through every engine, `like` and `merge`."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression, in_chunks
from clusters import loopback_cluster
from distributed import Client
from machines import cluster, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from separately import assert_blank, assert_same_values

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::fsu_dask.SmoothingWarning")
RANDOM, N = np.random.default_rng(0), 4000
FEW, MANY = RANDOM.integers(0, 3, N), RANDOM.integers(0, 50, N)
STANDARD, NOISE = RANDOM.normal(size=(N, 2)), RANDOM.normal(0, 0.2, N)
SPREADS = np.geomspace(0.2, 8, 40)
CUBE = xr.DataArray(
    RANDOM.normal(size=(400, 40)) * SPREADS, {"t": np.arange(400.0), "s": np.arange(40)}, name="v"
)
few_or_many = pytest.mark.parametrize("labels", [FEW, MANY], ids=["few", "many"])


def table(labels, n_axes=1):
    """The groups differ in their place, their spread and their curve."""
    x = STANDARD[:, :n_axes] * 3.0 ** (labels % 3)[:, None] + 5 * (labels % 3)[:, None] - 1
    return x, np.sin(STANDARD[:, :n_axes].sum(axis=1) * (1 + labels % 3)) + NOISE


@pytest.mark.parametrize("bandwidth", [None, "cv", "scott", "normal_reference"])
@pytest.mark.parametrize("n_axes", [1, 2])
@pytest.mark.parametrize("is_fit", [False, True])
def test_each_of_a_few_groups_has_the_windows_that_it_would_have_alone(is_fit, n_axes, bandwidth):
    (x, y), z = table(FEW, n_axes), [[4.0, 5, 6]] * n_axes
    call, keywords = fsu.regress if is_fit else fsu.density, {"degree": 1} if is_fit else {}
    data, keywords = (x, y)[: 1 + is_fit], keywords | {"bandwidth": bandwidth, "grid": z}
    ds, alone = call(*data, by=FEW, **keywords), call(*(v[FEW == 1] for v in data), **keywords)
    assert ds.bandwidth_x0.dims == ("group", "x0")
    assert_allclose(ds.bandwidth_x0[1], alone.bandwidth_x0, rtol=1e-6)
    assert_same_values(ds.sel(group=1), alone, 1e-6)


def test_a_large_group_is_judged_by_all_its_rows():
    rng = np.random.default_rng(1)
    labels, x = rng.random(600_000) < 0.5, rng.random(600_000)
    y = np.sin(np.where(labels, 60, 6) * x) + rng.normal(size=len(x))
    ds = fsu.regress(x, y, by=labels, bandwidth="cv")
    for label in (False, True):
        alone = fsu.regress(x[labels == label], y[labels == label], bandwidth="cv")
        assert_allclose(ds.bandwidth_x0.sel(group=label), alone.bandwidth_x0[0], rtol=0.15)


@few_or_many
@pytest.mark.parametrize("n_axes", [1, 2])
def test_against_the_direct_sum(labels, n_axes):
    (x, y), weights = table(labels, n_axes), RANDOM.random(N)
    keywords = {"by": labels, "weights": weights, "grid": [np.linspace(-2.1, 12, 17)] * n_axes}
    densities = fsu.density(x, **keywords)
    fits = fsu.regress(x, y, extrapolate=True, **keywords)
    assert len(np.unique(densities.bandwidth_x0.min("x0"))) >= 3
    for label in (1, 2):
        rows = labels == label
        assert_density(densities.sel(group=label), x[rows], weights[rows])
        within = {"x0": slice(x[rows, 0].min(), x[rows, 0].max())}
        fit = fits.sel(group=label, **within)
        assert_regression(fit, x[rows], y[rows], fits.attrs["degree"], weights[rows])


@few_or_many
@pytest.mark.parametrize("machine", [workstation(1), workstation(16), cluster(4, 2)])
@pytest.mark.parametrize("keywords", [{"standard_error": True}, {"robust": 1}, {"at": "sample"}])
def test_chunks_and_machines_change_nothing(labels, machine, keywords):
    x, y = table(labels)
    y = np.where(NOISE > 0.4, np.nan, y)
    keywords = keywords if "at" in keywords else keywords | {"grid": 40}
    expected = fsu.regress(x, y, by=labels, **keywords)
    with planned_for(machine):
        lazy = fsu.regress(
            *(in_chunks(v, 900) for v in (x, y)), by=in_chunks(labels, 900), **keywords
        )
        assert lazy.estimate.chunks and lazy.bandwidth_x0.chunks
        lazy = lazy.compute()
    assert_allclose(lazy.bandwidth_x0, expected.bandwidth_x0, rtol=1e-9)
    assert_same_values(lazy, expected, 1e-7)


@few_or_many
@pytest.mark.parametrize("n_axes", [1, 2])
def test_points_have_the_windows_and_values_of_a_grid(labels, n_axes):
    (x, y), z = table(labels, n_axes), [-1.0, 4.5, 9]
    on_grid = fsu.regress(x, y, by=labels, grid=[z] * n_axes)
    diagonal = on_grid.isel({f"x{k}": xr.Variable("point", [0, 1, 2]) for k in range(n_axes)})
    if n_axes == 1:  # a curve on a grid ends at the next point beyond its rows, if that is near
        ends = pd.Series(x[:, 0]).groupby(labels).agg(["min", "max"]).to_numpy()
        within = xr.Variable(("group", "point"), (ends[:, :1] <= z) & (z <= ends[:, 1:]))
        diagonal.update(diagonal[["estimate", "gradient"]].where(within))
        diagonal["degree"] = diagonal.degree.where(within, -1)
    points = {f"x{k}": np.array(z) for k in range(n_axes)}
    for at in (points, {name: da.from_array(own, 2) for name, own in points.items()}):
        ds = fsu.regress(x, y, by=labels, at=at)
        assert_allclose(ds.bandwidth_x0, diagonal.bandwidth_x0, rtol=1e-12)
        assert_same_values(ds, diagonal, 1e-7)
    named = fsu.regress(x, y, by=pd.Series(labels, name="g"), at=points | {"g": [0, 1, 2]})
    assert_same_values(named, diagonal.isel(group=xr.Variable("point", [0, 1, 2])), 1e-7)


@few_or_many
def test_like_values_at_the_rows_keeps_each_group_its_windows(labels):
    x, by = table(labels)[0].round(), pd.Series(labels, name="g")
    ds = fsu.density(x, by=by, at="sample")
    assert_same_values(fsu.density(x, by=by, like=ds), ds)


def test_a_narrow_group_is_resolved_on_the_shared_grid():
    labels = np.repeat([1, 2, 3], 1000)
    x = STANDARD[:3000, 0] * np.repeat([0.02, 15, 40], 1000) + np.repeat([2, 60, 150], 1000)
    ds = fsu.density(x, by=labels)
    assert_allclose(ds.density.integrate("x0"), 1, atol=0.01)
    for label, found in zip((1, 2, 3), fsu.quantiles(ds, [0.05, 0.95]).values, strict=True):
        assert np.ptp(found) == pytest.approx(
            np.ptp(np.quantile(x[labels == label], [0.05, 0.95])), 0.08
        )


@pytest.mark.parametrize("chunks", [None, {"s": 7}, {"t": 90, "s": 25}])
def test_each_series_of_a_density_has_its_own(chunks):
    ds = fsu.density(CUBE.chunk(chunks) if chunks else CUBE, dim="t", cumulative=True).compute()
    assert ds.bandwidth_v.dims == ds.density.dims
    assert_allclose(ds.bandwidth_v.min("v") / SPREADS, 0.7, rtol=0.5)
    assert_allclose((fsu.quantiles(ds, 0.9) < CUBE).mean("t"), 0.1, atol=0.03)
    assert_allclose(ds.bandwidth_v, fsu.density(CUBE, dim="t").bandwidth_v, rtol=1e-9)
    for s in (0, 17, 39):
        assert_same_values(ds.isel(s=s), fsu.density(CUBE[:, s], like=ds.isel(s=s)))


@pytest.mark.parametrize("sets", [{}, {"by": (CUBE.t % 2).rename("shift")}])
def test_fits_along_dim_share_their_windows_unless_told_not_to(sets):
    y = np.sin(CUBE.t / (10 + 5 * CUBE.s)).T + CUBE / SPREADS / 10
    assert fsu.regress(y.t, y, dim="t", **sets).bandwidth_t.dims == ("t",)
    ds = fsu.regress(y.t, y, dim="t", share_windows=False, **sets)
    assert ds.bandwidth_t.dims == ds.estimate.dims
    assert ds.bandwidth_t.isel(s=0).max() < ds.bandwidth_t.isel(s=-1).min() / 3
    one, rows = ds.isel(s=3, shift=0, missing_dims="ignore"), slice(None, None, 2 if sets else 1)
    assert_same_values(one, fsu.regress(y.t[rows], y.isel(s=3)[rows], like=one), 1e-7)


def test_the_windows_of_long_series_do_not_depend_on_the_chunks():
    values = np.random.default_rng(2).normal(size=(150, 130, 3)) * [1, 5, 25]
    cube = xr.DataArray(values, dims=("a", "b", "s"), name="v")
    expected = fsu.density(cube, dim=["a", "b"]).bandwidth_v
    assert_allclose(fsu.density(cube.chunk(a=40, b=50, s=2), dim=["a", "b"]).bandwidth_v, expected)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("is_time", [False, True])
def test_a_curve_ends_with_its_rows_and_grows_with_a_merge(shared, is_time):
    rng = np.random.default_rng(3)
    age = np.concatenate([rng.uniform(*ends, 150) for ends in ((2, 12), (13, 19), (20, 80))])
    labels, y = np.repeat([1, 2, 3], 150), np.minimum(75 + 5.5 * age, 172) + rng.normal(0, 6, 450)

    def typed(values):
        return pd.Timestamp("2020") + pd.to_timedelta(values, "D") if is_time else values

    def drawn(ds):
        return ds.estimate.sel(group=2).dropna("x0").x0.values[[0, -1]]

    first = fsu.regress(typed(age), y, by=labels, keep_sums=True, share_windows=shared)
    low, high = drawn(first)
    assert typed(12.8) < low <= typed(age[150:300].min()) and typed(
        age[150:300].max()
    ) <= high < typed(19.2)
    assert (first["degree"].where(first.estimate.isnull(), -1) == -1).all()
    assert fsu.interpolate(first, typed(age), by=labels).estimate.notnull().all()
    older = age[150:300] + 10
    merged = fsu.merge(
        [first, fsu.regress(typed(older), y[150:300], by=labels[150:300], like=first)]
    )
    assert drawn(merged)[0] == low and typed(28.8) < drawn(merged)[1] < typed(29.2)
    rows = np.r_[:450, 150:300]
    whole = fsu.regress(typed(np.append(age, older)), y[rows], by=labels[rows], like=first)
    assert_same_values(merged, whole, 1e-6)


def test_given_windows_and_circles_are_not_cut_short():
    x, y = table(FEW)
    for keywords in (
        {"bandwidth": 50},
        {"boundary": "periodic", "bounds": (-40, 60), "adjust": 20},
    ):
        assert fsu.regress(x, y, by=FEW, **keywords).estimate.sel(group=0).count() > 200


@few_or_many
@pytest.mark.parametrize("where", [{}, {"at": [-1.0, 3, 8]}])
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_parts_with_other_groups_merge(labels, where, suffix, tmp_path):
    x, store = table(labels)[0], tmp_path / f"total.{suffix}"
    labels = np.where(np.arange(N) < 1500, labels, labels + 1)  # one leaves, and one comes
    x = np.where(np.arange(N)[:, None] == N - 1, 70.0, x)

    def part(rows, **keywords):
        return fsu.density(x[rows], by=labels[rows], **keywords)

    fsu.save(first := part(slice(1500), keep_sums=True, cumulative=True, **where), store)
    second = part(slice(1500, 3000), like=store)
    assert second.bandwidth_x0.isel(group=-1).min() == first.bandwidth_x0.attrs["for_other_sets"]
    fsu.save(fsu.merge([store, second]), store, overwrite=True)
    merged = fsu.merge([part(slice(3000, None), like=first), store])
    whole = part(slice(None), like=merged)
    assert_array_equal(merged.bandwidth_x0, whole.bandwidth_x0)
    assert_same_values(merged, whole)
    assert where or merged.sizes["x0"] > first.sizes["x0"]


def test_parts_whose_groups_have_other_windows_are_refused():
    x, keywords = table(FEW)[0], {"grid": [0.0, 1], "keep_sums": True}
    parts = [
        fsu.density(x[rows], by=FEW[rows], **keywords) for rows in (slice(99), slice(99, None))
    ]
    with pytest.raises(fsu.InputError, match="differ in the bandwidths of a group"):
        fsu.merge(parts)


@pytest.mark.parametrize("lazy", [False, True])
def test_series_find_their_windows_by_their_labels(lazy):
    cube = CUBE.chunk(s=15) if lazy else CUBE
    first = fsu.density(cube[:200], dim="t", keep_sums=True, bounds=(-40, 40))
    later = fsu.density(cube[200:, ::-1], dim="t", like=first)
    assert_array_equal(later.bandwidth_v[:, ::-1], first.bandwidth_v)
    assert_same_values(fsu.merge([first, later]), fsu.density(cube, dim="t", like=first))
    some = fsu.density(cube[:, [5, 2, 9]].assign_coords(s=[5, 2, 99]), dim="t", like=first)
    assert_array_equal(some.bandwidth_v[:, :2], first.bandwidth_v[:, [5, 2]])
    assert some.bandwidth_v[0, 2] == first.bandwidth_v.attrs["for_other_sets"]


@pytest.mark.parametrize("n_groups", [3, 50])
def test_groups_without_rows_or_a_spread_get_typical_windows(n_groups):
    labels = pd.Categorical(np.append(MANY % n_groups, [-1, -2, -2]), [*range(-3, n_groups)])
    ds = fsu.density(np.append(STANDARD[:, 0], [0.5, 1, 1]), by=labels)
    assert_blank(ds.sel(group=-3))
    assert_allclose(ds.density[1:].integrate("x0"), 1, atol=0.01)
    assert_allclose(ds.bandwidth_x0[:3], ds.bandwidth_x0[3:].median(), rtol=0.3)


@pytest.mark.parametrize("keywords", [{"neighbors": 0.2}, {"point_bandwidth": "abramson"}])
def test_windows_that_cannot_be_apart_are_refused(keywords):
    with pytest.raises(fsu.InputError, match="share_windows"):
        fsu.density(STANDARD[:, 0], by=FEW, share_windows=False, **keywords)


@pytest.mark.filterwarnings("default")  # starting a cluster may warn of its own ports
def test_all_the_classes_read_a_chunk_once(tmp_path):
    def read(block_id=None):
        with open(tmp_path / f"{block_id[0]}", "a") as log:
            log.write(".")
        return np.column_stack([table(FEW)[0], FEW])[block_id[0] * 1000 :][:1000]

    rows = da.map_blocks(read, chunks=((1000,) * 4, (2,)), meta=np.empty((0, 2)))
    expected = fsu.density(table(FEW)[0], by=FEW * 1.0)
    assert "2 over the data" in fsu.explain(rows[:, 0], by=rows[:, 1])

    def check():
        (tmp_path / "3").unlink()
        assert_same_values(fsu.density(rows[:, 0], by=rows[:, 1]).compute(), expected)
        assert (tmp_path / "3").read_text() == ".."

    check()
    with loopback_cluster(2) as workers, Client(workers):
        check()
