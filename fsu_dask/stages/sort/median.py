"""The exact median of sizes that are worked out from the rows, by narrowing down their bits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.stages.sample.chunks import Chunk, Sample

Sizes = Callable[[list[np.ndarray]], np.ndarray]  # of a chunk's rows: never negative, nor NaN
_MOST_GATHERED = 2**22
_BITS_PER_PASS = 16


class _Range(NamedTuple):
    """Floats whose bits, as integers, are `first` and the `2 ** n_bits` from there on."""

    first: int
    n_bits: int
    n_values: int

    @property
    def is_gathered(self) -> bool:
        return self.n_values <= _MOST_GATHERED

    @property
    def shift(self) -> int:
        return max(self.n_bits - _BITS_PER_PASS, 0)


def median_size(sample: Sample, sizes: Sizes, n: int) -> float:
    """Of the `n` sizes in all. Few take one pass, and any number at most four."""
    wanted, found = [((n - 1) // 2, _Range(0, 63, n)), (n // 2, _Range(0, 63, n))], []
    while wanted:
        ranges, graph = list(dict.fromkeys(own for _, own in wanted)), sample.graph()
        parts = sample.map(graph, "median", _look, sizes, ranges)
        merged = graph.tree("median-merge", partial(_merged, ranges), parts)
        seen, narrower = graph.compute(merged, "median", sample.small)[0], []
        for rank, own in wanted:
            values = np.require(seen[ranges.index(own)], requirements="W")
            if own.is_gathered:
                values.partition(rank)
                found.append(int(values[rank]))
                continue
            place = int(np.searchsorted(np.cumsum(values), rank, "right"))
            part = _Range(own.first + (place << own.shift), own.shift, int(values[place]))
            if part.n_bits:
                narrower.append((rank - int(values[:place].sum()), part))
            else:
                found.append(part.first)
        wanted = narrower
    return float(np.sum(np.array(found).view(np.float64) / 2))


def _look(chunk: Chunk, sizes: Sizes, ranges: Sequence[_Range]) -> list[np.ndarray]:
    """For each range, its values or a histogram of them."""
    bits, seen = sizes(chunk.columns).view(np.int64), []
    for own in ranges:
        inside = bits if own.n_bits == 63 else bits[(bits - own.first) >> own.n_bits == 0]
        n_bins = 1 << own.n_bits - own.shift
        seen.append(
            inside
            if own.is_gathered
            else np.bincount((inside - own.first) >> own.shift, None, n_bins)
        )
    return seen


def _merged(ranges: Sequence[_Range], *parts: list[np.ndarray]) -> list[np.ndarray]:
    pairs = zip(ranges, zip(*parts, strict=True), strict=True)
    return [
        np.concatenate(seen) if own.is_gathered else np.sum(seen, axis=0) for own, seen in pairs
    ]
