"""A density's widths, within what the rows' spread and their ties allow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsu_dask.spec.rules import NORMAL_REFERENCE
from fsu_dask.windows.chooser.bins import Bins
from fsu_dask.windows.chooser.brief import Brief, Found
from fsu_dask.windows.chooser.cells import cell_edges, cells_per_axis
from fsu_dask.windows.chooser.dependence import rows_as_one
from fsu_dask.windows.chooser.glimpses import Column, Glimpses
from fsu_dask.windows.chooser.histogram import Histogram, Widths
from fsu_dask.windows.chooser.plugin import constant_widths, for_many_axes, varying_widths
from fsu_dask.windows.chooser.rowwise import margin, total
from fsu_dask.windows.chooser.search import Search
from fsu_dask.windows.chooser.ties import Ties, lies_askew

_SMOOTHEST = 1.3  # times Silverman's rule. Hardly any density is smoother than the normal.
_MOST_COPIES = 20  # more noise than this comes from heaps
_HEAPED = 3  # times the noise of the other axes
_ROWS_TO_VARY, _CELLS_TO_VARY = 50, 8  # at least
# By the axes. With more of them, the score is smoother and takes longer.
_NEARBY_OCTAVES = {1: (-0.2, -0.07, 0.07, 0.2), 2: (-0.1, 0.1), 3: (0.0,)}
_LAST_STRIDES = {1: 1 / 32, 2: 1 / 8, 3: 1 / 8}
_ROWS_OF_EQUAL_ORDERS = 60  # in a window
_FINEST = 0.85  # cells. A narrower window's pilot has too few of them for a parabola.
_BELOW_THE_PLUGIN = 1.25  # octaves. Cross-validation goes farther only by chance, or after ties.
_VANISHES = 0.38  # at a wall: so far from it is the 4% quantile, as a share of that of 16%


def density_widths(brief: Brief, glimpses: Glimpses, bins: Bins | None, settled: Widths) -> Found:
    if bins is None:
        return _from_margins(brief, glimpses, settled)
    histogram, ties = _histogram(brief, glimpses, bins)
    least, most = _limits(brief, glimpses, histogram, ties, settled)
    widths = _searched(brief, histogram, least, most)
    is_cramped = np.zeros(len(histogram.n), bool)
    for k, is_searched in enumerate(brief.is_searched):
        is_fine = widths[k] < _FINEST * histogram.typical_lengths[k]
        is_cramped |= (is_fine & (widths[k] > least[k]) & is_searched)[:, 0]
        if is_searched:
            widths[k] = ties[k].without_ripples(widths[k])
            least[k] = np.where(ties[k].noise > _HEAPED, widths[k], least[k])
    thinning = (total(bins.tensor[0]) / glimpses.n_rows) ** (1 / (len(widths) + 4))
    if brief.model.kernel.negative:
        thinning = thinning * _for_fourth_order(histogram, widths)
    if any(brief.varies):
        varies = [
            may & (histogram.n >= _ROWS_TO_VARY) & (total(masses > 0) >= _CELLS_TO_VARY)
            for may, masses in zip(brief.varies, histogram.margins, strict=True)
        ]
        widths = varying_widths(histogram, widths, least, most, varies)
    widths = [np.maximum(h * thinning, own) for h, own in zip(widths, least, strict=True)]
    return Found([line.places for line in histogram.lines], [widths], [0 * is_cramped], is_cramped)


def _for_fourth_order(histogram: Histogram, widths: Widths) -> np.ndarray:
    """Such a kernel's bias falls faster, so the more rows a window holds, the wider it may be."""
    density, _ = histogram.derivatives(widths)
    rows = histogram.n * total(histogram.masses * density) * np.prod(2 * np.array(widths), axis=0)
    return (rows / _ROWS_OF_EQUAL_ORDERS).clip(1) ** (1 / (len(widths) + 8))


def _histogram(brief: Brief, glimpses: Glimpses, bins: Bins) -> tuple[Histogram, list[Ties]]:
    """Noise that all the axes show comes from copies of whole rows."""
    n_rows, ties = total(bins.tensor[0]), []
    for k, column in enumerate(glimpses.columns):
        ties.append(Ties.of(column, n_rows, bins.edges[k], margin(bins.tensor[0], k)))
    histogram = Histogram.of(bins, list(map(_with_pressed_walls, glimpses.columns)))
    as_one = np.maximum(_shared_noise(ties), rows_as_one(brief, glimpses, n_rows))
    return replace(histogram, n=(histogram.n / as_one).clip(1)), ties


def _shared_noise(ties: Sequence[Ties]) -> np.ndarray:
    return np.min([own.noise for own in ties], axis=0)


