"""Exact quartiles in one pass that sorts nothing: keep only the values near a guess."""

from collections.abc import Iterable, Sequence

import numpy as np

from fsu_dask.runtime.graph import listed
from fsu_dask.simd.columns import BATCH, addresses, read_batch
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    add_entry,
    count_bits,
    entry,
    item,
    lanes_below,
    load,
    prefetch_at,
    set_item,
    smaller,
    splat,
)
from fsu_dask.simd.tiles import new_tile
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.spread import QUARTILES
from fsu_dask.stages.sort.buckets import quartile_ranks

# Counts below a bracket and at its ends, so that ties take no room, and the values inside it.
Near = tuple[np.ndarray, np.ndarray]
_MOST_KEPT = 2**22  # per column
_STANDARD_ERRORS = 4
_WORD = 56  # values whose tests fit in the bits of one positive integer
_STEP, _ROWS_AT_ONCE = 4 * _WORD, 2**19


def bracketed_quartiles(
    sample: Sample, summary: Summary, axes: Sequence[int]
) -> dict[int, tuple[float, float]] | None:
    """The quartiles of the axes whose guess held, or None if too much would be kept."""
    m = summary.splitters.shape[1]
    margin = _STANDARD_ERRORS * np.sqrt(0.25 * 0.75 / m)
    if 4 * margin * summary.n > _MOST_KEPT:
        return None
    places = np.clip(m * np.add.outer(QUARTILES, [-margin, margin]), 0, m - 1).astype(int)
    brackets = summary.splitters[list(axes)][:, places]  # [axis, quartile, end]
    graph = sample.graph()
    parts = sample.map_groups(graph, "sort-pick", _near, axes, brackets)
    if not sample.resources.shared_memory:
        parts = graph.tree("sort-join", _joined, parts)
    every = graph.add("sort-join", listed, *parts)
    ranks = quartile_ranks(summary.n).tolist() * len(axes)
    tasks = [
        graph.add("sort", _value_at, rank, bracket, every, place)
        for place, (rank, bracket) in enumerate(zip(ranks, brackets.reshape(-1, 2), strict=True))
    ]
    found = graph.compute(tasks, "sort: quartiles")
    pairs = zip(axes, found[::2], found[1::2], strict=True)
    return {axis: (lower, upper) for axis, lower, upper in pairs if None not in (lower, upper)}


def _near(chunks: Iterable[Chunk], axes: Sequence[int], brackets: np.ndarray) -> list[Near]:
    brackets, parts = np.ascontiguousarray(brackets), []
    for chunk in chunks:
        n, places = len(chunk.columns[0]), addresses([chunk.columns[axis] for axis in axes])
        near, batch = np.empty((len(axes), min(n, _ROWS_AT_ONCE))), new_tile(BATCH // WIDTH)
        for first in range(0, max(n, 1), _ROWS_AT_ONCE):
            counts = np.zeros((len(axes), 3), np.int64)
            _pick(places, first, min(first + _ROWS_AT_ONCE, n), brackets, batch, near, counts)
            parts.append([
                _within(values[: own[2]], own[k], *ends[k])
                for values, own, ends in zip(near, counts, brackets, strict=True)
                for k in range(2)
            ])  # fmt: skip
    return _joined(*parts)


def _within(near: np.ndarray, n_below: int, low: float, high: float) -> Near:
    at_ends = np.count_nonzero(near == low), np.count_nonzero(near == high) * (high > low)
    return np.array([n_below, *at_ends]), near.take(np.flatnonzero((near > low) & (near < high)))


@in_place
def _pick(
    places: np.ndarray, start: int, end: int, brackets: np.ndarray, batch: np.ndarray,
    near: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """For each column, count the values below either bracket, and then keep those in one."""
    for first in range(start, end, _STEP):
        count = smaller(_STEP, end - first)
        for column in range(len(places)):
            read_batch(places, column, first, count, batch, 0)
            stride = entry(places, 2 * column + 1)
            kept = column * near.shape[1] + entry(counts, 3 * column + 2)
            for word in range(0, count, _WORD):
                is_value, inside = (1 << smaller(count - word, _WORD)) - 1, 0
                for k in range(2):
                    below, above = _beyond(batch, word, brackets, 4 * column + 2 * k)
                    add_entry(counts, 3 * column + k, count_bits(below & is_value))
                    inside |= ~(below | above) & is_value
                for i in range(word + column * WIDTH // len(places), word + _WORD, WIDTH):
                    prefetch_at(entry(places, 2 * column) + (first + _STEP + i) * stride)
                while inside:
                    rest = inside & (inside - 1)
                    set_item(near, kept, item(batch, word + count_bits((inside ^ rest) - 1)))
                    inside, kept = rest, kept + 1
            set_item(counts, 3 * column + 2, kept - column * near.shape[1])


@inlined
def _beyond(batch: np.ndarray, word: int, brackets: np.ndarray, at: int) -> tuple[int, int]:
    """The bits of the values below a bracket, and of those above it."""
    low, high, below, above = splat(item(brackets, at)), splat(item(brackets, at + 1)), 0, 0
    for i in range(0, _WORD, WIDTH):
        values = load(batch, word + i)
        below |= lanes_below(values, low) << i
        above |= lanes_below(high, values) << i
    return below, above


def _joined(*parts: list[Near]) -> list[Near]:
    return [_together(own) for own in zip(*parts, strict=True)]


def _together(parts: Sequence[Near]) -> Near:
    counts, values = zip(*parts, strict=True)
    return np.sum(counts, axis=0), np.concatenate(values)


def _value_at(rank: int, bracket: np.ndarray, parts: list[list[Near]], which: int) -> float | None:
    (below, at_low, at_high), inside = _together([part[which] for part in parts])
    place = rank - below - at_low
    if not -at_low <= place < len(inside) + at_high:
        return None
    if 0 <= place < len(inside):
        inside.partition(place)
        return float(inside[place])
    return float(bracket[0 if place < 0 else 1])
