"""The passes over the data that come before any window: extent, covariance and rotation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.rules import NORMAL_REFERENCE, SELECTORS
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.digest import Digest, Plan, scan_and_digest
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.rotation import Rotation, matrix_rotation, principal_rotation
from fsu_dask.stages.sample.scan import FEW_SPLITTERS, MOST_SPLITTERS, ScanSettings, Summary, scan
from fsu_dask.stages.sample.spread import is_constant


@dataclass(frozen=True)
class Survey:
    sample: Sample
    summary: Summary | None  # None if the data is to be read just once, for its box sums
    boundaries: tuple[Boundary, ...]
    rotation: Rotation | None
    n_passes: int
    n_sets: int = 1
    typical_size: float | None = None  # of a group or a series
    digest: Digest | None = None  # of a table whose windows are yet to be chosen

    @property
    def n_points(self) -> int | None:
        """The rows that are summed, each of which may stand for many copies."""
        return self.sample.n_rows if self.summary is None else self.summary.n_given

    @property
    def transform(self) -> np.ndarray:
        """From the input's columns to the axes."""
        return np.eye(len(self.boundaries)) if self.rotation is None else self.rotation.transform

    def knowing(self, summary: Summary) -> "Survey":
        if (groups := summary.groups) is None:
            return replace(self, summary=summary)
        return replace(self, summary=summary, n_sets=len(groups), typical_size=groups.typical_size)

    def tallied(self) -> "Survey":
        """For the box sums, which must hold as many rows as the summary has counted."""
        if self.summary is None:
            return self
        return replace(
            self, sample=self.sample.as_surveyed(self.summary.usable_rows, may_move=True)
        )

    def extent(self, axis: int) -> tuple[float, float] | None:
        if self.summary is None:
            return None
        boundary = self.boundaries[axis]  # rows of weight zero may lie beyond a wall
        low, high = float(self.summary.low[axis]), float(self.summary.high[axis])
        return max(low, boundary.low), min(high, boundary.high)


def survey_sample(job: Job, must_look: bool = False, is_table: bool = False) -> tuple[Job, Survey]:
    """The survey, and the job as it suits the rows that were found."""
    sample, options, axes, table = job.sample, job.options, job.requests, job.table
    weighted = table.weighted
    boundaries = tuple(_given_boundary(axis) for axis in axes)
    sample = sample.prepared(boundaries=boundaries)
    rotation, first, finds_rotation = job.rotation, None, options.rotated and not job.rotation
    sample = sample.prepared(rotation=rotation)
    needs_summary = must_look or finds_rotation or options.robust or options.at
    needs_summary = needs_summary or options.point_bandwidth or options.cluster
    needs_summary = needs_summary or job.looks_for_lingering
    if sample.lazy and not needs_summary and is_settled(job):
        return job, Survey(sample, None, boundaries, rotation, 0)

    if finds_rotation:
        sample, unrotated = scan(sample, ScanSettings(weighted, moments=True, crossed=True))
        if (rescaled := job.for_weights_up_to(unrotated.heaviest)) is not job:
            return survey_sample(rescaled, must_look, is_table)
        assert unrotated.moments is not None
        if options.bandwidth_matrix is None:
            names = [column.name for column in table.axes]
            constant = [is_constant(*unrotated.span(k), c.dtype) for k, c in enumerate(table.axes)]
            rotation = principal_rotation(unrotated.moments, names, constant)
        else:
            rotation = matrix_rotation(options.bandwidth_matrix, unrotated.moments)
        sample, first = sample.prepared(rotation=rotation), unrotated
    ruled = any(axis.rule not in (None, *SELECTORS) for axis in axes)
    ranked = options.neighbors is not None or options.spacing == "quantile"
    n_splitters = FEW_SPLITTERS * any(axis.rule == NORMAL_REFERENCE for axis in axes)
    if ranked := ranked and not sample.resident:
        n_splitters = 8 * MOST_SPLITTERS // len(sample.blocks) + 64
    settings = ScanSettings(weighted, ruled, n_splitters, checksum=options.keep_sums, ranked=ranked)
    digest = None
    if is_table and not table.widths and any(_takes_a_look(job, axis) for axis in axes):
        sample, summary, digest = scan_and_digest(sample, settings, Plan.of(job))
    else:
        sample, summary = scan(sample, settings)
    if (rescaled := job.for_weights_up_to(summary.heaviest)) is not job:
        return survey_sample(rescaled, must_look, is_table)
    if first is not None:  # the sample may have been kept without its dropped rows
        summary = replace(
            summary, n_dropped=first.n_dropped, block_rows=first.block_rows, groups=first.groups,
            powers=first.powers, n_missing=first.n_missing, block_copies=first.block_copies,
        )  # fmt: skip
    check_within_bounds(summary.low, summary.high, axes)
    boundaries = tuple(
        _at_extent(axis, *summary.span(k)) if _reflects_at_extent(axis) else boundaries[k]
        for k, axis in enumerate(axes)
    )
    job = replace(job, sample=job.sample.as_surveyed(summary.usable_rows))
    survey = Survey(sample, None, boundaries, rotation, 1 + finds_rotation, digest=digest)
    return job.suited_to(summary), survey.knowing(summary)


