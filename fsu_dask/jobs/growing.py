"""A job that is `like` a total, on that total's grid with further points for its own rows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.results.growth import ROUNDING, KeptAxis
from fsu_dask.results.settings import Settings
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.stages.sample.job import Job

# One job may grow a grid so many times or to so many points. More is likelier a stray value.
_MOST_GROWTH, _AMPLE_POINTS = 4, 2**22


def covering(job: Job, total: Settings, spans: Sequence[tuple[float, float]]) -> Job:
    """The job stays the same if its grid holds the rows' `spans`. If it can't, they are refused."""
    requests, sizes = list(job.requests), [total.ds.sizes[dim] for dim in total.dimensions.dims]
    most_points, has_grown = max(_MOST_GROWTH * math.prod(sizes), _AMPLE_POINTS), False
    for k, axis in enumerate(job.requests):
        kept, span = KeptAxis(total, k, axis.scale.epoch), spans[k]
        beyond = np.where(axis.inherited_ends, kept.beyond(*span), -np.inf)
        # Where the grid can't grow, a row that the last window holds is still in the sums.
        is_lost = ~kept.can_grow & (beyond >= job.model.kernel.reach * kept.widths)
        n_more = _further_points(kept, beyond)
        sizes[k] += sum(n_more)
        if is_lost.any() or math.prod(sizes) > most_points:
            raise _refusal(axis, span)
        if sizes[k] > (axis.size or 0):
            requests[k], has_grown = _extended(axis, kept, n_more, span), True
    return replace(job, requests=requests) if has_grown else job


@np.errstate(over="ignore")
def _further_points(kept: KeptAxis, beyond: np.ndarray) -> list[int]:
    """At each end, for the windows of rows that lie so far `beyond` it."""
    if not kept.can_grow.any():
        return [0, 0]
    counts = np.ceil((beyond + kept.reach) / kept.step - ROUNDING).clip(0, 2.0**53)
    return np.where(kept.can_grow, counts, 0).astype(int).tolist()


def _extended(
    axis: AxisOptions, kept: KeptAxis, n_more: list[int], span: tuple[float, float]
) -> AxisOptions:
    assert axis.coordinates is not None and axis.bandwidth is not None
    below = axis.scale.coordinates(kept.points[0] - kept.step * np.arange(n_more[0], 0, -1))
    above = axis.scale.coordinates(kept.points[-1] + kept.step * np.arange(1, n_more[1] + 1))
    for own in (below, above):
        if len(own) and not np.can_cast(axis.coordinates.dtype, own.dtype):
            raise _refusal(axis, span)  # beyond the dates that the grid's resolution can hold
    points = np.concatenate([below, axis.coordinates, above])
    h = np.pad(np.broadcast_to(axis.bandwidth, axis.coordinates.shape), n_more, "edge")
    return replace(axis, coordinates=points, size=len(points), bandwidth=h)


def _refusal(axis: AxisOptions, span: tuple[float, float]) -> InputError:
    low, high = axis.scale.as_shown(axis.scale.coordinates(np.array(span), from_sample=True))
    return InputError(
        f"{axis.name!r} runs from {low} to {high}, beyond the grid of like, which can't grow so "
        "far. Make the first result again with bounds that cover the rows to come, or leave out "
        "the rows beyond its grid."
    )
