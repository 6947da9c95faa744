"""What the scan keeps of rows that are costly to read, so that windows need no pass of their own.

A small sample is kept whole. Of a large one there is an excerpt, and each set's sums on a lattice.
Either is given up if it outgrows its room. A further pass then finds the same windows.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.inputs.groups import places_among
from fsu_dask.inputs.weighing import check_total
from fsu_dask.runtime.graph import Graph
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.sample.codes import order_by_code, ranges_by_code
from fsu_dask.stages.sample.excerpt import RUN, RUN_WITH_LABELS, Excerpt, preview_shares
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.lattice import LatticeSums, Part, terms_of
from fsu_dask.stages.sample.scan import (
    ScanSettings,
    Summary,
    merge_summaries,
    scan,
    scanned,
    summarise,
)
from fsu_dask.stages.sample.spread import spanning

Sums = Mapping[int, Part]  # by set
MOST_APART = 32  # sets that each have windows of their very own. More share a ladder.
MOST_WHOLE = 2**22  # values of a small sample, with two more for each row's set and number
_LATTICE_SIZES = (2**18, 724, 128), (2**17, 512, 88)  # for a density and a fit, by axes
_COARSER_FOR_SETS = 4  # on one axis
_SHARE_OF_MEMORY = 32  # several digests wait to be merged
_MORE_IF_SMALL = 4  # since those then share out its rows


class Plan(NamedTuple):
    model: Model
    run: int
    lattice_size: int  # along each axis, or zero if no sums are wanted
    room: int  # in bytes

    @classmethod
    def of(cls, job: Job) -> "Plan":
        model, resources, size = job.model, job.sample.resources, 0
        sizes = _LATTICE_SIZES[bool(model.n_responses)]
        if model.n_axes <= len(sizes) and job.searches_windows:
            size = sizes[model.n_axes - 1]
            size //= _COARSER_FOR_SETS if job.table.by and model.n_axes == 1 else 1
        room = min(resources.memory, resources.own_memory) // _SHARE_OF_MEMORY
        return cls(model, RUN_WITH_LABELS if job.table.by else RUN, size, room)

    def is_small(self, n_rows: int) -> bool:
        return n_rows * (self.model.expanded.n_columns + 2) <= MOST_WHOLE

    def has_room_for(self, excerpts: Sequence[Excerpt], is_small: bool) -> bool:
        return sum(own.nbytes for own in excerpts) <= self.room * (
            _MORE_IF_SMALL if is_small else 1
        )

    @property
    def lattice_bytes(self) -> int:
        return 8 * self.lattice_size**self.model.n_axes * len(terms_of(self.model))


@dataclass(frozen=True)
class Digest:
    """Of rows in this process, nothing needs to be kept."""

    plan: Plan
    is_small: bool  # as far as is known. Any excerpt then has all the rows of positive weight.
    excerpt: Excerpt | None = None
    sums: Sums | None = None
    extents: np.ndarray | None = None  # [axis, set, (low, high)]

    @property
    def lattice_size(self) -> int:
        """The windows of a large sample are chosen on this lattice, whether or not it has sums."""
        return 0 if self.is_small else self.plan.lattice_size

    def sums_of(self, code: int) -> LatticeSums | None:
        if self.sums is None:
            return None
        if isinstance(part := self.sums[code], LatticeSums):
            return part
        return LatticeSums.of(self.plan.model, self.lattice_size, [part])


class _Scanned(NamedTuple):
    summary: Summary
    digest: Digest


def scan_and_digest(
    sample: Sample, settings: ScanSettings, plan: Plan
) -> tuple[Sample, Summary, Digest]:
    if sample.resident:
        sample, summary = scan(sample, settings)
        return sample, summary, Digest(plan, plan.is_small(sum(summary.block_copies)))
    graph = sample.graph()
    shared = graph.share((settings, plan, None if plan.model.counted else sample.n_rows))
    firsts = _first_numbers(graph, sample)
    parts = [
        sample.map_groups(graph, "scan", _of_chunks, firsts[own.start], shared, groups=[own])[0]
        for own in sample.groups_of_tasks()
    ]
    (whole,) = graph.compute(graph.tree("scan-merge", _merged, parts, fan_in=4), "scan")
    sample, summary = scanned(sample, whole.summary)
    return sample, summary, _recoded(whole, summary)


def _first_numbers(graph: Graph, sample: Sample) -> list[Any]:
    """Of each block's rows. If the lengths are unknown, a block waits for those before it."""
    if sample.block_rows is not None and not sample.preparation.weighing.has_counts:
        return np.cumsum([0, *sample.block_rows[:-1]]).tolist()
    firsts: list[Any] = [0]
    preparation = graph.share(sample.preparation)
    for block in sample.blocks[:-1]:
        firsts.append(graph.add("scan-count", _number_after, firsts[-1], preparation, block))
    return firsts


def _number_after(first: int, preparation: Preparation, block: Sequence[np.ndarray]) -> int:
    return first + preparation.count_copies(block)


