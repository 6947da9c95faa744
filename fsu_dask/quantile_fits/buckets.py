"""The windows of a set that is too much for one task.

Its rows fall into buckets by their values. The kernel sums of each bucket tell in which one a
window's quantile lies, and only that bucket's rows are then gone through.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef

from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.inputs.groups import LabelColumn
from fsu_dask.points.places import Points
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.quantile_fits.batch import Batch, codes_of, cuts_by_size, starts_of
from fsu_dask.quantile_fits.lens import ROUNDING, Lens
from fsu_dask.quantile_fits.parts import MOST_ROWS, Parts, Run, loaded, spool_for
from fsu_dask.quantile_fits.reader import Answer, Question, WindowReader, residuals
from fsu_dask.quantile_fits.recasting import as_density
from fsu_dask.quantile_fits.scanning import window_quantiles
from fsu_dask.quantile_fits.spots import Spots, Wanted
from fsu_dask.quantile_fits.trend import Trend
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.shuffle import Dealt, Pieces, records_in, shuffled
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Preparation, Sample
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.survey import survey_again
from fsu_dask.windows.windows import NearestWidths, Windows

# In the time that a place takes for one row: the sums of a bucket there, by axes, and a row's way
# through the buckets, beside a fixed cost.
_GRID_COSTS, _POINT_COSTS, _ROW_COST, _FIXED_COST = (150, 150, 400), (150, 2000, 4000), 200, 1e8
_MOST_BUCKETS, _BYTES_PER_SUM = 1024, 160  # those of the limit, for a bucket at a place
_FEWEST_BUCKETS, _MOST_AROUND_ZERO = 6, 64
_FINEST_SHARE = 1e-3  # the buckets of residuals grow geometrically from about this size


class Valued(NamedTuple):
    """The residuals of a part, and the bucket of each."""

    values: Stored
    buckets: Stored


@dataclass(frozen=True)
class LargeSet:
    rows: Rows
    reader: WindowReader
    parts: Parts
    run: Run
    spots: Spots
    windows: Windows | None  # its own, if the places are a grid
    rows_per_window: float

    @property
    def is_worth_buckets(self) -> bool:
        n_places, n = self.spots.counts[self.run.first], self._n_buckets
        cost = _FIXED_COST + _ROW_COST * self.run.n_rows + 2 * n * n_places * self._sum_cost
        return n_places > 0 and (len(self.run.parts) > 1 or n_places * self.rows_per_window > cost)

    @property
    def _sum_cost(self) -> int:
        return (_GRID_COSTS if self.windows else _POINT_COSTS)[self.reader.model.n_axes - 1]

    @property
    def _n_buckets(self) -> int:
        n_places = self.spots.counts[self.run.first]
        room = self.parts.sample.resources.own_memory // (_BYTES_PER_SUM * n_places + 1)
        best = math.sqrt(self.rows_per_window / self._sum_cost)
        best = min(best / 2, _MOST_AROUND_ZERO) if self.reader.model.degree else best
        return int(max(min(best, room, _MOST_BUCKETS), _FEWEST_BUCKETS))

    def answer(self, question: Question, trend: Trend | None, levels: np.ndarray) -> Answer:
        """`levels` are for its places, as `window_quantiles` takes them."""
        wanted = self.spots.wanted(self.run.first, self.run.end)
        wanted = wanted._replace(z=self.reader.lens.within_bounds(wanted.z))
        graph, valued, cuts = self._in_buckets(question, trend)
        masses, sizes = self._masses(graph, valued, len(cuts) + 1, wanted)
        levels = np.broadcast_to(levels, (len(masses), *levels.shape[1:]))
        owners, buckets, shares, weights = _pieces(masses, levels)
        is_tie = np.concatenate([[False], cuts[1:] == np.nextafter(cuts[:-1], np.inf), [False]])
        values, at = np.append(np.nan, cuts)[buckets], np.flatnonzero(~is_tie[buckets])
        places = owners[at] // levels.shape[1]
        values[at] = self._read(graph, valued, sizes, wanted, places, buckets[at], shares[at])
        weights = weights if self.reader.lens.averages else np.ones(len(weights))
        offsets = _means(owners, values, weights, levels[..., 0].size).reshape(levels.shape[:2])
        return Answer(wanted.slots, self.reader.details(trend, wanted, self.run.first), offsets)

    def _in_buckets(
        self, question: Question, trend: Trend | None
    ) -> tuple[Graph, list[TaskRef], np.ndarray]:
        """The graph holds the parts, and what is `Valued` of each. The cuts come last."""
        graph, parts, stage = self.parts.graph(), self.run.parts, "quantiles: buckets"
        shared, spool = graph.share(trend), spool_for(graph, self.parts.sample)
        cut = graph.add("cut", _cuts, parts[0], question, shared, self._n_buckets, len(parts))
        valued = [graph.add("keep", _valued, own, question, shared, cut, spool) for own in parts]
        graph = Graph({**self.parts.tasks, **graph.persist([cut, *valued], stage).tasks})
        (cuts,) = graph.compute([cut], stage, self.parts.sample.resources.shared_memory)
        return graph, valued, cuts

    def _masses(
        self, graph: Graph, valued: Sequence[TaskRef], n_buckets: int, wanted: Wanted
    ) -> tuple[np.ndarray, np.ndarray]:
        """`[place, bucket]` up to a factor at each place, and the rows of each bucket."""
        model, survey = self.reader.model, replace(self.rows.survey, rotation=None)
        pairs = zip(self.run.parts, valued, strict=True)
        blocks = [Task(None, _labelled, *pair, model.weighted) for pair in pairs]
        by = LabelColumn(None, names=pd.RangeIndex(n_buckets), is_listed=True)
        job = as_density(self.rows.job, self.parts, graph.tasks, blocks, by)
        rows, places = Rows.surveyed(*survey_again(job, survey)), np.arange(len(wanted.slots))
        smoother: GridSmoother | PointSmoother
        if self.windows:
            smoother = GridSmoother.of(rows, self.windows)
            places = wanted.slots // len(self.spots.spans)
        elif model.n_axes == 1:
            grid = replace(Grid.of(wanted.z[0], wanted.z[0], wanted.h[0]), stands_for_points=True)
            smoother = GridSmoother.of(rows, Windows([grid]))
        else:
            smoother = _at_points(rows, wanted)
        (density,) = compute(smoother.estimates().variables["density"], stage="quantiles: sums")
        masses = density.reshape(-1, n_buckets).take(places, axis=0)
        masses *= rows.totals.weight / rows.summary.weight
        return np.fmax(masses, 0, out=masses), rows.totals.sizes

    def _read(
        self, graph: Graph, valued: Sequence[TaskRef], sizes: np.ndarray, wanted: Wanted,
        places: np.ndarray, buckets: np.ndarray, levels: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """For each of some places, a quantile of its window's rows in one bucket."""
        found, resources = np.empty(len(places)), self.parts.sample.resources
        if not len(places):
            return found
        used, codes = np.unique(buckets, return_inverse=True)
        order, starts = order_by_code(codes, len(used))
        work = np.diff(starts) * (self.rows_per_window / self.run.n_rows) + _ROW_COST
        work *= sizes[used]
        cuts = np.union1d(
            cuts_by_size(sizes[used], MOST_ROWS),
            cuts_by_size(work, work.sum() / (2 * resources.n_threads)),
        )
        numbers = np.full(len(sizes), -1)
        numbers[used] = np.arange(len(used))
        pairs, shared = zip(self.run.parts, valued, strict=True), graph.share(numbers)
        dealt = [Task(None, _deal, *pair, shared, cuts) for pair in pairs]
        spool = spool_for(graph, self.parts.sample)
        arrived = shuffled(graph, "route", dealt, len(cuts) - 1, spool)
        tasks, lens = [], graph.share(self.reader.lens)
        for pieces, (first, end) in zip(arrived, pairwise(cuts.tolist()), strict=True):
            own = order[starts[first] : starts[end]]
            z, h = (array.take(places[own], axis=1) for array in (wanted.z, wanted.h))
            asked = graph.share(Wanted(z, h, starts[first : end + 1] - starts[first], own))
            tasks.append(
                graph.add("read", _read_buckets, pieces, first, lens, asked, levels[own, None])
            )
        found[order] = np.concatenate(graph.compute(tasks, "quantiles: windows"))[:, 0]
        return found