def _with_pressed_walls(column: Column) -> Column:
    """Where a density vanishes at a natural bound, a pilot would smooth the mirror's notch away."""
    if not column.boundary.is_natural:
        return column
    walls, away = [], 4 * (column.high - column.low)
    for wall, way, shares in zip(column.walls, (-1, 1), ([0.04, 0.16], [0.96, 0.84]), strict=True):
        near, far = np.hsplit(abs(column.quantiles(shares) - wall), 2)
        walls.append(np.where(near > _VANISHES * far, wall + way * away, wall))
    return replace(column, walls=(walls[0], walls[1]))


def _limits(
    brief: Brief, glimpses: Glimpses, histogram: Histogram, ties: Sequence[Ties], settled: Widths
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    model, shared, least, most = brief.model, _shared_noise(ties), [], []
    is_askew = lies_askew(glimpses, ties)
    for k, (column, line) in enumerate(zip(glimpses.columns, histogram.lines, strict=True)):
        robust, plain = (
            glimpses.by_rule(k, rule, model) / brief.bandwidth_per_width
            for rule in (NORMAL_REFERENCE, "silverman")
        )
        widest = _SMOOTHEST * plain * (glimpses.n_rows / histogram.n) ** (1 / (model.n_axes + 4))
        is_walled = line.longest < 2 * (column.high - column.low)
        widest = np.where(is_walled, np.maximum(widest, line.longest / 2), widest)
        # Heaps drown any finer detail, so the rule of thumb is as good as it gets.
        is_heaped = (ties[k].noise > _HEAPED * shared) | (ties[k].noise > _MOST_COPIES)
        lowest = np.maximum(ties[k].least_width(glimpses.spread(k, True)), 1e-12)
        lowest = np.maximum(lowest, robust * (is_heaped | is_askew))
        is_free = np.isnan(settled[k])
        least.append(np.where(is_free, lowest, settled[k]))
        most.append(np.maximum(np.where(is_heaped, robust, widest) * is_free, least[k]))
    return least, most


def _searched(brief: Brief, histogram: Histogram, least: Widths, most: Widths) -> list[np.ndarray]:
    widths = constant_widths(histogram, least, most)
    if "cv" not in brief.rules:
        return widths
    is_free = np.array([[rule == "cv"] for rule in brief.rules])
    octaves = np.log2([widths, least, most, histogram.typical_lengths])
    start, lowest, highest, cells = octaves[..., 0]
    # Relative to the cells, the steps don't depend on the rounding of the sums.
    start = np.where(is_free, cells + np.round(start - cells), start)
    lowest = np.maximum(lowest, start - _BELOW_THE_PLUGIN)
    shifts, last_stride = _NEARBY_OCTAVES[len(start)], _LAST_STRIDES[len(start)]

    def score(octaves: np.ndarray) -> np.ndarray:
        """It is a mean over nearby widths, since the kernel's edges make each one's jagged."""
        nearby = (np.exp2(octaves + shift * is_free)[..., None] for shift in shifts)
        return histogram.n[:, 0] * np.mean([*map(histogram.validation_error, nearby)], axis=0)[:, 0]

    search = Search(score, np.where(is_free, lowest, start), np.where(is_free, highest, start))
    (search.scan if len(start) == 1 else search.offer)(start)
    search.descend(1 / 2, last_stride)
    return list(np.exp2(search.best)[..., None])


def _from_margins(brief: Brief, glimpses: Glimpses, settled: Widths) -> Found:
    """Each axis is judged alone, and they are put together as if they were independent."""
    seen, alone, overlaps, least = glimpses.as_if_whole(), [], [], []
    for k, column in enumerate(glimpses.columns):
        own, one = brief.of_axis(k), replace(seen, columns=[column])
        edges = cell_edges(column, cells_per_axis(own, seen.weights.shape[1]), True)
        histogram, ties = _histogram(own, one, Bins.of(own.model, one, [edges]))
        limits = _limits(own, one, histogram, ties, [np.nan * settled[k]])
        (h,) = _searched(own, histogram, *limits)
        alone.append(h * (histogram.n * ties[0].noise) ** 0.2)
        overlaps.append(total(histogram.masses * histogram.derivatives([h])[0]))
        least.append(limits[0][0])
    as_one = rows_as_one(brief, glimpses, glimpses.n_rows)
    joint = for_many_axes(alone, overlaps, glimpses.n_effective / as_one)
    widths = [
        np.where(np.isnan(given), np.maximum(h, lowest), given)
        for h, lowest, given in zip(joint, least, settled, strict=True)
    ]
    return Found([0 * h for h in widths], [widths], [0 * joint[0][:, 0]], joint[0][:, 0] < 0)
