"""A few groups or series, which show what windows suit a typical one."""

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no period
_MOST_EXAMPLES = 15


def by_size(sizes: np.ndarray) -> np.ndarray:
    """The rising places of a few, evenly by size among those that can have a spread."""
    order = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes < 2) :]
    count = min(len(order), _MOST_EXAMPLES)
    return np.sort(order[((np.arange(count) + 0.5) * len(order) / max(count, 1)).astype(int)])


def spread_out(size: int, count: int) -> np.ndarray:
    """About `count` rising places below `size`, or all of them."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(1, count + 1) * _GOLDEN % 1 * size).astype(np.int64))
