"""One pass that shows where each column is sparse, which a preview of a large sample misses."""

from collections.abc import Mapping

import numpy as np

from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.windows.defaults.histogram import tally

TallyCells = tuple[float, float, tuple[float, float]]  # a centre, a scale and the column's extent
Counted = tuple[np.ndarray, np.ndarray]  # sorted distinct values, and the rows that each stands for


def tally_columns(
    sample: Sample, cells: Mapping[int, TallyCells], weighted: bool
) -> dict[int, Counted]:
    """The rows of positive weight, each moved to the least or the greatest value in its cell."""
    graph = sample.graph()
    parts = sample.map(graph, "tally", _tally_chunk, graph.share(dict(cells)), weighted)
    total = graph.tree("tally-merge", _merged, parts, fan_in=4)
    (tables,) = graph.compute(total, "bandwidth: tally", sample.small)
    return {axis: _counted(table) for axis, table in zip(cells, tables, strict=True)}


def _tally_chunk(chunk: Chunk, cells: Mapping[int, TallyCells], weighted: bool) -> list[np.ndarray]:
    rows = chunk.rows_with_weight(weighted)
    chosen = slice(None) if rows is None else rows
    return [tally(chunk.columns[axis][chosen], *own) for axis, own in cells.items()]


def _merged(*parts: list[np.ndarray]) -> list[np.ndarray]:
    stacks = (np.array(tables).T for tables in zip(*parts, strict=True))
    return [np.column_stack([n.sum(1), low.min(1), high.max(1)]) for n, low, high in stacks]


def _counted(table: np.ndarray) -> Counted:
    n, low, high = table[table[:, 0] > 0].T
    at_high = np.where(high > low, n // 2, 0)
    counts = np.column_stack([n - at_high, at_high]).ravel().astype(np.int64)
    return np.column_stack([low, high]).ravel()[counts > 0], counts[counts > 0]
