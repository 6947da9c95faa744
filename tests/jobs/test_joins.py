"""What only shows where features meet, and what a comparison through `like` can't see."""

import tracemalloc
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from counting import python_calls
from dask.callbacks import Callback
from machines import SMALL_TILES, cluster, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from reference import kernel_integral
from separately import assert_same_values

import fsu_dask as fsu
from fsu_dask.points.sums.cumulative import CumulativeSummer

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM = np.random.default_rng(0)
SPREADS = RANDOM.lognormal(size=(60, 1))
CUBE = xr.DataArray(
    RANDOM.normal(size=(60, 300)) * SPREADS, {"t": np.arange(300.0)}, ("s", "t"), "v"
)
SEASON = (CUBE.t % 3).rename("season")
X, Y = RANDOM.normal(size=(2, 800, 2))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("where", [{"grid": 5}, {"at": [0.0]}, {"at": "sample"}])
def test_the_windows_of_series_suit_the_middle_one(order, where):
    one = RANDOM.normal(size=300)
    cube = xr.DataArray(np.outer([0.01, 0.1, 1, 10, 100][::order], one), dims=("s", "t"), name="v")
    found = fsu.density(cube, dim="t", bandwidth="scott", share_windows=True, **where).bandwidth_v
    assert_allclose(found, fsu.density(one, bandwidth="scott").bandwidth_x0[0])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("sets", [{}, {"by": SEASON}], ids=["series", "groups in series"])
@pytest.mark.parametrize("windows", [{}, {"neighbors": 0.2}, {"robust": 1}, {"bandwidth": "cv"}])
@pytest.mark.parametrize("shares_x", [False, True])
@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
def test_a_grid_and_its_points_have_the_same_chosen_windows(shares_x, windows, sets, lazy):
    cube = CUBE[:20].where(CUBE[:20] < 2)
    cube = cube.chunk(s=8) if lazy else cube
    x, z = (cube.t / 100 - 1 if shares_x else cube).rename("x"), np.array([0.5, -0.5, 0.1])
    keywords = {"dim": "t", **sets, **windows}
    on_grid = fsu.regress(x, np.sin(cube), grid=z, **keywords)
    for points in (z, da.from_array(z, 2)):
        at_points = fsu.regress(x, np.sin(cube), at=points, **keywords).swap_dims(point="x")
        assert_allclose(at_points.bandwidth_x, on_grid.bandwidth_x, rtol=1e-12)
        # Between its points, a robust fit on a grid has only their bandwidths to go by.
        names = ["density"] if "robust" in windows else ["density", "estimate"]
        assert_same_values(at_points, on_grid[names], 1e-7)


def test_a_column_of_pairs_stretches_the_shared_grid_for_its_narrow_windows():
    n = 200_000
    x = {"flat": RANDOM.random(n), "tailed": np.append(RANDOM.normal(size=n - 2), [-90, 90])}
    tree, z = fsu.pairs(x), np.linspace(-2, 2, 9)
    assert_array_equal(tree["tailed"].tailed, tree["flat/tailed"].tailed)
    found = fsu.interpolate(tree["tailed"].to_dataset(), z).density
    assert_allclose(found, fsu.density(x["tailed"], at=z).density, rtol=0.01)


def test_a_merged_cdf_weighs_parts_whose_weights_have_other_units():
    weights = np.repeat([1e30, 6e30], 400)
    keywords = {"bandwidth": 0.5, "grid": [-0.5, 0.5], "cumulative": True, "keep_sums": True}
    x = X[:, 0] + (weights > 2e30)
    parts = [
        fsu.density(x[s], weights=weights[s], **keywords) for s in (slice(400), slice(400, None))
    ]
    assert len({part.sums.attrs["weight_exponent"] for part in parts}) == 2
    shares = kernel_integral("epanechnikov", (np.array([[-0.5], [0.5]]) - x) / 0.5).astype(float)
    assert_allclose(fsu.merge(parts).cdf, shares @ weights / weights.sum())


