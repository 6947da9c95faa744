"""The grids of axes with the default bandwidth, adapted to the data where the rule fails."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.model import Model
from fsu_dask.spec.rules import DEFAULT_RULE, rule_of_thumb
from fsu_dask.stages.partition.bandwidths import spread_along
from fsu_dask.stages.partition.grids import Grid, generated_grid
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.stages.sample.spread import unrolled
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.windows.defaults.area import PreviewColumn
from fsu_dask.windows.defaults.spacing import Line, Spacing, choose_spacings, kept_spacing
from fsu_dask.windows.defaults.tally import Counted, tally_columns
from fsu_dask.windows.defaults.validation import WidthsAt, choose_factors
from fsu_dask.windows.defaults.widths import Widths, shares_per_axis

_TALLY_OCTAVES = 4  # the tally's cells are finest within 16 widths of the centre
_LARGEST_OCTAVE = 1020
_DISTORTION = 0.05  # of a density's integral along one axis


@np.errstate(over="ignore")  # near the ends of float64, an infinite distance compares correctly
def adapt_grids(
    job: Job, survey: Survey, preview: Preview, grids: Sequence[Grid]
) -> tuple[list[Grid], list[WidthsAt], int]:
    """`grids` hold the rule's bandwidths, and get better ones.

    They come with a fit's widths at any places, and with the passes that all this took.
    """
    axes, options, model = job.requests, job.options, job.model
    reach, grids = model.kernel.reach, list(grids)
    lines = _lines(job, survey, preview, grids)
    uniform = {
        k: grids[k].points
        for k in lines
        if axes[k].coordinates is None and options.spacing == "uniform" and len(grids[k].points) > 1
    }
    ours = {k: lines[k] for k in uniform if axes[k].size is None and options.grid_total is None}
    better = choose_spacings(ours, uniform, model)
    for k, own in better.items():
        grid = generated_grid(job, k, own.points, own.widths / reach, from_sample=False)
        grids[k] = replace(grid, stretched=own.stretched, distorts=own.error > _DISTORTION)
    spacings = {k: kept_spacing(lines[k], points) for k, points in uniform.items()} | better
    widths, factors, n_passes = list[WidthsAt](), [1.0] * len(axes), 0
    if model.n_responses:
        widths, factors, n_passes = _for_a_fit(job, survey, preview, grids, lines, spacings)
        for k in () if options.at else lines:
            grids[k] = replace(grids[k], bandwidth=widths[k](grids[k].points, factors[k]) / reach)
    for k, line in lines.items():
        widened = not options.at and bool(
            (grids[k].widths > factors[k] * line.width / reach * (1 + 1e-9)).any()
        )
        grids[k] = replace(grids[k], factor=factors[k], widened=widened)
    return grids, widths, n_passes


def _for_a_fit(
    job: Job, survey: Survey, preview: Preview, grids: Sequence[Grid], lines: dict[int, Line],
    spacings: dict[int, Spacing],
) -> tuple[list[WidthsAt], list[float], int]:  # fmt: skip
    model, free = job.model, [axis.adapts for axis in job.requests]
    counted, n_passes = _counted_values(lines, survey, preview, model.weighted)
    widths = _widths(lines, counted, spacings, grids, job, survey, preview)
    some = survey.examples[len(survey.examples) // 6 :: -(-len(survey.examples) // 3) or 1]
    previews = [example.preview for example in some] or [preview]
    factors = [choose_factors(_unrolled(own, survey), model, widths, free) for own in previews]
    return (
        widths,
        np.exp2(np.median(np.log2(factors), axis=0)).tolist() if some else factors[0],
        n_passes,
    )


def _lines(job: Job, survey: Survey, preview: Preview, grids: Sequence[Grid]) -> dict[int, Line]:
    return {
        k: _line(k, axis, grids[k], job.model, survey, preview)
        for k, axis in enumerate(job.requests)
        if axis.adapts
    }


def _line(
    k: int, axis: AxisOptions, grid: Grid, model: Model, survey: Survey, preview: Preview
) -> Line:
    summary, boundary, h = survey.summary, survey.boundaries[k], float(grid.widths[0])
    assert summary is not None
    column = PreviewColumn.of(preview.axes[k], preview.weights, boundary)
    median = column.values[np.searchsorted(np.cumsum(column.weights), 0.5 - 1e-9)]
    spread = h / rule_of_thumb(DEFAULT_RULE, 1.0, model, summary.n_effective)
    if survey.examples:  # the grid must suit all the groups together
        spread = spread_along(axis, k, preview, survey) or spread
    is_walled = np.isfinite([boundary.low, boundary.high]).all()
    ends = (boundary.low, boundary.high) if is_walled else (axis.low, axis.high)
    width = h * model.kernel.reach
    return Line(column, float(median), spread, width, summary.span(k), ends, may_vary(model))


def may_vary(model: Model) -> bool:
    """Cosines vary only as long series, whose products over several axes are too many."""
    is_cheap = model.kernel.has_edges and (model.n_axes == 1 or model.additive)
    return is_cheap or not model.kernel.has_exponentials


def _unrolled(preview: Preview, survey: Survey) -> Preview:
    pairs = zip(preview.axes, survey.boundaries, strict=True)
    return preview._replace(axes=np.array([unrolled(x, preview.weights, b) for x, b in pairs]))


def _counted_values(
    lines: dict[int, Line], survey: Survey, preview: Preview, weighted: bool
) -> tuple[dict[int, Counted], int]:
    if preview.is_whole:
        return {k: np.unique(preview.axes[k], return_counts=True) for k in lines}, 0
    cells = {k: (line.centre, _tally_scale(line), line.extent) for k, line in lines.items()}
    return tally_columns(survey.sample, cells, weighted), 1


def _tally_scale(line: Line) -> float:
    """A power of two, so that the rule's rounding, which varies with the chunks, moves no cell."""
    return 2.0 ** min(round(math.log2(line.width)) + _TALLY_OCTAVES, _LARGEST_OCTAVE)


