"""Minimising a score over a ladder of bandwidths.

Rungs make the choice immune to the rounding of the sums, and so to their order.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

RUNGS_PER_OCTAVE = 32

Rungs = tuple[int, ...]


def best_rungs(
    score: Callable[[Rungs], float],
    lowest: Sequence[int],
    highest: Sequence[int],
    start: Rungs | None,
) -> Rungs:
    """Scan downwards with all axes in step, then move them apart in ever smaller strides."""
    scored = cache(score)
    d = len(lowest)

    def within(rungs: np.ndarray) -> Rungs:
        return tuple(np.clip(rungs, lowest, highest).tolist())

    stride = RUNGS_PER_OCTAVE // (2 if d == 1 else 1)
    top = np.full(d, max(highest)) if start is None else np.array(start)
    drops = range(0, max(max(top - lowest), 0) + stride, stride)
    best = min((within(top - drop) for drop in drops), key=scored)  # of equals, the widest
    directions = [*np.eye(d, dtype=int), *([np.ones(d, int)] if d > 1 else [])]
    while stride >= min(d, 4):
        before = best
        for direction in directions:
            for step in (stride * direction, -stride * direction):
                origin = best
                while scored(neighbour := within(best + step)) < scored(best):
                    best = neighbour
                if best != origin:
                    break
        if best == before or stride <= RUNGS_PER_OCTAVE // 8:
            stride //= 2
    return best
