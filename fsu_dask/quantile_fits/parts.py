"""The rows of a table, held in parts: runs of whole small sets, or even shares of a large one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.quantile_fits.batch import Batch, cuts_by_size, starts_of, usable_rows
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import Dealt, Pieces, records_in, shuffled, spool_allowance
from fsu_dask.runtime.spool import Spool, kept
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.codes import order_by_code

MOST_ROWS = 2**19  # of a part. It is fixed, since a large set's trend is that of its first part.
_LARGE = 2**14  # rows, from which a set has parts of its own
_LEAST_TASK = 2**14  # rows and places
_TASKS_PER_THREAD, _COPIES_AT_ONCE = 2, 4
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples share no rhythm with the rows


class Run(NamedTuple):
    """Some sets that follow each other."""

    first: int
    end: int
    parts: Sequence[TaskRef]  # each a `Batch`, to be `loaded`. Only a single set has several.
    n_rows: int

    @property
    def is_large(self) -> bool:
        return self.end - self.first == 1 and self.n_rows > _LARGE


@dataclass(frozen=True)
class Parts:
    tasks: Mapping[Any, Any]
    runs: Sequence[Run]
    sample: Sample  # that they came from

    @classmethod
    def of(cls, rows: Rows, n_places: float = 0, only_first: bool = False) -> "Parts":
        """This reads the rows. Each set has about so many places."""
        sample, summary, model = rows.numbered, rows.summary, rows.job.model
        sizes = np.minimum(summary.n_given_by_set, summary.n_weighty)
        work, large = sizes + n_places, np.flatnonzero(sizes > _LARGE)
        most = np.clip(
            work.sum() // (_TASKS_PER_THREAD * sample.resources.n_threads), _LEAST_TASK, MOST_ROWS
        )
        cuts = np.union1d(cuts_by_size(work, most), [large, large + 1])
        n_shares = np.maximum(-(-sizes // MOST_ROWS), 1)
        run_of = np.arange(len(cuts) - 1).repeat(np.diff(cuts))
        firsts = starts_of(np.ones(len(cuts) - 1, int) if only_first else n_shares[cuts[:-1]])
        graph = sample.graph()
        plan = graph.share(_Dealing(model, firsts[run_of], n_shares, only_first, int(firsts[-1])))
        spool = spool_for(graph, sample)
        offsets = starts_of(np.array(summary.block_rows)).tolist()
        dealt = [
            Task(None, _deal, Task(None, sample.preparation, block), offset, plan)
            for block, offset in zip(sample.blocks, offsets, strict=False)
        ]
        arrived, runs = shuffled(graph, "deal", dealt, firsts[-1], spool), []
        for sets, own in zip(pairwise(cuts.tolist()), pairwise(firsts.tolist()), strict=True):
            parts = [
                graph.add("arrange", _arrange, one, model, *sets, spool)
                for one in arrived[slice(*own)]
            ]
            runs.append(Run(*sets, parts, int(sizes[slice(*sets)].sum())))
        held = [part for run in runs for part in run.parts]
        return cls(graph.persist(held, "quantiles: rows").tasks, runs, sample)

    def graph(self) -> Graph:
        return Graph(self.tasks)

    def compute(self, graph: Graph, tasks: Sequence[TaskRef], stage: str) -> list[Any]:
        return graph.compute(tasks, f"quantiles: {stage}", self.sample.small and len(tasks) == 1)


class _Dealing(NamedTuple):
    model: Model
    targets: np.ndarray  # each set's first
    n_shares: np.ndarray  # of each set
    only_first: bool
    n_targets: int


def spool_for(graph: Graph, sample: Sample) -> TaskRef | None:
    """Several copies of lazy rows wait at once, so each gets only a share of the usual memory."""
    if not sample.resources.shared_memory:
        return None
    allowance = spool_allowance(sample.resources, sample.lazy)
    return graph.add("plan", Spool, allowance // _COPIES_AT_ONCE if sample.lazy else allowance)


def loaded(rows: Batch) -> Batch:
    """A single one stands for weights or counts that the job doesn't have."""
    x, y, *ones = map(np.asarray, rows[:4])
    weights, counts = (own if len(own) == x.shape[1] else np.ones(x.shape[1]) for own in ones)
    return Batch(x, y, weights, counts, rows.starts, rows.first)


def _deal(chunk: Chunk, offset: int, plan: _Dealing) -> Dealt:
    """A row's share follows from its number, so it is the same under any chunking."""
    n = len(chunk.columns[0])
    sets = np.zeros(n, np.int64) if chunk.sets is None else chunk.sets
    is_kept, targets = usable_rows(plan.model, chunk.columns), plan.targets[sets]
    if plan.n_shares.max() > 1:
        turns = np.arange(offset, offset + n) * _GOLDEN
        shares = ((turns - np.floor(turns)) * plan.n_shares[sets]).astype(np.int64)
        is_kept, targets = is_kept & ~(plan.only_first & (shares > 0)), targets + shares
    order, starts = order_by_code(np.where(is_kept, targets, -1), plan.n_targets)
    columns = [*chunk.columns, *([] if chunk.sets is None else [sets])]
    return Dealt(np.column_stack(columns).take(order, axis=0), starts)


def _arrange(pieces: Pieces, model: Model, first: int, end: int, spool: Spool | None) -> Batch:
    records = records_in(pieces)
    starts = np.array([0, len(records)])
    if end - first > 1:
        order, starts = order_by_code(records[:, -1].astype(np.int64) - first, end - first)
        records = records.take(order, axis=0)
    rows = Batch.of(model, list(records.T), starts, first)
    if model.degree:  # a trend then finds each row in the cell of the one before
        rows = rows.taken(rows.in_order_of(rows.x[0]))
    weights = rows.weights if model.weighted else np.ones(1)
    columns = rows.x, rows.y, weights, rows.counts if model.counted else np.ones(1)
    return Batch._make((*(kept(spool, own) for own in columns), starts, first))