def _widths(
    lines: dict[int, Line],
    counted: dict[int, Counted],
    spacings: dict[int, Spacing],
    grids: Sequence[Grid],
    job: Job,
    survey: Survey,
    preview: Preview,
) -> list[WidthsAt]:
    """For every axis, the widths at any places. Those of an axis that isn't ours are fixed."""
    summary, model, reach = survey.summary, job.model, job.model.kernel.reach
    assert summary is not None
    widths: list[WidthsAt] = [partial(_given, grid.points, grid.widths * reach) for grid in grids]
    ordered = np.sort(preview.axes)
    fullest = [_fullest_share(own, at) for own, at in zip(ordered, widths, strict=True)]
    n_effective = _like_a_typical_group(job, survey, preview) or summary.n_effective
    shares = shares_per_axis(model, min(n_effective, summary.n_effective), fullest)
    for k, line in lines.items():
        n_rows = round(shares[k] * sum(summary.counts))
        own = Widths(*counted[k], line, spacings.get(k), n_rows, model)
        widths[k] = own.at if line.may_vary else partial(_typical, own, _some_of(ordered[k]))
    return widths


def _like_a_typical_group(job: Job, survey: Survey, preview: Preview) -> float:
    """So many rows, spread like the whole sample, are as dense as a group is where it lies."""

    def volume(own: Preview) -> float:
        return math.prod(spread_along(axis, k, own, survey) for k, axis in enumerate(job.requests))

    densities = [n / size for own, n, _ in survey.examples if (size := volume(own))]
    return float(np.median(densities)) * volume(preview) if densities else 0.0


def _given(points: np.ndarray, widths: np.ndarray, z: np.ndarray, factor: float) -> np.ndarray:
    return np.interp(z, points, widths)


def _typical(widths: Widths, places: np.ndarray, z: np.ndarray, factor: float) -> np.ndarray:
    return np.full(len(z), np.median(widths.at(places, factor)))


def _some_of(ordered: np.ndarray) -> np.ndarray:
    return ordered[:: len(ordered) // 128 + 1]


def _fullest_share(ordered: np.ndarray, widths: WidthsAt) -> float:
    z = _some_of(ordered)
    width = widths(z, 1.0)
    counts = np.searchsorted(ordered, z + width, "right") - np.searchsorted(ordered, z - width)
    return float(counts.max() / len(ordered))
