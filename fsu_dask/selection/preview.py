"""A few rows that show where the data lies. They are the same rows under any chunking."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.parallel.sample import Chunk, Sample
from fsu_dask.plan.ranks import QUARTILES
from fsu_dask.plan.rules import robust_spread

_ROWS = 2**14


class Preview(NamedTuple):
    axes: np.ndarray  # (axis, row)
    responses: np.ndarray
    weights: np.ndarray  # all positive
    n_passes: int

    def spread(self, axis: int) -> float:
        """A robust estimate of the axis's standard deviation, or zero."""
        values, weights = self.axes[axis], self.weights / self.weights.sum()
        lower, upper = np.quantile(values, QUARTILES, weights=weights, method="inverted_cdf")
        unit = float(np.ptp(values)) or 1.0
        variance = np.cov((values - lower) / unit, aweights=weights, bias=True)
        return robust_spread(math.sqrt(variance) * unit, float(upper - lower))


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
    # At random, since a stride could fall in step with gridded data, or step over duplicates.
    random = np.random.default_rng(0)
    places = np.sort(random.choice(starts[-1], min(starts[-1], _ROWS), replace=False))
    shares = np.split(places, np.searchsorted(places, starts[1:-1]))
    return [share - start for share, start in zip(shares, starts[:-1], strict=True)]


def _count(chunk: Chunk, weighted: bool) -> int:
    return int(np.count_nonzero(chunk.columns[-1])) if weighted else len(chunk.columns[0])


def _pick(chunk: Chunk, places: np.ndarray | None, weighted: bool) -> np.ndarray:
    chosen = slice(None) if places is None else places
    if weighted and not chunk.columns[-1].all():
        chosen = np.flatnonzero(chunk.columns[-1])[chosen]
    return np.array([column[chosen] for column in chunk.columns])
