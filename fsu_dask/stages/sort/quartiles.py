"""Exact quartiles in one pass that sorts nothing: keep only the values near a guess."""

from collections.abc import Iterable, Sequence

import numpy as np

from fsu_dask.runtime.graph import Compute, listed
from fsu_dask.simd.columns import near_bracket
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.spread import QUARTILES
from fsu_dask.stages.sort.buckets import quartile_ranks

# Counts below a bracket and at its ends, so that ties take no room, and the values inside it.
Near = tuple[np.ndarray, np.ndarray]
_MOST_KEPT = 2**22  # per column
_STANDARD_ERRORS = 5


def bracketed_quartiles(
    sample: Sample, summary: Summary, axes: Sequence[int], compute: Compute
) -> dict[int, tuple[float, float]] | None:
    """The quartiles of the axes whose guess held, or None if too much would be kept."""
    m = summary.splitters.shape[1]
    margin = _STANDARD_ERRORS * np.sqrt(0.25 * 0.75 / m)
    if 4 * margin * summary.n > _MOST_KEPT:
        return None
    places = np.clip(m * np.add.outer(QUARTILES, [-margin, margin]), 0, m - 1).astype(int)
    brackets = [(axis, summary.splitters[axis][ends]) for axis in axes for ends in places]
    graph = sample.graph()
    parts = sample.map_groups(graph, "sort-pick", _near, brackets)
    if not sample.resources.shared_memory:
        parts = graph.tree("sort-join", _joined, parts)
    every = graph.add("sort-join", listed, *parts)
    ranks = quartile_ranks(summary.n).tolist() * len(axes)
    tasks = [
        graph.add("sort", _value_at, rank, bracket, every, place)
        for place, (rank, (_, bracket)) in enumerate(zip(ranks, brackets, strict=True))
    ]
    found = compute(graph, tasks, "sort: quartiles")
    pairs = zip(axes, found[::2], found[1::2], strict=True)
    return {axis: (lower, upper) for axis, lower, upper in pairs if None not in (lower, upper)}


def _near(chunks: Iterable[Chunk], brackets: Sequence[tuple[int, np.ndarray]]) -> list[Near]:
    return _joined(
        *([near_bracket(chunk.columns[k], *ends) for k, ends in brackets] for chunk in chunks)
    )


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
