"""Each panel's windows, on the grid that all the panels of a column share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fsu_dask.jobs.pairs.choosing import choose_for_panels
from fsu_dask.jobs.pairs.columns import WideTable, column_grids, job_of, shared_size
from fsu_dask.results.trees import Places
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.rules import SELECTORS
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.windows.choice import Choice, has_own_windows
from fsu_dask.windows.choosing import windows_on
from fsu_dask.windows.placing import Placed, check_mass, place_axis
from fsu_dask.windows.windows import Windows


class PanelPlan(NamedTuple):
    rows: Rows  # a pair's may stand for those of its columns
    windows: Windows


def plan_panels(table: WideTable, columns: Mapping[int, Rows]) -> dict[Places, PanelPlan]:
    """The columns and the panels go by their places in the table."""
    panels = [places for n in (1, 2) for places in combinations(columns, n)]
    rules = [rows.job.requests[0].rule for rows in columns.values()]
    if set(rules) & set(SELECTORS) or any(map(has_own_windows, columns.values())):
        return _chosen_apart(table, columns, panels)
    grids, plans = {place: column_grids(rows) for place, rows in columns.items()}, {}
    for places in panels:
        rows = _joined(table, places, [columns[k].survey for k in places])
        windows = Windows([grids[k][len(places) - 1] for k in places])
        if table.earlier is not None:
            windows = table.earlier.panels[places].windows_on(rows, windows.grids)
        plans[places] = PanelPlan(rows, windows)
    return plans


def _chosen_apart(
    table: WideTable, columns: Mapping[int, Rows], panels: Sequence[Places]
) -> dict[Places, PanelPlan]:
    """Each panel chooses from its own rows, so correlated columns keep their thin shape."""
    columns = {k: rows if rows.sorter else table.rows_of([k], True) for k, rows in columns.items()}
    choices = choose_for_panels(table, columns, panels)
    choices |= {p: _side_by_side([choices[k,] for k in p]) for p in panels if p not in choices}
    axes: dict[tuple[Places, int], Placed] = {}
    for k, rows in columns.items():
        own = {p: [each[p.index(k)] for each in choices[p].profiles] for p in panels if k in p}
        profiles = [profile for of_panel in own.values() for profile in of_panel]
        placed = place_axis(rows, 0, profiles, choices[k,].boundaries[0], shared_size(rows))
        check_mass(rows.job, [placed])
        grids = iter(placed.grids)
        axes |= {(p, k): placed._replace(grids=[next(grids) for _ in own[p]]) for p in own}
    plans = {}
    for places in panels:
        surveys = [
            replace(columns[k].survey, boundaries=(axes[places, k].boundary,)) for k in places
        ]
        windows = windows_on([axes[places, k] for k in places], choices[places], at_points=False)
        plans[places] = PanelPlan(_joined(table, places, surveys), windows)
    return plans


def _side_by_side(alone: Sequence[Choice]) -> Choice:
    first = alone[0]
    classes = None if first.classes is None else 0 * first.classes
    return first._replace(profiles=[[own.profiles[0][0] for own in alone]], classes=classes)


def _joined(table: WideTable, places: Places, surveys: Sequence[Survey]) -> Rows:
    """A pair's rows lie within the extents of its columns."""
    summaries, summary = [survey.summary for survey in surveys if survey.summary], None
    if len(summaries) == len(surveys):
        low, high = np.array([(column.low[0], column.high[0]) for column in summaries]).T
        summary = replace(summaries[0], low=low, high=high)
    survey = replace(
        surveys[0], summary=summary, boundaries=tuple(s.boundaries[0] for s in surveys)
    )
    return Rows(job_of(table.job, places), survey, None, table.series)