def _of_chunks(
    some: Iterable[Chunk], first: int, shared: tuple[ScanSettings, Plan, int | None]
) -> _Scanned:
    (settings, plan, n_rows), chunks = shared, list(some)
    summaries = [summarise(chunk, plan.model.n_axes, settings) for chunk in chunks]
    summary = merge_summaries(*summaries) if len(chunks) > 1 else summaries[0]
    *firsts, end = accumulate(summary.block_copies, initial=first)
    check_total(end)
    is_small, sizes = plan.is_small(end if n_rows is None else n_rows), summary.n_weighty
    extents, ranges = summary.support[: plan.model.n_axes, None], summary.support
    if summary.groups is not None:
        chunks = [_with_sets(chunk, summary.groups, settings.weighted) for chunk in chunks]
        extents = spanning([_extents_of_sets(own, plan.model.n_axes, len(sizes)) for own in chunks])
    drawing = _shares(sizes, is_small), plan.run, settings.weighted
    drawn = [Excerpt.of(chunk, own, *drawing) for chunk, own in zip(chunks, firsts, strict=True)]
    excerpt, sums = Excerpt.joined(drawn) if plan.has_room_for(drawn, is_small) else None, None
    if _has_room_for_sums(plan, sizes) and not (is_small and n_rows is not None):
        each = [_rows_by_set(chunk, len(sizes), settings.weighted) for chunk in chunks]
        sums = _by_set(plan, sizes, each, ranges if summary.groups is None else None)
    return _Scanned(summary, Digest(plan, is_small, excerpt, sums, extents))


def _with_sets(chunk: Chunk, groups: Groups, weighted: bool) -> Chunk:
    """A row without weight has none."""
    assert chunk.labels is not None
    sets = groups.codes(chunk.labels)
    return chunk._replace(sets=np.where(chunk.columns[-1] > 0, sets, -1) if weighted else sets)


def _extents_of_sets(chunk: Chunk, n_axes: int, n_sets: int) -> np.ndarray:
    assert chunk.sets is not None
    return np.array([ranges_by_code(chunk.sets, n_sets, x) for x in chunk.columns[:n_axes]])


def _shares(sizes: np.ndarray, is_small: bool) -> np.ndarray:
    return np.ones(len(sizes)) if is_small else preview_shares(sizes)


def _has_room_for_sums(plan: Plan, sizes: np.ndarray) -> bool:
    n_sets = int(np.count_nonzero(sizes))
    return bool(plan.lattice_size) and n_sets <= min(MOST_APART, plan.room // plan.lattice_bytes)


def _rows_by_set(chunk: Chunk, n_sets: int, weighted: bool) -> Sums:
    if chunk.sets is None:
        columns = chunk.columns_with_weight(weighted)
        return {0: columns} if len(columns[0]) else {}
    order, starts = order_by_code(chunk.sets, n_sets)
    return {
        code: [column[order[starts[code] : starts[code + 1]]] for column in chunk.columns]
        for code in np.flatnonzero(np.diff(starts)).tolist()
    }


def _by_set(
    plan: Plan, sizes: np.ndarray, each: Sequence[Sums], ranges: np.ndarray | None = None
) -> Sums:
    return {
        code: _packed(plan, [own[code] for own in each if code in own], ranges)
        for code in np.flatnonzero(sizes).tolist()
    }


def _packed(plan: Plan, parts: Sequence[Part], ranges: np.ndarray | None) -> Part:
    """Loose rows are copied, since they may be views of a far larger block."""
    loose = [part for part in parts if not isinstance(part, LatticeSums)]
    if (
        len(loose) == len(parts)
        and sum(x.nbytes for own in loose for x in own) < plan.lattice_bytes
    ):
        return [np.concatenate(column) for column in zip(*loose, strict=True)]
    return LatticeSums.of(plan.model, plan.lattice_size, parts, ranges)


def _merged(*parts: _Scanned) -> _Scanned:
    summary = merge_summaries(*(part.summary for part in parts))
    digests, sizes = [_recoded(part, summary) for part in parts], summary.n_weighty
    plan, is_small = digests[0].plan, all(digest.is_small for digest in digests)
    excerpt, excerpts = None, [own.excerpt for own in digests if own.excerpt is not None]
    if len(excerpts) == len(parts):
        thinned = [own.thinned(_shares(sizes, is_small), plan.run) for own in excerpts]
        excerpt = Excerpt.joined(thinned) if plan.has_room_for(thinned, is_small) else None
    sums, each = None, [own.sums for own in digests if own.sums is not None]
    if len(each) == len(parts) and _has_room_for_sums(plan, sizes):
        sums = _by_set(plan, sizes, each)
    extents = spanning([own.extents for own in digests if own.extents is not None])
    return _Scanned(summary, Digest(plan, is_small, excerpt, sums, extents))


def _recoded(part: _Scanned, whole: Summary) -> Digest:
    """Its sets get the codes that they have in the `whole`."""
    digest, own, groups = part.digest, part.summary.groups, whole.groups
    if own is None or groups is None or own.names is groups.names:
        return digest
    codes, excerpt, sums = places_among(groups.names, own.names), digest.excerpt, digest.sums
    extents = np.tile([np.inf, -np.inf], (digest.plan.model.n_axes, len(groups), 1))
    extents[:, codes] = digest.extents
    if excerpt is not None:
        excerpt = excerpt._replace(sets=codes.astype(np.int32)[excerpt.sets])
    if sums is not None:
        sums = {int(codes[code]): part for code, part in sums.items()}
    return replace(digest, excerpt=excerpt, sums=sums, extents=extents)
