"""The warning for plain least squares that has run far outside the range of `y`."""

from functools import partial
from typing import Any

import numpy as np

from fsu_dask.errors import warn
from fsu_dask.runtime.parts import in_parts
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary

_MESSAGE = (
    "Some estimates lie more than half the range of y outside that range, where a window holds "
    "few points, all to one side. Use extrapolate=False to limit how far the fit leans out from "
    "its points, or extrapolate=True to keep plain least squares without this warning."
)
_ROUNDING = 1e-9  # of y's size, so that a constant y is never wild


def watch_for_wild(job: Job, variables: dict[str, Any], summary: Summary) -> dict[str, Any]:
    """Warn about the estimate now, or if it is lazy, when it is computed."""
    if not may_be_wild(job):
        return variables
    estimate, ranges = variables["estimate"], summary.support[job.model.n_axes :]
    if not estimate.size:
        return variables
    if isinstance(estimate, np.ndarray):

        def is_wild(rows: slice) -> bool:
            return _is_wild(estimate[rows], ranges)

        cost = 2 * estimate.size // len(estimate)
        if any(in_parts(job.sample.resources, "check", is_wild, len(estimate), cost)):
            warn(_MESSAGE)
        return variables
    meta = np.empty((0,) * estimate.ndim)
    return variables | {
        "estimate": estimate.map_blocks(partial(warn_if_wild, ranges=ranges), meta=meta)
    }


def may_be_wild(job: Job) -> bool:
    return job.options.extrapolate == "auto" and job.model.degree > 0 and not job.model.limited


def warn_if_wild(estimate: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """`ranges` are the rows `(low, high)` of the responses."""
    if _is_wild(estimate, ranges):
        warn(_MESSAGE)
    return estimate


def _is_wild(estimate: np.ndarray, ranges: np.ndarray) -> bool:
    low, high = ranges.T
    slack = (high / 2 - low / 2) + _ROUNDING * np.maximum(-low, high)
    return bool((estimate < low - slack).any() or (estimate > high + slack).any())
