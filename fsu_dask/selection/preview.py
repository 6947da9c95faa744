"""A few rows that show where the data lies. They are the same rows under any chunking."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.parallel.sample import Chunk, Sample

_ROWS = 2**14


class Preview(NamedTuple):
    axes: np.ndarray  # (axis, row)
    responses: np.ndarray
    weights: np.ndarray  # all positive
    n_passes: int


def preview_rows(sample: Sample, n_rows: int, weighted: bool) -> Preview:
    is_thinned = n_rows > _ROWS
    places = _scattered_places(sample, weighted) if is_thinned else [None] * len(sample.blocks)
    graph = sample.graph()
    tasks = [
        replace(sample, blocks=(block,)).map(graph, "select-pick", _pick, own, weighted)[0]
        for block, own in zip(sample.blocks, places, strict=True)
        if own is None or len(own)
    ]
    rows = np.hstack(graph.compute(tasks, "bandwidth: look", sample.small))
    d = sample.preparation.n_axes
    weights = rows[-1] if weighted else np.ones(rows.shape[1])
    return Preview(rows[:d], rows[d : len(rows) - weighted], weights, 1 + is_thinned)


def _scattered_places(sample: Sample, weighted: bool) -> list[np.ndarray]:
    """For each chunk, which of its rows of positive weight to take."""
    graph = sample.graph()
    tasks = sample.map(graph, "select-count", _count, weighted)
    starts = np.cumsum([0, *graph.compute(tasks, "bandwidth: count", sample.small)])
    # One row from each equal stretch. A fixed stride could fall in step with gridded data.
    cuts = np.linspace(0, starts[-1], min(starts[-1], _ROWS) + 1).round().astype(np.int64)
    places = np.random.default_rng(0).integers(cuts[:-1], cuts[1:])
    shares = np.split(places, np.searchsorted(places, starts[1:-1]))
    return [share - start for share, start in zip(shares, starts[:-1], strict=True)]


def _count(chunk: Chunk, weighted: bool) -> int:
    return int(np.count_nonzero(chunk.columns[-1])) if weighted else len(chunk.columns[0])


def _pick(chunk: Chunk, places: np.ndarray | None, weighted: bool) -> np.ndarray:
    chosen = slice(None) if places is None else places
    if weighted and not chunk.columns[-1].all():
        chosen = np.flatnonzero(chunk.columns[-1])[chosen]
    return np.array([column[chosen] for column in chunk.columns])
