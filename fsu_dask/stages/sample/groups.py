"""The groups that a pass finds in the sample, with what each one's result is scaled by."""

from collections.abc import Sequence
from dataclasses import dataclass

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
from fsu_dask.stages.sample.codes import count_codes, looked_up

_CENTRE_ROWS = 5  # a group's y is centred on their median, which one outlier doesn't move


@dataclass(frozen=True)
class Groups:
    names: pd.Index
    sizes: np.ndarray  # of usable rows
    weights: np.ndarray  # [group, (Σ w, Σ w²)]
    centres: np.ndarray  # [group, response]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def n_filled(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def typical_size(self) -> float:
        return float(np.median(self.sizes[self.sizes > 0]))

    def codes(self, labels: Labels) -> np.ndarray:
        """Each row's group as a float, or -1 if it is none of these."""
        return looked_up(labels.codes, places_among(self.names, labels.names), -1.0)

    def joined_to(self, columns: list[np.ndarray], n_axes: int, labels: Labels) -> list[np.ndarray]:
        """With the groups as a further axis, and each response less its group's centre."""
        places = places_among(self.names, labels.names)
        codes = looked_up(labels.codes, places, -1.0)
        centred = [looked_up(labels.codes, centres[places], 0.0) for centres in self.centres.T]
        for y, centres in zip(columns[n_axes:], centred, strict=False):
            np.subtract(y, centres, out=centres)
        return [*columns[:n_axes], codes, *centred, *columns[n_axes + len(centred) :]]

    def settled(self, column: LabelColumn, n_rows: int) -> "Groups":
        """Once all the rows are seen: in the order of the categories, if there are any."""
        check_label_count(self.n_filled, n_rows, column.name, is_whole=True)
        if column.categories is None:
            return self
        listed = storable(column.categories).unique()
        further = self.names[places_among(listed, self.names) < 0]
        names = listed.append(further) if len(further) else listed
        return _added(names, [self], [places_among(names, self.names)])


def find_groups(
    labels: Labels, lost: np.ndarray, responses: Sequence[np.ndarray], weights: np.ndarray | None
) -> Groups:
    """Of a chunk. `lost` are the codes of dropped rows, whose labels are groups all the same."""
    sizes, firsts = count_codes(labels.codes, len(labels.names), _CENTRE_ROWS)
    totals = [sizes, sizes]
    if weights is not None:
        codes = labels.codes.astype(np.intp, copy=False)
        totals = [np.bincount(codes, own, len(sizes)) for own in (weights, np.square(weights))]
    is_seen = sizes > 0
    is_seen[lost[lost >= 0]] = True
    sizes, firsts = sizes[is_seen], firsts[is_seen]
    centres, filled = np.zeros((len(sizes), len(responses))), np.flatnonzero(sizes)
    rows = np.take_along_axis(firsts[filled], np.arange(_CENTRE_ROWS) % sizes[filled, None], 1)
    for r, y in enumerate(responses):
        centres[filled, r] = np.sort(y[rows])[:, _CENTRE_ROWS // 2]
    names = storable(labels.names[is_seen])
    return merge_groups([Groups(names, sizes, np.stack(totals, 1)[is_seen] * 1.0, centres)])


def merge_groups(parts: Sequence[Groups]) -> Groups:
    names, places = united([part.names for part in parts])
    return _added(names, parts, places)


def _added(names: pd.Index, parts: Sequence[Groups], places: Sequence[np.ndarray]) -> Groups:
    at, sizes = np.concatenate(places), np.concatenate([part.sizes for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    centres = np.zeros((len(names), parts[0].centres.shape[1]))
    by_weight = np.argsort(weights[:, 0], kind="stable")  # the heaviest part's is written last
    centres[at[by_weight]] = np.concatenate([part.centres for part in parts])[by_weight]
    sizes, *totals = (np.bincount(at, own, len(names)) for own in (sizes, *weights.T))
    return Groups(names, sizes.astype(np.int64), np.stack(totals, 1), centres)
