"""The windows of a density on one axis whose rows each have a bandwidth of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.boundary import LARGEST
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.grids import Grid, generated_grid, make_grids
from fsu_dask.stages.sample.chunks import Chunk, Sample, complete_rows
from fsu_dask.stages.sample.spread import weighted_quartiles
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.windows.spacing import spaced_by
from fsu_dask.windows.windows import RowWidths, Windows

_LEAST_STEPS = 4  # of a uniform default grid, for each typical bandwidth


class WidthSummary(NamedTuple):
    low: float  # the first window's start, among the rows that have weight
    high: float
    widest: float
    log_sums: np.ndarray  # Σ w log h in each set


def windows_of_rows(rows: Rows, sizes: Sequence[int] | None) -> Windows:
    sorter = rows.sorter
    assert sorter is not None
    found = summarise_widths(rows.numbered, rows.job.model, rows.survey.n_sets)
    typical = np.exp([found.log_sums.sum() / rows.summary.weight])
    grid = Grid.anywhere(typical) if sizes is None else _grid(rows, sorter, sizes, found, typical)
    return Windows([grid], n_passes=1, of_rows=RowWidths(float(typical[0]), found.widest))


def summarise_widths(numbered: Sample, model: Model, n_sets: int) -> WidthSummary:
    graph = numbered.graph()
    parts = numbered.map(graph, "scan", _of_chunk, model, n_sets)
    return graph.compute(graph.tree("scan-merge", _merged, parts), "bandwidths", numbered.small)[0]


@np.errstate(over="ignore")
def _of_chunk(chunk: Chunk, model: Model, n_sets: int) -> WidthSummary:
    is_usable = complete_rows(chunk.columns)
    x, h = (chunk.columns[k][is_usable] for k in (0, model.width_column))
    least, widest = h.min(initial=np.inf), h.max(initial=0)
    if least < 1e-300 or widest > 1e300:
        raise InputError(
            "point_bandwidth must be positive in every row (1e-300 to 1e300), but it has the value "
            f"{least if least < 1e-300 else widest:g}."
        )
    weights = chunk.columns[model.weight_column][is_usable] if model.weighted else np.ones(len(x))
    logs, counts = weights * np.log(h), weights > 0
    log_sums = logs.sum(keepdims=True)
    if chunk.sets is not None:
        log_sums = np.bincount(chunk.sets[is_usable], logs, n_sets)
    low = (x - h).min(initial=np.inf, where=counts)
    high = (x + h).max(initial=-np.inf, where=counts)
    return WidthSummary(low, high, widest, log_sums)


def _merged(*parts: WidthSummary) -> WidthSummary:
    low, high, widest, log_sums = zip(*parts, strict=True)
    return WidthSummary(min(low), max(high), max(widest), np.sum(log_sums, axis=0))


def _grid(
    rows: Rows, sorter: Sorter, sizes: Sequence[int], widths: WidthSummary, typical: np.ndarray
) -> Grid:
    """It is that of the typical bandwidth, but out to all the windows' ends, and may stretch."""
    job, survey = rows.job, rows.survey
    (axis,), boundary = job.requests, survey.boundaries[0]
    if axis.coordinates is not None or job.options.spacing != "uniform":
        return make_grids(job, survey, sorter, sizes, [typical])[0]
    low = max(widths.low, boundary.low, -LARGEST) if axis.low is None else axis.low
    high = min(widths.high, boundary.high, LARGEST) if axis.high is None else axis.high
    bounded = replace(job, requests=[replace(axis, low=low, high=high)])
    (grid,) = make_grids(bounded, survey, sorter, sizes, [typical])
    is_ours = axis.size is None and job.options.grid_total is None and boundary.kind != "periodic"
    if not (is_ours and sizes[0] * typical[0] / _LEAST_STEPS < high - low < 1e300 * typical[0]):
        return grid
    preview = sorter.previewer.preview()
    lower, upper = weighted_quartiles(preview.axes[0], preview.weights)
    centre, spread = lower / 2 + upper / 2, max(upper / 2 - lower / 2, typical[0])
    bulk = centre + spread * np.array([-1.0, 1.0])
    points, _ = spaced_by(bulk, np.full(2, spread), 1.0, grid.points[[0, -1]], sizes[0])
    steps = np.maximum(np.gradient(points), typical)  # a tail's rows tend to be wide too
    return replace(generated_grid(job, 0, points, steps, from_sample=False), stretched=True)
