"""One pass that counts the points, and shows where they lie and how far their windows reach."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.runtime.graph import Graph
from fsu_dask.scattered.points import Fields, Located, Records

_MOST_PICKS, _ALL_PICKS = 4096, 2**17  # of one block, and of all
_PICKS_PER_STRETCH = 32


class Heaviest(NamedTuple):
    """The largest weight apart, since subtracting it from a total may leave nothing."""

    weight: float
    others: float  # their Σ w
    squares: float  # their Σ w²

    @classmethod
    def of(cls, weights: np.ndarray, others: float = 0.0, squares: float = 0.0) -> "Heaviest":
        weights = np.append(np.nan_to_num(weights), 0.0)
        largest, weights[weights.argmax()] = weights.max(), 0.0
        return cls(float(largest), others + weights.sum(), squares + np.square(weights).sum())


@dataclass(frozen=True)
class Outline:
    block_rows: tuple[int, ...]
    picks: np.ndarray  # some records
    counts: np.ndarray  # how many points each stands for
    low: np.ndarray  # of each field
    high: np.ndarray
    stretches: np.ndarray  # [axis, stretch, its low end, its high end or its largest bandwidth]
    heaviest: Heaviest

    @property
    def n_points(self) -> int:
        """Of those that have all their coordinates."""
        return round(self.counts.sum())

    def widest(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """At least the bandwidths of the points in a box."""
        first, last, h = self.stretches.transpose(2, 0, 1)
        return np.where((first <= high[:, None]) & (last >= low[:, None]), h, 0).max(1, initial=0)


def outline_points(records: Records, is_small: bool) -> Outline:
    graph = Graph(records.tasks)
    n_picks = max(min(_ALL_PICKS // len(records.blocks), _MOST_PICKS), _PICKS_PER_STRETCH)
    parts = [graph.add("outline", _outline, own, records.fields, n_picks) for own in records.blocks]
    return _merged(graph.compute(parts, "points", is_small))


def _outline(located: Located, fields: Fields, n_picks: int) -> Outline:
    records = np.asarray(located.records)
    n, columns = len(records), list(records.T)
    picks = records[np.random.default_rng(0).choice(n, min(n, n_picks), replace=False)]
    stretches = np.empty((fields.n_axes, 0, 3))
    if fields.has_widths and n:
        axes = zip(columns, columns[fields.widths], picks.T, strict=False)
        stretches = np.array([_stretches(*axis) for axis in axes])
    return Outline(
        (located.n_rows,), picks, np.full(len(picks), n / max(len(picks), 1)),
        np.array([column.min(initial=np.inf) for column in columns]),
        np.array([column.max(initial=-np.inf) for column in columns]),
        stretches, Heaviest.of(columns[fields.weight] if fields.has_weight else np.empty(0)),
    )  # fmt: skip


def _stretches(z: np.ndarray, h: np.ndarray, picks: np.ndarray) -> np.ndarray:
    cuts = np.sort(picks)[_PICKS_PER_STRETCH::_PICKS_PER_STRETCH]
    widest = np.zeros(len(cuts) + 1)
    np.maximum.at(widest, np.searchsorted(cuts, z), np.ascontiguousarray(h))
    return np.column_stack([np.append(z.min(), cuts), np.append(cuts, z.max()), widest])


def _merged(parts: Sequence[Outline]) -> Outline:
    weights, others, squares = np.array([part.heaviest for part in parts]).T
    return Outline(
        tuple(n for part in parts for n in part.block_rows),
        np.concatenate([part.picks for part in parts]),
        np.concatenate([part.counts for part in parts]),
        np.min([part.low for part in parts], axis=0),
        np.max([part.high for part in parts], axis=0),
        np.concatenate([part.stretches for part in parts], axis=1),
        Heaviest.of(weights, others.sum(), squares.sum()),
    )
