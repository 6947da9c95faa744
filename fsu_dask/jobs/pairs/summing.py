"""The one pass that sums all the panels. A task sweeps a run of chunks, panel by panel."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.inputs.weighing import n_copies
from fsu_dask.jobs.pairs.panels import Panel, PanelSummer, PanelSums
from fsu_dask.runtime.memory import check_memory, for_each_set
from fsu_dask.runtime.parts import even_slices
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.sample.chunks import Chunk, Sample, end_to_end
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.groups import Groups

_AMPLE_ROWS = 2**21  # of a run. Sweeping a default panel takes as long as adding a million.
_WAITING = 4  # sums of all the panels, beside those that the threads are making


class _Rows(NamedTuple):
    blocks: list[Columns]
    n_unlabelled: int


class _Sums(NamedTuple):
    panels: list[PanelSums]
    n_unlabelled: int


def sum_panels(
    sample: Sample, panels: Sequence[Panel], groups: Groups | None
) -> tuple[list[PanelSums], int]:
    """The sums come with the number of rows that have no label."""
    resources, runs, graph = sample.resources, _runs(sample, len(panels)), sample.graph()
    at_once = _tasks_at_once(sample, panels, len(groups or [0]), len(runs))
    workspace = Workspace.of(at_once, resources.threads_per_process)
    whole = sample.prepared(missing="none")  # each panel drops its own
    rows = whole.map_groups(graph, "prepare", _by_group, graph.share(groups), groups=runs)
    n_bands = len(panels) if sample.resident else math.ceil(resources.n_threads / len(runs))
    bands, tasks = even_slices(len(panels), n_bands), []
    for band in bands:
        summers = graph.share(
            ([panel.summer(workspace, groups) for panel in panels[band]], workspace)
        )
        parts = [graph.add("reduce", _summed, summers, run) for run in rows]
        tasks += graph.tree("reduce-merge", _added, parts, one_by_one=True)
    found = graph.compute(tasks, "sums and sweep")
    return [sums for band in found for sums in band.panels], found[0].n_unlabelled


def count_runs(sample: Sample, n_panels: int) -> int:
    """Of rows in memory. A task takes one panel of one run, so few panels need several."""
    wanted = math.ceil(sample.resources.n_threads / n_panels)
    return max(min(wanted, (sample.n_rows or 0) // _AMPLE_ROWS), 1)


def _runs(sample: Sample, n_panels: int) -> list[slice]:
    n_blocks, resources = len(sample.blocks), sample.resources
    if sample.resident or sample.n_rows is None:
        return even_slices(n_blocks, count_runs(sample, n_panels) if sample.resident else n_blocks)
    most_rows = min(_AMPLE_ROWS, resources.task_memory // (3 * sample.row_bytes))
    return even_slices(n_blocks, math.ceil(sample.n_rows / max(most_rows, 1)))


def _tasks_at_once(sample: Sample, panels: Sequence[Panel], n_groups: int, n_runs: int) -> int:
    """One process runs so many. Panels that can't fit are refused."""
    resources, (working, kept) = sample.resources, np.array([p.footprint() for p in panels]).T
    n_copies = min(n_runs + 1, resources.threads_per_process + _WAITING)
    held = n_copies * n_groups * int(kept.sum())
    subject = f"A tree of {len(panels):,} panels{for_each_set(n_groups)}"
    remedy, as_one = "Use a smaller grid, or fewer columns.", resources.as_workers
    check_memory(subject, remedy, as_one, result=0, task=held + int(working.max()))
    return max((resources.memory - held) // (2 * int(working.max())), 1)


def _by_group(chunks: Iterable[Chunk], groups: Groups | None) -> _Rows:
    """Each column is read by many panels, so it is worth laying out in a row."""
    chunks = list(chunks)
    if groups is None:
        return _Rows([list(map(np.ascontiguousarray, chunk.columns)) for chunk in chunks], 0)
    codes = np.concatenate([groups.codes(c.labels) for c in chunks if c.labels is not None])
    order, _ = order_by_code(codes, len(groups))
    columns, n_unlabelled = end_to_end(chunks), len(codes) - len(order)
    if (counts := chunks[0].weighing.counts(columns)) is not None:
        n_unlabelled = n_copies(counts[codes < 0], if_missing=1)
    return _Rows([[column[order] for column in (*columns, codes)]], n_unlabelled)


def _summed(band: tuple[Sequence[PanelSummer], Workspace], rows: _Rows) -> _Sums:
    summers, workspace = band
    with workspace.turn():
        return _Sums([summer.sums(rows.blocks) for summer in summers], rows.n_unlabelled)


def _added(first: _Sums, second: _Sums) -> _Sums:
    panels = list(map(PanelSums.plus, first.panels, second.panels))
    return _Sums(panels, first.n_unlabelled + second.n_unlabelled)
