"""The bounds that a column's values suggest: zero for amounts, and one or 100 for shares."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsu_dask.spec.boundary import LARGEST, Boundary
from fsu_dask.stages.sample.job import Job
from fsu_dask.windows.profiles import Profile

_NEAR_100 = 99.5  # the greatest of some percentages is at least this


def natural_boundary(job: Job, k: int, low: float, high: float) -> Boundary | None:
    """The rows run from `low` to `high`."""
    axis = job.requests[k]
    if not axis.finds_bounds or low < 0 < high:
        return None
    if low < 0:
        return Boundary("reflect", -math.inf, 0.0, is_natural=True)
    top = 1.0 if high <= 1 else 100.0 if _NEAR_100 <= high <= 100 else math.inf
    return Boundary("reflect", 0.0, top if axis.scale.kind == "number" else math.inf, True)


def within_reach(boundary: Boundary, low: float, high: float) -> Boundary:
    """A natural bound that no window reaches would change nothing but refuse later rows."""
    if not boundary.is_natural:
        return boundary
    start = boundary.low if low <= boundary.low else -math.inf
    end = boundary.high if high >= boundary.high else math.inf
    return replace(boundary, low=start, high=end) if math.isfinite(min(-start, end)) else Boundary()


@np.errstate(over="ignore")
def covered_by(
    profiles: Sequence[Profile], padding: float, span: tuple[float, float]
) -> tuple[float, float]:
    """From the start of the first window that holds a row to the end of the last.

    All the rows have this `span`, and the profile of the outermost one may not be known.
    """
    low, high = (max(float(own(end)) for own in profiles) for end in np.array(span))
    return max(span[0] - padding * low, -LARGEST), min(span[1] + padding * high, LARGEST)
