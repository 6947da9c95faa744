"""The passes that give the chooser the previews and the sums of all the rows, or of each set."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.graph import add_lists
from fsu_dask.runtime.resources import MIB
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.codes import count_codes, order_by_code, ranges_by_code
from fsu_dask.windows.chooser.batches import Previews, choose
from fsu_dask.windows.chooser.bins import Binner
from fsu_dask.windows.chooser.brief import Brief, Chosen
from fsu_dask.windows.picking import Numbering, Picker, Thinning, starts_of

_TASK_BYTES = 8 * MIB  # of previews
_SETS_PER_THREAD = 32  # at least, to be worth a task


class Gathered(NamedTuple):
    chosen: Chosen
    sets: np.ndarray  # those of the wanted ones that have rows
    n_passes: int


def choose_for_all(rows: Rows, brief: Brief) -> Gathered:
    """The rows are one set. The previewer counts its own pass."""
    assert rows.sorter is not None
    preview, summary = rows.sorter.previewer.preview(), rows.summary
    counts, n_rows = np.array([[len(preview.weights)], [sum(summary.counts)]])
    previews = Previews(preview, counts, n_rows, summary.support[: brief.model.n_axes, None])
    passes = _Passes(rows.survey.sample)
    return Gathered(choose(brief, previews, passes.sum_all), np.zeros(1, int), passes.count)


def choose_for_few(picker: Picker, brief: Brief, sets: np.ndarray) -> Gathered:
    """Each of these sets is judged by all its rows."""
    graph, thinning = picker.sample.graph(), picker.thinning(sets)
    tasks = picker.tasks(graph, _pick_and_measure, graph.share(thinning), brief.model.n_axes, sets)
    records, sizes, ranges = zip(
        *graph.compute(tasks, "bandwidth: look", picker.sample.small), strict=True
    )
    previews, found = thinning.previews(np.concatenate(records), brief.model)
    ends, among = np.array(ranges), np.searchsorted(sets, found)
    extents = np.stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)], axis=-1)
    previews = previews._replace(n_rows=np.sum(sizes, axis=0)[among], extents=extents[:, among])
    passes = _Passes(picker.sample, thinning, found)
    return Gathered(choose(brief, previews, passes.sum_all), found, 1 + passes.count)


def choose_for_many(picker: Picker, brief: Brief, sets: np.ndarray) -> Gathered:
    """The previews go to tasks that each choose for a run of the sets, from those alone."""
    sample, resources, thinning = picker.sample, picker.sample.resources, picker.thinning(sets)
    running = np.cumsum(thinning.shares * picker.sizes) * (sample.row_bytes + 8)
    n_tasks = max(
        math.ceil(running[-1] / min(_TASK_BYTES, resources.task_memory // 8)),
        min(resources.n_threads, math.ceil(len(sets) / _SETS_PER_THREAD)),
    )
    firsts = np.unique(np.searchsorted(running, running[-1] * np.arange(n_tasks) / n_tasks))
    graph = sample.graph()
    shared, spool = graph.share(thinning), add_spool(graph, resources, sample.lazy)
    dealt = picker.tasks(graph, _deal, shared, graph.share(firsts))
    pieces = add_shuffle(graph, "look", dealt, len(firsts), spool)
    tasks = [graph.add("choose", _choose_among, own, shared, brief) for own in pieces]
    chosen, found = zip(*filter(None, graph.compute(tasks, "bandwidth: choose")), strict=True)
    return Gathered(Chosen.joined(chosen), np.concatenate(found), 1)


@dataclass
class _Passes:
    sample: Sample
    thinning: Thinning | None = None  # if the rows have sets
    codes: np.ndarray | None = None  # of the sets that have previews
    count: int = 0

    def sum_all(self, sets: np.ndarray, binners: Sequence[Binner]) -> list[np.ndarray]:
        graph, self.count = self.sample.graph(), self.count + 1
        if self.codes is None:
            parts = self.sample.map_groups(graph, "choose-reduce", _sum_rows, graph.share(binners))
        else:
            shared = graph.share(dict(zip(self.codes[sets].tolist(), binners, strict=True)))
            parts = self.sample.map(
                graph, "choose-reduce", _sum_sets, shared, graph.share(self.thinning)
            )
        total = graph.tree("choose-merge", add_lists, parts, fan_in=4)
        return graph.compute(total, "bandwidth: sums", self.sample.small)[0]


def _sum_rows(chunks: Iterable[Chunk], binners: Sequence[Binner]) -> list[np.ndarray]:
    (binner,) = binners

    def counted(chunk: Chunk) -> list[np.ndarray]:
        rows = chunk.rows_with_weight(binner.model.weighted)
        return chunk.columns if rows is None else [column[rows] for column in chunk.columns]

    return [binner.sums(map(counted, chunks))]


def _sum_sets(chunk: Chunk, binners: dict[int, Binner], thinning: Thinning) -> list[np.ndarray]:
    order, starts = order_by_code(thinning.sets_of(chunk), len(thinning.shares))
    return [
        binner.sums([[column[order[starts[s] : starts[s + 1]]] for column in chunk.columns]])
        for s, binner in binners.items()
    ]


def _pick_and_measure(
    chunk: Chunk, numbering: Numbering, thinning: Thinning, n_axes: int, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sets, n_sets = thinning.sets_of(chunk), len(thinning.shares)
    ranges = np.array([ranges_by_code(sets, n_sets, x)[wanted] for x in chunk.columns[:n_axes]])
    return thinning.records(chunk, sets, numbering), count_codes(sets, n_sets)[wanted], ranges


def _deal(chunk: Chunk, numbering: Numbering, thinning: Thinning, firsts: np.ndarray) -> Dealt:
    records = thinning.records(chunk, thinning.sets_of(chunk), numbering)
    return Dealt(records, starts_of(records, firsts))


def _choose_among(
    pieces: Pieces, thinning: Thinning, brief: Brief
) -> tuple[Chosen, np.ndarray] | None:
    if not len(records := records_in(pieces)):
        return None
    previews, sets = thinning.previews(records, brief.model)
    return choose(brief, previews), sets
