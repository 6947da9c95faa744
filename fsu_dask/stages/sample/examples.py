"""Some rows of a few groups, which show what windows suit a typical one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.inputs.groups import places_among
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.codes import GOLDEN, picked_rows
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.preview import Preview, Previewer

MOST_EXAMPLES, EXAMPLE_ROWS = 15, 2**12


class Example(NamedTuple):
    """One group or series."""

    preview: Preview
    n_effective: float
    sample: Sample


def by_size(sizes: np.ndarray) -> np.ndarray:
    """The places of a few, evenly from the smallest to the largest of those that have a spread."""
    order = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes < 2) :]
    count = min(len(order), MOST_EXAMPLES)
    return order[((np.arange(count) + 0.5) * len(order) / max(count, 1)).astype(int)]


def spread_out(size: int, count: int) -> np.ndarray:
    """About `count` rising places below `size`, or all of them."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(1, count + 1) * GOLDEN % 1 * size).astype(np.int64))


def example_of(
    rows: np.ndarray, n_axes: int, weighted: bool, size: int, n_effective: float, sample: Sample
) -> Example:
    """From `rows[column, row]` of a group that has `size` in all."""
    is_whole, rows = rows.shape[1] == size, rows[:, rows[-1] > 0] if weighted else rows
    weights = rows[-1] if weighted else np.ones(rows.shape[1])
    preview = Preview(rows[:n_axes], rows[n_axes : len(rows) - weighted], weights, is_whole)
    return Example(preview, n_effective, sample)


def pick_examples(previewer: Previewer, groups: Groups) -> list[Example]:
    """In one pass, which picks the preview of all the rows too."""
    sample, summary, weighted = previewer.sample, previewer.summary, previewer.weighted
    chosen, shares = by_size(groups.sizes * (groups.weights[:, 0] > 0)), np.zeros(len(groups))
    if not len(chosen) or groups.n_filled < 2:
        return []
    shares[chosen] = EXAMPLE_ROWS / groups.sizes[chosen]
    graph, starts = sample.graph(), np.cumsum([0, *summary.usable_rows]).tolist()
    shared = graph.share((groups, shares))
    tasks = [
        replace(sample, blocks=(block,)).map(graph, "look", _pick, shared, start)[0]
        for block, start in zip(sample.blocks, starts, strict=False)
    ]
    picks = np.hstack(previewer.compute_along(graph, tasks, "bandwidth: look"))
    n_effective = groups.weights[chosen, 0] ** 2 / groups.weights[chosen, 1]
    return [
        example_of(
            picks[1:, picks[0] == g], sample.preparation.n_axes, weighted, groups.sizes[g], n,
            sample.prepared(only=groups.names[[g]]),
        )
        for g, n in zip(chosen, n_effective.tolist(), strict=True)
    ]  # fmt: skip


def _pick(chunk: Chunk, wanted: tuple[Groups, np.ndarray], start: int) -> np.ndarray:
    """`[column, row]`, with each row's group before its columns."""
    assert chunk.labels is not None
    (groups, shares), (codes, names, *_) = wanted, chunk.labels
    places = places_among(groups.names, names)
    rows = picked_rows(codes, np.append(shares, 0)[places], start)
    return np.array([places[codes[rows]], *(column[rows] for column in chunk.columns)])
