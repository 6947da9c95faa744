"""One pass that counts the points, and shows where they lie and how far their windows reach."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fsu_dask.points.own_extremes import RunnersUp
from fsu_dask.points.records import SET, Fields, Located, Records
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.graph import Graph
from fsu_dask.stages.sample.totals import Totals

_MOST_PICKS, _ALL_PICKS = 4096, 2**17  # of one block, and of all
_PICKS_PER_STRETCH = 32


@dataclass(frozen=True)
class Outline:
    block_rows: tuple[int, ...]
    picks: np.ndarray  # some records
    counts: np.ndarray  # how many points each stands for
    low: np.ndarray  # of each field
    high: np.ndarray
    stretches: np.ndarray  # [axis, stretch, its low end, its high end or its largest bandwidth]
    # `[set, (Σ w, Σ w²)]` without any row that has most of its set's weight, if rows are left out.
    # Subtracting that one from the total could leave nothing.
    light_weights: np.ndarray
    runners_up: RunnersUp | None  # if the records have their own rows' responses

    @property
    def n_points(self) -> int:
        """So many have all their coordinates. A point counts once for each of its sets."""
        return round(self.counts.sum())

    def n_pairs(self, rows: Rows) -> int:
        """A point and a row of the same set make about so many pairs."""
        return rows.summary.n_given * self.n_points // rows.survey.n_sets

    def widest(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """No point in the box has larger bandwidths than these."""
        first, last, h = self.stretches.transpose(2, 0, 1)
        return np.where((first <= high[:, None]) & (last >= low[:, None]), h, 0).max(1, initial=0)

    def for_each(self, set_offsets: np.ndarray | None) -> "Outline":
        """This outlines the records once `for_each_set` has repeated them."""
        if set_offsets is None or not len(self.picks):
            return self
        n_picks, n_copies = len(self.picks), len(set_offsets)
        each = np.arange(min(n_picks * n_copies, max(n_picks, _MOST_PICKS * 4)))
        picks = self.picks[each % n_picks]
        counts = self.counts[each % n_picks]
        high = self.high.copy()
        picks[:, SET] += set_offsets[each * n_copies // len(each)]
        high[SET] += set_offsets[-1]
        counts *= self.counts.sum() * n_copies / counts.sum()
        return replace(self, picks=picks, counts=counts, high=high)


def outline_points(records: Records, totals: Totals | None, is_small: bool) -> Outline:
    """`totals` are needed if the records have their own rows' weights."""
    graph, fields = Graph(records.tasks), records.fields
    n_picks = max(min(_ALL_PICKS // len(records.blocks), _MOST_PICKS), _PICKS_PER_STRETCH)
    shared = graph.share(totals if fields.has_weight else None)
    parts = [
        graph.add("outline", _outline, block, fields, n_picks, shared) for block in records.blocks
    ]
    return graph.compute(graph.tree("outline-merge", _merged, parts), "points", is_small)[0]


def _outline(located: Located, fields: Fields, n_picks: int, totals: Totals | None) -> Outline:
    records = np.asarray(located.records)
    n, columns = len(records), list(records.T)
    picks = records.take(_picked(n, min(n, n_picks)), axis=0)
    stretches = np.empty((fields.n_axes, 0, 3))
    if fields.has_widths and n:
        axes = zip(columns, columns[fields.widths], picks.T, strict=False)
        stretches = np.array([_stretches(*axis) for axis in axes])
    return Outline(
        (located.n_rows,),
        picks,
        np.full(len(picks), n / max(len(picks), 1)),
        np.array([column.min(initial=np.inf) for column in columns]),
        np.array([column.max(initial=-np.inf) for column in columns]),
        stretches,
        np.empty((0, 2)) if totals is None else _light_weights(records, fields, totals),
        RunnersUp.of(records, fields, totals) if totals and fields.n_responses else None,
    )


@lru_cache(maxsize=4)
def _picked(n: int, n_picks: int) -> np.ndarray:
    """Most blocks are equally long."""
    return np.random.default_rng(0).choice(n, n_picks, replace=False)


def _light_weights(records: np.ndarray, fields: Fields, totals: Totals) -> np.ndarray:
    sets, set_weights = fields.sets(records), np.atleast_1d(totals.weight)
    weights = records[:, fields.weight]
    weights = np.where(is_heavy(weights, set_weights[sets]), 0.0, np.nan_to_num(weights))
    masses = weights if (counts := fields.counts(records)) is None else counts * weights
    return np.stack([np.bincount(sets, w, len(set_weights)) for w in (masses, masses * weights)], 1)


def is_heavy(weights: np.ndarray, set_weights: np.ndarray) -> np.ndarray:
    """No set has two such rows, however its total has been rounded."""
    return weights > 0.75 * set_weights


def _stretches(z: np.ndarray, h: np.ndarray, picks: np.ndarray) -> np.ndarray:
    cuts = np.sort(picks)[_PICKS_PER_STRETCH::_PICKS_PER_STRETCH]
    widest = np.zeros(len(cuts) + 1)
    np.maximum.at(widest, np.searchsorted(cuts, z), np.ascontiguousarray(h))
    return np.column_stack([np.append(z.min(), cuts), np.append(cuts, z.max()), widest])


def _merged(*parts: Outline) -> Outline:
    runners_up = [part.runners_up for part in parts if part.runners_up]
    return Outline(
        tuple(n for part in parts for n in part.block_rows),
        np.concatenate([part.picks for part in parts]),
        np.concatenate([part.counts for part in parts]),
        np.min([part.low for part in parts], axis=0),
        np.max([part.high for part in parts], axis=0),
        np.concatenate([part.stretches for part in parts], axis=1),
        np.sum([part.light_weights for part in parts], axis=0),
        RunnersUp.merged(runners_up) if runners_up else None,
    )
