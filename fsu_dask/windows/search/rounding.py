"""Whether a column is rounded, and to what."""

from typing import NamedTuple

import numpy as np

_SAME_VALUE = 1e-10  # of the column's span: 0.1 + 0.2 is 0.3
_OFF_STEP = 0.05  # of a step; leaves room for decimals held as float32
_FEWEST_HEAPS = 5  # fewer repeated values are codes or limits, not rounding


class Rounding(NamedTuple):
    gap: float = 0.0  # between neighbouring values; no bandwidth should resolve it
    origin: float | None = None  # if the values are `origin + k * gap`


def find_rounding(ordered: np.ndarray, span: float) -> Rounding:
    """For sorted values, most of which lie within a length `span`."""
    first = np.flatnonzero(np.append(True, np.diff(ordered) > _SAME_VALUE * span))
    values, counts = ordered[first], np.diff(first, append=len(ordered))
    even = _even_steps(values, counts)
    heaps, sizes = values[counts > 1], counts[counts > 1]
    heaped_share = sizes.sum() / len(ordered)
    if len(heaps) < _FEWEST_HEAPS or heaped_share < 0.25:
        return even or Rounding()
    between = np.minimum(sizes[1:], sizes[:-1])
    gap = float(np.quantile(np.diff(heaps), 0.5, weights=between, method="inverted_cdf"))
    if heaped_share < 0.9:  # the values may repeat by chance
        return even or Rounding(gap)
    # Most steps must be in use. Otherwise the heaps are what a bandwidth would close in on.
    # Small heaps count little, since thin tails skip steps by chance.
    mean_gap = np.average(np.minimum(np.diff(heaps), 100 * gap), weights=(between - 1) ** 2)
    steps = filter(None, (even, _even_steps(heaps, sizes)))
    return next((own for own in steps if own.gap > mean_gap / 1.5), Rounding(gap))


def _even_steps(values: np.ndarray, counts: np.ndarray) -> Rounding | None:
    if len(values) < 2:
        return None
    gaps = np.diff(values)
    step = gaps.min()
    for longest in (1.5, 30, 1000, 30_000):  # each estimate counts the steps in longer gaps
        short = gaps[gaps < longest * step]
        step = short.sum() / np.round(short / step).sum()
    origin = values[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    with np.errstate(over="ignore", invalid="ignore"):
        steps = (values - origin) / step
        fits = np.abs(steps - np.round(steps)) < _OFF_STEP
    return (
        Rounding(float(step), float(origin)) if counts[fits].sum() > 0.99 * counts.sum() else None
    )
