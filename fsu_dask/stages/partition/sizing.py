"""Grid sizes, neighbour shares and generated coordinates (the paper's §3)."""

import math
from collections.abc import Sequence

import numpy as np

from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.stages.sort.buckets import Ranks

_DEFAULT_SIZES = {1: 1024, 2: 256, 3: 64}


def default_size(n_axes: int) -> int:
    return _DEFAULT_SIZES.get(n_axes) or round(2 ** (18 / n_axes))


def share_out(product: float, scales: np.ndarray) -> np.ndarray:
    """Factors of `product` in proportion to `scales`, but none below 1."""
    free = np.ones(len(scales), bool)
    while True:
        logs = np.log(scales[free])
        factors = np.ones(len(scales))
        factors[free] = np.exp(logs - logs.mean()) * product ** (1 / free.sum())
        if factors.min() >= 1 or free.sum() == 1:
            return np.maximum(factors, 1)
        free[np.argmin(factors)] = False


def sizes_for_total(total: int, scales: np.ndarray) -> list[int]:
    """About `total` points in all, in proportion to the singular values."""
    sizes = [round(size) for size in share_out(total, scales)]
    if abs(math.prod(sizes) / total - 1) > 0.1:  # small sizes round badly: let the rest make up
        order = np.argsort(scales, kind="stable")
        for place, axis in enumerate(order):
            rest = total / math.prod(sizes[done] for done in order[:place])
            sizes[axis] = round(share_out(max(rest, 1), scales[order[place:]])[0])
    return sizes


def neighbor_counts(neighbors: int | float, n: int, scales: np.ndarray) -> list[int]:
    """Each axis's count. Their shares fall with the singular values, and multiply to `p`."""
    share = neighbors / n if isinstance(neighbors, int) else neighbors
    shares = [share] if len(scales) == 1 else 1 / share_out(1 / share, scales)
    return [min(max(round(own * n), 1), n) for own in shares]


def quantile_ranks(n: int, size: int) -> Ranks:
    if size == 1:
        return np.array([(n - 1) // 2])
    if size >= n:
        return range(n)
    return (np.arange(size) * ((n - 1) / (size - 1)) + 0.5).astype(np.int64)


def uniform_grid(low: float, high: float, size: int) -> np.ndarray:
    if size == 1:
        return np.array([low / 2 + high / 2])
    return np.linspace(low / 2, high / 2, size) * 2  # halves, so that the span can't overflow


def first_of_repeats(ordered: np.ndarray, resources: Resources) -> slice | np.ndarray:
    later, earlier = ordered[1:], ordered[:-1]
    rises = in_parts(
        resources, "windows", lambda own: (later[own] > earlier[own]).all(), len(later)
    )
    return slice(None) if all(rises) else np.append(True, later > earlier)


def skips_data(
    grid: np.ndarray,
    h: np.ndarray,
    reach: float,
    low: float,
    high: float,
    values: np.ndarray | None,
) -> bool:
    """Whether data lies between neighbouring windows, as far as its extent or values tell."""
    gaps = np.flatnonzero(np.diff(grid) > 2 * reach * h.min())
    left, right = grid[gaps] + reach * h[gaps], grid[gaps + 1] - reach * h[gaps + 1]
    if values is None:
        return bool(((right - left > 1e-9 * h[gaps]) & (right > low) & (left < high)).any())
    return bool((np.searchsorted(values, right) > np.searchsorted(values, left, "right")).any())


def sweep_order(sizes: Sequence[int]) -> tuple[int, ...]:
    """The outermost axis is the first, unless that is too short to share out as well as another."""
    outer = 0 if sizes[0] >= min(max(sizes) / 2, 256) else list(sizes).index(max(sizes))
    return (outer, *(axis for axis in range(len(sizes)) if axis != outer))
