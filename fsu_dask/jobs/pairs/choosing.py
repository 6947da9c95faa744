"""Each panel chooses its bandwidths as `density` would: in a task, or by passes of its own."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from fsu_dask.errors import InputError
from fsu_dask.jobs.pairs.columns import WideTable
from fsu_dask.results.trees import Places
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import side_by_side
from fsu_dask.stages.sample.digest import MOST_APART
from fsu_dask.windows.choice import Choice, choose_bandwidths

_CHOOSING_COST = 1_000_000  # of a panel's choice from its sums, in the rows that could be summed
_LEAST_ROWS = 2**17  # with fewer, threads would mostly wait for Python's lock
_ROW_BYTES = 64  # of a panel's converted and complete rows
_SHARE_OF_MEMORY = 3


def choose_for_panels(
    table: WideTable, columns: Mapping[int, Rows], panels: Sequence[Places]
) -> dict[Places, Choice]:
    """Two columns may have no rows in common, or no spread in those. They then get no choice."""
    resources, n_sets = table.job.sample.resources, max(c.survey.n_sets for c in columns.values())
    # Many sets are shared out among tasks by the chooser itself.
    n_tasks = _count_tasks(table, len(panels)) if n_sets <= MOST_APART else 0
    if n_tasks < 2:
        return _choices(table, columns, panels)
    whole = table.in_blocks(1, for_a_task=True)
    calls = [partial(_choices, whole, {}, panels[first::n_tasks]) for first in range(n_tasks)]
    parts = side_by_side(resources, "choose", calls, len(panels) * _CHOOSING_COST)
    return {places: choice for part in parts for places, choice in part.items()}


def _count_tasks(table: WideTable, n_panels: int) -> int:
    """There are none if few panels have so many rows that all threads should share each pass."""
    if table.arrays is None or (n_rows := len(table.arrays[0])) < _LEAST_ROWS:
        return 0
    resources = table.job.sample.resources
    fitting = resources.memory // (_SHARE_OF_MEMORY * _ROW_BYTES * n_rows)
    n_tasks = max(min(n_panels, resources.n_threads, fitting), 1)
    in_tasks = math.ceil(n_panels / n_tasks) * (n_rows + _CHOOSING_COST)
    in_turn = n_panels * (n_rows / resources.n_threads + _CHOOSING_COST)
    return n_tasks if in_tasks < in_turn else 0


def _choices(
    table: WideTable, surveyed: Mapping[int, Rows], panels: Sequence[Places]
) -> dict[Places, Choice]:
    choices = {}
    for places in panels:
        rows = surveyed.get(places[0]) if len(places) == 1 else None
        try:
            choices[places] = choose_bandwidths(rows or table.rows_of(places, looks=True))
        except InputError:
            if len(places) == 1:
                raise
    return choices
