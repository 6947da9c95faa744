"""From a call's arguments to the tree of its panels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, permutations
from typing import Any

import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.libraries import is_variable
from fsu_dask.inputs.table import Arguments, paired
from fsu_dask.jobs.pairs.columns import column_windows
from fsu_dask.jobs.pairs.panels import Panel, summary_of
from fsu_dask.jobs.pairs.summing import sum_panels
from fsu_dask.results.trees import as_tree
from fsu_dask.spec.keywords import DECLARED, NOT_FOR_PAIRS
from fsu_dask.spec.options import checked_value
from fsu_dask.stages.partition.grids import warn_if_coarse
from fsu_dask.stages.sample.chunks import check_no_surplus
from fsu_dask.stages.sample.job import Job, job_on
from fsu_dask.stages.sample.survey import check_within_bounds

MOST_COLUMNS = 32


def pair_densities(x: Any, keywords: Mapping[str, Any]) -> xr.DataTree:
    return _panels(_opened(x, keywords))


def _panels(wide: Job) -> xr.DataTree:
    columns, each = column_windows(wide), range(wide.model.n_axes)
    panels = [Panel.of(wide, columns, own) for n in (1, 2) for own in combinations(each, n)]
    sample, groups = wide.sample, None
    if known := [own.survey.summary for own in columns if own.survey.summary]:
        sample, groups = replace(sample, block_rows=known[0].block_rows), known[0].groups
    found, n_unlabelled = sum_panels(sample, panels, groups)
    summaries = [summary_of(own, groups, n_unlabelled) for own in found]
    if (rescaled := wide.for_weights_up_to(max(own.heaviest for own in summaries))) is not wide:
        return _panels(rescaled)
    for panel, column, summary in zip(panels, columns, summaries, strict=False):
        job = panel.plans[0].job
        check_no_surplus(summary.n - (column.survey.summary or summary).n)
        check_within_bounds(summary.checked().low, summary.high, job.requests)
        warn_if_coarse(job, 0, column.paired, summary, None)
    finished = zip(panels, found, summaries, strict=True)
    return as_tree({panel.places: panel.dataset(sums, own) for panel, sums, own in finished})


def _opened(x: Any, keywords: Mapping[str, Any]) -> Job:
    for name, reason in NOT_FOR_PAIRS.items():
        if not DECLARED[name].is_default(keywords.get(name)):
            raise InputError(f"pairs doesn't take {name}: {reason}.")
    weights, by = keywords.get("weights"), keywords.get("by")
    given = Arguments.of(x, None, weights, None, by, "x", None, MOST_COLUMNS)
    _check_same_dimensions(given.axes)
    if checked_value("combine", keywords.get("combine") or "auto") == "auto":
        keywords = {**keywords, "combine": "product"}  # as on one axis or two
    return job_on(paired(given), keywords)


def _check_same_dimensions(columns: Sequence[RawColumn]) -> None:
    """Broadcast, a variable would count each of its values many times in its own panel."""
    dims = {own.name: set(own.values.dims) for own in columns if is_variable(own.values)}
    for (name, own), (other, more) in permutations(dims.items(), 2):
        if lacking := sorted(map(str, more - own)):
            raise InputError(
                f"{other!r} lies along {lacking[0]!r} and {name!r} doesn't, so the values of "
                f"{name!r} would each count many times. Select one place along {lacking[0]!r}, or "
                f"make a variable for each with ds[{other!r}].to_dataset({lacking[0]!r})."
            )
