"""`plot` as matplotlib users expect it: their axes, labels, colours, frames and contours."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, PowerNorm, same_color
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(20_000, 3)), columns=list("abc"))
A, AB = TABLE["a"], TABLE[["a", "b"]]


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def held(axes, kind):
    return [own for own in axes.collections if isinstance(own, kind)]


def outlines(axes):
    return [own for own in held(axes, ContourSet) if not own.filled]


def assert_encloses(lines, points, shares):
    found = [path.contains_points(points).mean() for path in lines.get_paths()]
    assert_allclose(found, sorted(shares, reverse=True), atol=0.02)


def test_calls_add_to_the_given_axes_and_keep_what_is_there():
    figure = Figure()
    axes = figure.subfigures(2)[0].subplots()
    axes.plot([-9, 0], [0, 0.1], label="mine")
    axes.set(xlabel="my x", title="my title")
    assert fsu.plot(fsu.density(A), axes, label="first", ls="--") is figure
    fsu.plot(fsu.density(A + 20), ax=axes, label="second", color="red", linewidth=3)
    _, first, second = axes.lines
    assert legend_of(axes) == ["mine", "first", "second"] == axes.get_legend_handles_labels()[1]
    assert same_color(first.get_color(), "C1") and first.get_linestyle() == "--"
    assert (second.get_color(), second.get_linewidth()) == ("red", 3)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) == (
        "my x",
        "density",
        "my title",
    )
    assert axes.get_xlim()[0] <= -9 and 23 < axes.get_xlim()[1] < 27
    axes.set_xlim(0, 1)
    fsu.plot(fsu.density(A), axes)
    assert axes.get_xlim() == (0, 1)


@pytest.mark.parametrize("x", [A, AB], ids=["curves", "contours"])
def test_several_results_share_one_axes_and_a_legend(x):
    results = [fsu.density(x + shift, bandwidth=0.5, grid=60) for shift in (0, 3)]
    joined = xr.concat(
        results, pd.Index([0, 3], name="shift"), join="outer", coords="different", compat="equals"
    )
    for given, keywords in [
        (results, {"label": ["0", "3"]}),
        (dict(zip("03", results, strict=True)), {}),
        (joined, {}),
    ]:
        (axes,) = fsu.plot(given, **keywords).axes
        assert legend_of(axes) == ["0", "3"]
        if x is A:
            assert_array_equal(
                [line.get_ydata() for line in axes.lines], [own.density for own in results]
            )
        else:
            for lines, shift in zip(outlines(axes), (0, 3), strict=True):
                assert_encloses(lines, AB + shift, [0.68, 0.95])
    assert axes.get_legend().get_title().get_text() == "shift"


def test_an_extra_dimension_goes_with_groups_and_fits():
    fits = [
        fsu.regress(A, A**2, by=TABLE.b > 0, bandwidth=h, bounds=(-1, 1), grid=9) for h in (1, 2)
    ]
    joined = xr.concat(fits, "run", coords="different", compat="equals")
    assert legend_of(fsu.plot(joined).axes[0]) == ["0, False", "0, True", "1, False", "1, True"]


@pytest.mark.parametrize(
    "keywords",
    [{}, {"rotate": True}, {"scale": "log"}, {"grid": np.sinh(np.linspace(-2.3, 2.3, 150))}],
)
def test_contours_enclose_the_shares_that_they_state(keywords):
    x = 10 ** (AB / 2) if "scale" in keywords else AB
    ds = fsu.density(x, **keywords)
    axes = fsu.plot(ds).axes[0]
    assert_encloses(*outlines(axes), x, [0.68, 0.95])
    assert "contours enclose 68% and 95% of the mass" in axes.get_title()
    assert {text.get_text() for text in axes.texts} == {"68%", "95%"}
    axes = Figure().subplots()
    fsu.plot(ds, axes, levels=[0.9, 0.25, 0.5])
    assert_encloses(*outlines(axes), x, [0.25, 0.5, 0.9])
    assert "25%, 50% and 90% of the mass" in axes.get_title()


def test_contours_say_so_if_the_grid_misses_mass():
    assert "of the mass on the grid" in fsu.plot(fsu.density(AB, bounds=(0, 3))).axes[0].get_title()


def test_levels_under_a_curve_are_shaded():
    (shading,) = fsu.plot(fsu.density(A), levels=0.95).axes[0].collections
    assert_allclose(np.ptp(shading.get_paths()[0].vertices[:, 0]), 2 * 1.96, atol=0.1)


@pytest.mark.parametrize("where", [{}, {"at": "sample"}], ids=["grid", "points"])
@pytest.mark.parametrize("is_fit", [False, True])
def test_colour_map_range_and_scale(where, is_fit):
    x = AB[:2000]
    ds = fsu.regress(x, np.exp(x.a), **where) if is_fit else fsu.density(x, **where)
    drawn = fsu.plot(ds, cmap="magma", vmin=0.01, vmax=0.1).axes[0].collections[0]
    assert (drawn.cmap.name, drawn.get_clim(), drawn.colorbar.extend != "neither") == (
        "magma",
        (0.01, 0.1),
        True,
    )
    drawn = fsu.plot(ds, Figure().subplots(), norm="log").axes[0].collections[0]
    assert isinstance(drawn.norm, LogNorm) and 0 < drawn.norm.vmin < drawn.norm.vmax / 10
    mine = PowerNorm(0.5)
    assert fsu.plot(ds, norm=mine).axes[0].collections[0].norm.gamma == 0.5 and mine.vmax is None


def test_range_and_scale_of_a_curve_are_its_height():
    (axes,) = fsu.plot(fsu.density(A), norm="log", vmin=1e-3, vmax=2, title="Mine").axes
    assert (axes.get_yscale(), axes.get_ylim(), axes.get_title()) == ("log", (1e-3, 2), "Mine")


@pytest.mark.parametrize(
    "make",
    [
        lambda x: fsu.density(x["a"]),
        lambda x: fsu.density(x),
        lambda x: fsu.density(x, rotate=True),
        lambda x: fsu.density(x, at="sample"),
        lambda x: fsu.regress(x["a"], x["b"] + np.sin(3 * x["a"])),
        lambda x: fsu.pairs(x),
    ],
)
def test_a_few_outliers_do_not_set_the_frame(make):
    x = AB[:2000].copy()
    x.loc[:9, "a"] = np.linspace(20, 60, 10)
    result = make(x)
    figure = fsu.plot(result)
    low, high = figure.axes[0].get_xlim()
    assert -6 < low < -2.5 and 2.5 < high < 6
    assert "beyond the frame" in figure.get_suptitle() + figure.axes[0].get_title()
    figure.axes[0].axvline(0)
    assert figure.axes[0].get_xlim() == (low, high)
    assert fsu.plot(result, frame="all").axes[0].get_xlim()[1] >= 60


@pytest.mark.parametrize(
    ("is_fit", "n", "size"), [(False, 300, 24), (True, 300, 24), (True, 20_000, 300)]
)
def test_the_rim_of_a_map_fades_without_a_step(is_fit, n, size):
    x, keywords = AB[:n].clip(-2, 2), {"bandwidth": 0.9, "grid": size, "bounds": (-5, 5)}
    ds = fsu.regress(x, np.zeros(n), **keywords) if is_fit else fsu.density(x, **keywords)
    figure = fsu.plot(ds, levels=[], frame="all")
    figure.axes[0].set_axis_off()
    (canvas := FigureCanvasAgg(figure)).draw()
    box = figure.axes[0].bbox
    row = np.array(canvas.buffer_rgba())[
        int(figure.bbox.height - box.intervaly.mean()), int(box.x0) : int(box.x1), 0
    ]
    assert row[0] == row[-1] == 255 and row.min() < 60
    assert np.abs(np.diff(row.astype(int))).max() < 30


def test_a_log_axis_shows_the_density_per_decade():
    (axes,) = fsu.plot(fsu.density(10**A, scale="log")).axes
    along, heights = axes.lines[0].get_data()
    assert (axes.get_xscale(), axes.get_ylabel()) == ("log", "density per decade")
    assert_allclose(np.trapezoid(heights, np.log10(along)), 1, atol=1e-3)


def test_a_cdf_is_drawn_if_it_is_chosen():
    ds = fsu.density(10**A, scale="log", cumulative=True, standard_error=True)
    (axes,) = fsu.plot(ds.drop_vars("density")).axes
    assert_array_equal(axes.lines[0].get_ydata(), ds.cdf)
    assert axes.get_ylabel() == "cdf" and not axes.collections
    assert fsu.plot(fsu.density(AB, cumulative=True)[["cdf"]]).axes[1].get_ylabel() == "cdf"


def test_a_tree_is_a_corner_plot():
    table = TABLE * [1, 10, 100]
    figure = fsu.plot(fsu.pairs(table, grid=64))
    places = {
        (own.get_subplotspec().rowspan[0], own.get_subplotspec().colspan[0]): own
        for own in figure.axes
        if own.axison
    }
    assert list(places) == [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]
    assert [places[2, k].get_xlabel() for k in range(3)] == list("abc")
    assert [places[k, 0].get_ylabel() for k in (1, 2)] == list("bc")
    for row, column in [(1, 0), (2, 0), (2, 1)]:
        assert_encloses(*outlines(places[row, column]), table.iloc[:, [column, row]], [0.68, 0.95])
        assert places[row, column].get_ylim() == places[row, row].get_xlim()
    assert "68% and 95% of the mass" in figure.get_suptitle()


def test_trees_and_their_groups_lie_over_each_other():
    tree, grouped = (
        fsu.pairs(TABLE, grid=20, bandwidth=1),
        fsu.pairs(TABLE, grid=20, bandwidth=1, by=A > 0),
    )
    figure = fsu.plot({"all": tree, "split": grouped})
    assert legend_of(figure.axes[-1]) == ["all", "split, False", "split, True"]
    assert len(outlines(figure.axes[1])) == len(figure.axes[0].lines) == 3
    assert len(held(fsu.plot(tree, cmap="magma").axes[1], QuadMesh)) == 1
    assert fsu.plot(tree["a/c"]).axes[0].get_ylabel() == "c"


@pytest.mark.parametrize("n_columns", [1, 2, 9])
def test_a_tree_of_any_size_is_drawn(n_columns):
    tree = fsu.pairs(RANDOM.normal(size=(50, n_columns)), grid=8, bandwidth=2)
    figure = fsu.plot(tree)
    assert sum(axes.axison for axes in figure.axes) == n_columns * (n_columns + 1) // 2


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ds: fsu.plot(ds, "axes"), "one matplotlib Axes"),
        (lambda ds: fsu.plot(fsu.pairs(AB), Figure().subplots()), "several panels"),
        (lambda ds: fsu.plot(fsu.pairs(AB, by=A > 0), norm="log"), "just one"),
        (lambda ds: fsu.plot(ds, levels=[68]), "shares from 0 to 1"),
        (lambda ds: fsu.plot(fsu.regress(A, A), levels=0.5), "curve of an estimate"),
        (lambda ds: fsu.plot(ds, cmap="virdis"), "Did you mean 'viridis'"),
        (lambda ds: fsu.plot(ds, colour="red"), "Did you mean 'color'"),
        (lambda ds: fsu.plot(ds, color="reddish"), "no style of a line"),
        (lambda ds: fsu.plot(ds, norm="log", vmin=0), "positive number"),
        (lambda ds: fsu.plot(ds, vmin=2, vmax=1), "below vmax"),
        (lambda ds: fsu.plot(ds, vmin=2), "beyond vmin or vmax"),
        (lambda ds: fsu.plot([ds, ds], label="one"), "2 results and 1 labels"),
        (lambda ds: fsu.plot([ds, fsu.density(A)]), "as many axes"),
        (lambda ds: fsu.plot([ds, fsu.density(AB, at=AB[:9])]), "one result at a time"),
    ],
)
def test_mistakes_are_named(draw, message):
    with pytest.raises(fsu.InputError, match=message):
        draw(fsu.density(AB, grid=30))


def test_overlaid_results_are_matched_by_name():
    rng = np.random.default_rng(0)
    a, b, c = (rng.normal(centre, 1, 300) for centre in (0, 50, 200))

    def spans(figure):
        return [np.ptp(own) for axes in figure.axes for own in (axes.get_xlim(), axes.get_ylim())]

    for make, names in ((fsu.density, "ba"), (fsu.density, "cab"), (fsu.pairs, "cab")):
        columns = {"a": a, "b": b, "c": c}
        one, other = (make({n: columns[n] for n in own}, grid=24) for own in (sorted(names), names))
        assert spans(fsu.plot([one, other])) == pytest.approx(spans(fsu.plot([one, one])))
    axes = fsu.plot(fsu.density({"a": a, "b": b}), label="one").axes[0]
    assert max(spans(fsu.plot(fsu.density({"b": b, "a": a}), axes, label="other"))) < 20
    fits = [fsu.regress(a, y) for y in ({"b": b, "c": c}, {"c": c, "b": b})]
    assert max(spans(fsu.plot(fits))) < 20
