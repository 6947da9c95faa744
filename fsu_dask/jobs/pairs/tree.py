"""From a call's arguments to the tree of its panels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations, permutations
from typing import Any

import xarray as xr

from fsu_dask.errors import InputError, warn
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.libraries import is_variable
from fsu_dask.inputs.table import Arguments
from fsu_dask.jobs.pairs.columns import WideTable, is_left_out
from fsu_dask.jobs.pairs.like import LikeTree
from fsu_dask.jobs.pairs.panels import Panel, PanelSums
from fsu_dask.jobs.pairs.summing import count_runs, sum_panels
from fsu_dask.jobs.pairs.windows import plan_panels
from fsu_dask.jobs.request import Request
from fsu_dask.results.dataset import as_dataset
from fsu_dask.results.trees import Places, as_tree
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import in_parts
from fsu_dask.spec.keywords import DECLARED, NOT_FOR_PAIRS
from fsu_dask.spec.options import checked_value
from fsu_dask.stages.partition.grids import warn_if_coarse
from fsu_dask.stages.sample.survey import check_within_bounds

MOST_COLUMNS = 32
_SOLVING_COST = 4  # of a kernel sum, in the steps of a plain pass


def pair_densities(x: Any, keywords: Mapping[str, Any]) -> xr.DataTree:
    earlier = None if keywords.get("like") is None else LikeTree.of(keywords["like"])
    table = WideTable.of(_requested(x, keywords, earlier), earlier)
    panels = _panels(table)
    if earlier is not None:
        panels = {places: earlier.panels[places].noted_in(ds) for places, ds in panels.items()}
    return as_tree(panels)


def _requested(x: Any, keywords: Mapping[str, Any], earlier: LikeTree | None) -> Request:
    for name, reason in NOT_FOR_PAIRS.items():
        if not DECLARED[name].is_default(keywords.get(name)):
            raise InputError(f"pairs doesn't take {name}: {reason}.")
    like, select = (earlier.wide, earlier.wide.select) if earlier else (None, None)
    weights, by, counts = map(keywords.get, ("weights", "by", "counts"))
    given = Arguments.of(x, None, weights, None, by, "x", select, MOST_COLUMNS, counts=counts)
    _check_same_dimensions(given.axes)
    if not like and checked_value("combine", keywords.get("combine") or "auto") == "auto":
        keywords = {**keywords, "combine": "product"}  # as on one axis or two
    return Request.on(given, keywords, like, [x])


def _panels(table: WideTable) -> dict[Places, xr.Dataset]:
    wide, columns = table.job, _columns(table)
    chosen = [places for n in (1, 2) for places in combinations(range(len(columns)), n)]
    panels = [Panel.of(places, *plan) for places, plan in plan_panels(table, columns).items()]
    sample, groups = wide.sample, None
    if known := [rows.summary for rows in columns.values() if rows.survey.summary]:
        sample, groups = replace(sample, block_rows=known[0].block_rows), known[0].groups
    if table.arrays is not None:
        sample = table.in_blocks(count_runs(sample, len(panels))).job.sample
    found, n_unlabelled = sum_panels(sample, panels, groups)
    singles = [summary for summary, _ in found[: len(columns)]]
    better = wide.for_weights_up_to(max(summary.heaviest for summary in singles))
    if table.earlier is not None:
        better = table.earlier.wide.covering(better, [one.checked().span(0) for one in singles])
    if better is not wide:
        return _panels(replace(table, job=better))
    for panel, summary in zip(panels, singles, strict=False):
        check_within_bounds(summary.checked().low, summary.high, panel.rows.job.requests)
        warn_if_coarse(panel.rows.job, 0, panel.windows.narrowest_grids[0], summary, None)
    found = [
        PanelSums(replace(summary, n_missing=summary.n_missing + n_unlabelled), sums)
        for summary, sums in found
    ]
    n_values = sum(own.values.size for panel in found for own in panel.sums) // len(panels)
    parts = in_parts(
        sample.resources,
        "solve",
        lambda some: list(map(Panel.estimates, panels[some], found[some])),
        len(panels),
        _SOLVING_COST * n_values,
    )
    datasets = map(as_dataset, chain(*parts), (panel.windows for panel in panels))
    return dict(zip(chosen, datasets, strict=True))


def _columns(table: WideTable) -> dict[int, Rows]:
    """A constant column, such as a parameter that was held fixed, has no density to show."""
    axes = table.job.table.axes
    found = {place: table.rows_of([place]) for place in range(len(axes))}
    constant = [axes[place].name for place, rows in found.items() if is_left_out(rows)]
    problem = f"{', '.join(map(repr, constant))} {'are' if constant[1:] else 'is'} constant"
    if len(constant) == len(found):
        raise InputError(f"{problem}, so no bandwidth can come from the data. Give bandwidth.")
    if constant:
        warn(f"{problem}, and left out of the pairs. A column stays if it is given a bandwidth.")
    return {place: rows for place, rows in found.items() if not is_left_out(rows)}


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
