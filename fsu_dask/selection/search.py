"""Minimising a score over a ladder of bandwidths.

Rungs make the choice immune to the rounding of the sums, and so to their order.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

RUNGS_PER_OCTAVE = 32

Rungs = tuple[int, ...]


def best_rungs(
    score: Callable[[Rungs], float], lowest: Sequence[int], highest: Sequence[int]
) -> Rungs:
    """Scan with all axes on the same rung, then move them apart in ever smaller strides."""
    scored = cache(score)
    d = len(lowest)

    def within(rungs: np.ndarray) -> Rungs:
        return tuple(np.clip(rungs, lowest, highest).tolist())

    scan_stride = RUNGS_PER_OCTAVE // (2 if d == 1 else 1)
    scan = range(max(highest), min(lowest) - scan_stride, -scan_stride)
    best = min((within(np.full(d, rung)) for rung in scan), key=scored)  # of equals, the widest
    directions = [*np.eye(d, dtype=int), *([np.ones(d, int)] if d > 1 else [])]
    stride = scan_stride
    while stride >= (1 if d == 1 else 2):
        start = best
        for direction in directions:
            for step in (stride * direction, -stride * direction):
                while scored(neighbour := within(best + step)) < scored(best):
                    best = neighbour
        if best == start or stride <= RUNGS_PER_OCTAVE // 8:
            stride //= 2
    return best
