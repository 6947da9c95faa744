"""Bands and fans of quantiles: what is shaded, what it is called, and what the frame follows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import fsu_dask as fsu

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(RANDOM.uniform(1, 2, (800, 3)), columns=list("abc"))
ROWS = ROWS.assign(y=5 * ROWS.a + RANDOM.normal(size=800), site=np.resize(["p", "q"], 800))
GIVEN = {"bandwidth": 0.3, "grid": 15}
LEVELS = [0.9, 0.1, 0.5]


def shaded(axes):
    """The lowest and the highest of each area."""
    heights = [np.vstack([p.vertices for p in own.get_paths()])[:, 1] for own in axes.collections]
    return [(own.min(), own.max()) for own in heights]


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({}, "90% pointwise band"),
        ({"simultaneous": True, "standard_error": True}, "90% simultaneous band"),
        ({"keep_sums": True, "cluster": np.arange(800) // 10}, "90% pointwise band"),
        ({"at": "sample", "grid": None}, "90% pointwise band"),
        ({"scale": "log"}, "90% pointwise band"),
    ],
)
def test_a_band_is_shaded_and_named(keywords, name):
    ds = fsu.regress(ROWS.a, ROWS.y, confidence=0.9, **GIVEN | keywords)
    (axes,) = fsu.plot(ds).axes
    assert_allclose(shaded(axes), [(ds.lower.min(), ds.upper.max())])
    assert name in axes.get_title()
    assert not fsu.plot(ds.drop_vars("estimate")).axes[0].collections


def test_a_standard_error_is_no_band_of_a_level():
    bare = fsu.regress(ROWS.a, ROWS.y, standard_error=True, **GIVEN)
    title = fsu.plot(bare).axes[0].get_title()
    assert "±2 standard errors" in title and "%" not in title
    both = {"one": bare, "two": fsu.regress(ROWS.a, ROWS.y, confidence=0.8, **GIVEN)}
    assert "±2 standard errors: one; 80% pointwise band: two" in words(fsu.plot(both))


def test_the_band_of_a_log_density_is_per_decade_too():
    ds = fsu.density(ROWS.a, confidence=0.9, scale="log", bandwidth=0.05)
    assert_allclose(shaded(fsu.plot(ds).axes[0])[0][1], (ds.upper * ds.a * np.log(10)).max())


@pytest.mark.parametrize("norm", [None, "log"])
@pytest.mark.parametrize("width", [1e6, np.inf])
def test_a_flare_leaves_the_frame_to_the_curve(width, norm):
    ds = fsu.regress(ROWS.a, ROWS.y, confidence=0.9, **GIVEN)
    ds.lower[-2:], ds.upper[-2:] = -width, width
    (axes,) = fsu.plot(ds, norm=norm).axes
    low, high = axes.get_ylim()
    assert low < ds.lower[:-2].min() and ds.upper[:-2].max() < high < shaded(axes)[0][1]
    assert high - low < 2.2 * np.ptp(ds.estimate.values)


@pytest.mark.parametrize("rotate", [False, True])
def test_a_map_lies_between_those_of_its_limits(rotate):
    ds = fsu.regress(ROWS[["a", "b"]], ROWS.y, confidence=0.9, rotate=rotate, grid=15)
    *maps, _ = fsu.plot(ds).axes
    assert [axes.get_title() for axes in maps] == ["lower limit", "estimate", "upper limit"]
    low, middle, high = (axes.collections[0].get_array().mean() for axes in maps)
    assert low < middle < high
    assert "band not drawn" in words(fsu.plot(ds, Figure().subplots()))


def test_corner_plots_have_bands_around_their_curves():
    tree = fsu.pairs(ROWS[["a", "b"]], confidence=0.9, **GIVEN)
    figure = fsu.plot(tree)
    assert_allclose(shaded(figure.axes[0])[0][1], tree["a"].upper.max())
    assert "90% pointwise bands" in words(figure)
    marginals = fsu.density(ROWS[["a", "b", "c"]], confidence=0.9, **GIVEN)
    assert "band" not in words(fsu.plot(marginals))


def test_a_fan_has_a_labelled_line_for_each_level():
    ds = fsu.regress(ROWS.a, ROWS.y, quantile=[*LEVELS, 0.25, 0.75], **GIVEN)
    (axes,), rising = fsu.plot(ds).axes, ds.estimate.sortby("quantile")
    assert_allclose(sorted(line.get_ydata().tolist() for line in axes.lines), rising)
    assert_allclose(shaded(axes), [(rising[k].min(), rising[-1 - k].max()) for k in (0, 1)])
    assert len(axes.texts) == 5 and "Local linear quantiles" in axes.get_title()
    for text in axes.texts:
        x, y = text.get_position()
        assert_allclose(y, np.interp(x, ds.a, ds.estimate.sel(quantile=float(text.get_text()))))
    assert "Local linear 0.9 quantile" in words(fsu.plot(ds.sel(quantile=0.9)))


def test_each_group_has_its_fan_and_each_line_its_band():
    ds = fsu.regress(ROWS.a, ROWS.y, quantile=LEVELS, by=ROWS.site, confidence=0.9, **GIVEN)
    (axes,) = fsu.plot(ds).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["p", "q"]
    assert (len(axes.lines), len(axes.collections), len(axes.texts)) == (6, 8, 6)


def test_quantiles_of_several_results_make_one_fan():
    each = [fsu.regress(ROWS.a, ROWS.y, quantile=level, degree=0, **GIVEN) for level in (0.2, 0.8)]
    (axes,) = fsu.plot(xr.concat(each, "quantile")).axes
    assert len(axes.collections) == 1 and "Local quantiles" in axes.get_title()


@pytest.mark.parametrize("places", [{"grid": 8}, {"at": ROWS[["a", "b"]][:30]}])
def test_on_two_axes_each_level_has_a_panel(places):
    ds = fsu.regress(ROWS[["a", "b"]], ROWS.y, quantile=LEVELS, bandwidth=0.4, **places)
    text = words(fsu.plot(ds))
    assert all(f"quantile = {level}" in text for level in LEVELS)


def test_interpolated_values_keep_their_level_and_their_band():
    ds = fsu.regress(ROWS.a, ROWS.y, quantile=0.9, confidence=0.8, **GIVEN)
    text = words(fsu.plot(fsu.interpolate(ds, ROWS[:40])))
    assert "0.9 quantile" in text and "80% pointwise band" in text
