"""The groups that a pass finds in the sample, with what each one's result is scaled by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fsu_dask.inputs.groups import (
    LabelColumn,
    Labels,
    check_label_count,
    places_among,
    storable,
    united,
)
from fsu_dask.stages.sample.centres import nearest_zero
from fsu_dask.stages.sample.codes import count_codes, looked_up, ranges_by_code
from fsu_dask.stages.sample.totals import Totals

_OF_EACH = ("n_given", "sizes", "n_weighty", "weights", "ranges", "lightest", "spans")


@dataclass(frozen=True)
class Groups:
    """A group's place among these is the code of its set."""

    names: pd.Index
    n_given: np.ndarray  # usable rows
    sizes: np.ndarray  # the same with their copies
    n_weighty: np.ndarray  # of those, the ones with a positive weight
    weights: np.ndarray  # [group, (Σ w, Σ w²)]
    ranges: np.ndarray  # [group, response, (low, high)], over the rows of positive weight
    lightest: np.ndarray  # of the positive weights
    spans: np.ndarray  # [group, (low, high)] of a curve's one axis, over those rows too
    is_listed: bool = False  # the names were known before any row was read

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def centres(self) -> np.ndarray:
        """`[group, response]`."""
        return nearest_zero(self.ranges[..., 0], self.ranges[..., 1])

    def totals(self, n_responses: int) -> Totals:
        centres, ranges = self.centres[:, :n_responses], self.ranges[:, :n_responses]
        return Totals.of(self.sizes, self.weights, centres, ranges, self.lightest, self.spans)

    def of_sets(self, sets: np.ndarray, names: pd.Index) -> "Groups":
        return replace(self, names=names, **{name: getattr(self, name)[sets] for name in _OF_EACH})

    @property
    def n_filled(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def typical_size(self) -> float:
        return float(np.median(self.sizes[self.sizes > 0]))

    @property
    def as_column(self) -> LabelColumn:
        """It reads a column that holds the codes of these groups."""
        return LabelColumn(None, names=self.names, is_listed=True)

    def codes(self, labels: Labels) -> np.ndarray:
        """Each row's group is its place among these, or -1 if it is none of them."""
        if labels.is_listed:
            return labels.codes
        places = np.append(places_among(self.names, labels.names), -1)
        if labels.codes.dtype.kind == "i" and (places[:-1] == np.arange(len(labels.names))).all():
            return labels.codes
        return places.astype(np.min_scalar_type(-len(self) - 1))[labels.codes]

    def joined_to(self, columns: list[np.ndarray], n_axes: int, labels: Labels) -> list[np.ndarray]:
        """The groups become a further axis, and each response loses its group's centre."""
        places = (
            np.arange(len(self)) if labels.is_listed else places_among(self.names, labels.names)
        )
        codes = looked_up(labels.codes, places, -1.0)
        centred = [looked_up(labels.codes, centres[places], 0.0) for centres in self.centres.T]
        for y, centres in zip(columns[n_axes:], centred, strict=False):
            np.subtract(y, centres, out=centres)
        return [*columns[:n_axes], codes, *centred, *columns[n_axes + len(centred) :]]

    def check_count(self, n_rows: int, name: str | None, is_whole: bool) -> None:
        if not self.is_listed:
            check_label_count(self.n_filled, n_rows, name, is_whole)

    def settled(self, column: LabelColumn, n_rows: int) -> "Groups":
        """Once all the rows are seen, the groups take the order of any categories."""
        self.check_count(n_rows, column.name, is_whole=True)
        if column.categories is None:
            return self
        listed = storable(column.categories).unique()
        further = self.names[places_among(listed, self.names) < 0]
        names = listed.append(further) if len(further) else listed
        return _added(names, [self], [places_among(names, self.names)])


@np.errstate(over="ignore")  # huge weights are rescaled, and the pass repeated
def find_groups(
    labels: Labels, lost: np.ndarray, responses: Sequence[np.ndarray], weights: np.ndarray | None,
    x: np.ndarray | None = None, counts: np.ndarray | None = None,
) -> Groups:  # fmt: skip
    """`lost` are the codes of a chunk's dropped rows, whose labels are groups all the same.

    The `weights` are those of single copies.
    """
    n_given, counted = count_codes(labels.codes, len(labels.names)), labels.codes
    sizes = n_given if counts is None else count_codes(counted, len(n_given), counts)
    totals, n_weighty, lightest = [sizes, sizes], sizes, np.ones(len(sizes))
    if weights is not None:
        codes = labels.codes.astype(np.intp, copy=False)
        masses = weights if counts is None else counts * weights
        totals = [np.bincount(codes, power, len(sizes)) for power in (masses, masses * weights)]
        if not weights.all():
            counted = np.where(weights > 0, codes, -1)
            n_weighty = count_codes(counted, len(sizes), counts)
        lightest = ranges_by_code(counted, len(sizes), weights)[:, 0]
    ranges = np.empty((len(sizes), len(responses), 2))
    for r, y in enumerate(responses):
        ranges[:, r] = ranges_by_code(counted, len(sizes), y)
    spans = (
        np.full((len(sizes), 2), np.nan) if x is None else ranges_by_code(counted, len(sizes), x)
    )
    found = n_given, sizes, n_weighty, np.stack(totals, 1) * 1.0, ranges, lightest, spans
    if labels.is_listed:
        return Groups(labels.names, *found, is_listed=True)
    is_seen = sizes > 0
    is_seen[lost[lost >= 0]] = True
    if isinstance(labels.names, pd.RangeIndex):  # they are distinct and in order already
        return Groups(labels.names, *found).of_sets(is_seen, pd.Index(labels.names.values[is_seen]))
    names = storable(labels.names[is_seen])
    return merge_groups([Groups(labels.names, *found).of_sets(is_seen, names)])


def merge_groups(parts: Sequence[Groups]) -> Groups:
    if parts[0].is_listed:
        return _added(parts[0].names, parts, [np.arange(len(parts[0]))] * len(parts))
    names, places = united([part.names for part in parts])
    return _added(names, parts, places)


def _added(names: pd.Index, parts: Sequence[Groups], places: Sequence[np.ndarray]) -> Groups:
    codes, n_groups = np.concatenate(places), len(names)
    n_given, sizes, n_weighty, weights, ends, lightest, spans = (
        np.concatenate([getattr(part, field) for part in parts]) for field in _OF_EACH
    )
    ends = np.concatenate([ends, spans[:, None]], axis=1)
    ranges = np.empty((n_groups, *ends.shape[1:]))
    for r, end in np.ndindex(ends.shape[1:]):
        ranges[:, r, end] = ranges_by_code(codes, n_groups, ends[:, r, end])[:, end]
    n_given, sizes, n_weighty = (
        count_codes(codes, n_groups, n) for n in (n_given, sizes, n_weighty)
    )
    totals = np.stack([np.bincount(codes, power, n_groups) for power in weights.T], axis=1)
    lightest = ranges_by_code(codes, n_groups, lightest)[:, 0]
    return Groups(
        names, n_given, sizes, n_weighty, totals, ranges[:, :-1], lightest, ranges[:, -1],
        parts[0].is_listed,
    )  # fmt: skip
