"""Rows may depend on each other, in clusters or along a curve. The noise is then larger."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fsu_dask.bands.folds import sum_folds
from fsu_dask.bands.jackknife import Jackknife
from fsu_dask.bands.lingering import minding_lingering
from fsu_dask.bands.sites import Sites, at_once_if_small
from fsu_dask.bands.stretches import as_kept, sum_stretches
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.solve.band_parts import ERROR, FREEDOM, ONE_ROW
from fsu_dask.stages.solve.kept_sums import FOLD_SUMS, FOLD_WEIGHTS
from fsu_dask.stages.solve.stretches import STRETCHES


def passes_for_dependence(job: Job) -> int:
    """Clusters are listed unless the sums are kept, and their folds are surveyed and summed."""
    return job.looks_for_lingering + _needs_folds(job) * (3 - job.options.keep_sums)


def _needs_folds(job: Job) -> bool:
    options = job.options
    return bool(options.cluster and (options.standard_error or options.confidence))


def minding_dependence(smoother: Smoother) -> Estimates:
    """The smoother's estimates, with the errors of rows that may not be independent."""
    estimates = smoother.estimates()
    variables, totals, rows = estimates[:3]
    job, options, survey = rows.job, rows.job.options, rows.survey
    has_clusters = _needs_folds(job)
    if not (has_clusters or job.looks_for_lingering):
        return estimates
    sites, kept, of_sets = Sites.of(smoother, variables, totals.weight.shape), {}, {}
    along_axis: dict[str, Any] = {}
    if job.looks_for_lingering:
        stretches = at_once_if_small(sum_stretches(rows, sites))
        along_axis = minding_lingering(variables, stretches, job.model, sites)
        of_sets[STRETCHES] = as_kept(stretches) if options.keep_sums else None
    in_clusters: dict[str, Any] = {}
    if has_clusters:
        folds = sum_folds(smoother, variables["density"].shape)
        folds = folds._replace(sums=at_once_if_small(folds.sums))
        extents = np.stack([rows.summary.low, rows.summary.high], axis=1)
        jackknife = Jackknife.of(job.model, options, extents, survey.boundaries, survey.transform)
        in_clusters = jackknife.errors(variables, folds, totals, sites)
        kept[FOLD_SUMS], of_sets[FOLD_WEIGHTS] = folds
    variables = variables | the_larger(along_axis, in_clusters)
    if not options.keep_sums:
        return estimates._replace(variables=variables)
    return estimates._replace(variables=variables | kept, of_sets=of_sets)


def the_larger(along_axis: Mapping[str, Any], in_clusters: Mapping[str, Any]) -> dict[str, Any]:
    """Either kind of dependence may show as the other too, so the two don't add."""
    found = {**along_axis, **in_clusters}
    if along_axis and in_clusters:
        found[ERROR] = np.where(
            np.isnan(along_axis[ERROR]), found[ERROR], np.maximum(along_axis[ERROR], found[ERROR])
        )
        found[ONE_ROW] = np.fmax(along_axis[ONE_ROW], found[ONE_ROW])
        found[FREEDOM] = np.fmin(along_axis[FREEDOM], found[FREEDOM])
    return found