def _at_points(rows: Rows, wanted: Wanted) -> PointSmoother:
    job, d, (z, h, *_) = rows.job, len(wanted.z), wanted
    preparation = Preparation(job.sample.preparation.labels[:d], d, (np.asarray,) * d, "keep")
    sample = Sample.of_arrays(list(z), preparation, job.sample.resources)
    points = Points(replace(job.table, arrays=tuple(z), by=None), sample, sample)
    grids = [Grid.anywhere(own.max(keepdims=True)) for own in h]
    windows = Windows(grids, at_points=NearestWidths(z, h) if np.ptp(h, axis=1).any() else None)
    return PointSmoother.of(rows, windows, points)


def _cuts(
    part: Batch, question: Question, trend: Trend | None, n_buckets: int, n_parts: int
) -> np.ndarray:
    """Where each bucket but the first starts. A common value is a bucket of its own."""
    values = np.sort(residuals(loaded(part), question, trend))
    shares = np.linspace(0, 1, max(n_parts, n_buckets if trend is None else 0) + 1)
    if trend is not None:  # most windows have their quantile near zero
        most = math.asinh(0.5 / _FINEST_SHARE)
        near = _FINEST_SHARE * np.sinh(np.linspace(-most, most, n_buckets + 1)[1:-1])
        shares = np.append(shares, np.searchsorted(values, 0) / len(values) + near)
    cuts = np.unique(values[(shares[(shares >= 0) & (shares < 1)] * len(values)).astype(int)])
    counts = np.searchsorted(values, cuts, "right") - np.searchsorted(values, cuts)
    is_common = counts > len(values) / (4 * len(shares))
    return np.union1d(cuts[(cuts > values[0]) | is_common], np.nextafter(cuts[is_common], np.inf))


