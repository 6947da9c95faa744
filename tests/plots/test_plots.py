"""What the pictures hold: values, places, labels and blanks."""

import subprocess
import sys

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import fsu_dask as fsu

RANDOM = np.random.default_rng(0)
MIXING = np.array([[1.0, 0.8, 0.0], [0.0, 1.0, 2.0], [0.0, 0.0, 3.0]])
CLOUD = RANDOM.normal(size=(20_000, 3)) @ MIXING + [10, 200, -30]
UNIFORM = RANDOM.random((3000, 3))


def curves(figure):
    return [axes.lines[0].get_data() for axes in figure.axes if axes.lines]


def cells(axes):
    """The centres and the values of a map."""
    corners = axes.collections[0].get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres[..., 0], centres[..., 1], axes.collections[0].get_array()


def test_a_curve_is_sorted_and_has_its_band():
    x, y = UNIFORM[:, 0], UNIFORM[:, 1]
    ds = fsu.regress(x, y, bandwidth=0.1, grid=np.array([0.9, 0.1, 0.5, 0.1]), standard_error=True)
    (axes,) = fsu.plot(ds).axes
    assert_array_equal(axes.lines[0].get_data(), [[0.1, 0.5, 0.9], ds.estimate[[1, 2, 0]]])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), (ds.estimate + 2 * ds.standard_error).max(), rtol=1e-5)
    assert not fsu.plot(ds.drop_vars("estimate")).axes[0].collections


def test_a_map_is_labelled_and_blank_without_data():
    data = xr.Dataset(
        {
            "a": ("row", UNIFORM[:, 0], {"units": "m", "long_name": "height"}),
            "b": ("row", UNIFORM[:, 1]),
            "c": ("row", UNIFORM[:, 0] * 2, {"units": "K"}),
        }
    )
    ds = fsu.regress(
        data[["a", "b"]],
        data.c,
        bandwidth=0.1,
        bounds={"b": (0, 2)},
        grid=[20, 30],
        extrapolate=True,
    )
    axes, bar = fsu.plot(ds, frame="all").axes
    assert (axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()) == ("height [m]", "b", "c [K]")
    across, up, values = cells(axes)
    assert values.mask.any() and len(axes.collections) == 2
    assert_allclose(values[up < 1], 2 * across[up < 1], atol=2e-3)
    assert not values.mask[up < 1].any() and values.mask[up > 1.2].all()
    assert axes.get_title() == "Local linear estimate from 3,000 rows\nwhite: no data nearby"


def test_the_cut_off_of_a_gaussian_does_not_show():
    ds = fsu.density([[0, 0]], kernel="gaussian", bandwidth=1, bounds=[(-8, 8)] * 2, grid=81)
    across, up, values = cells(fsu.plot(ds).axes[0])
    radius = np.hypot(across, up)
    assert radius[~values.mask].max() < radius[values.mask].min() + 0.1  # half a step of the grid


def test_a_wild_estimate_flattens_neither_a_curve_nor_a_map():
    x, y = np.r_[UNIFORM[:, :2], [[1.3, 1.3]]], np.r_[UNIFORM[:, 0], 1000]
    low, high = (
        fsu.plot(fsu.regress(x[:, 0], y, bandwidth=0.1, extrapolate=True)).axes[0].get_ylim()
    )
    assert -1 < low < 0 and 1 < high < 2
    mesh = (
        fsu.plot(fsu.regress(x, y, bandwidth=0.1, grid=30, extrapolate=True)).axes[0].collections[0]
    )
    assert mesh.norm.vmax < 2 and mesh.colorbar.extend == "max"


@pytest.mark.parametrize("n_responses", [1, 2])
def test_panels_of_pairs_line_up(n_responses):
    figure = fsu.plot(fsu.regress(UNIFORM, UNIFORM[:, :n_responses], bandwidth=0.4, grid=6))
    figure.draw_without_rendering()
    drawn = [axes.bbox for axes in figure.axes if axes.lines or axes.collections]
    assert len(drawn) == 6 * n_responses
    assert len({tuple(box.intervalx.round()) for box in drawn}) == 3 * n_responses
    assert len({tuple(box.intervaly.round()) for box in drawn}) == 3


def test_datetimes_are_drawn_as_dates_in_their_zone():
    moments = pd.date_range("2024-03-01 06:00", periods=200, freq="5min", tz="Asia/Tokyo")
    figure = fsu.plot(fsu.regress({"t": moments}, np.arange(200), bandwidth="1h"))
    assert_allclose(figure.axes[0].get_xlim(), mdates.date2num(moments[[0, -1]]), rtol=1e-12)
    assert figure.axes[0].get_xlabel() == "t [Asia/Tokyo]"
    assert "18:00" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


@pytest.mark.parametrize("rotate", [False, True])
def test_marginals_are_those_of_the_original_columns(rotate):
    bandwidth = 0.3 if rotate else list(0.3 * CLOUD.std(axis=0))
    figure = fsu.plot(fsu.density(CLOUD, rotate=rotate, bandwidth=bandwidth, grid=40))
    assert len(curves(figure)) == 3
    for (along, values), column in zip(curves(figure), CLOUD.T, strict=True):
        expected = norm.pdf(along, column.mean(), column.std())
        assert_allclose(values, expected, atol=0.07 * expected.max())


