"""The least score over one width per axis, for all the sets of a batch in step."""

import math
from collections.abc import Callable

import numpy as np

Score = Callable[[np.ndarray], np.ndarray]  # from `octaves[axis, set]` to `[set]`
_SCAN_STEPS = {1: 24, 2: 6}, {1: 8}  # by the axes, and if it is rough
_MOST_ROUNDS = 3  # with one stride


class Search:
    """Its steps are fixed fractions of an octave, so the rounding of the sums doesn't move it."""

    def __init__(self, score: Score, lowest: np.ndarray, highest: np.ndarray) -> None:
        self._score, self.lowest, self.highest = score, np.minimum(lowest, highest), highest
        self._known: dict[bytes, np.ndarray] = {}
        self.best, self.least = highest, np.full(highest.shape[1], np.inf)

    def offer(self, octaves: np.ndarray) -> np.ndarray:
        """The sets that gain by these widths take them. Of equals, the earlier one stays."""
        octaves = np.clip(octaves, self.lowest, self.highest)
        if (key := octaves.tobytes()) not in self._known:
            self._known[key] = self._score(octaves)
        gains = self._known[key] < self.least - 1e-6
        self.best = np.where(gains, octaves, self.best)
        self.least = np.where(gains, self._known[key], self.least)
        return gains

    def scan(self, centre: np.ndarray, is_rough: bool = False) -> None:
        """All axes go down in step, from the widest windows to the narrowest."""
        self.offer(self.highest)
        n_steps = _SCAN_STEPS[is_rough].get(len(centre), 5)
        drops = np.max(centre - self.lowest, axis=0)
        for share in np.linspace(0, 1, n_steps):
            self.offer(centre + 1.5 - share * (drops + 1.5))

    def descend(self, first: float, last: float) -> None:
        """Each axis moves on its own, in strides that halve."""
        for stride in first / 2 ** np.arange(round(math.log2(first / last)) + 1):
            is_moving = np.ones(len(self.least), bool)
            for _ in range(_MOST_ROUNDS):
                moved = np.zeros_like(is_moving)
                for axis in self._axes:
                    rose = self.offer(self.best + stride * axis * is_moving)
                    moved |= rose | self.offer(self.best - stride * axis * (is_moving & ~rose))
                if not (is_moving := moved).any():
                    break

    def try_each_at_the_top(self, stride: float) -> None:
        """A ridge may lie between the best so far and the widest window along one axis."""
        for axis in self._axes if len(self._axes) > 1 else ():
            start = np.where(axis, self.highest, self.best)
            self.offer(start)
            self.offer(start - stride * (1 - axis))

    @property
    def _axes(self) -> np.ndarray:
        return np.eye(len(self.best))[..., None]
