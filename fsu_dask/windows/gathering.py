"""The passes that give the chooser the previews and the sums of all the rows, or of each set."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.resources import MIB
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.stages.sample.codes import count_codes, ranges_by_code
from fsu_dask.stages.sample.spread import spanning
from fsu_dask.windows.chooser.batches import Previews, SumAll, choose
from fsu_dask.windows.chooser.brief import Brief, Chosen
from fsu_dask.windows.picking import (
    Numbering,
    Picker,
    Thinning,
    counted_sets,
    excerpt_as_sample,
    starts_of,
)
from fsu_dask.windows.summing import Compute, Summer

_TASK_BYTES = 8 * MIB  # of previews
_SETS_PER_THREAD, _ROWS_PER_THREAD = 32, 2**17  # either is worth a task


class Gathered(NamedTuple):
    chosen: Chosen
    sets: np.ndarray  # those of the wanted ones that have rows
    n_passes: int


def choose_for_all(rows: Rows, brief: Brief) -> Gathered:
    """The rows are one set. The previewer counts its own pass."""
    assert rows.sorter is not None
    preview, summary, digest = rows.sorter.previewer.preview(), rows.summary, rows.survey.digest
    counts, n_rows = np.array([[len(preview.weights)], [sum(summary.counts)]])
    extents, size = (
        summary.support[: brief.model.n_axes, None],
        digest.lattice_size if digest else 0,
    )
    sample, filled = rows.survey.sample, np.flatnonzero(summary.n_weighty)
    compute: Compute = rows.sorter.compute_along
    if is_whole := bool(digest and digest.is_small and digest.excerpt):
        sample, compute = excerpt_as_sample(rows), Graph.compute
    summer = Summer(
        brief.model, sample, digest if len(filled) == 1 else None, filled[:1], None, compute
    )
    chosen = _choose(brief, Previews(preview, counts, n_rows, extents, size), summer.sum_all)
    return Gathered(chosen, np.zeros(1, int), 0 if is_whole else summer.n_passes)


def choose_for_few(picker: Picker, brief: Brief, sets: np.ndarray) -> Gathered:
    """Each of these sets is judged by all its rows."""
    graph, thinning, digest = picker.sample.graph(), picker.thinning(sets), picker.digest
    tasks = picker.tasks(graph, _pick_and_measure, graph.share(thinning), brief.model.n_axes, sets)
    records, sizes, ranges = zip(
        *graph.compute(tasks, "bandwidth: look", picker.sample.small), strict=True
    )
    previews, found = thinning.previews(np.concatenate(records), brief.model)
    if picker.whole is not None:
        assert digest is not None and digest.extents is not None
        n_rows, extents = picker.sizes[found], digest.extents[:, found]
    else:
        among = np.searchsorted(sets, found)
        n_rows, extents = np.sum(sizes, axis=0)[among], spanning(ranges)[:, among]
    size = digest.lattice_size if digest else 0
    reads_again = picker.n_passes or picker.whole is not None
    compute = picker.sorter.compute_along if picker.sorter and reads_again else Graph.compute
    summer = Summer(
        brief.model, picker.whole or picker.sample, digest, found, len(picker.sizes), compute
    )
    chosen = _choose(
        brief, previews._replace(n_rows=n_rows, extents=extents, lattice_size=size), summer.sum_all
    )
    return Gathered(chosen, found, picker.n_passes + summer.n_passes * bool(reads_again))


def choose_for_many(picker: Picker, brief: Brief, sets: np.ndarray) -> Gathered:
    """The previews go to tasks that each choose for a run of the sets, from those alone."""
    sample, resources, thinning = picker.sample, picker.sample.resources, picker.thinning(sets)
    running = np.cumsum(thinning.shares * picker.sizes) * (sample.row_bytes + 8)
    n_rows = running[-1] / (sample.row_bytes + 8)
    n_tasks = max(
        math.ceil(running[-1] / min(_TASK_BYTES, resources.task_memory // 8)),
        min(
            resources.n_threads,
            math.ceil(max(len(sets) / _SETS_PER_THREAD, n_rows / _ROWS_PER_THREAD)),
        ),
    )
    firsts = np.unique(np.searchsorted(running, running[-1] * np.arange(n_tasks) / n_tasks))
    graph = sample.graph()
    shared, spool = graph.share(thinning), add_spool(graph, resources, sample.lazy)
    dealt = picker.tasks(graph, _deal, shared, graph.share(firsts))
    pieces = add_shuffle(graph, "look", dealt, len(firsts), spool)
    tasks = [graph.add("choose", _choose_among, own, shared, brief) for own in pieces]
    chosen, found = zip(*filter(None, graph.compute(tasks, "bandwidth: choose")), strict=True)
    return Gathered(Chosen.joined(chosen), np.concatenate(found), picker.n_passes)


def _choose(brief: Brief, previews: Previews, sum_all: SumAll | None = None) -> Chosen:
    """The previews and the sums are those of the expanded rows."""
    return choose(replace(brief, model=brief.model.expanded), previews, sum_all)


def _pick_and_measure(
    chunk: Chunk, numbering: Numbering, thinning: Thinning, n_axes: int, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sets, n_sets = counted_sets(chunk, thinning.weighted), len(thinning.shares)
    ranges = np.array([ranges_by_code(sets, n_sets, x)[wanted] for x in chunk.columns[:n_axes]])
    return (
        thinning.records(chunk, numbering),
        count_codes(sets, n_sets, chunk.counts)[wanted],
        ranges,
    )


def _deal(chunk: Chunk, numbering: Numbering, thinning: Thinning, firsts: np.ndarray) -> Dealt:
    records = thinning.records(chunk, numbering)
    return Dealt(records, starts_of(records, firsts))


def _choose_among(
    pieces: Pieces, thinning: Thinning, brief: Brief
) -> tuple[Chosen, np.ndarray] | None:
    if not len(records := records_in(pieces)):
        return None
    previews, sets = thinning.previews(records, brief.model)
    return _choose(brief, previews), sets