def _valued(
    part: Batch, question: Question, trend: Trend | None, cuts: np.ndarray, spool: Spool | None
) -> Valued:
    values = residuals(loaded(part), question, trend)
    return Valued(
        kept(spool, values), kept(spool, np.searchsorted(cuts, values, "right").astype(np.int32))
    )


def _labelled(part: Batch, valued: Valued, weighted: bool) -> list[Stored]:
    return [*np.asarray(part.x), *[part.weights] * weighted, valued.buckets]


def _pieces(masses: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pieces of brackets within single buckets.

    Each has the number of its bracket, its bucket, its two levels within that, and its weight.
    """
    running, places = np.cumsum(masses, axis=1), np.arange(len(masses)).repeat(levels.shape[1])
    goals = np.maximum(levels.reshape(-1, 2).clip(0, 1) * running[places, -1:], 5e-324)
    ends, count = np.zeros(goals.shape, np.int64), masses.shape[1]
    while count > 1:
        ends += count // 2 * (running[places[:, None], ends + count // 2 - 1] < goals)
        count -= count // 2
    owners = codes_of(starts := starts_of(ends[:, 1] - ends[:, 0] + 1))
    buckets = ends[owners, 0] + np.arange(len(owners)) - starts[owners]
    has_mass = masses[places[owners], buckets] > 0
    owners, buckets = owners[has_mass], buckets[has_mass]
    mass, reached = (own[places[owners], buckets, None] for own in (masses, running))
    shares = (1 - (reached - goals[owners]) / mass).clip(0, 1)
    widths = np.maximum(np.diff(shares), ROUNDING**2) * mass
    return owners, buckets, shares, widths[:, 0] / running[places[owners], -1]


def _means(owners: np.ndarray, values: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """A bucket whose sum was only rounding has no value. Without any, the mean is NaN."""
    is_known = ~np.isnan(values) & (weights > 0)
    owners, values, weights = owners[is_known], values[is_known], weights[is_known]
    totals = np.bincount(owners, weights, n)
    return np.where(totals > 0, np.bincount(owners, weights / totals[owners] * values, n), np.nan)


def _deal(part: Batch, valued: Valued, numbers: np.ndarray, cuts: np.ndarray) -> Dealt:
    """`numbers` are those of the buckets that are read, and the `cuts` are among them."""
    codes = numbers[np.asarray(valued.buckets)]
    order, starts = order_by_code(codes, cuts[-1])
    rows = loaded(part._replace(y=np.empty(0)))
    columns = *rows.x, valued.values, rows.weights, codes
    return Dealt(np.column_stack([np.asarray(own).take(order) for own in columns]), starts[cuts])


def _read_buckets(
    pieces: Pieces, first: int, lens: Lens, wanted: Wanted, levels: np.ndarray
) -> np.ndarray:
    records = records_in(pieces)
    order, starts = order_by_code(records[:, -1].astype(np.int64) - first, len(wanted.starts) - 1)
    columns = np.ascontiguousarray(records.take(order, axis=0).T)
    rows = Batch(columns[:-3], columns[-3:-2], columns[-2], columns[-2], starts)
    return window_quantiles(lens, rows, rows.y[0], wanted, levels)
