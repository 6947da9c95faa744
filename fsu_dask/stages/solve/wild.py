"""The warning for plain least squares that has run far outside the range of `y`."""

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
    if job.options.extrapolate != "auto" or not job.model.degree or job.model.limited:
        return variables
    estimate, (low, high) = variables["estimate"], summary.support[job.model.n_axes :].T
    slack = (high / 2 - low / 2) + _ROUNDING * np.maximum(-low, high)
    limits = low - slack, high + slack
    if not estimate.size:
        return variables
    if isinstance(estimate, np.ndarray):

        def is_wild(rows: slice) -> bool:
            return _is_wild(estimate[rows], *limits)

        cost = 2 * estimate.size // len(estimate)
        if any(in_parts(job.sample.resources, "check", is_wild, len(estimate), cost)):
            warn(_MESSAGE)
        return variables
    meta = np.empty((0,) * estimate.ndim)
    return variables | {"estimate": estimate.map_blocks(_watch, *limits, meta=meta)}


def _watch(estimate: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    if _is_wild(estimate, least, most):
        warn(_MESSAGE)
    return estimate


def _is_wild(estimate: np.ndarray, least: np.ndarray, most: np.ndarray) -> bool:
    return bool((estimate < least).any() or (estimate > most).any())
