"""The exact median in each set, of sizes that are worked out from the rows.

A set that is too large for a task is narrowed down by histograms of its values' bits. What is left
goes to tasks that each take a run of the sets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, larger, set_item, smaller
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.codes import as_compiled, order_by_code

_MOST_GATHERED = 2**22
_BITS_IN_ALL, _LEAST_BITS = 16, 8  # of a histogram. The large sets share its bins.
_COUNT, _LEAST, _MOST, _COPIES = range(4)  # of a bin
_BITS_OF_INFINITY = int(np.array(np.inf).view(np.int64))


class Sized(NamedTuple):
    values: np.ndarray  # never negative nor NaN
    sets: np.ndarray | None
    counts: np.ndarray | None = None


Sizes = Callable[[Chunk], tuple[Any, ...]]  # the fields of `Sized`


class _Candidates(NamedTuple):
    """For each set, the values that may still be its median. The ends are their bits."""

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray  # of their rows, at most. It is zero once the median is known
    ranks: np.ndarray  # [set, the lower or the upper middle], among the candidates' copies


def median_sizes(
    sample: Sample, sizes: Sizes, counts: np.ndarray, n_given: np.ndarray | None = None
) -> np.ndarray:
    """Each set has `counts` sizes, the copies of `n_given` at most. One without any gets NaN."""
    return (middle_sizes(sample, sizes, counts, n_given) / 2).sum(axis=1)


def middle_sizes(
    sample: Sample, sizes: Sizes, counts: np.ndarray, n_given: np.ndarray | None = None
) -> np.ndarray:
    """`[set, the lower or the upper middle]`."""
    low, high = np.zeros(len(counts), np.int64), np.full(len(counts), _BITS_OF_INFINITY)
    ranks = np.stack([(counts - 1) // 2, counts // 2], axis=1)
    n_rows = np.minimum(counts, counts if n_given is None else n_given)
    candidates, middles = _Candidates(low, high, n_rows, ranks), np.full(ranks.shape, np.nan)
    while len(large := np.flatnonzero(candidates.counts > _MOST_GATHERED)):
        _narrow(sample, sizes, candidates, large, middles)
    if len(left := np.flatnonzero(candidates.counts)):
        middles[left] = _gathered(sample, sizes, candidates)[left]
    return middles


def _narrow(
    sample: Sample, sizes: Sizes, candidates: _Candidates, large: np.ndarray, middles: np.ndarray
) -> None:
    """One pass leaves each large set the bin that holds its middle values, or finds those."""
    n_bits, graph = max(_BITS_IN_ALL - (len(large) - 1).bit_length(), _LEAST_BITS), sample.graph()
    parts = sample.map(graph, "median", _histograms, sizes, graph.share(candidates), large, n_bits)
    (bins,) = graph.compute(graph.tree("median-merge", _added, parts), "median", sample.small)
    reached, each = np.cumsum(bins[..., _COPIES], axis=1), np.arange(len(large))
    lower, upper = (reached[:, None] <= candidates.ranks[large, :, None]).sum(axis=2).T
    count, least, most, copies = bins[each, lower].T
    is_found = (lower < upper) | (least == most)
    ends = np.stack([most, bins[each, upper, _LEAST]], axis=1)
    middles[large[is_found]] = ends[is_found].view(np.float64)
    candidates.low[large], candidates.high[large] = least, most
    candidates.counts[large] = np.where(is_found, 0, count)
    candidates.ranks[large] -= (reached[each, lower] - copies)[:, None]


def _histograms(
    chunk: Chunk, sizes: Sizes, candidates: _Candidates, large: np.ndarray, n_bits: int
) -> np.ndarray:
    values, sets, counts = _candidates_in(chunk, sizes, candidates)
    places, low = np.full(len(candidates.low), -1), candidates.low[large]
    places[large] = np.arange(len(large))
    shifts = (np.frexp(candidates.high[large] - low)[1].astype(np.int64) - n_bits).clip(0)
    bins = np.tile([0, _BITS_OF_INFINITY, 0, 0], (len(large), 1 << n_bits, 1))
    codes, copies = (
        as_compiled(sets.astype(np.int32)),
        None if counts is None else counts.astype(int),
    )
    _fill_bins(values.view(np.int64), codes, copies, places, low, shifts, bins)
    if counts is None:
        bins[..., _COPIES] = bins[..., _COUNT]
    return bins


def _added(*parts: np.ndarray) -> np.ndarray:
    count, least, most, copies = np.moveaxis(np.array(parts), -1, 0)
    return np.stack([count.sum(0), least.min(0), most.max(0), copies.sum(0)], axis=-1)


def _candidates_in(
    chunk: Chunk, sizes: Sizes, candidates: _Candidates
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    values, sets, copies = Sized(*sizes(chunk))
    sets = np.zeros(len(values), np.int8) if sets is None else sets
    low, high, counts, _ = candidates
    if low.any() or (high < _BITS_OF_INFINITY).any():
        bits, of_row = values.view(np.int64), sets if len(low) > 1 else 0
        kept = np.flatnonzero((low[of_row] <= bits) & (bits <= np.where(counts, high, -1)[of_row]))
        return values[kept], sets[kept], None if copies is None else copies[kept]
    return values, sets, copies


def _gathered(sample: Sample, sizes: Sizes, candidates: _Candidates) -> np.ndarray:
    """`[set, the lower or the upper middle]`."""
    shares = np.cumsum(candidates.counts) // (_MOST_GATHERED + 1)
    edges = np.append(np.flatnonzero(np.diff(shares, prepend=-1)), len(shares))
    graph = sample.graph()
    shared, spool = graph.share(candidates), add_spool(graph, sample.resources, sample.lazy)
    chunks = [Task(None, sample.preparation, block) for block in sample.blocks]
    dealt = [Task(None, _deal, chunk, sizes, shared, edges) for chunk in chunks]
    arrived = add_shuffle(graph, "median", dealt, len(edges) - 1, spool)
    tasks = [
        graph.add("median-select", _middles, pieces, first, candidates.ranks[first:end])
        for pieces, first, end in zip(arrived, edges.tolist(), edges[1:], strict=False)
    ]
    return np.concatenate(graph.compute(tasks, "median", sample.small))


def _deal(chunk: Chunk, sizes: Sizes, candidates: _Candidates, edges: np.ndarray) -> Dealt:
    """A record is a value, its set if there are several or it has a count, and any count."""
    values, sets, counts = _candidates_in(chunk, sizes, candidates)
    if len(candidates.low) == 1 and counts is None:
        return Dealt(values[:, None], [0, len(values)])
    order, starts = order_by_code(sets, len(candidates.low))
    fields = [own[order] for own in (values, sets, counts) if own is not None]
    return Dealt(np.column_stack(fields), starts[edges].tolist())


def _middles(pieces: Pieces, first_set: int, ranks: np.ndarray) -> np.ndarray:
    values, *others = records_in(pieces).T
    if not others:  # NumPy parts at one rank several times as fast as at two
        lower, upper = ranks[0].tolist()
        values = np.partition(values, upper)
        return np.array([[values[: lower + 1].max(), values[upper]]])
    order, starts = order_by_code(others[0].astype(np.int64) - first_set, len(ranks))
    middles = np.full(ranks.shape, np.nan)
    if others[1:]:
        _select_copies(values[order], others[1][order], starts, np.array(ranks), middles)
    else:
        _select_in_runs(values[order], starts, np.array(ranks), middles)
    return middles


@in_place
def _fill_bins(
    bits: np.ndarray,
    sets: np.ndarray,
    copies: np.ndarray | None,
    places: np.ndarray,
    low: np.ndarray,
    shifts: np.ndarray,
    bins: np.ndarray,
) -> None:
    for row in range(len(bits)):
        value, place = entry(bits, row), entry(places, entry(sets, row))
        if place >= 0:
            at = 4 * (place * bins.shape[1] + ((value - entry(low, place)) >> entry(shifts, place)))
            set_item(bins, at + _COUNT, entry(bins, at + _COUNT) + 1)
            set_item(bins, at + _LEAST, smaller(entry(bins, at + _LEAST), value))
            set_item(bins, at + _MOST, larger(entry(bins, at + _MOST), value))
            if copies is not None:
                set_item(bins, at + _COPIES, entry(bins, at + _COPIES) + entry(copies, row))


@in_place
def _select_in_runs(
    values: np.ndarray, starts: np.ndarray, ranks: np.ndarray, selected: np.ndarray
) -> None:
    for run in range(len(ranks)):
        first, end = entry(starts, run), entry(starts, run + 1)
        for at in range(2 * run, 2 * run + 2):
            place = entry(starts, run) + entry(ranks, at)
            if first <= place < end:
                set_item(selected, at, _select(values, first, end, place))
                first = place


@in_place
def _select_copies(
    values: np.ndarray, counts: np.ndarray, starts: np.ndarray, ranks: np.ndarray,
    selected: np.ndarray,
) -> None:  # fmt: skip
    """The ranks are among the copies. A run is parted into those below a pivot, at it and above."""
    for at in range(ranks.size):
        first, end, rank = entry(starts, at >> 1), entry(starts, (at >> 1) + 1), entry(ranks, at)
        turn = 0
        while first < end:
            turn = _next_turn(turn)
            pivot = item(values, first + (turn >> 4) % (end - first))
            middle, n_below, n_tied = first, 0.0, 0.0
            for i in range(first, end):
                n_below += item(counts, i) * (item(values, i) < pivot)
                n_tied += item(counts, i) * (item(values, i) == pivot)
            if n_below <= rank < n_below + n_tied:
                set_item(selected, at, pivot)
                break
            is_below = rank < n_below
            for i in range(first, end):  # the side that has the rank moves to the front
                value, count = item(values, i), item(counts, i)
                set_item(values, i, item(values, middle))
                set_item(counts, i, item(counts, middle))
                set_item(values, middle, value)
                set_item(counts, middle, count)
                middle += value < pivot if is_below else value > pivot
            end, rank = middle, rank if is_below else rank - int(n_below + n_tied)


@inlined
def _next_turn(turn: int) -> int:
    return (turn * 1103515245 + 12345) & 0x7FFFFFFF


@inlined
def _select(values: np.ndarray, first: int, end: int, place: int) -> float:
    """The run is parted around random pivots until `place` holds what a sort would put there."""
    turn = 0
    while end - first > 1:
        turn = _next_turn(turn)
        pivot = item(values, first + (turn >> 4) % (end - first))
        n_below = _part(values, first, end, pivot)
        if place < n_below:
            end = n_below
        elif n_below > first:
            first = n_below
        else:  # the pivot is the least, so its ties go first
            first = _part(values, first, end, np.nextafter(pivot, np.inf))
            if place < first or pivot == np.inf:
                break
    return item(values, place)


@inlined
def _part(values: np.ndarray, first: int, end: int, pivot: float) -> int:
    """The values below the pivot move to the front, and this returns where they end."""
    middle = first
    for i in range(first, end):
        value = item(values, i)
        set_item(values, i, item(values, middle))
        set_item(values, middle, value)
        middle += value < pivot
    return middle
