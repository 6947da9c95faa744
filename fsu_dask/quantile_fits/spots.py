"""The places of a job with their bandwidths, in an order that keeps near ones together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fsu_dask.points.records import BLOCK_STEP, WidthsOfRecords, for_each_set
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.quantile_fits.batch import IN_CACHE, codes_of, cuts_by_size, starts_of
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sort.whole import in_first_order, sorted_order
from fsu_dask.windows.windows import Windows

_MOST_BITS = 12  # of a rank along one axis


class Wanted(NamedTuple):
    """The places of some sets, which follow each other."""

    z: np.ndarray  # [axis, place], like the bandwidths
    h: np.ndarray
    starts: np.ndarray
    slots: np.ndarray  # in a flat result

    def taken(self, places: np.ndarray) -> "Wanted":
        """The numbers of these places rise."""
        z, h = self.z.take(places, axis=1), self.h.take(places, axis=1)
        return Wanted(z, h, np.searchsorted(places, self.starts), self.slots[places])


@dataclass(frozen=True)
class Spots:
    points: Sequence[np.ndarray]  # along each axis
    widths: Sequence[np.ndarray]  # `[class, point]` along each axis
    index: np.ndarray  # `[axis, place]`, among those points
    slots: np.ndarray  # of each place, for the first set that has it
    spans: np.ndarray  # `[set, (first, end)]` of its places
    classes: np.ndarray  # of each set
    step: int  # from a set's slot to that of the next, if they share their places

    @classmethod
    def of_grid(cls, windows: Windows, n_sets: int) -> "Spots":
        """A flat result is `[*grid, set]`, with the points in the user's order."""
        points = [grid.points for grid in windows.grids]
        widths = [
            np.array([own.grids[k].widths for own in windows.members]) for k in range(len(points))
        ]
        shape = tuple(map(len, points))
        index = np.indices(shape).reshape(len(shape), -1)
        index = index[:, _along_a_curve(index)]
        shown = [
            own if grid.places is None else np.argsort(grid.places)[own]
            for grid, own in zip(windows.grids, index, strict=True)
        ]
        classes = np.zeros(n_sets, int) if windows.classes is None else windows.classes
        slots = np.ravel_multi_index(shown, shape)
        spans = np.tile([0, math.prod(shape)], (n_sets, 1))
        return cls(points, widths, index, slots * n_sets, spans, classes, 1)

    @classmethod
    def of_points(cls, smoother: PointSmoother) -> "Spots":
        """A flat result is `[point, any of its sets]`. The points come into this process."""
        fields, offsets = smoother.records.fields, smoother.points.set_offsets
        graph, n_sets = Graph(smoother.records.tasks), smoother.rows.survey.n_sets
        tasks = [graph.add("locate", listed, block) for block in smoother.records.blocks]
        is_small = smoother.points.sample.small and smoother.rows.numbered.small
        blocks = [own for (own,) in graph.compute(tasks, "points", is_small)]
        records = np.concatenate([np.asarray(own.records) for own in blocks])
        firsts = starts_of(np.array([own.n_rows for own in blocks]))
        n_copies = smoother.points.n_copies
        is_shared = offsets is not None and not (
            smoother.points.are_labelled or smoother.windows.own
        )
        if offsets is not None and not is_shared:
            records = for_each_set(records, fields, offsets)
            if smoother.windows.own:
                WidthsOfRecords(smoother.windows).fill(records, fields)
        block, within = (
            own.astype(np.int64) for own in np.divmod(records[:, fields.number], BLOCK_STEP)
        )
        slots = firsts[block] * n_copies + within * (n_copies if is_shared else 1)
        z = np.ascontiguousarray(records[:, : fields.n_axes].T)
        h = records[:, fields.widths].T if fields.has_widths else smoother.units[:, None]
        order = _along_a_curve(np.array([_ranks(own, len(z)) for own in z]))
        spans = np.tile([0, len(order)], (n_sets, 1))
        if not is_shared:
            by_set, starts = order_by_code(fields.sets(records)[order], n_sets)
            order, spans = order[by_set], np.column_stack([starts[:-1], starts[1:]])
        widths, index = np.broadcast_to(h, z.shape)[:, None], np.broadcast_to(order, z.shape)
        return cls(
            list(z), list(widths), index, slots[order], spans, np.zeros(n_sets, int), int(is_shared)
        )

    @property
    def counts(self) -> np.ndarray:
        return self.spans[:, 1] - self.spans[:, 0]

    def runs(self) -> Iterator[tuple[int, int]]:
        """Of sets, whose places are few enough to be `wanted` together."""
        return pairwise(cuts_by_size(self.counts, IN_CACHE))

    def slots_of(self, code: int) -> np.ndarray:
        return self.slots[slice(*self.spans[code])] + self.step * code

    def for_copies(self, n_sets: int) -> "Spots":
        """So many sets have the places of this one, and a flat result is `[set, place]`."""
        spans, classes = self.spans.repeat(n_sets, axis=0), self.classes.repeat(n_sets)
        return replace(self, spans=spans, classes=classes, step=len(self.slots))

    def wanted(self, first: int, end: int) -> Wanted:
        """These are the places of a run of the sets."""
        spans = self.spans[first:end]
        starts = starts_of(spans[:, 1] - spans[:, 0])
        codes = codes_of(starts)
        places, sets = np.arange(starts[-1]) + (spans[:, 0] - starts[:-1])[codes], codes + first
        index, classes = self.index[:, places], self.classes[sets]
        z = np.array([own[at] for own, at in zip(self.points, index, strict=True)])
        h = np.array([own[classes, at] for own, at in zip(self.widths, index, strict=True)])
        return Wanted(z, h, starts, self.slots[places] + self.step * sets)


def _ranks(values: np.ndarray, n_axes: int) -> np.ndarray:
    ranks = in_first_order(np.arange(len(values)), sorted_order(values))
    return ranks if n_axes == 1 else (ranks << _MOST_BITS) // max(len(values), 1)


def _along_a_curve(ranks: np.ndarray) -> np.ndarray:
    """Morton's order, which takes a bit of each axis in turn."""
    if len(ranks) == 1:
        return np.argsort(ranks[0])
    keys, each = np.zeros(ranks.shape[1], np.int64), np.arange(ranks.max(initial=0) + 1)
    n_bits = min(len(each).bit_length(), 62 // len(ranks))
    spread = sum(((each >> bit) & 1) << (bit * len(ranks)) for bit in range(n_bits))
    for k, own in enumerate(ranks):
        keys |= np.take(spread, own) << k
    return np.argsort(keys, kind="stable")