@pytest.mark.parametrize("order", [1, -1])
def test_merged_extents_are_those_of_all_the_parts(order):
    x = np.append(1 + 1e-7 * X[:400, 0], X[400:, 0])
    keywords = {"bandwidth": 1, "grid": [1.0], "keep_sums": True, "extrapolate": True}
    parts = [fsu.regress(x[s], 2 * x[s], **keywords) for s in (slice(400), slice(400, None))]
    assert fsu.merge(parts[::order]).sums.attrs["extents"] == [x.min(), x.max()]


def test_a_robust_degree_is_the_lowest_of_the_responses():
    x, y = np.append(np.linspace(0, 1, 60), [5, 5, 5, 5.5]), 0.1 * Y[:64].copy()
    y[60:], y[60:63, 1] = 0, [0, 90, -90]
    x[60] = 4.9
    keywords = {"bandwidth": 0.55, "grid": [0.5, 4.95], "robust": 1, "extrapolate": True}
    apart = [fsu.regress(x, column, **keywords)["degree"].values for column in y.T]
    assert (apart[0] != apart[1]).any()
    assert_array_equal(fsu.regress(x, y, **keywords)["degree"], np.minimum(*apart))


def work_for(n_sets, call):
    """The rows are the same however many sets they fall into."""
    values = np.random.default_rng(0).normal(size=(2, n_sets, 24_000 // n_sets))
    cube = xr.Dataset({"x": (("s", "t"), values[0]), "y": (("s", "t"), values[1])})
    table = cube.to_dataframe().reset_index()
    tasks = []
    # Sweeps compile unrolled code once the process has done enough of them, in whichever call.
    by_table = patch("fsu_dask.stages.sweep.unrolling._MOST_TERMS", 0)
    with dask.config.set(scheduler="sync"), planned_for(workstation(2)), by_table:
        n_calls = python_calls(call, cube, table)
        with Callback(pretask=lambda key, *_: tasks.append(key)):
            call(cube, table)
    return np.array([n_calls, len(tasks)])


H = {"bandwidth": 0.7}
WITH_MANY_SETS = {
    "robust series": lambda c, _: fsu.regress(c.x, c.y, dim="t", robust=3, grid=9, **H),
    "robust shared x": lambda c, _: fsu.regress(c.t, c.y, dim="t", robust=3, grid=9, bandwidth=5),
    "series at points": lambda c, _: fsu.density(c, dim="t", at=X[:5], **H),
    "groups in series": lambda c, _: fsu.density(c.x, dim="t", by=c.t % 2, grid=9, **H),
    "groups at their rows": lambda _, t: fsu.regress(t.x, t.y, by=t.s, at="sample", **H),
    "wide windows": lambda _, t: fsu.regress(t.x, t.y, by=t.s, at="sample", bandwidth=9),
    "robust groups": lambda _, t: fsu.regress(
        t.x, t.y, by=t.s, robust=2, grid=9, share_windows=True
    ),
    "gaussian": lambda _, t: fsu.density(t.x, by=t.s, at="sample", kernel="gaussian", **H),
    "abramson": lambda _, t: fsu.density(t.x, by=t.s, point_bandwidth="abramson", grid=9),
    "cdf": lambda _, t: fsu.density(t.x, by=t.s, at="sample", cumulative=True, **H),
    "joint cdf": lambda _, t: fsu.density(t[["x", "y"]], by=t.s, at="sample", cumulative=True, **H),
    "pairs": lambda _, t: fsu.pairs(t[["x", "y"]], by=t.s, grid=3, bandwidth=3),
}


@pytest.mark.parametrize("name", WITH_MANY_SETS)
@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
def test_tasks_and_python_calls_do_not_grow_with_the_sets(name):
    few, many = (work_for(n_sets, WITH_MANY_SETS[name]) for n_sets in (1000, 3000))
    # A larger result may take a few more tasks. One call for each further set would be 2,000.
    assert (many - few < [2000, 5]).all(), (few, many)


def test_a_cdf_with_a_bandwidth_for_each_row_forms_no_pairs():
    x, h = RANDOM.normal(size=50_000), RANDOM.uniform(0.5, 3, 50_000)
    with patch.object(CumulativeSummer, "add", side_effect=AssertionError):
        ds = fsu.density(x, point_bandwidth=h, at="sample", cumulative=True)
    expected = kernel_integral("epanechnikov", (x[:5, None] - x) / h).mean(axis=1)
    assert_allclose(ds.cdf[:5], expected.astype(float), rtol=0, atol=1e-13)


@pytest.mark.parametrize("keywords", [{}, {"kernel": "gaussian"}, {"kernel": "laplacian"}])
@pytest.mark.parametrize("machine", [workstation(3), cluster(4, 2)])
@pytest.mark.parametrize("d", [1, 2])
def test_large_and_small_groups_side_by_side(d, machine, keywords):
    labels = RANDOM.permutation(np.repeat(np.arange(12), [2500, 3, 1200, *[30] * 9]))
    x, weights = RANDOM.normal(size=(len(labels), d)), RANDOM.random(len(labels))
    weights[np.flatnonzero(labels == 4)[0]] = 1e18
    keywords = keywords | {"bandwidth": 1.5, "at": "sample", "leave_one_out": True}
    keywords["cumulative"] = True
    with planned_for(machine, SMALL_TILES):
        ds = fsu.density(x, by=labels, weights=weights, **keywords)
    for label in range(5):
        rows = labels == label
        alone = fsu.density(x[rows], weights=weights[rows], **keywords)
        assert_same_values(ds.isel(point=rows), alone, 1e-7 if "kernel" in keywords else 1e-11)


def test_a_small_group_keeps_exact_residuals_beside_a_large_one():
    x, y, labels = X[:, 0], Y[:, 0] + X[:, 0] ** 2, np.arange(800) < 60
    keywords = {"bandwidth": 1.5, "grid": [-1.0, 0, 1], "robust": 2}
    exact = fsu.regress(x, y, by=labels, **keywords).estimate
    with patch("fsu_dask.estimators.row_fits._MOST_EXACT_ROWS", 100):
        errors = abs(fsu.regress(x, y, by=labels, **keywords).estimate - exact).max("x0")
    assert errors.sel(group=True) < 1e-12 < errors.sel(group=False) < 0.005


def test_a_result_is_smoothed_again_and_again():
    cube = CUBE
    for _ in range(4):
        cube = fsu.regress(cube.t, cube, dim="t", grid=cube.t, bandwidth=5).estimate
    assert cube.notnull().all() and "series_size___" in cube.coords


def test_groups_within_series_are_labelled_stored_and_looked_up(tmp_path):
    ds = fsu.regress(CUBE.t, CUBE, dim="t", by=SEASON, bandwidth=30, grid=7)
    assert ds.estimate.dims == ("s", "season", "t") and (ds.group_size == 100).all()
    assert (ds.series_size == 300).all() and ds.attrs["by"] == "season"
    for suffix in ("zarr", "nc"):
        fsu.save(ds, tmp_path / f"both.{suffix}")
        xr.testing.assert_identical(fsu.open_result(tmp_path / f"both.{suffix}").compute(), ds)
    found = fsu.interpolate(ds, {"t": ds.t.values[[2, 4]], "season": [1.0, 0.0]})
    assert_allclose(found.estimate, [ds.estimate[:, 1, 2], ds.estimate[:, 0, 4]])
    assert "3 in each series" in fsu.explain(CUBE, dim="t", by=SEASON)
    assert fsu.plot(ds.isel(s=slice(3))).axes


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_lazy_rows_with_their_own_widths_keep_their_coordinates(scale):
    x, keywords = np.exp(X[:, 0]), {"point_bandwidth": "abramson", "at": "sample", "scale": scale}
    lazy = fsu.density(da.from_array(x, 300), **keywords).compute()
    assert_array_equal(lazy.x0, x)
    assert_same_values(lazy, fsu.density(x, **keywords))


def test_a_periodic_cdf_is_the_same_on_a_grid_and_at_points():
    z, keywords = [-3.0, 0, 5, 24, 30], {"boundary": "periodic", "bounds": (0, 24), "bandwidth": 2}
    on_grid = fsu.density(9 * X[:, 0], grid=z, cumulative=True, **keywords)
    assert_same_values(
        fsu.density(9 * X[:, 0], at=z, cumulative=True, **keywords).swap_dims(point="x0"), on_grid
    )
    assert_allclose(on_grid.cdf[[1, 3]], [0, 1], atol=1e-14)


@pytest.mark.parametrize("kind", ["ms", "ns", "log"])
def test_mirrors_at_the_ends_of_the_rows_take_those_rows_again(kind):
    for rng in map(np.random.default_rng, range(10)):
        x, scale = rng.lognormal(size=100), "log"
        if kind != "log":
            seconds = (rng.random(100) * 1e13).astype("m8[ns]").astype(f"m8[{kind}]")
            x, scale = np.datetime64("2024-03-01", kind) + seconds, "linear"
        first = fsu.density(x, boundary="reflect", scale=scale)
        assert_allclose(fsu.density(x, like=first).density, first.density, rtol=1e-6)


class TestLike:
    def test_points_take_the_bandwidths_between_those_of_a_grid(self):
        first = fsu.regress(X, Y[:, 0], neighbors=0.3, grid=9, kernel="cosine", keep_sums=True)
        nodes = np.column_stack([first.x0[2:7], first.x1[2:7]])
        ds = fsu.regress(X, Y[:, 0], like=first, at=nodes)
        assert_allclose(ds.estimate, np.diag(first.estimate)[2:7])
        between = fsu.regress(X, Y[:, 0], like=first, at=nodes[1:] / 2 + nodes[:-1] / 2)
        assert_allclose(between.bandwidth_x1, first.bandwidth_x1[2:7].rolling(x1=2).mean()[1:])
        assert "sums" not in ds

    @pytest.mark.parametrize("windows", [{}, {"neighbors": 0.4}, {"rotate": True}])
    @pytest.mark.parametrize("d", [1, 2, 4])
    def test_parts_at_points_merge_through_a_store(self, tmp_path, d, windows):
        x, y = np.hstack([X, Y])[:, :d], Y[::-1, 0]
        at = np.vstack([x[:9] / 2, np.full(d, np.nan)])
        first = fsu.regress(x[:500], y[:500], at=at, keep_sums=True, standard_error=True, **windows)
        fsu.save(first, store := tmp_path / "first.zarr")
        merged = fsu.merge([store, fsu.regress(x[500:], y[500:], like=store)])
        whole = fsu.regress(x, y, like=first)
        assert_same_values(merged, whole, 1e-7)
        xr.testing.assert_identical(*(xr.Dataset(coords=ds.coords) for ds in (merged, first)))
        assert merged.estimate[:9].notnull().all() and merged.density[9].isnull()

    def test_rows_with_their_own_widths_merge_to_one_typical_width(self):
        x, h = X[:, 0], np.exp(Y[:, 0] / 3) * np.repeat([0.3, 1.1], 400)
        keywords = {"grid": np.linspace(-2, 2, 9), "keep_sums": True, "standard_error": True}
        parts = [
            fsu.density(x[s], point_bandwidth=h[s], **keywords) for s in np.split(np.arange(800), 2)
        ]
        merged, whole = fsu.merge(parts), fsu.density(x, point_bandwidth=h, **keywords)
        xr.testing.assert_allclose(merged, whole)
        with pytest.raises(fsu.InputError, match="Give these rows theirs"):
            fsu.density(x, like=whole)

    def test_abramsons_law_keeps_its_typical_width(self):
        first = fsu.density(X[:, 0], point_bandwidth="abramson", grid=20)
        assert_same_values(fsu.density(X[:, 0], like=first), first)
        assert_allclose(fsu.density(5 * Y[:, 0], like=first).bandwidth_x0, first.bandwidth_x0)


class TestPairs:
    TABLE = pd.DataFrame(np.column_stack([X, Y[:, 0] + 3 * (np.arange(800) > 700)]), None, [*"abc"])

    @pytest.mark.parametrize("lazy", [False, True])
    @pytest.mark.parametrize("grouped", [False, True])
    def test_trees_grow_and_merge(self, tmp_path, grouped, lazy):
        labels, store = pd.Series(np.arange(800) // 300, name="g"), tmp_path / "total.zarr"

        def part(rows, **keywords):
            x = self.TABLE[rows]
            x = {k: da.from_array(x[k].values, 90) for k in x} if lazy else x
            return fsu.pairs(x, by=labels[rows].values if grouped else None, **keywords)

        fsu.save(first := part(slice(500), grid=30, keep_sums=True, cumulative=True), store)
        later = part(slice(500, None), like=store)
        with pytest.raises(fsu.InputError, match="would be lost"):
            fsu.save(later, store, overwrite=True)
        merged = fsu.merge([store, later])
        assert merged["c"].sizes["c"] > first["c"].sizes["c"]
        for path in ("c", "a/c", "a/b"):
            x, by = self.TABLE[path.split("/")], labels.values if grouped else None
            assert_same_values(merged[path].to_dataset(), fsu.density(x, by=by, like=merged[path]))
        kept, paired = (merged[path].bandwidth_a.values[..., 0] for path in ("a", "a/b"))
        assert_array_equal(np.atleast_1d(kept)[:2], first["a"].bandwidth_a.values[..., 0])
        assert (kept != paired).all()
        fsu.save(merged, store, overwrite=True)

    @pytest.mark.parametrize("lazy", [False, True])
    @pytest.mark.parametrize("sets", [{}, {"by": SEASON}])
    def test_each_series_has_its_panels(self, sets, lazy):
        cube = xr.Dataset({"u": CUBE, "v": CUBE.roll(t=1) + 1})
        cube = cube.chunk(t=120) if lazy else cube
        tree = fsu.pairs(cube, dim="t", grid=150, **sets)
        separate = fsu.density(cube, dim="t", grid=150, **sets).compute()
        assert tree["u/v"].density.dims == separate.density.dims
        assert_allclose(tree["u/v"].bandwidth_v, separate.bandwidth_v)
        assert_same_values(tree["u/v"].to_dataset(), separate)

    def test_a_constant_column_is_left_out(self):
        with pytest.warns(fsu.SmoothingWarning, match="'b' is constant"):
            tree = fsu.pairs(self.TABLE.assign(b=2.0), grid=20)
        xr.testing.assert_identical(tree, fsu.pairs(self.TABLE[["a", "c"]], grid=20))
        assert list(fsu.pairs(self.TABLE.assign(b=2.0), bandwidth={"b": 1}, grid=20)) == [*"abc"]


@pytest.mark.parametrize("lazy", [False, True])
def test_parts_with_their_own_groups_merge_in_the_memory_of_the_result(lazy):
    keywords = {"bandwidth": 1, "grid": np.linspace(-2, 2, 4000), "keep_sums": True}
    labels = RANDOM.permutation(800) % 200
    rows = [labels % 25 == k for k in range(25)]
    parts = [fsu.density(X[own, 0], by=labels[own], **keywords) for own in rows]
    parts = [part.chunk() for part in parts] if lazy else parts
    tracemalloc.start()
    with patch("fsu_dask.jobs.merging._SMALL_SUMS", 0):
        merged = fsu.merge(parts).compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same_values(merged, fsu.density(X[:, 0], by=labels, **keywords))
    assert peak < 8 * merged.nbytes


@pytest.mark.parametrize(
    "call",
    [
        lambda: fsu.explain(X.ravel(), by=np.arange(1600) % 400, at=np.zeros(10**5)),
        lambda: fsu.density(X, by=np.arange(800) % 400, at=np.zeros((10**5, 2))),
        lambda: fsu.density(CUBE, dim="t", at=np.zeros(10**6)),
        lambda: fsu.density(
            X[:, 0], by=np.arange(800) % 400, point_bandwidth=X[:, 0] ** 2, grid=10**5
        ),
        lambda: fsu.density(X, by=np.arange(800) % 400, at=da.zeros((10**5, 2))),
        lambda: fsu.pairs(X, by=np.arange(800) % 400),
    ],
)
def test_a_result_that_cannot_fit_is_refused(call):
    with dask.config.set({"fsu-dask.memory-limit": "200MiB"}):  # noqa: SIM117
        with pytest.raises(
            fsu.InputError, match=r"for each of \d+ groups or series needs .* memory"
        ):
            call()
