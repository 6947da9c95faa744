"""A few rows that show where the data lies. They are the same rows under any chunking."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.scan import Summary

PREVIEW_ROWS = 2**14
RUN = 4  # rows in a row, which show whether noise lingers


class Preview(NamedTuple):
    axes: np.ndarray  # (axis, row)
    responses: np.ndarray
    weights: np.ndarray  # all positive
    runs: np.ndarray  # rows that followed each other in the input have the same number here


class Previewer:
    """Picks the preview once: along with another pass if one comes first, or else in its own."""

    def __init__(self, sample: Sample, summary: Summary, weighted: bool) -> None:
        self.sample, self.summary, self.weighted = sample, summary, weighted
        self.n_passes = 0
        self._rows: np.ndarray | None = None

    def preview(self) -> Preview:
        if self._rows is None:
            self.compute_along(self.sample.graph(), [], "bandwidth: look")
            self.n_passes += 1
        rows, d = self._rows, self.sample.preparation.n_axes
        assert rows is not None
        weights = rows[-1] if self.weighted else np.ones(rows.shape[1])
        runs = np.arange(len(weights)) // RUN * (sum(self.summary.counts) > PREVIEW_ROWS)
        return Preview(rows[:d], rows[d : len(rows) - self.weighted], weights, runs)

    def compute_along(self, graph: Graph, wanted: Sequence[TaskRef], stage: str) -> list[Any]:
        """`graph.compute`, for a graph that reads the sample."""
        if self._rows is None and self.sample.is_prepared and not self.weighted:
            self._rows = np.hstack(self._picks_in_place())
        picks = self._add_picks(graph) if self._rows is None else []
        values = graph.compute([*wanted, *picks], stage, self.sample.small)
        if picks:
            self._rows = np.hstack(values[len(wanted) :])
        return values[: len(wanted)]

    def _picks_in_place(self) -> list[np.ndarray]:
        pairs = zip(self.sample.blocks, _scattered_places(self.summary.counts), strict=True)
        return [
            _pick(self.sample.preparation(block.value), own, self.weighted) for block, own in pairs
        ]

    def _add_picks(self, graph: Graph) -> list[TaskRef]:
        places = _scattered_places(self.summary.counts)
        return [
            replace(self.sample, blocks=(block,)).map(graph, "look", _pick, own, self.weighted)[0]
            for block, own in zip(self.sample.blocks, places, strict=True)
            if len(own)
        ]


def _scattered_places(counts: Sequence[int]) -> list[np.ndarray]:
    """For each chunk, which of its rows of positive weight to take."""
    starts = np.cumsum([0, *counts])
    if starts[-1] <= PREVIEW_ROWS:
        return [np.arange(starts[-1])] * len(counts)  # wherever a shuffle has put them
    # At random, since a stride could fall in step with gridded data, or step over duplicates.
    runs = np.random.default_rng(0).choice(starts[-1] // RUN, PREVIEW_ROWS // RUN, replace=False)
    places = (RUN * np.sort(runs)[:, None] + np.arange(RUN)).ravel()
    shares = np.split(places, np.searchsorted(places, starts[1:-1]))
    return [share - start for share, start in zip(shares, starts[:-1], strict=True)]


def _pick(chunk: Chunk, places: np.ndarray, weighted: bool) -> np.ndarray:
    rows = chunk.rows_with_weight(weighted)
    # A shuffle may deal a chunk fewer rows than it did when they were counted.
    places = places[places < len(chunk.columns[0] if rows is None else rows)]
    chosen = places if rows is None else rows[places]
    return np.array([column[chosen] for column in chunk.columns])
