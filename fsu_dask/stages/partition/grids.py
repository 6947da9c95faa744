"""Each axis's grid: the user's own, evenly spaced, or at the sample's ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.errors import InputError, warn
from fsu_dask.runtime.parts import in_parts
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.boundary import LARGEST, Boundary
from fsu_dask.stages.partition.sizing import (
    first_of_repeats,
    quantile_ranks,
    skips_data,
    uniform_grid,
)
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.buckets import Buckets, Ranks
from fsu_dask.stages.sort.sorter import Sorter


@dataclass(frozen=True)
class Grid:
    coordinates: np.ndarray  # as the result shows them
    points: np.ndarray  # as sorted floats
    bandwidth: np.ndarray | None  # of each of `points`
    places: np.ndarray | None = None  # of the coordinates among the points, if not in order
    factor: float = 1.0  # a chosen bandwidth is typically so many times the normal reference rule's
    stretched: bool = False
    stands_for_points: bool = False  # which were given by `at`

    @classmethod
    def of(cls, coordinates: np.ndarray, points: np.ndarray, h: np.ndarray | None) -> "Grid":
        """The coordinates may come in any order, and `points` and `h` follow it."""
        h = None if h is None else np.broadcast_to(h, points.shape).copy()
        if (points[1:] >= points[:-1]).all():
            return cls(coordinates, points, h)
        order = np.argsort(points, kind="stable")
        return cls(coordinates, points[order], None if h is None else h[order], np.argsort(order))

    @classmethod
    def anywhere(cls, bandwidth: np.ndarray | None) -> "Grid":
        """An axis of scattered points has no coordinates, and at most one bandwidth so far."""
        return cls(np.empty(0), np.zeros(1), np.full(1, np.nan) if bandwidth is None else bandwidth)

    @property
    def widths_at_coordinates(self) -> np.ndarray:
        return self.widths if self.places is None else self.widths[self.places]

    @property
    def widths(self) -> np.ndarray:
        """The bandwidths, which nearest neighbours settle only after the grid."""
        assert self.bandwidth is not None
        return self.bandwidth


def make_grids(
    job: Job,
    survey: Survey,
    sorter: Sorter | None,
    sizes: Sequence[int],
    bandwidths: Sequence[np.ndarray | None],
) -> list[Grid]:
    sort_for_quantiles(job, sorter, sizes)
    return [
        make_grid(job, survey, sorter, k, *own)
        for k, own in enumerate(zip(sizes, bandwidths, strict=True))
    ]


def sort_for_quantiles(job: Job, sorter: Sorter | None, sizes: Sequence[int]) -> None:
    """One sort serves all the axes of a quantile grid."""
    if sorter is not None and job.options.spacing == "quantile":
        generated = [k for k, axis in enumerate(job.requests) if axis.coordinates is None]
        _resolve_quantiles(sorter, {k: sizes[k] for k in generated})


def make_grid(
    job: Job, survey: Survey, sorter: Sorter | None, k: int, size: int, h: np.ndarray | None,
    covered: tuple[float, float] | None = None,
) -> Grid:  # fmt: skip
    """A uniform grid reaches over what is to be `covered`, or else over the rows' windows."""
    axis = job.requests[k]
    if axis.coordinates is not None:
        return Grid.of(axis.coordinates, axis.scale.as_float(axis.coordinates), h)
    if sorter is not None and job.options.spacing == "quantile":
        (ranks,) = _resolve_quantiles(sorter, {k: size})
        return generated_grid(
            job, k, _clipped(axis, sorter.known[k].at(ranks)), h, from_sample=True
        )
    extent = covered or (None if survey.summary is None else survey.summary.span(k))
    padding = 0 if job.model.n_responses else job.model.kernel.padding
    points = uniform_grid(*_ends(axis, survey.boundaries[k], extent, h, padding), size)
    return generated_grid(job, k, points, h, from_sample=False)


def _resolve_quantiles(sorter: Sorter, sizes: Mapping[int, int]) -> list[Ranks]:
    ranks = {k: quantile_ranks(sorter.summary.n, size) for k, size in sizes.items()}
    wanted = {k: partial(Buckets.holding, ranks=own) for k, own in ranks.items()}
    sorter.resolve(wanted, max(sizes.values(), default=0))
    return list(ranks.values())


def warn_if_coarse(job: Job, k: int, grid: Grid, summary: Summary, values: Any) -> None:
    """`values` are the sorted sample along axis `k`, or None if those aren't known."""
    axis, reach, extent = job.requests[k], min(job.model.kernel.padding, 3), summary.span(k)

    def skips(gaps: slice) -> bool:
        own = slice(gaps.start, gaps.stop + 1)
        return skips_data(grid.points[own], grid.widths[own], reach, *extent, values)

    n_gaps, resources = len(grid.points) - 1, job.sample.resources
    if axis.coordinates is None and any(in_parts(resources, "windows", skips, n_gaps, cost=4)):
        warn(
            f"The grid of {axis.name!r} is so coarse that some data lies between its windows, as "
            "happens after a far outlier. Narrow it with bounds, give grid more points, widen the "
            'windows, or use neighbors with spacing="quantile".'
        )


def generated_grid(
    job: Job, k: int, points: np.ndarray, h: np.ndarray | None, from_sample: bool
) -> Grid:
    axis = job.requests[k]
    # Sums are taken exactly at the dates that the result shows.
    coordinates = axis.scale.coordinates(points, from_sample)
    points = axis.scale.as_float(coordinates)
    if h is not None and len(h) not in (1, len(points)):
        raise InputError(
            f"bandwidth of {axis.name!r} has {len(h)} values, but a quantile grid has at most "
            f"as many points as there are rows, {len(points)}. Give fewer."
        )
    kept = first_of_repeats(points, job.sample.resources)
    h = None if h is None else np.broadcast_to(h, points.shape)[kept].copy()
    return Grid(coordinates[kept], points[kept], h)


def _clipped(axis: AxisOptions, points: np.ndarray) -> np.ndarray:
    if axis.low is None and axis.high is None:
        return points
    return np.clip(points, axis.low, axis.high)


def _ends(
    axis: AxisOptions,
    boundary: Boundary,
    extent: tuple[float, float] | None,
    h: np.ndarray | None,
    padding: float,
) -> tuple[float, float]:
    if np.isfinite([boundary.low, boundary.high]).all():
        return boundary.low, boundary.high
    low, high = axis.low, axis.high
    if low is None or high is None:
        assert extent is not None
        if extent[0] == extent[1]:
            padding = max(padding, 1)
        before, after = (0, 0) if h is None else (padding * float(h[0]), padding * float(h[-1]))
        low = max(extent[0] - before, -LARGEST) if low is None else low
        high = min(extent[1] + after, LARGEST) if high is None else high
    if low > high:
        raise InputError(f"All of {axis.name!r} lies beyond its one bound. Give both bounds.")
    return low, high