def _takes_a_look(job: Job, axis: AxisOptions) -> bool:
    fits_at_rows = job.options.robust and job.options.neighbors is not None
    return axis.needs_preview or bool(axis.rule and job.table.by) or bool(fits_at_rows)


def survey_again(job: Job, earlier: Survey) -> tuple[Job, Survey]:
    """Other rows are counted, on the axes that an `earlier` survey has settled."""
    sample = job.sample.prepared(boundaries=earlier.boundaries, rotation=earlier.rotation)
    sample, summary = scan(sample, ScanSettings(job.table.weighted, checksum=job.options.keep_sums))
    check_within_bounds(summary.low, summary.high, job.requests)
    if earlier.summary is not None:  # those are of the columns before any rotation
        summary = replace(summary, powers=earlier.summary.powers * summary.n / earlier.summary.n)
    survey = replace(earlier, sample=sample, n_passes=1).knowing(summary)
    return replace(job, sample=job.sample.as_surveyed(summary.usable_rows)), survey


def check_within_bounds(
    lows: Iterable[float], highs: Iterable[float], axes: Sequence[AxisOptions]
) -> None:
    for axis, low, high in zip(axes, lows, highs, strict=True):
        boundary = _given_boundary(axis)
        if axis.boundary == "reflect" and (low < boundary.low or high > boundary.high):
            ends = axis.scale.coordinates(np.array([low, high]), from_sample=True)
            least, most = axis.scale.as_shown(ends)
            remedy = "Widen the bounds"
            if boundary.is_natural:
                remedy = 'Make the result of like again with boundary="open"'
            raise InputError(
                f"Column {axis.name!r} runs from {least} to {most}, beyond its reflecting bounds. "
                f"{remedy}, or remove the points outside."
            )


def is_settled(job: Job) -> bool:
    return all(_is_settled(axis, job.options) for axis in job.requests)


def _is_settled(axis: AxisOptions, options: Options) -> bool:
    """Whether the axis's windows are known without a look at the data."""
    bounded = None not in (axis.low, axis.high) and options.spacing == "uniform"
    has_grid = bounded or axis.coordinates is not None
    return axis.bandwidth is not None and has_grid and not _reflects_at_extent(axis)


def _reflects_at_extent(axis: AxisOptions) -> bool:
    return axis.boundary == "reflect" and axis.low is None and axis.high is None


def _given_boundary(axis: AxisOptions) -> Boundary:
    if axis.boundary == "open":
        return Boundary()
    low = -math.inf if axis.low is None else axis.low
    high = math.inf if axis.high is None else axis.high
    return Boundary(axis.boundary, low, high, axis.has_natural_bounds)


def _at_extent(axis: AxisOptions, low: float, high: float) -> Boundary:
    if is_constant(low, high):
        raise InputError(f"Column {axis.name!r} is constant, so it needs bounds to reflect at.")
    return Boundary("reflect", low, high)