@pytest.mark.parametrize("rotate", [False, True])
def test_slices_of_a_plane_have_its_slopes(rotate):
    ds = fsu.regress(
        CLOUD, CLOUD @ [1, 2, 3], rotate=rotate, bandwidth=30, grid=8, extrapolate=True
    )
    for (along, values), slope in zip(curves(fsu.plot(ds)), [1, 2, 3], strict=True):
        known = np.isfinite(values)
        assert_allclose(np.diff(values[known]) / np.diff(along[known]), slope, rtol=1e-6)


def test_a_rotated_map_is_in_the_original_coordinates():
    ds = fsu.regress(
        CLOUD[:, :2], CLOUD[:, :2] @ [1, 2], rotate=True, bandwidth=9, grid=8, extrapolate=True
    )
    axes = fsu.plot(ds).axes[0]
    across, up, values = cells(axes)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x0", "x1")
    assert 0.2 < values.mask.mean() < 0.9
    assert np.abs(values - (across + 2 * up)).max() < 0.05


def test_each_response_has_a_picture():
    y = {"low": UNIFORM[:, 1], "mid": UNIFORM[:, 1] + 5, "high": UNIFORM[:, 1] + 10}
    ds = fsu.regress(UNIFORM[:, 0], y, bandwidth=0.3)
    figure = fsu.plot(ds)
    assert [axes.get_ylabel() for axes in figure.axes] == list(y)
    assert_array_equal([values for _, values in curves(figure)], ds.estimate.T)
    assert fsu.plot(ds.sel(response="mid")).axes[0].get_ylabel() == "mid"


def test_huge_grids_are_thinned_without_losing_a_spike():
    ds = fsu.density([0.3], bandwidth=1e-5, bounds=(0, 1), grid=200_001)
    ((along, values),) = curves(fsu.plot(ds))
    assert len(along) < 5000 and values.max() == ds.density.max()
    ds = fsu.density([[0.3, 0.5]], bandwidth=[5e-4, 1], bounds=[(0, 1), (0, 1)], grid=[2001, 3])
    across, _, values = cells(fsu.plot(ds, frame="all").axes[0])
    assert values.shape[1] <= 600 and np.abs(across[~values.mask] - 0.3).max() < 0.003


@pytest.mark.parametrize("name", ["density", "estimate"])
def test_a_result_too_large_to_load_gives_the_same_picture(monkeypatch, tmp_path, name):
    ds = fsu.regress(UNIFORM, UNIFORM[:, 0] ** 2, bandwidth=0.4, grid=6)[["density", name]]
    expected = curves(fsu.plot(ds))
    fsu.save(ds, tmp_path / "cube.zarr")
    monkeypatch.setattr("fsu_dask.plots.sections._LOAD_BYTES", 0)
    assert_allclose(curves(fsu.plot(xr.open_zarr(tmp_path / "cube.zarr").chunk(x0=2))), expected)


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.filterwarnings("error::UserWarning:matplotlib", "error::RuntimeWarning")
@pytest.mark.parametrize("n_axes", [1, 2, 3])
@pytest.mark.parametrize("options", [{"grid": 1}, {"grid": 4, "bounds": (7, 8)}, {"grid": 4}])
def test_lone_empty_and_constant_results_are_drawn(n_axes, options):
    options = {key: [value] * n_axes for key, value in options.items()}
    ds = fsu.regress(UNIFORM[:, :n_axes], np.ones(3000), bandwidth=0.5, **options)
    for result in (ds, ds[["density"]]):
        assert fsu.plot(result)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("kind", "start"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")]
)
def test_names_are_plain_text_in_every_format(tmp_path, kind, start):
    name = r"$\broken{ per $"
    x = {name: UNIFORM[:, 0], "b": UNIFORM[:, 1]}
    figure = fsu.plot(fsu.regress(x, {name: UNIFORM[:, 2]}, bandwidth=0.3, grid=9))
    figure.savefig(tmp_path / f"map.{kind}")
    assert figure.axes[0].get_xlabel() == name
    assert (tmp_path / f"map.{kind}").read_bytes().startswith(start)


def test_mistakes_are_named():
    ds = fsu.regress(UNIFORM[:, 0], np.ones((3000, 17)), grid=4, bandwidth=1)
    with pytest.raises(fsu.InputError, match="17 responses"):
        fsu.plot(ds)
    with pytest.raises(fsu.InputError, match="nothing to plot"):
        fsu.plot(ds[["n_points"]])


def test_pyplot_is_left_alone():
    code = (
        "import sys, fsu_dask as fsu; fsu.plot(fsu.density([1, 2, 4]))._repr_png_();"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("keywords", [{}, {"rotate": True}, {"weights": np.full(2000, 1e-3)}])
def test_a_map_of_estimates_fades_where_rows_run_out(keywords):
    x = np.random.default_rng(0).normal(size=(2000, 2))
    mesh = fsu.plot(fsu.regress(x, np.sin(4 * x).sum(1), **keywords)).axes[0].collections[0]
    alpha, radius = mesh.get_alpha(), np.linalg.norm(mesh.get_coordinates()[1:, 1:], axis=-1)
    assert (alpha[radius < 1.5] == 1).all()
    assert alpha[radius > 4].mean() < 0.3
