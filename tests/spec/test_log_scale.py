"""A log axis is the smoothing of the logarithm, in the column's own units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import in_chunks
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from separately import assert_same_values

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.sklearn import KernelDensity, KernelRegressor
from fsu_dask.spec.logarithms import powers_of_ten

RANDOM = np.random.default_rng(0)
U, B = RANDOM.normal(size=(2, 1500))
U += 0.5 * B + 2
Y, W = np.sin(U) + B + RANDOM.normal(size=1500) / 9, RANDOM.random(1500)
X = {"a": 10**U, "b": B}
LOGGED = {"a": np.log10(X["a"]), "b": B}
LOG_A = {"a": "log"}


def assert_smooths_the_logarithm(ds, plain):
    ds, plain = ds.compute(), plain.compute()
    if "transform" in ds.coords and "point" not in ds.dims:
        inverse = np.linalg.inv(ds["transform"].values)[0]
        a = 10 ** (ds["origin"].values[0] + inverse[0] * ds.pc0 + inverse[1] * ds.pc1).variable
    else:
        a = ds["a"].variable
        assert_allclose(np.log10(a), plain["a"], rtol=0, atol=1e-12)
    decade, back = a * np.log(10), ds.copy()
    for name in {"density", "standard_error" if "estimate" not in ds else ""} & set(ds):
        back[name] = ds[name].variable * decade
    if "gradient" in ds:
        back["gradient"] = ds.gradient.variable * decade.where(ds["axis"].variable == "a", 1)
    # A row may lie exactly on the edge of a generated grid's first window.
    assert_same_values(back, plain.drop_vars("n_points", errors="ignore"))


@pytest.mark.parametrize("y", [None, Y], ids=["density", "fit"])
@pytest.mark.parametrize("columns", [["a"], ["b", "a"]])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bandwidth": 0.6, "standard_error": True, "weights": W},
        {"bandwidth": "cv"},
        {"neighbors": 0.2, "spacing": "quantile"},
        {"bandwidth": 0.5, "boundary": "reflect", "kernel": "gaussian", "tolerance": 1e-13},
        {"bandwidth": 0.7, "at": "sample", "leave_one_out": True},
        {"bandwidth": 0.7, "by": B > 0},
        {"bandwidth": 0.7, "by": B > 0, "at": "sample"},
    ],
    ids=lambda own: "-".join(own),
)
def test_it_equals_smoothing_the_logarithm(y, columns, keywords):
    def smooth(table, **more):
        x, grid = {name: table[name] for name in columns}, {} if "at" in keywords else {"grid": 30}
        return (fsu.density if y is None else lambda x, **k: fsu.regress(x, y, **k))(
            x, **keywords, **grid, **more
        )

    assert_smooths_the_logarithm(smooth(X, scale=LOG_A), smooth(LOGGED))


@pytest.mark.parametrize(
    "keywords",
    [{"rotate": True}, {"bandwidth_matrix": [[0.5, 0.1], [0.1, 0.6]]}, {"robust": 1}],
    ids=lambda own: "-".join(own),
)
@pytest.mark.parametrize("where", [{"grid": 12}, {"at": "sample"}], ids=["grid", "at"])
def test_it_comes_before_a_rotation_or_a_robust_round(keywords, where):
    lazy = {name: in_chunks(own, 400) for name, own in X.items()}
    ds = fsu.regress(lazy, in_chunks(Y, 400), scale=["log", "linear"], **keywords, **where)
    assert_smooths_the_logarithm(ds, fsu.regress(LOGGED, Y, **keywords, **where))


@pytest.mark.parametrize("keywords", [{"bandwidth": "plugin"}, {"point_bandwidth": "abramson"}, {}])
def test_a_density_integrates_to_one_in_the_original_units(keywords):
    ds = fsu.density({"a": X["a"]}, scale="log", **keywords)
    assert_smooths_the_logarithm(ds, fsu.density({"a": LOGGED["a"]}, **keywords))
    assert_allclose(ds.density.integrate("a"), 1, atol=1e-3)
    assert (ds.a.attrs["scale"], ds.bandwidth_a.attrs["units"]) == ("log", "decades")


def test_each_series_has_it():
    cube = xr.Dataset({"a": ("t", X["a"]), "y": (("t", "s"), np.outer(Y, [1, 2]))})
    ds = fsu.regress(cube.a, cube.y, dim="t", scale="log")
    assert_smooths_the_logarithm(ds, fsu.regress(np.log10(cube.a), cube.y, dim="t"))
    assert ds.attrs["fsu_dask_format"] == 6


@given(st.floats(1e-9, 1e9), st.integers(1, 12))
def test_round_numbers_come_back_from_their_logarithms(value, digits):
    value = np.array([float(f"{value:.{digits}g}")])
    assert powers_of_ten(np.log10(value)) == value


def test_grid_and_bounds_are_in_the_original_units():
    ds = fsu.density([3, 50], scale="log", bounds=(2, 300), boundary="reflect", grid=9, bandwidth=1)
    assert_array_equal(ds.x0[[0, -1]], [2, 300])
    assert (ds.x0.attrs["lower_bound"], ds.x0.attrs["upper_bound"]) == (2, 300)
    ds = fsu.density([100], scale="log", grid=[100.0, 0.5], bandwidth=1)
    assert_allclose(ds.density, [0.75 / (100 * np.log(10)), 0])


def test_durations_have_logarithms():
    seconds = np.round(X["a"] * 1000)
    ds = fsu.density(pd.to_timedelta(seconds, "s"), scale="log", bandwidth=0.5)
    same = fsu.density(
        seconds, scale="log", bandwidth=0.5, grid=ds.x0.values / np.timedelta64(1, "s")
    )
    assert_allclose(ds.density, same.density, rtol=1e-9, atol=1e-20)
    at = fsu.interpolate(ds, ds.x0.values[[100, 500]])
    assert_allclose(at.density, ds.density[[100, 500]])


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_stored_result_is_interpolated_along_the_logarithm(tmp_path, rotate, suffix):
    ds = fsu.regress(
        X, LOGGED["a"] + B, scale=LOG_A, rotate=rotate, bandwidth=9, grid=3, extrapolate=True
    )
    fsu.save(ds, tmp_path / f"log.{suffix}")
    opened = fsu.open_result(tmp_path / f"log.{suffix}")
    xr.testing.assert_identical(opened.compute(), ds)
    found = fsu.interpolate(opened, {"a": [30, 0, -1], "b": [0.5] * 3}).estimate
    assert_allclose(found, [np.log10(30) + 0.5, np.nan, np.nan])


@pytest.mark.parametrize("more", [{"rotate": True}, {"boundary": ["reflect", "open"]}])
def test_parts_take_it_over_and_merge(more):
    keywords = {"scale": LOG_A, "grid": 9, "bandwidth": 4, "standard_error": True, **more}
    whole, table = fsu.regress(X, Y, keep_sums=True, **keywords), pd.DataFrame(X)
    parts = [fsu.regress(table[rows], Y[rows], like=whole) for rows in (B > 0, B <= 0)]
    assert_same_values(fsu.merge(parts), whole)
    linear = fsu.regress(X, Y, keep_sums=True, grid=9)
    with pytest.raises(fsu.InputError, match="which axes are logarithmic"):
        fsu.merge([whole, linear])


@pytest.mark.parametrize("exact", [False, True])
def test_the_estimators_have_it(exact):
    keywords = {"bandwidth": 0.4, "exact": exact, "kernel": "laplacian"}
    x, points = X["a"][:, None], np.array([[30.0], [2000.0]])
    model, plain = KernelDensity(scale="log", **keywords), KernelDensity(**keywords)
    expected = plain.fit(np.log10(x)).score_samples(np.log10(points))
    found = model.fit(x).score_samples(points) + np.log(points[:, 0] * np.log(10))
    assert_allclose(found, expected, atol=1e-9 if exact else 1e-3)
    assert model.score_samples([[-1.0]]) < -20
    model = KernelRegressor(scale="log", bandwidth=1.0, exact=exact).fit(x, LOGGED["a"])
    assert_allclose(model.predict([[30], [1e40], [0]]), [np.log10(30), U.max(), U.min()])


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        ([1, 0, 3], {}, "must be positive, but it has the value 0"),
        (in_chunks(np.array([1.0, 2, -3]), 2), {}, "has the value -3"),
        ([1, 2], {"at": [-1.0]}, "has the value -1"),
        ([1, 2], {"bounds": (0, 5)}, "bounds of 'x0' must be positive"),
        ([1, 2], {"grid": [-1.0, 5]}, "grid of 'x0' must be positive"),
        ([1, 2], {"bounds": (1, 5), "boundary": "periodic"}, "periodic and logarithmic"),
        ([1, 2], {"scale": "ln"}, "Unknown scale"),
        (np.array([1, 2], "M8[D]"), {}, "dates, which have no logarithm"),
        (np.array([1, 2], "m8[s]"), {"bandwidth": "1s"}, "of decades"),
    ],
)
def test_mistakes_are_named(x, keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.density(x, **{"scale": "log", **keywords})


@pytest.mark.filterwarnings("error")
def test_missing_values_are_dropped():
    assert fsu.density([1, 5, np.nan, np.inf, -np.inf], scale="log").attrs["n_dropped"] == 3


@pytest.mark.parametrize("flags", [[], ["--rotate"], ["--bandwidth", "9999,1"]])
def test_the_command_suggests_it_for_a_skewed_column(tmp_path, capsys, flags):
    pd.DataFrame({"a": X["a"], "b": B + 9}).to_csv(tmp_path / "t.csv", index=False)
    words = ["density", str(tmp_path / "t.csv"), "--out", str(tmp_path / "t.zarr"), "--overwrite"]
    assert main([*words, *flags]) == 0
    said = capsys.readouterr().out
    assert "Try --scale a=log" in said and "b=log" not in said
    assert main([*words, "--scale", "a=log", *flags[: len(flags) % 2]]) == 0
    assert "Try" not in capsys.readouterr().out
    assert fsu.open_result(tmp_path / "t.zarr").attrs["scale"] == ["log", "linear"]
