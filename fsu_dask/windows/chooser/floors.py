"""The least widths of a fit along one axis, so that sparse or coarse values leave no holes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsu_dask.windows.chooser.rowwise import places_in, taken, total

_NEARBY_GAPS = 10
_VOID = 16  # a gap this many times the mean of those beside it parts the data
# Just over one gap interpolates between coarse values. Much more would blur them.
_GAP_MARGIN = 1.001
_MARGIN = 1.25  # beyond the farthest row that a window needs, so that this row has weight


@dataclass(frozen=True)
class Floors:
    """No window grows across a void, since it would fill a blank from data far away."""

    places: np.ndarray  # [set, cell]. The last one is repeated, without rows, to fill its set.
    counts: np.ndarray

    def to_hold(self, n_rows: np.ndarray | float) -> np.ndarray:
        """At each cell, a window of this width holds so many rows, or all on its side of a void."""
        return _MARGIN * self._radii(self.counts, n_rows)

    def to_bridge(self, degree: int) -> np.ndarray:
        """It spans the gaps beside each cell, and holds one more distinct value than the degree."""
        beside = _GAP_MARGIN * np.maximum(self._gaps[:, :-1], self._gaps[:, 1:])
        if degree < 2:
            return beside
        return np.maximum(beside, _MARGIN * self._radii(np.sign(self.counts), degree + 1))

    def _radii(self, counts: np.ndarray, wanted: np.ndarray | float) -> np.ndarray:
        """Of the stretches that begin at a cell and hold enough, the best is found by halving."""
        x, (first, last) = self.places, self._run_ends
        running = np.cumsum(counts, axis=1)
        ends = places_in(running, running - counts + wanted - 1e-6).clip(max=x.shape[1])
        is_whole = ends <= last
        # The stretches' middles rise within a run. Those that it cuts short count as its end.
        stops = np.where(is_whole, taken(x, ends), taken(x, last))
        middles = np.where(is_whole, x / 2 + stops / 2, stops)
        after, radii = places_in(np.maximum.accumulate(middles, axis=1), x), []
        for start in (after - 1, after):
            start = np.clip(start, first, last)
            reach = np.maximum(abs(x - taken(x, start)), abs(taken(stops, start) - x))
            radii.append(np.where(taken(is_whole, start), reach, np.inf))
        # Near the end of a run, its last whole stretch serves, or else all of the run.
        latest = np.maximum.accumulate(np.where(is_whole, np.arange(x.shape[1]), first), axis=1)
        radii.append(np.maximum(x - taken(x, latest), stops - x))
        return np.min(radii, axis=0)

    @cached_property
    def _gaps(self) -> np.ndarray:
        """`[set, cell + 1]`: before each cell and after the last, but zero for a void."""
        x, n_gaps = self.places, total(np.sign(self.counts)).astype(int) - 1
        gaps, place = np.diff(x), np.arange(x.shape[1] - 1) + 0 * n_gaps
        back = np.maximum(place - _NEARBY_GAPS, 0)
        ahead = np.minimum(place + 1 + _NEARBY_GAPS, n_gaps)
        with np.errstate(all="ignore"):  # the outermost gaps have one side only
            nearby = np.fmin(
                (x[:, :-1] - taken(x, back)) / (place - back),
                (taken(x, ahead) - x[:, 1:]) / (ahead - place - 1),
            )
        is_void = (gaps / _VOID > nearby) & (gaps > 0.25)
        return np.pad(np.where(is_void, 0.0, gaps), ((0, 0), (1, 1)))

    @cached_property
    def _run_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the first and the last that it reaches without crossing a void."""
        cells, is_cut = np.arange(self.places.shape[1]), self._gaps == 0
        first = np.maximum.accumulate(np.where(is_cut[:, :-1], cells, 0), axis=1)
        last = np.minimum.accumulate(np.where(is_cut[:, 1:], cells, cells[-1])[:, ::-1], axis=1)
        return first, last[:, ::-1]
